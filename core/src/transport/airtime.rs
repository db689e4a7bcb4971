//! Whether a shared channel has airtime to spare, as for copies of a call.

use std::time::Duration;

use crate::types::Time;

/// A path's smoothed queue shows that there is none when it is this long.
const CONTENDED_PATH: Duration = Duration::from_millis(10);
/// So does one echo's, which varies more.
const CONTENDED_ECHO: Duration = Duration::from_millis(30);
/// A path has some after the first span without such a queue, or the second if there has been one.
const CALM: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(60));

/// What the paths to one peer, or a node's echoes, have shown. A new call's paths know nothing yet,
/// and many that each tried copies for a while would fill a busy channel.
#[derive(Default)]
pub struct Airtime {
    calm_at: Option<Time>,
}

impl Airtime {
    /// Takes the time that an echo on a shared channel has spent in queues.
    pub fn note_echo(&mut self, now: Time, queue: Duration) {
        if queue > CONTENDED_ECHO {
            self.calm_at = Some(now + CALM.1);
        }
    }

    /// Whether there has lately been a queue.
    pub fn is_scarce(&self, now: Time) -> bool {
        self.calm_at.is_some_and(|at| now < at)
    }

    /// Takes the longest queue on the crowded paths to a peer.
    pub(super) fn note_paths(&mut self, now: Time, queue: Duration) {
        let calm_at = self.calm_at.get_or_insert(now + CALM.0);
        if queue > CONTENDED_PATH {
            *calm_at = now + CALM.1;
        }
    }

    /// Whether paths have been calm for long enough, and no echo of the `node` says otherwise.
    pub(super) fn is_spare(&self, now: Time, node: &Self) -> bool {
        self.calm_at.is_some_and(|at| now >= at) && !node.is_scarce(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_echo_denies_copies_for_a_minute_even_to_paths_that_have_met_no_queue() {
        let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
        let (mut paths, mut node) = (Airtime::default(), Airtime::default());
        paths.note_paths(at(0), Duration::ZERO);
        node.note_echo(at(0), Duration::from_millis(20));
        assert_eq!([1, 2].map(|now| paths.is_spare(at(now), &node)), [false, true]);
        node.note_echo(at(5), Duration::from_millis(40));
        assert_eq!([64, 65].map(|now| paths.is_spare(at(now), &node)), [false, true]);
    }
}
