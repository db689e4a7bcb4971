//! A call: UDP packets at a steady rate, each of which is of use only if it arrives in time.

#[cfg(target_os = "linux")]
mod running;

use std::time::Duration;

use anyhow::{Result, ensure};
#[cfg(target_os = "linux")]
pub use running::RunningCall;
use serde::Serialize;

/// Each packet starts with its number.
const HEADER: usize = 4;

/// The most that a UDP datagram holds over IPv4.
const LARGEST: usize = 65_507;

/// A record is kept of every packet; this bounds them to a few hundred megabytes.
const MOST_PACKETS: f64 = 1e7;

/// What to send.
#[derive(Clone, Debug)]
pub struct Call {
    /// The UDP payload of each packet, in bytes.
    pub size: usize,
    /// Packets per second.
    pub per_second: u32,
    /// How long it lasts.
    pub length: Duration,
    /// The one-way delay beyond which a packet is late.
    pub deadline: Duration,
    /// The DSCP that its packets carry.
    pub dscp: u8,
    /// The caller's interface to leave by, whatever its routes say.
    pub interface: Option<String>,
}

/// How a call went. Delays are one way, over the packets that arrived.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct CallReport {
    /// Packets sent.
    pub sent: usize,
    /// Those that arrived, early or late.
    pub received: usize,
    /// Those that arrived within the deadline.
    pub in_time: usize,
    /// Arrivals of a packet that had arrived before.
    pub duplicates: usize,
    /// Arrivals that were not a packet as it was sent.
    pub corrupt: usize,
    /// The median delay.
    pub p50_ms: Option<f64>,
    /// The delay that 95% did not exceed.
    pub p95_ms: Option<f64>,
    /// The delay that 99% did not exceed.
    pub p99_ms: Option<f64>,
    /// The longest time, between the first packet's sending and the last's, with no new arrival.
    pub longest_silence_ms: f64,
}

impl Default for Call {
    /// Voice as G.711 over RTP sends it, with the delay that ITU-T G.114 finds acceptable.
    fn default() -> Self {
        Self {
            size: 172,
            per_second: 50,
            length: Duration::from_secs(10),
            deadline: Duration::from_millis(150),
            dscp: 0,
            interface: None,
        }
    }
}

impl Call {
    /// When the packet of this number is due to be sent.
    pub(crate) fn time_of(&self, number: usize) -> Duration {
        Duration::from_secs(number as u64) / self.per_second
    }

    /// Fails if this is not a call that can be made.
    pub(super) fn check(&self) -> Result<()> {
        ensure!(
            (HEADER..=LARGEST).contains(&self.size),
            "size must be {HEADER} to {LARGEST} bytes"
        );
        ensure!(self.dscp < 64, "dscp must be from 0 to 63");
        ensure!(
            (1.0..=MOST_PACKETS).contains(&self.packets()),
            "a call must have from 1 to {MOST_PACKETS} packets; change its rate or its length"
        );
        Ok(())
    }

    fn packets(&self) -> f64 {
        (self.length.as_secs_f64() * f64::from(self.per_second)).round()
    }
}

impl CallReport {
    /// The figures at `now` of a call that was carried some other way, from each packet's delay.
    pub(crate) fn from_delays(call: &Call, delays: &[Option<Duration>], now: Duration) -> Self {
        let packets = delays.iter().enumerate().map(|(number, delay)| {
            let sent = call.time_of(number);
            Packet { sent, arrived: delay.map(|delay| sent + delay) }
        });
        Record { packets: packets.collect(), ..Record::default() }.report_at(now, call.deadline)
    }
}

/// Both ends are in this process, so one clock times them.
#[derive(Debug, Default)]
struct Record {
    packets: Vec<Packet>,
    duplicates: usize,
    corrupt: usize,
}

#[derive(Debug)]
struct Packet {
    sent: Duration,
    arrived: Option<Duration>,
}

impl Record {
    fn send(&mut self, now: Duration) {
        self.packets.push(Packet { sent: now, arrived: None });
    }

    fn arrive(&mut self, now: Duration, bytes: &[u8], size: usize) {
        let known = (bytes.first_chunk().map(|&header| u32::from_be_bytes(header)))
            .filter(|&number| bytes == packet(number, size))
            .and_then(|number| self.packets.get_mut(number as usize));
        match known {
            None => self.corrupt += 1,
            Some(Packet { arrived: Some(_), .. }) => self.duplicates += 1,
            Some(packet) => packet.arrived = Some(now),
        }
    }

    /// The figures of the packets whose deadline has passed at `now`.
    fn report_at(&self, now: Duration, deadline: Duration) -> CallReport {
        let count = self.packets.partition_point(|packet| packet.sent + deadline <= now);
        let packets = &self.packets[..count];
        let mut delays: Vec<_> =
            packets.iter().filter_map(|p| Some(p.arrived?.saturating_sub(p.sent))).collect();
        delays.sort_unstable();
        let millis = |span: Duration| span.as_micros() as f64 / 1e3;
        let percentile = |percent: usize| {
            let rank = (delays.len() * percent).div_ceil(100).checked_sub(1)?;
            Some(millis(delays[rank]))
        };
        let ends = packets.first().into_iter().chain(packets.last()).map(|packet| packet.sent);
        let mut moments: Vec<_> = packets.iter().filter_map(|p| p.arrived).chain(ends).collect();
        moments.sort_unstable();
        let silence = moments.windows(2).map(|pair| pair[1] - pair[0]).max();
        CallReport {
            sent: count,
            received: delays.len(),
            in_time: delays.partition_point(|&delay| delay <= deadline),
            duplicates: self.duplicates,
            corrupt: self.corrupt,
            p50_ms: percentile(50),
            p95_ms: percentile(95),
            p99_ms: percentile(99),
            longest_silence_ms: millis(silence.unwrap_or_default()),
        }
    }
}

/// A packet's bytes follow from its number, so that a wrongly rebuilt one is noticed.
fn packet(number: u32, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(number.into()).fill(&mut bytes);
    bytes[..HEADER].copy_from_slice(&number.to_be_bytes());
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    /// A hundred packets 10 ms apart, each delayed as `fate` says or else lost.
    fn record(fate: impl Fn(u64) -> Option<u64>) -> Record {
        let mut record = Record::default();
        for number in 0..100 {
            record.send(ms(10 * number));
            if let Some(delay) = fate(number) {
                record.arrive(ms(10 * number + delay), &packet(number as u32, 20), 20);
            }
        }
        record
    }

    #[test]
    fn percentiles_are_by_rank_and_late_packets_are_not_in_time() {
        let report = record(|number| Some(number + 1)).report_at(Duration::MAX, ms(80));
        assert_eq!((report.sent, report.received, report.in_time), (100, 100, 80));
        assert_eq!([report.p50_ms, report.p95_ms, report.p99_ms], [50.0, 95.0, 99.0].map(Some));
    }

    #[test]
    fn a_silence_counts_in_the_middle_and_at_either_end() {
        for (gap, silence) in [(40..60, 210.0), (0..30, 305.0), (70..100, 295.0), (0..100, 990.0)] {
            let report =
                record(|n| (!gap.contains(&n)).then_some(5)).report_at(Duration::MAX, ms(150));
            assert_eq!(report.longest_silence_ms, silence);
            assert_eq!(report.received, 100 - gap.count());
        }
    }

    #[test]
    fn copies_and_damaged_packets_are_counted_apart() {
        let mut record = record(|number| (number != 8).then_some(5));
        let mut damaged = packet(8, 20);
        damaged[19] ^= 1;
        for bytes in [&packet(7, 20), &damaged, &packet(8, 19), &packet(100, 20), &vec![0]] {
            record.arrive(ms(1000), bytes, 20);
        }
        let report = record.report_at(Duration::MAX, ms(150));
        assert_eq!((report.received, report.duplicates, report.corrupt), (99, 1, 4));
    }
}
