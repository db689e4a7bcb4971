//! Tells a flow that takes all it can get from one that sends less than it could.

use std::time::Duration;

use crate::transport::datagram::FULL_DATAGRAM;
use crate::types::{Rate, Time};

/// A flow may run above the ceiling by this much time's worth of it, as a key frame does.
const BURST: Duration = Duration::from_millis(200);
/// A shorter queue than this is a matter of chance, even on a slow link.
const BACKLOG: usize = 4 * FULL_DATAGRAM;
/// A backlog that lasts this long is not a burst. A call would be late by now anyway.
const BACKLOG_LASTS: Duration = Duration::from_millis(150);
/// Longer than the dip that follows a TCP sender's halving, so a transfer does not flip.
const MEMORY: Duration = Duration::from_secs(3);

#[derive(Debug, Default)]
pub(super) struct Demand {
    /// A leaky bucket that drains at the ceiling.
    excess: usize,
    drained_at: Time,
    backlog_since: Option<Time>,
    greedy_until: Time,
}

impl Demand {
    pub fn is_greedy(&self, now: Time) -> bool {
        now < self.greedy_until
    }

    pub fn presume_greedy(&mut self, now: Time) {
        self.greedy_until = now + MEMORY;
    }

    /// Counts an arriving packet against the rate above which a flow is bulk.
    pub fn arrive(&mut self, now: Time, len: usize, ceiling: Rate) {
        let limit = ceiling.bytes_in(BURST).max(BACKLOG);
        self.excess = self.excess.saturating_sub(ceiling.bytes_in(now - self.drained_at)) + len;
        self.drained_at = now;
        if self.excess > limit {
            (self.excess, self.greedy_until) = (limit, now + MEMORY);
        }
    }

    /// Notes the bytes that a departing packet leaves behind. An outage, during which nothing
    /// departs, therefore does not make a call look greedy.
    pub fn depart(&mut self, now: Time, backlog: usize) {
        if backlog < BACKLOG {
            self.backlog_since = None;
        } else if now - *self.backlog_since.get_or_insert(now) >= BACKLOG_LASTS {
            self.greedy_until = now + MEMORY;
        }
    }
}
