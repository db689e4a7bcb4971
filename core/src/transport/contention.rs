//! Whether a shared medium has airtime to spare, as for copies of a call.

use std::collections::BTreeMap;
use std::time::Duration;

use super::path::Path;
use crate::types::{IfaceId, Time};

/// An echo that queues for this long shows contention. One echo varies more than a path's mean.
const CONTENDED_ECHO: Duration = Duration::from_millis(30);
/// New paths have airtime to spare after this long without contention.
const FIRST_WAIT: Duration = Duration::from_secs(2);
/// Contention is remembered for this long, since the copies that it stopped may have caused it.
const MEMORY: Duration = Duration::from_secs(60);

/// The contention that a node's echoes have met, on each interface. It matters because a new call's
/// paths know nothing yet, and many that each tried copies would fill a channel.
#[derive(Default)]
pub struct Contention {
    clear_at: BTreeMap<IfaceId, Time>,
}

/// The contention that the paths to one peer have met.
#[derive(Default)]
pub struct PathContention {
    clear_at: Option<Time>,
}

impl Contention {
    /// Takes the time that an echo on a shared medium has spent in queues.
    pub fn note_echo(&mut self, now: Time, iface: IfaceId, queue: Duration) {
        if queue > CONTENDED_ECHO {
            self.clear_at.insert(iface, now + MEMORY);
        }
    }

    /// Whether a path is relayed over a shared medium where there has lately been a queue.
    pub fn meets(&self, now: Time, path: &Path) -> bool {
        path.shares_medium() && self.is_contended(now, path.hops()[0].local)
    }

    fn is_contended(&self, now: Time, iface: IfaceId) -> bool {
        let mut queued = self.clear_at.iter().filter(|&(_, &at)| now < at);
        queued.any(|(&other, _)| iface == other || iface == IfaceId::ANY)
    }
}

impl PathContention {
    /// Takes a measurement of a path on a shared medium.
    pub fn note_path(&mut self, now: Time, contended: bool) {
        let clear_at = self.clear_at.get_or_insert(now + FIRST_WAIT);
        if contended {
            *clear_at = now + MEMORY;
        }
    }

    /// Whether the paths have met no contention for long enough.
    pub fn has_spare_airtime(&self, now: Time) -> bool {
        self.clear_at.is_some_and(|at| now >= at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> Time {
        Time::ZERO + Duration::from_secs(seconds)
    }

    #[test]
    fn a_slow_echo_counts_for_a_minute_and_on_its_own_interface() {
        let mut node = Contention::default();
        node.note_echo(at(0), IfaceId(1), Duration::from_millis(20));
        assert!(!node.is_contended(at(1), IfaceId(1)));
        node.note_echo(at(5), IfaceId(1), Duration::from_millis(40));
        assert_eq!([64, 65].map(|now| node.is_contended(at(now), IfaceId(1))), [true, false]);
        assert_eq!([0, 2].map(|iface| node.is_contended(at(6), IfaceId(iface))), [true, false]);
    }

    #[test]
    fn new_paths_wait_before_they_count_as_having_airtime() {
        let mut paths = PathContention::default();
        paths.note_path(at(0), false);
        assert_eq!([1, 2].map(|now| paths.has_spare_airtime(at(now))), [false, true]);
    }
}
