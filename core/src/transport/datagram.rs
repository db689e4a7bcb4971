//! How datagrams enter and leave the transport, and the figures that both ends assume for them.

use std::time::Duration;

use crate::types::{Hop, LinkId, Time};
use crate::wire::datagram::Lane;
use crate::wire::frame::{Row, Source};

/// The longest that a receiver delays feedback, unless the sender allows more.
pub const FEEDBACK_DELAY: Duration = Duration::from_millis(5);
/// The size of a full datagram with its IP header, where a rule of thumb needs one.
pub const FULL_DATAGRAM: usize = 1_500;

/// How much longer than its rows the repairs of a block of useful size are.
const REPAIR_ROOM: usize = 100;

/// The longest packet whose row fits a text of `room` bytes, and whose repairs do too if it is `coded`.
pub fn packet_room(room: usize, coded: bool) -> usize {
    room.saturating_sub(Source::OVERHEAD + Row::HEADER + usize::from(coded) * REPAIR_ROOM)
}

/// Seals a path's datagrams and sends them.
pub trait DatagramSink {
    /// Sends `text` along `hops`, and returns the datagram's number in `lane`. Numbers are consecutive.
    fn send(&mut self, lane: Lane, hops: &[Hop], text: &[u8]) -> u64;
}

/// Where and when a datagram arrived.
#[derive(Clone, Copy, Debug)]
pub struct Arrival {
    /// The time.
    pub now: Time,
    /// Its lane, which identifies the sender's path.
    pub lane: Lane,
    /// Its number in the lane.
    pub number: u64,
    /// The last link that it crossed.
    pub link: LinkId,
}
