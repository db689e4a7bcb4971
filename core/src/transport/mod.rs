//! Carries packets between two nodes over several paths.
//!
//! On the way out a packet waits in its flow's queue (`queue`), becomes a row of a block and is
//! scheduled (`sender`) on a `path`. On the way in (`receiver`) it is acknowledged, rebuilt if it
//! was lost, and put back in its flow's order.

mod contention;
mod datagram;
mod path;
mod profile;
mod queue;
mod quota;
mod receiver;
mod sender;

use std::time::Duration;

use contention::Contention;
pub use datagram::{Arrival, Carrier};
use datagram::{FEEDBACK_DELAY, FULL_DATAGRAM};
pub use path::{Path, PathOffer};
pub use profile::PathProfile;
use quota::Quota;
use receiver::Receiver;
use sender::Sender;

use crate::coding::Codecs;
use crate::config::Sending;
use crate::types::{CodecKind, DestinationStatus, DropCounts, Overflows, PacketCounts, Pool, Time};
use crate::wire::Malformed;
use crate::wire::frame::Frame;
use crate::wire::ip::Summary;

/// With many peers each gets too little in a wake-up to fill a batch. So bulk to one peer rests
/// this long for each other peer, up to what the pacer can make up for.
const BURST_GAPS: (Duration, Duration) = (Duration::from_micros(100), Duration::from_millis(2));

/// What the transports to all of a node's peers share.
#[derive(Default)]
pub struct Shared {
    /// The code for what this node sends.
    pub codec: CodecKind,
    /// Repairs per row, if the choice is not left to measurement.
    pub redundancy: Option<f64>,
    /// The rest of the scheme.
    pub sending: Sending,
    /// The node's totals.
    pub packets: PacketCounts,
    /// What the node has refused.
    pub dropped: DropCounts,
    /// The limits that it has reached.
    pub overflows: Overflows,
    /// What its echoes have shown of its shared channels.
    pub contention: Contention,
    /// How long bulk to one peer rests after it has sent.
    burst_gap: Duration,
    queued: Quota,
    unconfirmed: Quota,
    pool: Pool,
    codecs: Codecs,
}

/// Both directions of the traffic with one peer, for the life of one session.
pub struct Transport {
    sender: Sender,
    receiver: Receiver,
}

impl Shared {
    /// For a node with these settings.
    pub fn new(codec: CodecKind, redundancy: Option<f64>, sending: Sending) -> Self {
        Self { codec, redundancy, sending, ..Self::default() }
    }

    /// Takes the number of peers that packets are being sent to. Every transport must then be tidied.
    pub fn set_active_peers(&mut self, peers: usize) {
        self.queued.reset(peers);
        self.unconfirmed.reset(peers);
        self.burst_gap = (BURST_GAPS.0 * peers.saturating_sub(1) as u32).min(BURST_GAPS.1);
    }
}

impl Transport {
    /// A transport with no path yet.
    pub fn new(seed: u64) -> Self {
        Self { sender: Sender::new(seed), receiver: Receiver::default() }
    }

    /// Replaces the paths that routing proposes. What is known of a path is kept while there is room.
    /// Says whether there was room for all.
    pub fn set_paths(&mut self, now: Time, offers: Vec<PathOffer>) -> bool {
        self.sender.set_paths(now, offers)
    }

    /// The paths on offer.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.sender.paths.offered()
    }

    /// What has become of the packets sent, with the name that only the node knows.
    pub fn status(&self, name: String) -> DestinationStatus {
        let (confirmed, expired) = self.sender.rows.retired;
        DestinationStatus { name, confirmed, expired }
    }

    /// Whether packets have been queued lately.
    pub fn is_active(&self, now: Time) -> bool {
        self.sender.is_active(now)
    }

    /// Queues an IP packet for the peer.
    pub fn enqueue(&mut self, now: Time, packet: &[u8], summary: Summary, shared: &mut Shared) {
        self.sender.enqueue(now, packet, summary, shared);
    }

    /// Takes the text of a datagram, and hands `deliver` the packets that it makes ready.
    pub fn handle(
        &mut self,
        arrival: Arrival,
        mut text: &[u8],
        shared: &mut Shared,
        deliver: &mut impl FnMut(&[u8]),
    ) -> Result<(), Malformed> {
        let (mut wants_feedback, mut unreported, mut unhurried) = (false, false, None);
        while !text.is_empty() {
            match Frame::parse(&mut text)? {
                Frame::Feedback(feedback) => self.sender.handle_feedback(arrival.now, &feedback),
                Frame::Unreported => unreported = true,
                Frame::Unhurried(units) => unhurried = Some(Frame::WAIT_UNIT * units.into()),
                frame => {
                    wants_feedback = true;
                    self.receiver.handle(arrival, frame, shared, deliver)?;
                }
            }
        }
        self.receiver.arrivals.record(arrival, wants_feedback && !unreported, unhurried);
        Ok(())
    }

    /// Delivers the packets that have waited long enough, and returns when the next will have.
    pub fn release(
        &mut self,
        now: Time,
        shared: &mut Shared,
        deliver: &mut impl FnMut(&[u8]),
    ) -> Time {
        self.receiver.poll(now, shared, deliver)
    }

    /// Sends what may be sent, and returns when there may be more.
    pub fn poll(&mut self, now: Time, shared: &mut Shared, carrier: &mut dyn Carrier) -> Time {
        self.sender.poll(now, &mut self.receiver.arrivals, shared, carrier)
    }

    /// Frees what has grown stale. Once in a few seconds is enough.
    pub fn tidy(&mut self, now: Time, shared: &mut Shared) {
        self.receiver.tidy(now, shared);
        self.sender.tidy(now, shared);
    }
}
