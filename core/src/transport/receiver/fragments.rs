//! Joins the fragments of frames that were too large for their path.

use std::collections::VecDeque;
use std::time::Duration;

use crate::transport::datagram::Arrival;
use crate::types::{Pool, Time};
use crate::wire::Malformed;
use crate::wire::datagram::Lane;
use crate::wire::frame::Fragment;

/// A frame's fragments leave back to back, so few frames are ever incomplete and still alive.
const MAX_HELD: usize = 256;
/// After this long the rest of a frame must have been lost, so evicting its fragment costs nothing.
const STALE_AFTER: Duration = Duration::from_millis(100);

/// A lane, and the number of a frame's first datagram in it.
type FrameId = (Lane, u64);

#[derive(Default)]
pub(super) struct Fragments {
    /// In order of arrival, each with its place and its time.
    held: VecDeque<(FrameId, u8, Vec<u8>, Time)>,
    /// Fragments pushed out while they might still have been joined.
    pub overflows: u64,
}

impl Fragments {
    /// The whole frame, if this was its last missing fragment.
    pub fn join(
        &mut self,
        arrival: Arrival,
        fragment: Fragment,
        pool: &mut Pool,
    ) -> Result<Option<Vec<u8>>, Malformed> {
        let first = arrival
            .number
            .checked_sub(fragment.index.into())
            .filter(|_| fragment.index < fragment.count);
        let frame = (arrival.lane, first.ok_or(Malformed)?);
        if self.held.len() == MAX_HELD
            && let Some((_, _, bytes, since)) = self.held.pop_front()
        {
            self.overflows += u64::from(arrival.now - since < STALE_AFTER);
            pool.give(bytes);
        }
        self.held.push_back((frame, fragment.index, pool.copy(fragment.bytes), arrival.now));
        if self.held.iter().filter(|held| held.0 == frame).count() < fragment.count.into() {
            return Ok(None);
        }
        let mut whole = pool.take();
        for index in 0..fragment.count {
            let place = self.held.iter().rposition(|held| (held.0, held.1) == (frame, index));
            let (_, _, bytes, _) =
                place.and_then(|place| self.held.remove(place)).ok_or(Malformed)?;
            whole.reserve_exact(bytes.len());
            whole.extend_from_slice(&bytes);
            pool.give(bytes);
        }
        Ok(Some(whole))
    }
}
