//! CoDel (RFC 8289): tells a flow to slow down when its queue has stood for too long.

use std::time::Duration;

use crate::types::Time;

/// What counts as a standing queue.
#[derive(Clone, Copy, Debug)]
pub struct Tolerance {
    /// The wait that is acceptable for ever.
    pub target: Duration,
    /// How long a longer wait is borne: the time that a sender needs to react.
    pub interval: Duration,
}

#[derive(Debug, Default)]
pub(super) struct Codel {
    above_since: Option<Time>,
    signalling: bool,
    next_signal: Time,
    count: u32,
    count_at_start: u32,
}

impl Codel {
    /// Whether the packet now leaving, after a wait of `sojourn`, must be dropped or marked.
    pub fn signals(
        &mut self,
        now: Time,
        sojourn: Duration,
        is_last: bool,
        tolerance: Tolerance,
    ) -> bool {
        if sojourn < tolerance.target || is_last {
            (self.above_since, self.signalling) = (None, false);
            return false;
        }
        if now - *self.above_since.get_or_insert(now) < tolerance.interval {
            return false;
        }
        if !self.signalling {
            // Soon after the last episode, resume at the frequency that ended it.
            let recent = now - self.next_signal < 16 * tolerance.interval;
            self.count = if recent { (self.count - self.count_at_start).max(1) } else { 1 };
            (self.signalling, self.count_at_start, self.next_signal) = (true, self.count, now);
        } else if now >= self.next_signal {
            self.count = self.count.saturating_add(1);
        } else {
            return false;
        }
        self.next_signal += tolerance.interval.div_f64(f64::from(self.count).sqrt());
        true
    }
}
