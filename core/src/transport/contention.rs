//! Whether a shared medium has airtime to spare, as for copies of a call.

use std::time::Duration;

use crate::types::Time;

/// An echo that queues for this long shows contention. One echo varies more than a path's mean.
const CONTENDED_ECHO: Duration = Duration::from_millis(30);
/// New paths have airtime to spare after this long without contention.
const FIRST_WAIT: Duration = Duration::from_secs(2);
/// Contention is remembered for this long, since the copies that it stopped may have caused it.
const MEMORY: Duration = Duration::from_secs(60);

/// The contention that the paths to one peer, or a node's echoes, have met. The echoes matter
/// because a new call's paths know nothing yet, and many that each tried copies would fill a channel.
#[derive(Default)]
pub struct Contention {
    clear_at: Option<Time>,
}

impl Contention {
    /// Takes the time that an echo on a shared medium has spent in queues.
    pub fn note_echo(&mut self, now: Time, queue: Duration) {
        if queue > CONTENDED_ECHO {
            self.clear_at = Some(now + MEMORY);
        }
    }

    /// Whether there has lately been a queue.
    pub fn is_contended(&self, now: Time) -> bool {
        self.clear_at.is_some_and(|at| now < at)
    }

    /// Takes a measurement of a path on a shared medium.
    pub(super) fn note_path(&mut self, now: Time, contended: bool) {
        let clear_at = self.clear_at.get_or_insert(now + FIRST_WAIT);
        if contended {
            *clear_at = now + MEMORY;
        }
    }

    /// Whether the paths have met no contention for long enough, and nor have the `node`'s echoes.
    pub(super) fn has_spare_airtime(&self, now: Time, node: &Self) -> bool {
        self.clear_at.is_some_and(|at| now >= at) && !node.is_contended(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_echo_denies_copies_for_a_minute_even_to_paths_that_have_met_no_queue() {
        let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
        let (mut paths, mut node) = (Contention::default(), Contention::default());
        paths.note_path(at(0), false);
        node.note_echo(at(0), Duration::from_millis(20));
        assert_eq!([1, 2].map(|now| paths.has_spare_airtime(at(now), &node)), [false, true]);
        node.note_echo(at(5), Duration::from_millis(40));
        assert_eq!([64, 65].map(|now| paths.has_spare_airtime(at(now), &node)), [false, true]);
    }
}
