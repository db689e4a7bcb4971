//! A path's delays, from the arrival times that the receiver reports on its own clock.
//!
//! A one-way reading includes the unknown offset between the two clocks. The offset cancels out of
//! the queueing delay, and out of the difference between two paths to the same peer.

use std::time::Duration;

use crate::transport::datagram::FEEDBACK_DELAY;
use crate::types::Time;

/// The least reading may rise by [`DRIFT`] in each such period. A queue that stands for longer is
/// therefore not mistaken for propagation delay. The congestion controller finds a longer route.
const PERIOD: Duration = Duration::from_secs(10);
/// In microseconds: two clocks that each err by 100 parts in a million, for one period.
const DRIFT: u32 = 2_000;
/// A radio's rate swings within this time, and a rival's window takes longer.
const JITTER_MEMORY: Duration = Duration::from_millis(500);
/// The least allowance for variation in a timeout: timers and schedulers are this coarse.
const MIN_MARGIN: Duration = Duration::from_millis(10);
/// The greatest, on a short path. A needless resend costs less than a transfer that waits for a stall.
const MAX_MARGIN: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub struct Delay {
    /// The least one-way reading in this period and in the one before, in wrapping microseconds.
    least: Option<[u32; 2]>,
    period_start: Time,
    sampled_at: Time,
    /// The queueing delay of the latest datagram.
    pub latest_queue: Duration,
    /// The same, smoothed.
    pub queue: Duration,
    /// Its mean over [`JITTER_MEMORY`].
    pub mean_queue: Duration,
    /// When the latest datagram was sent.
    pub latest_sent: Time,
    /// The round trip's mean and mean deviation over the same time.
    mean_rtt: Duration,
    pub jitter: Duration,
    /// How much longer the average datagram waits for its report than the newest in that report.
    pub report_wait: Duration,
    /// From sending a datagram to hearing of it, smoothed as in RFC 6298.
    pub rtt: Duration,
    variation: Duration,
    /// The round trip without the queue on the way out.
    pub base_rtt: Duration,
}

impl Delay {
    pub fn new(rtt: Duration) -> Self {
        let (zero, start) = (Duration::ZERO, Time::ZERO);
        Self {
            least: None,
            period_start: start,
            sampled_at: start,
            latest_queue: zero,
            queue: zero,
            latest_sent: start,
            mean_queue: zero,
            mean_rtt: rtt,
            jitter: zero,
            report_wait: zero,
            rtt,
            variation: rtt / 2,
            base_rtt: rtt,
        }
    }

    /// Takes a datagram's times. While `keep_base`, the least reading does not rise at all.
    pub fn sample(&mut self, now: Time, rtt: Duration, sent: Time, arrival: u32, keep_base: bool) {
        let reading = arrival.wrapping_sub(sent.wrapping_micros());
        if self.base(now).is_none() {
            *self = Self {
                least: Some([reading; 2]),
                period_start: now,
                sampled_at: now,
                ..Self::new(rtt)
            };
        }
        let [current, previous] = self.least.get_or_insert([reading; 2]);
        if now - self.period_start > PERIOD && !keep_base {
            (*previous, *current, self.period_start) =
                (lesser(*current, previous.wrapping_add(DRIFT)), reading, now);
        }
        *current = lesser(*current, reading);
        self.latest_sent = sent;
        self.latest_queue =
            Duration::from_micros(reading.wrapping_sub(lesser(*current, *previous)).into())
                .min(rtt);
        // Where samples are sparse each weighs more, so that a past stall is forgotten as quickly.
        let age = (now - self.sampled_at).div_duration_f64(4 * self.base_rtt.max(MIN_MARGIN));
        let blend = |old: Duration, new: Duration, weight: f64| {
            let (old, new) = (old.as_nanos() as f64, new.as_nanos() as f64);
            Duration::from_nanos((old + (new - old) * age.clamp(weight, 0.75)) as u64)
        };
        let weight = (now - self.sampled_at).div_duration_f64(JITTER_MEMORY).min(0.125);
        let slowly = |old: Duration, new: Duration| old.mul_f64(1.0 - weight) + new.mul_f64(weight);
        self.jitter = slowly(self.jitter, rtt.abs_diff(self.mean_rtt));
        self.mean_rtt = slowly(self.mean_rtt, rtt);
        self.mean_queue = slowly(self.mean_queue, self.latest_queue);
        self.sampled_at = now;
        self.variation = blend(self.variation, self.rtt.abs_diff(rtt), 0.25);
        self.rtt = blend(self.rtt, rtt, 0.125);
        self.queue = blend(self.queue, self.latest_queue, 0.25);
        self.base_rtt = blend(self.base_rtt, rtt - self.latest_queue, 0.125);
    }

    /// Takes the time over which the datagrams that one report adds were sent.
    pub fn sample_report(&mut self, span: Duration) {
        // A report that spans more also covers more datagrams.
        let weight = span.div_duration_f64(JITTER_MEMORY).clamp(1.0 / 128.0, 0.125);
        self.report_wait = self.report_wait.mul_f64(1.0 - weight) + (span / 2).mul_f64(weight);
    }

    /// Takes `queue` to be part of the propagation delay from now on.
    pub fn rebase(&mut self, now: Time, queue: Duration) {
        self.least = self.base(now).map(|base| [base.wrapping_add(queue.as_micros() as u32); 2]);
        self.queue = self.queue.saturating_sub(queue);
        self.mean_queue = self.mean_queue.saturating_sub(queue);
        self.base_rtt += queue;
    }

    /// The one-way reading with no queue, unless it is too old to compare with another path's.
    pub fn base(&self, now: Time) -> Option<u32> {
        self.least
            .filter(|_| now - self.sampled_at < PERIOD)
            .map(|[current, previous]| lesser(current, previous))
    }

    /// How long feedback may take before its absence means something.
    pub fn timeout(&self) -> Duration {
        let margin = (4 * self.variation).clamp(MIN_MARGIN, self.base_rtt.max(MAX_MARGIN));
        self.rtt.max(self.base_rtt + self.latest_queue) + margin + FEEDBACK_DELAY
    }

    /// The round trip plus this many of its mean deviations.
    pub fn rtt_with_deviations(&self, deviations: u32) -> Duration {
        self.rtt + deviations * self.variation
    }
}

fn lesser(a: u32, b: u32) -> u32 {
    if (a.wrapping_sub(b) as i32) < 0 { a } else { b }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_queue_is_measured_whatever_the_offset_and_drift_of_the_clocks() {
        for offset in [0, 1 << 31, u32::MAX - 5_000_000] {
            let mut delay = Delay::new(Duration::from_millis(100));
            for tick in 0..60_000 {
                let (sent, queue) = (
                    Time::ZERO + Duration::from_millis(10 * tick),
                    Duration::from_millis(tick % 30),
                );
                let arrived = sent + Duration::from_millis(20) + queue;
                let reading =
                    arrived.wrapping_micros().wrapping_add(offset).wrapping_add(tick as u32);
                let now = arrived + Duration::from_millis(20);
                delay.sample(now, now - sent, sent, reading, false);
                assert!(delay.latest_queue.abs_diff(queue) < Duration::from_millis(3));
            }
        }
    }
}
