//! The queue that others keep at a path's bottleneck, as the drains have shown it.

use std::time::Duration;

use crate::types::Time;

/// A longer route leaves the same remainder for this long. A TCP flow's queue keeps moving.
const PROOF: Duration = Duration::from_secs(5);
/// Two remainders are the same if they differ by less than one part in so many, plus so much noise.
const SAME: (u32, Duration) = (32, Duration::from_millis(1));
/// CUBIC fills a buffer again within this time.
const OVERFLOW_MEMORY: Duration = Duration::from_secs(8);

#[derive(Debug, Default)]
pub struct CrossTraffic {
    pub queue: Duration,
    /// A remainder, and since when every drain has left it.
    steady: (Duration, Time),
    /// The queue at which they last overflowed the buffer, and when.
    overflow: Option<(Duration, Time)>,
}

impl CrossTraffic {
    /// Takes the whole queue. Theirs cannot be longer than the whole.
    pub fn handle_queue(&mut self, queue: Duration) {
        self.queue = self.queue.min(queue);
    }

    /// Takes the queue at which a datagram was just dropped, if it was longer than our own.
    pub fn handle_overflow(&mut self, now: Time, queue: Option<Duration>) {
        let recent = self.overflow.filter(|&(_, at)| now - at < OVERFLOW_MEMORY);
        self.overflow = queue.map(|queue| (queue, now)).or(recent);
    }

    /// The most queue to keep unless they keep more. TCP gains only while the queue is longer than
    /// ours, so in a short buffer the usual target would leave it no room.
    pub fn room(&self) -> Duration {
        self.overflow.map_or(Duration::MAX, |(queue, _)| queue / 3)
    }

    /// Takes what a drain left, of which less than `target` is no rival's. Returns it if it has
    /// proved to be propagation delay.
    pub fn handle_drain(
        &mut self,
        now: Time,
        remainder: Duration,
        target: Duration,
    ) -> Option<Duration> {
        // A link may stall just during one drain, so the estimate rises in steps.
        self.queue = remainder.min(2 * (self.queue + target));
        let (before, since) = self.steady;
        let is_same = remainder > target && remainder.abs_diff(before) < before / SAME.0 + SAME.1;
        self.steady = if is_same { (before, since) } else { (remainder, now) };
        (now - self.steady.1 >= PROOF).then(|| std::mem::take(self).steady.0)
    }
}
