//! Moving the handshakes on, from what QUIC has to say to the peer's greeting.

use super::{Greeted, Pending, RETRY_AFTER, SLOW, WIDE_MTU};
use crate::node::Node;
use crate::node::directory::Unwelcome;
use crate::node::peers::Way;
use crate::session::{Conversation, Event};
use crate::types::{Outbox, Time};
use crate::wire::control::Control;
use crate::wire::datagram::Signal;
use std::time::Duration;
use tracing::debug;

/// Enough for a handshake over a satellite that loses a few datagrams.
const GIVE_UP_AFTER: Duration = Duration::from_secs(10);

impl Node {
    /// Moves every conversation on, and returns when one next needs it.
    pub(in crate::node) fn converse(&mut self, now: Time, out: &mut Outbox) -> Time {
        // In a jam, what QUIC would repeat is most likely still in the queue. Only input is answered.
        let retry_at = self.crowds.retry_at(now);
        let waits = |conversation: &Conversation| retry_at.is_some() && !conversation.has_input();
        let due = (self.handshakes.pending.iter())
            .filter(|(_, it)| now >= it.due && !waits(&it.conversation));
        for id in due.map(|(&id, _)| id).collect::<Vec<_>>() {
            if let Some(pending) = self.handshakes.pending.remove(&id) {
                self.advance(now, pending, out);
            }
        }
        let due = self.handshakes.pending.values().map(|pending| pending.due);
        let mut deadline = due.min().unwrap_or(Time::NEVER);
        deadline = deadline.min(self.ask_for_certificates(now));
        let busy = self
            .peers
            .iter()
            .filter(|(_, it)| !it.conversation.is_idle() && !waits(&it.conversation));
        for id in busy.map(|(id, _)| id).collect::<Vec<_>>() {
            deadline = deadline.min(self.exchange(now, id, out));
        }
        retry_at.unwrap_or(deadline)
    }

    fn advance(&mut self, now: Time, mut pending: Box<Pending>, out: &mut Outbox) {
        let mut theirs = None;
        while theirs.is_none()
            && let Some(event) = pending.conversation.poll_event(now)
        {
            match event {
                Event::Authenticated { certificate, sending, receiving } => {
                    pending.credit = None;
                    match self.learn(now, &certificate) {
                        Ok(peer) if peer != self.id => {
                            let ours = self.greeting();
                            pending.conversation.send(&Control::Greeting(ours.clone()));
                            pending.greeted = Some(Greeted {
                                at: now,
                                peer,
                                certificate,
                                sending,
                                receiving,
                                ours,
                            });
                        }
                        // It gets no greeting, only the reason.
                        Err(Unwelcome::Revoked(revocation)) => {
                            self.shared.dropped.forbidden += 1;
                            let reason = Control::Revocations(vec![revocation.bytes().to_vec()]);
                            pending.conversation.send(&reason);
                        }
                        _ => return,
                    }
                }
                Event::Message(Control::Greeting(greeting)) => theirs = Some(greeting),
                Event::Message(Control::Revocations(list)) => {
                    self.hear_revocations(now, None, &list)
                }
                Event::Message(Control::BroadcastKey(key)) => {
                    let keys = pending.later_key.take().into_iter().chain([key]);
                    pending.later_key = keys.max_by_key(|key| key.generation);
                }
                // A question that overtook the greeting is asked again with the next message of that signer.
                Event::Message(Control::WhoIs(_) | Control::Certificate(_)) => {}
                Event::Failed(reason) => {
                    debug!("a handshake failed: {reason}");
                    return;
                }
            }
        }
        if theirs.is_some() && !pending.shared && now - pending.started > SLOW {
            pending.conversation.ping();
        }
        self.transmit(now, &mut pending, out);
        if let Some(theirs) = theirs {
            return self.establish(now, *pending, &theirs, out);
        }
        let end = pending.started + GIVE_UP_AFTER;
        if now < end {
            pending.due = pending.conversation.deadline().min(end);
            self.handshakes.pending.insert(pending.conversation.id(), pending);
        }
    }

    fn transmit(&mut self, now: Time, pending: &mut Pending, out: &mut Outbox) {
        let slow = now - pending.started > SLOW;
        let Pending { conversation, way, credit, shared, .. } = pending;
        // On a shared channel, each frame costs more than its bytes. A handshake that stalls falls
        // back on small pieces, in case the link is narrower than its interface says.
        let iface = match way {
            Way::Direct(place) => Some(place.iface),
            Way::Routed(hops) => self.peers.link(hops[0]).map(|link| link.id.local),
        };
        let is_wide =
            iface.and_then(|it| self.interfaces.get(&it)).is_some_and(|it| it.mtu >= WIDE_MTU);
        conversation.whole = *shared && is_wide && now - pending.heard_at < RETRY_AFTER;
        // Elsewhere a slow one is most likely losing pieces, any of which costs its whole datagram.
        let twice = slow && !*shared && credit.is_none();
        conversation.transmit(now, |piece| {
            let datagram = self.gate.emit(&Signal::Piece(piece));
            if twice {
                self.peers.send_signal(now, way, &datagram, out);
            }
            if let Some(credit) = credit {
                let Some(rest) = credit.checked_sub(datagram.len()) else { return };
                *credit = rest;
            }
            self.peers.send_signal(now, way, &datagram, out)
        });
    }
}
