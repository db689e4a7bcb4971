//! Lends a node's keys to a fuzzer, which can then say anything as a member.

use super::Node;
use crate::types::{IfaceId, NodeId, Time};
use crate::wire::control::Control;
use crate::wire::datagram::{Kind, Lane, Signal};

impl Node {
    /// `text` sealed for `peer`, or nothing if there is no session.
    pub fn forge_sealed(&mut self, peer: NodeId, lane: Lane, text: &[u8]) -> Vec<u8> {
        let mut datagram = Vec::new();
        if let Some(peer) = self.peers.get_mut(peer) {
            peer.sealer.seal(Kind::Sealed, lane, text, &mut datagram);
        }
        datagram
    }

    /// The same for a route, with `inner` behind it.
    pub fn forge_relayed(&mut self, peer: NodeId, route: &[u8], inner: &[u8]) -> Vec<u8> {
        let mut datagram = Vec::new();
        if let Some(peer) = self.peers.get_mut(peer) {
            peer.sealer.wrap(Lane(Lane::PATHS), route, inner, &mut datagram);
        }
        datagram
    }

    /// `text` as a broadcast.
    pub fn forge_broadcast(&mut self, lane: Lane, text: &[u8]) -> Vec<u8> {
        self.seal_broadcast(IfaceId(lane.0), text).0
    }

    /// `signal` with its MAC.
    pub fn forge_signal(&self, signal: &Signal) -> Vec<u8> {
        self.gate.emit(signal)
    }

    /// Has `message` sent to `peer`.
    pub fn forge_control(&mut self, peer: NodeId, message: &Control) {
        if let Some(peer) = self.peers.get_mut(peer) {
            peer.conversation.send(message);
            self.upkeep_at = Time::ZERO;
        }
    }

    /// The text of one of this node's own broadcasts.
    pub fn read_own_broadcast(&self, datagram: &[u8]) -> Option<Vec<u8>> {
        self.broadcasts.read_own(datagram)
    }
}
