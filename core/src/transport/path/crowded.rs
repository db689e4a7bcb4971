//! A path that is relayed over a shared radio channel.
//!
//! There a frame costs about the same airtime whatever its length, so a report for each datagram
//! would nearly double the load. The sender lets reports wait until each covers a few.

use std::time::Duration;

use super::Path;
use super::congestion::MIN_WINDOW;
use crate::types::{IfaceId, NodeId, Time};
use crate::wire::frame::Frame;

/// A report may wait for this many more datagrams, at the pace of the last two.
const GAPS: u32 = 3;

impl Path {
    /// Whether it is relayed over a shared channel.
    pub fn shares_medium(&self) -> bool {
        self.profile().contention_queue.is_some()
    }

    /// The radios that it keeps busy, with `None` for this node.
    pub(in crate::transport) fn radios(&self) -> impl Iterator<Item = (Option<NodeId>, IfaceId)> {
        let hops = if self.shares_medium() { self.hops() } else { &[] };
        let first = hops.first().map(|hop| (None, hop.local));
        let relays = hops.windows(2).flat_map(|pair| {
            [pair[0].remote, pair[1].local].map(|iface| (Some(pair[0].neighbour), iface))
        });
        first.into_iter().chain(relays.filter(|&(_, iface)| iface != IfaceId::ANY))
    }

    /// The airtime that it takes from others, as a delay to weigh beside its own.
    pub(in crate::transport) fn airtime_cost(&self) -> Duration {
        // A relay that sends on by the radio that it heard with can do only one at a time.
        let turns = self.hops().windows(2).filter(|pair| pair[0].remote == pair[1].local).count();
        self.profile().hop_cost * self.hops().len() as u32
            + self.profile().hop_cost / 2 * turns as u32
    }

    /// How long feedback that is due may take before its absence means something.
    pub(in crate::transport) fn timeout(&self) -> Duration {
        let least = self.delay.rtt_with_deviations(self.profile().timeout_deviations);
        self.delay.timeout().max(least) * self.profile().timeout_factor
    }

    /// For how many units the feedback on a datagram sent now may wait, unless it is needed at
    /// once: to open the window, or to end a silence.
    pub(super) fn patience(&self, now: Time) -> Option<u8> {
        let at_ease = self.ledger.in_flight
            < self.congestion.window + self.profile().feedback_batch
            && !self.health.is_silent();
        let most = self.profile().max_feedback_wait;
        (!most.is_zero() && at_ease).then(|| {
            let sparse = (now - self.last_sent()) * GAPS;
            let wait =
                sparse.max(self.congestion.bandwidth().time_for(self.profile().feedback_batch));
            let units = wait.min(most).div_duration_f64(Frame::WAIT_UNIT);
            (units.round() as u8).max(1)
        })
    }

    /// What the window must allow for datagrams that have arrived and are not reported yet.
    pub(super) fn unreported_room(&self) -> usize {
        match self.profile().feedback_batch {
            0 => 0,
            batch => batch + MIN_WINDOW,
        }
    }
}
