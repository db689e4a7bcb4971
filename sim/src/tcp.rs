//! A model of an endless TCP transfer: CUBIC with HyStart, delayed and selective acknowledgements,
//! fast retransmit after three later segments, and a retransmission timer.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use tresse_core::types::Time;

use super::packet::{IP_HEADER, Route, put_word, word};

/// IP and TCP headers with the timestamp option.
const HEADERS: usize = IP_HEADER + 32;
const INITIAL_WINDOW: f64 = 10.0;
/// About what Linux's default buffers allow, in segments.
const MAX_WINDOW: u32 = 3_000;
const BETA: f64 = 0.7;
const GROWTH: f64 = 0.4;
const MIN_TIMEOUT: Duration = Duration::from_millis(200);
const ACK_DELAY: Duration = Duration::from_millis(40);

/// How a transfer has gone so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TransferReport {
    /// The bytes that the receiver has been given in order.
    pub bytes: u64,
    /// Segments that arrived after a later one was sent and had arrived.
    pub reordered: u64,
    /// Segments sent again.
    pub retransmitted: u64,
    /// Expiries of the retransmission timer.
    pub timeouts: u64,
}

pub(super) struct Transfer {
    route: Route,
    mtu: usize,
    sender: Sender,
    /// The transmissions that have arrived and that the sender has not heard of. An acknowledgement
    /// carries only their count, which stands for its SACK blocks.
    arrivals: VecDeque<u32>,
    arrived: u32,
    highest_arrived: u32,
    in_order: u32,
    beyond: BTreeSet<u32>,
    unacknowledged: Option<Time>,
    pub report: TransferReport,
}

#[derive(Default)]
struct Sender {
    /// By number of transmission: the segment and when it left.
    in_flight: BTreeMap<u32, (u32, Time)>,
    lost: BTreeSet<u32>,
    transmissions: u32,
    next_segment: u32,
    acknowledged: u32,
    heard: u32,
    window: f64,
    threshold: f64,
    /// The window at the last loss, and when that was.
    plateau: Option<(f64, Time)>,
    reno: f64,
    recovery_until: u32,
    rtt: Duration,
    variation: Duration,
    least_rtt: Duration,
    round_until: u32,
    slow_samples: Option<u32>,
    progress_at: Time,
    backoff: u32,
}

impl Transfer {
    pub fn new(now: Time, route: Route, mtu: usize) -> Self {
        let sender = Sender {
            window: INITIAL_WINDOW,
            threshold: f64::MAX,
            least_rtt: Duration::MAX,
            progress_at: now,
            ..Sender::default()
        };
        let (arrivals, beyond, report) = Default::default();
        Self {
            route,
            mtu,
            sender,
            arrivals,
            arrived: 0,
            highest_arrived: 0,
            in_order: 0,
            beyond,
            unacknowledged: None,
            report,
        }
    }

    pub fn deadline(&self) -> Time {
        self.sender
            .timeout()
            .min(self.unacknowledged.map_or(Time::NEVER, |since| since + ACK_DELAY))
    }

    /// The next segment, if the window allows one.
    pub fn poll_segment(&mut self, now: Time) -> Option<Vec<u8>> {
        let sender = &mut self.sender;
        if now >= sender.timeout() {
            sender.lost.extend(
                std::mem::take(&mut sender.in_flight).into_values().map(|(segment, _)| segment),
            );
            sender.decrease(now);
            (sender.window, sender.progress_at, sender.backoff) =
                (1.0, now, (sender.backoff + 1).min(6));
            self.report.timeouts += 1;
        }
        if sender.in_flight.len() as f64 >= sender.window.floor() {
            return None;
        }
        let again = sender.lost.pop_first();
        let segment = again
            .or((sender.next_segment - sender.acknowledged < MAX_WINDOW)
                .then_some(sender.next_segment))?;
        sender.next_segment += u32::from(again.is_none());
        self.report.retransmitted += u64::from(again.is_some());
        sender.transmissions += 1;
        sender.in_flight.insert(sender.transmissions, (segment, now));
        Some(packet(self.route, self.mtu, segment, sender.transmissions))
    }

    /// A delayed acknowledgement, if one is due.
    pub fn poll_ack(&mut self, now: Time) -> Option<Vec<u8>> {
        self.unacknowledged.take_if(|since| now >= *since + ACK_DELAY).map(|_| self.ack())
    }

    /// Takes a packet at either end, and returns the acknowledgement that it prompts.
    pub fn receive(&mut self, now: Time, packet: &[u8]) -> Option<Vec<u8>> {
        let (segment, count) = (word(packet, IP_HEADER + 4), word(packet, IP_HEADER + 8));
        if packet.len() == HEADERS {
            let news = count.saturating_sub(self.sender.heard) as usize;
            self.sender.heard += news as u32;
            self.sender.acknowledged = self.sender.acknowledged.max(segment);
            self.arrivals
                .drain(..news)
                .for_each(|transmission| self.sender.confirm(now, transmission));
            return None;
        }
        self.arrivals.push_back(count);
        self.arrived += 1;
        self.report.reordered += u64::from(count < self.highest_arrived);
        self.highest_arrived = self.highest_arrived.max(count);
        let expected = segment == self.in_order && self.beyond.is_empty();
        self.beyond.extend((segment >= self.in_order).then_some(segment));
        while self.beyond.remove(&self.in_order) {
            self.in_order += 1;
            self.report.bytes += (self.mtu - HEADERS) as u64;
        }
        self.unacknowledged = (expected && self.unacknowledged.is_none()).then_some(now);
        self.unacknowledged.is_none().then(|| self.ack())
    }

    fn ack(&self) -> Vec<u8> {
        packet(self.route.reversed(), HEADERS, self.in_order, self.arrived)
    }
}

impl Sender {
    fn timeout(&self) -> Time {
        let base = if self.rtt.is_zero() {
            Duration::from_secs(1)
        } else {
            self.rtt + (4 * self.variation).max(MIN_TIMEOUT)
        };
        self.progress_at + base * (1 << self.backoff)
    }

    fn confirm(&mut self, now: Time, transmission: u32) {
        (self.progress_at, self.backoff) = (now, 0);
        let Some((_, sent)) = self.in_flight.remove(&transmission) else { return };
        let sample = now - sent;
        self.rtt = if self.rtt.is_zero() { sample } else { self.rtt };
        self.variation = (3 * self.variation + self.rtt.abs_diff(sample)) / 4;
        self.rtt = (7 * self.rtt + sample) / 8;
        self.least_rtt = self.least_rtt.min(sample);
        while let Some(oldest) =
            self.in_flight.first_entry().filter(|oldest| oldest.key() + 3 <= transmission)
        {
            let (number, (segment, _)) = oldest.remove_entry();
            self.lost.insert(segment);
            if number > self.recovery_until {
                self.decrease(now);
            }
        }
        if self.window < self.threshold {
            self.window += 1.0;
            self.watch_slow_start(transmission, sample);
        } else if transmission > self.recovery_until {
            self.grow(now);
        }
        self.window = self.window.min(MAX_WINDOW.into());
    }

    /// HyStart: slow start ends when the first samples of a round all show a longer round trip.
    fn watch_slow_start(&mut self, transmission: u32, sample: Duration) {
        if transmission > self.round_until {
            (self.round_until, self.slow_samples) = (self.transmissions, Some(0));
        }
        let rise = (self.least_rtt / 8).clamp(Duration::from_millis(4), Duration::from_millis(16));
        self.slow_samples =
            self.slow_samples.filter(|_| sample > self.least_rtt + rise).map(|count| count + 1);
        if self.slow_samples == Some(16) && self.plateau.is_none() {
            self.threshold = self.window;
        }
    }

    fn grow(&mut self, now: Time) {
        // Before any loss, Linux grows by 5% a round trip.
        let Some((plateau, since)) = self.plateau else { return self.window += 0.05 };
        let turn = ((plateau - self.threshold).max(0.0) / GROWTH).cbrt();
        let cubic =
            plateau + GROWTH * ((now - since + self.least_rtt).as_secs_f64() - turn).powi(3);
        self.reno += 3.0 * (1.0 - BETA) / (1.0 + BETA) / self.window;
        self.window += ((cubic.max(self.reno) - self.window) / self.window).clamp(0.0, 0.5);
    }

    fn decrease(&mut self, now: Time) {
        let losing = self.plateau.is_some_and(|(plateau, _)| self.window < plateau);
        self.plateau =
            Some((if losing { self.window * (1.0 + BETA) / 2.0 } else { self.window }, now));
        self.window = (self.window * BETA).max(2.0);
        (self.threshold, self.reno, self.recovery_until) =
            (self.window, self.window, self.transmissions);
    }
}

fn packet(route: Route, len: usize, segment: u32, count: u32) -> Vec<u8> {
    let mut packet = route.packet(0, len);
    put_word(&mut packet, IP_HEADER + 4, segment);
    put_word(&mut packet, IP_HEADER + 8, count);
    // Eight words of header, and the ACK flag.
    packet[IP_HEADER + 12..][..2].copy_from_slice(&[0x80, 0x10]);
    packet
}
