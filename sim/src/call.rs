//! UDP at a constant rate, and what its receiver experiences.

use std::time::Duration;

use tresse_core::types::Time;

use super::packet::{IP_HEADER, Route, put_word, word};

const PAYLOAD: usize = IP_HEADER + 8;

/// A stream of UDP packets.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Call {
    /// The bytes of UDP payload in each, at least 4.
    pub size: usize,
    /// How many are sent each second.
    pub per_second: f64,
    /// For how long.
    pub length: Duration,
    /// Their differentiated services code point.
    pub dscp: u8,
    /// So many leave together, as the packets of a video's frame do.
    pub burst: usize,
}

/// What became of a call's packets.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CallReport {
    /// For each packet sent so far, how long it took if it has arrived.
    pub delays: Vec<Option<Duration>>,
    /// Packets that arrived a second time.
    pub duplicates: usize,
    /// Packets that arrived after a later one.
    pub reordered: usize,
    /// The longest time between two arrivals.
    pub longest_silence: Duration,
}

impl Call {
    /// A G.711 telephone call, unmarked.
    pub fn voice(length: Duration) -> Self {
        Self { size: 172, per_second: 50.0, length, dscp: 0, burst: 1 }
    }
}

impl CallReport {
    /// How many packets have not arrived within `limit`.
    pub fn missed(&self, limit: Duration) -> usize {
        self.delays.iter().filter(|delay| delay.is_none_or(|delay| delay > limit)).count()
    }

    /// The delay that this fraction of the arrived packets kept under.
    pub fn quantile(&self, fraction: f64) -> Option<Duration> {
        let mut delays: Vec<Duration> = self.delays.iter().flatten().copied().collect();
        delays.sort_unstable();
        delays.get((delays.len() as f64 * fraction) as usize).or(delays.last()).copied()
    }
}

pub(super) struct Caller {
    call: Call,
    route: Route,
    start: Time,
    latest: Option<(usize, Time)>,
    pub report: CallReport,
}

impl Caller {
    pub fn new(start: Time, route: Route, call: Call) -> Self {
        Self { call, route, start, latest: None, report: CallReport::default() }
    }

    pub fn deadline(&self) -> Time {
        Some(self.time_of(self.report.delays.len()))
            .filter(|&next| next < self.start + self.call.length)
            .unwrap_or(Time::NEVER)
    }

    pub fn poll(&mut self, now: Time) -> Option<Vec<u8>> {
        (now >= self.deadline()).then(|| {
            self.report.delays.push(None);
            self.packet(self.report.delays.len() - 1)
        })
    }

    pub fn receive(&mut self, now: Time, packet: &[u8]) {
        let number = word(packet, PAYLOAD) as usize;
        assert!(packet == self.packet(number), "the tunnel altered a packet");
        let delay = now - self.time_of(number);
        if self.report.delays[number].is_some() {
            return self.report.duplicates += 1;
        }
        self.report.delays[number] = Some(delay);
        let (highest, at) = self.latest.unwrap_or((0, now));
        self.report.reordered += usize::from(number < highest);
        self.report.longest_silence = self.report.longest_silence.max(now - at);
        self.latest = Some((highest.max(number), now));
    }

    fn time_of(&self, number: usize) -> Time {
        let first_of_burst = number - number % self.call.burst.max(1);
        Duration::try_from_secs_f64(first_of_burst as f64 / self.call.per_second)
            .map_or(Time::NEVER, |offset| self.start + offset)
    }

    /// Its contents follow from its number, so that the receiver can check every byte.
    fn packet(&self, number: usize) -> Vec<u8> {
        let mut packet = self.route.packet(self.call.dscp, PAYLOAD + self.call.size.max(4));
        fastrand::Rng::with_seed(number as u64).fill(&mut packet[PAYLOAD..]);
        put_word(&mut packet, PAYLOAD, number as u32);
        let length = (packet.len() - IP_HEADER) as u32;
        put_word(&mut packet, IP_HEADER + 4, length << 16);
        put_word(&mut packet, 4, (number as u32) << 16);
        self.route.finish(packet)
    }
}
