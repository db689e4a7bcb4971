//! The control messages of an established session.

use std::time::Duration;

use tracing::warn;

use super::Node;
use super::directory::Unwelcome;
use super::handshake::WIDE_MTU;
use super::link::Link;
use super::peers::Way;
use crate::identity::CertificateError;
use crate::session::Event;
use crate::types::{Limit, NodeId, Outbox, Time};
use crate::wire::control::Control;
use crate::wire::datagram::Signal;

/// A peer with no link counts as in reach for this long after it was last heard.
const IN_REACH: Duration = Duration::from_secs(2);

impl Node {
    /// Handles a session's control messages, and sends what its conversation has ready.
    pub(super) fn exchange(&mut self, now: Time, id: NodeId, out: &mut Outbox) -> Time {
        while let Some(event) =
            self.peers.get_mut(id).and_then(|peer| peer.conversation.poll_event(now))
        {
            match event {
                Event::Message(message) => self.handle_control(now, id, message),
                Event::Failed(reason) => self.end_session(now, id, &reason),
                Event::Authenticated { .. } => {}
            }
        }
        let Some(peer) = self.peers.get_mut(id) else { return Time::NEVER };
        if peer.links.iter().any(Link::is_alive) || now - peer.heard_at < IN_REACH {
            peer.conversation.nudge(now);
        }
        let is_wide = |link: &Link| {
            link.crowd.is_some()
                && self.interfaces.get(&link.id.local).is_some_and(|it| it.mtu >= WIDE_MTU)
        };
        peer.conversation.whole = !peer.links.is_empty()
            && peer.links.iter().all(is_wide)
            && !peer.conversation.is_repeating();
        let mut datagrams = Vec::new();
        peer.conversation
            .transmit(now, |piece| datagrams.push(self.gate.emit(&Signal::Piece(piece))));
        let deadline = peer.conversation.deadline();
        if let Some(way) = (!datagrams.is_empty()).then(|| self.way_to(id)).flatten() {
            datagrams.iter().for_each(|datagram| self.peers.send_signal(now, &way, datagram, out));
        }
        deadline
    }

    /// Asks for the certificates of unknown signers, and returns when to ask for more.
    pub(super) fn ask_for_certificates(&mut self, now: Time) -> Time {
        if !self.directory.has_questions(now) {
            return Time::NEVER;
        }
        let at = self.ask_at.max(self.crowds.retry_at(now).unwrap_or(Time::ZERO));
        if now < at {
            return at;
        }
        // Questions that have gathered share a datagram, and so do their answers.
        self.ask_at = now + self.olsr.request_interval();
        for (neighbour, signer) in self.directory.take_questions(now) {
            self.tell(neighbour, &Control::WhoIs(signer));
        }
        Time::NEVER
    }

    pub(super) fn tell(&mut self, id: NodeId, message: &Control) {
        let refused = self.peers.get_mut(id).is_some_and(|peer| !peer.conversation.send(message));
        self.shared.overflows.add(Limit::ControlMessages, refused.into());
    }

    pub(super) fn tell_all(&mut self, except: Option<NodeId>, message: &Control) {
        for (_, peer) in self.peers.iter_mut().filter(|&(id, _)| Some(id) != except) {
            let refused = !peer.conversation.send(message);
            self.shared.overflows.add(Limit::ControlMessages, refused.into());
        }
        self.stir();
    }

    /// Takes a certificate, and returns whose it is.
    pub(super) fn learn(&mut self, now: Time, certificate: &[u8]) -> Result<NodeId, Unwelcome> {
        let member = self.directory.vet(certificate)?;
        let id = member.id;
        if id != self.id {
            if self.directory.member(id).is_some_and(|old| old.key() != member.key()) {
                self.evict(now, id, "its address has been given to another");
            }
            self.directory.insert(member);
            self.signer_known(now, id);
        }
        Ok(id)
    }

    fn handle_control(&mut self, now: Time, id: NodeId, message: Control) {
        match message {
            Control::WhoIs(node) => {
                if let Some(member) = self.directory.member(node) {
                    self.tell(id, &Control::Certificate(member.certificate.clone()));
                }
            }
            Control::Certificate(der) => match self.learn(now, &der) {
                // The peer's copy of the revocation is still on its way.
                Ok(_) | Err(Unwelcome::Revoked(_)) => {}
                Err(Unwelcome::Invalid(error @ CertificateError::Newer(_))) => warn!("{error}"),
                Err(Unwelcome::Invalid(_)) => self.shared.dropped.forged += 1,
            },
            Control::BroadcastKey(key) => {
                if let Some(peer) = self.peers.get_mut(id) {
                    peer.broadcasts.follow(key);
                }
            }
            Control::Revocations(list) => self.hear_revocations(now, Some(id), &list),
            Control::Greeting(_) => {}
        }
    }

    /// Any of the best links, or else of the routes. It is drawn at random, so that QUIC's retries
    /// do not all take a link that has failed unnoticed.
    fn way_to(&mut self, id: NodeId) -> Option<Way> {
        let peer = self.peers.get(id)?;
        let free = peer.links.iter().any(|link| link.is_alive() && !link.is_metered());
        let links: Vec<&Link> =
            peer.links.iter().filter(|link| link.is_alive() && link.is_metered() != free).collect();
        let (direct, first) =
            (self.rng.choice(links).map(|link| Way::Direct(link.place())), peer.way.clone());
        direct.or_else(|| self.any_route(id).map(Way::Routed)).or(Some(first))
    }
}
