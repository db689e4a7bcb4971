//! From a QUIC conversation to a session.

use std::collections::BTreeMap;
use std::time::Duration;

use ring::hmac;
use tracing::debug;

use super::Node;
use super::directory::Unwelcome;
use super::intake::Intake;
use super::peers::{Peer, Place, Way};
use crate::identity::Identity;
use crate::session::{
    Cipher, Conversation, Event, Listener, Opener, Quic, Sealer, Secret, Voucher, short_mac,
};
use crate::types::{Limit, NodeId, Outbox, Time};
use crate::wire::control::{BroadcastKey, Control, Greeting};
use crate::wire::datagram::{Piece, Signal};

/// QUIC's retries have grown slow by now, so a fresh attempt is made beside the old one.
pub const RETRY_AFTER: Duration = Duration::from_secs(2);
/// A handshake that took longer may have backed off, which quinn undoes only on an acknowledgement.
/// So one is asked for, lest a lost greeting wait for seconds.
const SLOW: Duration = Duration::from_millis(400);
/// Enough for a handshake over a satellite that loses a few datagrams.
const GIVE_UP_AFTER: Duration = Duration::from_secs(10);
/// Handshakes under way, of about 50 kB each. Beyond this the oldest that a peer opened gives way.
const MAX_PENDING: usize = 256;
/// Mesh neighbours that are called at once. More calls would only time out in the queues of a radio.
const MAX_CALLS: usize = 2;
/// An interface with this MTU carries a whole QUIC datagram, in a third of the frames.
const WIDE_MTU: u16 = 1_400;
/// Sessions at once.
const MAX_PEERS: usize = 4_096;
/// A session is dropped after this much silence.
const SESSION_LIFETIME: Duration = Duration::from_secs(600);
/// "Unknown session" is believed only of a session that has been silent for this long.
const DOUBT_AFTER: Duration = Duration::from_millis(250);
/// An address that has proved nothing gets at most so many times what came from it (RFC 9000, 8.1).
const AMPLIFICATION: usize = 3;

/// Whom a handshake is meant to reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// The sender of a beacon, for a mesh or a backbone link.
    Station {
        station: u32,
        mesh: bool,
    },
    Node(NodeId),
}

pub struct Handshakes {
    quic: Quic,
    pending: BTreeMap<u64, Box<Pending>>,
    greetings: u32,
    intake: Intake,
    /// Outlasts a restart, unlike the sessions.
    token_key: hmac::Key,
}

struct Pending {
    conversation: Conversation,
    way: Way,
    /// `None` if the peer opened it.
    target: Option<Target>,
    started: Time,
    /// When it next needs moving on.
    due: Time,
    greeted: Option<Greeted>,
    /// The bytes that may still be sent, while a recording could be all that opened it.
    credit: Option<usize>,
    /// A key of the peer's broadcasts that overtook its greeting.
    later_key: Option<BroadcastKey>,
}

/// A handshake that waits only for the peer's greeting.
struct Greeted {
    peer: NodeId,
    certificate: Vec<u8>,
    sending: Secret,
    receiving: Secret,
    ours: Greeting,
}

impl Handshakes {
    pub fn new(quic: Quic, identity: &Identity) -> Self {
        let token_key = identity.derive_secret("unknown session");
        Self { quic, pending: BTreeMap::new(), greetings: 0, intake: Intake::default(), token_key }
    }

    /// Only the session's peer is told this while the session lasts, so to show it proves the end.
    pub fn token(&self, index: u32) -> u64 {
        u64::from_be_bytes(short_mac(&self.token_key, &index.to_be_bytes()))
    }

    /// Whether a session is about to have this index.
    pub fn is_pending(&self, index: u32) -> bool {
        self.pending.values().any(|pending| {
            pending.greeted.as_ref().is_some_and(|greeted| greeted.ours.index == index)
        })
    }
}

impl Pending {
    fn new(now: Time, conversation: Conversation, way: Way, target: Option<Target>) -> Self {
        let credit = (target.is_none() && matches!(way, Way::Direct(_))).then_some(0);
        Self {
            conversation,
            way,
            target,
            started: now,
            due: now,
            greeted: None,
            credit,
            later_key: None,
        }
    }
}

impl Node {
    /// Whether to leave the stranger at `place` until its next broadcast.
    pub(super) fn is_too_busy_to_call(&self, now: Time, place: Place) -> bool {
        let recent = self.handshakes.pending.values().filter(|it| now - it.started < RETRY_AFTER);
        let calls = recent.filter_map(|pending| match (pending.target, &pending.way) {
            (Some(Target::Station { mesh: true, .. }), &Way::Direct(called)) => Some(called),
            _ => None,
        });
        let calls = calls.filter(|called| called.iface == place.iface);
        !self.crowds.is_empty() && calls.clone().any(|called| called == place)
            || calls.count() >= MAX_CALLS
            || self.crowds.is_jammed(now)
    }

    /// Opens a conversation, unless one with that target has only just been opened.
    pub(super) fn start_handshake(&mut self, now: Time, target: Target, way: Way) {
        let same = |pending: &Pending| match (pending.target, target) {
            (Some(Target::Station { station, .. }), Target::Station { station: other, .. }) => {
                station == other
            }
            (theirs, _) => theirs == Some(target),
        };
        // Across a shared channel, a second attempt would mostly get in the way of the first.
        let is_crowded = matches!(way, Way::Routed(_)) && !self.crowds.is_empty();
        let retry_after = if is_crowded { GIVE_UP_AFTER / 2 } else { RETRY_AFTER };
        let is_under_way = |pending: &Pending| same(pending) && now - pending.started < retry_after;
        if self.directory.is_outcast()
            || self.handshakes.pending.values().any(|it| is_under_way(it))
        {
            return;
        }
        let conversation = self.handshakes.quic.connect(now, &mut self.rng);
        self.add_pending(Pending::new(now, conversation, way, Some(target)));
    }

    pub(super) fn handle_piece(&mut self, now: Time, way: Way, piece: Piece) {
        let id = piece.conversation;
        if let Some((_, peer)) =
            self.peers.iter_mut().find(|(_, peer)| peer.conversation.id() == id)
        {
            self.upkeep_at = now;
            return peer.conversation.handle(now, piece);
        }
        if piece.from_client && !self.handshakes.pending.contains_key(&id) {
            if !self.handshakes.intake.admits(now, &way) {
                return self.shared.overflows.add(Limit::HandshakeRate, 1);
            }
            let conversation = self.handshakes.quic.accept(id, &mut self.rng);
            self.add_pending(Pending::new(now, conversation, way.clone(), None));
        }
        if let Some(pending) = self.handshakes.pending.get_mut(&id) {
            if let Some(credit) = pending.credit.as_mut().filter(|_| pending.way == way) {
                *credit = credit.saturating_add(AMPLIFICATION * piece.bytes.len());
            }
            pending.conversation.handle(now, piece);
            (pending.due, self.upkeep_at) = (now, now);
        }
    }

    /// The old session stays until a new one has been made, so a false claim breaks nothing.
    pub(super) fn handle_unknown_session(&mut self, now: Time, way: Way, index: u32, token: u64) {
        let doubted = self.peers.iter().find(|(_, peer)| {
            (peer.indices.1, peer.token) == (index, token) && now - peer.heard_at >= DOUBT_AFTER
        });
        let Some((id, peer)) = doubted else { return };
        let is_its_own = match &way {
            Way::Direct(place) => {
                peer.links.iter().any(|link| link.place() == *place)
                    || peer.answered_from == Some(*place)
            }
            Way::Routed(hops) => hops.last().is_some_and(|hop| hop.neighbour == id),
        };
        if is_its_own {
            self.start_handshake(now, Target::Node(id), way);
        }
    }

    /// Moves every conversation on, and returns when one next needs it.
    pub(super) fn converse(&mut self, now: Time, out: &mut Outbox) -> Time {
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
        let questions =
            if retry_at.is_some() { Vec::new() } else { self.directory.take_questions(now) };
        for (neighbour, signer) in questions {
            self.tell(neighbour, &Control::WhoIs(signer));
        }
        let busy = self
            .peers
            .iter()
            .filter(|(_, it)| !it.conversation.is_idle() && !waits(&it.conversation));
        for id in busy.map(|(id, _)| id).collect::<Vec<_>>() {
            deadline = deadline.min(self.exchange(now, id, out));
        }
        retry_at.unwrap_or(deadline)
    }

    pub(super) fn expire_sessions(&mut self, now: Time) {
        let silent = self.peers.iter().filter(|(_, peer)| now - peer.heard_at > SESSION_LIFETIME);
        for id in silent.map(|(id, _)| id).collect::<Vec<_>>() {
            self.end_session(now, id, "it has been silent for too long");
        }
    }

    fn add_pending(&mut self, pending: Pending) {
        let all = &mut self.handshakes.pending;
        if all.len() >= MAX_PENDING {
            let victim = all
                .iter()
                .min_by_key(|(_, old)| (old.target.is_some(), old.greeted.is_some(), old.started));
            victim.map(|(&id, _)| id).and_then(|id| all.remove(&id));
            self.shared.overflows.add(Limit::Handshakes, 1);
        }
        all.insert(pending.conversation.id(), Box::new(pending));
        self.upkeep_at = Time::ZERO;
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
                            pending.greeted =
                                Some(Greeted { peer, certificate, sending, receiving, ours });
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
        if theirs.is_some() && now - pending.started > SLOW {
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

    fn greeting(&mut self) -> Greeting {
        let mut index = self.rng.u32(..);
        while self.peers.at_index(index).is_some() || self.handshakes.is_pending(index) {
            index = self.rng.u32(..);
        }
        self.handshakes.greetings += 1;
        Greeting {
            index,
            station: self.station,
            serial: self.handshakes.greetings,
            fast_aes: Cipher::has_fast_aes(),
            token: self.handshakes.token(index),
            revoked: self.directory.revoked().digest(),
            broadcasts: self.broadcasts.key(),
        }
    }

    fn establish(&mut self, now: Time, pending: Pending, theirs: &Greeting, out: &mut Outbox) {
        let Pending {
            mut conversation,
            way,
            target,
            greeted: Some(Greeted { peer: id, certificate, sending, receiving, ours }),
            later_key,
            ..
        } = pending
        else {
            return;
        };
        // It may have been revoked since it showed its certificate.
        if self.learn(now, &certificate).is_err() {
            return;
        }
        let rank = if self.id < id { ours.serial } else { theirs.serial };
        match self.peers.get(id) {
            Some(old) if old.station != theirs.station => {
                self.end_session(now, id, "it has restarted")
            }
            Some(old) if old.rank > rank => return,
            Some(_) => drop(self.channels.remove(&id)),
            None if self.peers.len() >= MAX_PEERS => {
                return self.shared.overflows.add(Limit::Sessions, 1);
            }
            None => {}
        }
        let is_needless = |other: &Pending| match other.target {
            Some(Target::Station { station, .. }) => station == theirs.station,
            other => other == Some(Target::Node(id)),
        };
        self.handshakes.pending.retain(|_, other| other.greeted.is_some() || !is_needless(other));
        conversation.whole = false;
        let cipher = Cipher::agree(ours.fast_aes, theirs.fast_aes);
        let mut peer = Peer {
            sealer: Sealer::new(now, cipher, &sending, theirs.index),
            opener: Opener::new(cipher, &receiving),
            broadcasts: Listener::new(theirs.broadcasts.clone(), &receiving),
            voucher: Voucher::new(&sending),
            token: theirs.token,
            conversation,
            way: way.clone(),
            indices: (ours.index, theirs.index),
            station: theirs.station,
            rank,
            heard_at: now,
            next_exploration: now,
            answered_from: None,
            links: Vec::new(),
        };
        later_key.into_iter().for_each(|key| peer.broadcasts.follow(key));
        self.peers.insert(id, peer);
        if ours.broadcasts != self.broadcasts.key() {
            self.tell(id, &Control::BroadcastKey(self.broadcasts.key()));
        }
        self.compare_revocations(id, theirs.revoked);
        debug!("session with {}", self.directory.name(id));
        if let Way::Direct(place) = way {
            if let Some(Target::Station { mesh, .. }) = target {
                self.send_echo(now, id, place, mesh, out);
            }
            self.olsr.neighbour_joined(now, id);
            self.backbone.hurry(now);
        }
        self.wake_channel(id);
        self.olsr_stirred = true;
    }

    pub(super) fn end_session(&mut self, now: Time, id: NodeId, why: &str) {
        self.remove_links(now, |link| link.id.neighbour == id, why);
        self.peers.remove(id);
        self.channels.remove(&id);
    }

    fn transmit(&mut self, now: Time, pending: &mut Pending, out: &mut Outbox) {
        let Pending { conversation, way, credit, started, .. } = pending;
        // On a radio with others around, each frame costs more than its bytes. A slow handshake
        // falls back on small pieces, in case the link is narrower than its interface says.
        let is_wide =
            |iface| self.interfaces.get(&iface).is_some_and(|it| it.mesh && it.mtu >= WIDE_MTU);
        let company = self.peers.len() + self.handshakes.pending.len() > 1;
        conversation.whole = now - *started < RETRY_AFTER
            && match way {
                Way::Direct(place) => is_wide(place.iface) && company,
                Way::Routed(hops) => self
                    .peers
                    .link(hops[0])
                    .is_some_and(|link| link.crowd.is_some() && is_wide(link.id.local)),
            };
        // A slow one is most likely losing pieces, any of which costs its whole datagram. Where
        // airtime is not shared, each then goes twice.
        let is_shared = match way {
            Way::Direct(place) => {
                company && self.interfaces.get(&place.iface).is_some_and(|it| it.mesh)
            }
            Way::Routed(_) => !self.crowds.is_empty(),
        };
        let twice = now - *started > SLOW && !is_shared && credit.is_none();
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
