//! A path that is relayed over a shared radio channel.
//!
//! There a frame costs about the same airtime whatever its length, so a report for each datagram
//! would nearly double the load. The sender lets reports wait until each covers a few.

use std::time::Duration;

use super::Path;
use super::congestion::MIN_WINDOW;
use crate::types::Time;
use crate::wire::frame::Frame;

/// A report may wait for this many more datagrams, at the pace of the last two.
const GAPS: f64 = 3.0;
/// The most that the frame can say: 750 ms, which leaves a lost row the time to be resent.
const MOST_UNITS: u8 = 15;

impl Path {
    pub(in crate::transport) fn is_crowded(&self) -> bool {
        self.offer.crowded
    }

    /// How long feedback that is due may take before its absence means something.
    pub(in crate::transport) fn timeout(&self) -> Duration {
        if self.is_crowded() { self.delay.crowded_timeout() } else { self.delay.timeout() }
    }

    /// For how many units the feedback on a datagram sent now may wait, unless it is needed at
    /// once: to open the window, or to end a silence.
    pub(super) fn patience(&self, now: Time) -> Option<u8> {
        let at_ease = self.ledger.in_flight < self.congestion.window && !self.health.is_silent();
        (self.is_crowded() && at_ease).then(|| {
            let units = GAPS * (now - self.last_sent()).div_duration_f64(Frame::WAIT_UNIT);
            (units.round() as u8).clamp(1, MOST_UNITS)
        })
    }

    pub(super) fn longest_wait(&self) -> Duration {
        if self.is_crowded() { Frame::WAIT_UNIT * MOST_UNITS.into() } else { Duration::ZERO }
    }

    /// What the window must allow for datagrams that have arrived and are not reported yet.
    pub(super) fn unreported_room(&self) -> usize {
        if self.is_crowded() { MIN_WINDOW } else { 0 }
    }
}
