//! Lends a node's keys to a fuzzer, which can then say anything as a member.

use super::dispatch::Components;
use crate::link::{LinkIo, SPARE_LANE};
use crate::session::Gate;
use crate::types::{IfaceId, NodeId, Outbox, Time};
use crate::wire::control::Control;
use crate::wire::datagram::{Kind, Lane, Signal};

/// Makes datagrams under a node's keys.
pub struct Forger<'a> {
    pub(super) gate: &'a Gate,
    pub(super) parts: &'a mut Components,
}

impl Forger<'_> {
    /// `text` sealed for `peer`, or nothing if there is no session.
    pub fn sealed(self, peer: NodeId, lane: Lane, text: &[u8]) -> Vec<u8> {
        let mut datagram = Vec::new();
        if let Some(session) = self.parts.sessions.get_mut(peer) {
            session.sealer.seal(Kind::Sealed, lane, text, &mut datagram);
        }
        datagram
    }

    /// The same for a route, with `inner` behind it.
    pub fn relayed(self, peer: NodeId, route: &[u8], inner: &[u8]) -> Vec<u8> {
        let mut datagram = Vec::new();
        if let Some(session) = self.parts.sessions.get_mut(peer) {
            session.sealer.wrap(SPARE_LANE, route, inner, &mut datagram);
        }
        datagram
    }

    /// `text` as a broadcast.
    pub fn broadcast(self, lane: Lane, text: &[u8]) -> Vec<u8> {
        let Components { links, sessions, control, .. } = self.parts;
        let mut io = LinkIo { now: Time::ZERO, links, sessions, out: &mut Outbox::default() };
        io.seal_broadcast(IfaceId(lane.0), text, control.directory().identity()).0
    }

    /// `signal` with its MAC.
    pub fn signal(self, signal: &Signal) -> Vec<u8> {
        self.gate.emit(signal)
    }

    /// Has `message` sent to `peer`.
    pub fn control(self, peer: NodeId, message: &Control) {
        self.parts.sessions.send(peer, message);
    }

    /// The text of one of the node's own broadcasts.
    pub fn read_own_broadcast(self, datagram: &[u8]) -> Option<Vec<u8>> {
        self.parts.sessions.read_own_broadcast(datagram)
    }
}
