//! The settings, counters and limits that the transports to all of a node's peers share.

use std::time::Duration;

use super::airtime::Loads;
use super::quota::Quota;
use super::trace::Trace;
use crate::coding::Codecs;
use crate::config::Sending;
use crate::types::{CodecKind, DropCounts, NodeId, Overflows, PacketCounts, Pool, Time};

/// With many peers each gets too little in a wake-up to fill a batch. So bulk to one peer rests
/// this long for each other peer, up to what the pacer can make up for.
const BURST_GAPS: (Duration, Duration) = (Duration::from_micros(100), Duration::from_millis(2));

/// A transfer's queue may be empty for this long after a drop.
const SIBLING_MEMORY: Duration = Duration::from_secs(1);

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
    /// The load of its shared media.
    pub loads: Loads,
    /// What has happened on the paths, if the host asks.
    pub trace: Trace,
    /// How long bulk to one peer rests after it has sent.
    pub(super) burst_gap: Duration,
    pub(super) bulk_senders: BulkSenders,
    pub(super) queued: Quota,
    pub(super) unconfirmed: Quota,
    pub(super) pool: Pool,
    pub(super) codecs: Codecs,
}

/// Notices when bulk is waiting for more than one peer.
#[derive(Default)]
pub(super) struct BulkSenders {
    latest: Option<(NodeId, Time)>,
    several_until: Time,
}

impl BulkSenders {
    pub fn note(&mut self, now: Time, peer: NodeId) {
        let before = self.latest.replace((peer, now));
        if before.is_some_and(|(other, at)| other != peer && now - at < SIBLING_MEMORY) {
            self.several_until = now + SIBLING_MEMORY;
        }
    }

    pub fn has_several(&self, now: Time) -> bool {
        now < self.several_until
    }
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
