//! A path that is relayed over a shared radio channel.
//!
//! There a frame costs about the same airtime whatever its length, so a report for each datagram
//! would nearly double the load. The sender lets reports wait until each covers a few.

use std::time::Duration;

use super::Path;
use super::congestion::MIN_WINDOW;
use crate::transport::FULL_DATAGRAM;
use crate::types::{IfaceId, NodeId, Time};
use crate::wire::frame::Frame;

/// A report may wait for this many more datagrams, at the pace of the last two.
const GAPS: u32 = 3;
/// Or until the path could have carried this much, so that a full one spends a fortieth on reports.
const UNREPORTED: usize = 8 * FULL_DATAGRAM;
/// Each hop uses airtime that others lose, so a longer route must save this much delay for each.
/// Less would move traffic to longer routes just when the channel is full.
const HOP_COST: Duration = Duration::from_millis(100);
/// The most that the frame can say: 750 ms, which leaves a lost row the time to be resent.
const MOST_UNITS: u8 = 15;

impl Path {
    /// Whether it is relayed over a shared channel.
    pub fn is_crowded(&self) -> bool {
        self.offer.crowded
    }

    /// The radios that it keeps busy, with `None` for this node.
    pub(in crate::transport) fn radios(&self) -> impl Iterator<Item = (Option<NodeId>, IfaceId)> {
        let hops = if self.is_crowded() { self.hops() } else { &[] };
        let first = hops.first().map(|hop| (None, hop.local));
        let relays = hops.windows(2).flat_map(|pair| {
            [pair[0].remote, pair[1].local].map(|iface| (Some(pair[0].neighbour), iface))
        });
        first.into_iter().chain(relays.filter(|&(_, iface)| iface != IfaceId::ANY))
    }

    /// The airtime that it takes from others, as a delay to weigh beside its own.
    pub(in crate::transport) fn airtime_cost(&self) -> Duration {
        if !self.is_crowded() {
            return Duration::ZERO;
        }
        // A relay that sends on by the radio that it heard with can do only one at a time.
        let turns = self.hops().windows(2).filter(|pair| pair[0].remote == pair[1].local).count();
        HOP_COST * self.hops().len() as u32 + HOP_COST / 2 * turns as u32
    }

    /// How long feedback that is due may take before its absence means something.
    pub(in crate::transport) fn timeout(&self) -> Duration {
        if self.is_crowded() { self.delay.crowded_timeout() } else { self.delay.timeout() }
    }

    /// For how many units the feedback on a datagram sent now may wait, unless it is needed at
    /// once: to open the window, or to end a silence.
    pub(super) fn patience(&self, now: Time) -> Option<u8> {
        let at_ease =
            self.ledger.in_flight < self.congestion.window + UNREPORTED && !self.health.is_silent();
        (self.is_crowded() && at_ease).then(|| {
            let sparse = (now - self.last_sent()) * GAPS;
            let wait = sparse.max(self.congestion.bandwidth().time_for(UNREPORTED));
            let units = wait.div_duration_f64(Frame::WAIT_UNIT);
            (units.round() as u8).clamp(1, MOST_UNITS)
        })
    }

    pub(super) fn longest_wait(&self) -> Duration {
        if self.is_crowded() { Frame::WAIT_UNIT * MOST_UNITS.into() } else { Duration::ZERO }
    }

    /// What the window must allow for datagrams that have arrived and are not reported yet.
    pub(super) fn unreported_room(&self) -> usize {
        if self.is_crowded() { UNREPORTED + MIN_WINDOW } else { 0 }
    }
}
