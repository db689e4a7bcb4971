//! Duplicate detection for flooded messages (RFC 7181, section 14.3).

use crate::types::IfaceId;

/// How a flooded message compares with what was held before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    Change,
    Refresh,
    Duplicate,
}

/// The Received and Forwarded Tuples of one flooded message.
#[derive(Default)]
pub struct FloodState {
    received_on: Vec<IfaceId>,
    pub forwarded: bool,
}

impl FloodState {
    /// Records a copy, which may have been `broadcast_on` an interface. Returns whether to forward it.
    pub fn receive(&mut self, is_relay: bool, broadcast_on: Option<IfaceId>) -> bool {
        if let Some(iface) = broadcast_on {
            if self.received_on.contains(&iface) {
                return false;
            }
            self.received_on.push(iface);
        }
        is_relay && !self.forwarded
    }
}
