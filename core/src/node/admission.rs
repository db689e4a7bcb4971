//! The last check on a packet from a peer: its source must be the peer's, and its destination ours.

use std::net::IpAddr;
use std::time::Duration;

use super::Node;
use super::directory::Directory;
use crate::types::{NodeId, Outbox, Time};
use crate::wire::icmp;
use crate::wire::ip::Summary;

/// The least time between two refusals by ICMP.
const REFUSE_EVERY: Duration = Duration::from_millis(10);

/// What became of the packets of one peer.
pub struct Admission {
    sender: NodeId,
    pub forbidden: u64,
    refusal: Option<Vec<u8>>,
    from_beyond_exit: bool,
}

impl Admission {
    pub fn new(sender: NodeId) -> Self {
        Self { sender, forbidden: 0, refusal: None, from_beyond_exit: false }
    }

    pub fn deliver(&mut self, packet: &[u8], directory: &Directory, out: &mut Outbox) {
        let flow = Summary::parse(packet).ok().map(|summary| summary.flow);
        let flow = flow.filter(|flow| directory.owner(flow.source) == Some(self.sender));
        if let Some(flow) = flow.filter(|flow| directory.serves(flow.destination)) {
            self.from_beyond_exit = self.from_beyond_exit || directory.is_beyond_exit(flow.source);
            return out.deliver(packet);
        }
        self.forbidden += 1;
        // Only what has ports is answered, so that one refusal never prompts another.
        if let Some(flow) = flow.filter(|flow| flow.ports != 0 && self.refusal.is_none()) {
            self.refusal = Some(match flow.source {
                IpAddr::V4(to) => icmp::prohibited_v4(directory.own().id.into(), to, packet),
                IpAddr::V6(to) => icmp::prohibited_v6(directory.own().ipv6, to, packet),
            });
        }
    }
}

impl Node {
    /// Counts what was not delivered, and returns a refusal to send if one is due.
    pub(super) fn settle_admission(&mut self, now: Time, admission: Admission) -> Option<Vec<u8>> {
        self.shared.dropped.forbidden += admission.forbidden;
        if admission.from_beyond_exit {
            self.unanswered_by_exit = 0;
        }
        let refusal = admission.refusal.filter(|_| now >= self.next_refusal)?;
        self.next_refusal = now + REFUSE_EVERY;
        Some(refusal)
    }
}
