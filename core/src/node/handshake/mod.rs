//! From a QUIC conversation to a session.

mod progress;
mod session;

use std::collections::BTreeMap;
use std::time::Duration;

use ring::hmac;

use super::Node;
use super::intake::Intake;
use super::peers::{Place, Way};
use crate::identity::Identity;
use crate::session::{Conversation, Quic, Secret, short_mac};
use crate::types::{IfaceId, Limit, NodeId, Time};
use crate::wire::control::{BroadcastKey, Greeting};
use crate::wire::datagram::Piece;

/// QUIC's retries have grown slow by now, so a fresh attempt is made beside the old one.
pub const RETRY_AFTER: Duration = Duration::from_secs(2);
/// A handshake that took longer may have backed off, which quinn undoes only on an acknowledgement.
/// So one is asked for, lest a lost greeting wait for seconds.
const SLOW: Duration = Duration::from_millis(400);
/// Handshakes under way, of about 50 kB each. Beyond this the oldest that a peer opened gives way.
const MAX_PENDING: usize = 256;
/// The same across a shared channel, where a second attempt mostly gets in the way of the first.
const SHARED_RETRY_AFTER: Duration = Duration::from_secs(5);
/// An interface with this MTU carries a whole QUIC datagram, in a third of the frames.
pub const WIDE_MTU: u16 = 1_400;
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
    /// It crosses a shared channel.
    shared: bool,
    /// `None` if the peer opened it.
    target: Option<Target>,
    started: Time,
    heard_at: Time,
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
    at: Time,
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

    /// For each call to a mesh neighbour on `iface`, when it stops holding up the next.
    pub fn calls(&self, iface: IfaceId) -> impl Iterator<Item = Time> {
        let calls = self.pending.values().filter(move |pending| {
            let is_here = matches!(pending.way, Way::Direct(place) if place.iface == iface);
            is_here && matches!(pending.target, Some(Target::Station { mesh: true, .. }))
        });
        calls.map(|pending| pending.heard_at + RETRY_AFTER)
    }

    /// Until when a handshake with `place`, whoever opened it, makes another needless. Only the
    /// oldest counts, so that a series of recordings cannot keep two nodes apart.
    pub fn engaged_until(&self, place: Place) -> Time {
        let with_it = self.pending.values().filter(|it| it.shared && it.way == Way::Direct(place));
        with_it.map(|pending| pending.retry_at()).min().unwrap_or(Time::ZERO)
    }

    /// Whether a session is about to have this index.
    pub fn is_pending(&self, index: u32) -> bool {
        self.pending.values().any(|pending| pending.greeting_with(index).is_some())
    }

    /// Takes a datagram for `index` that came by `way`. If the peer has long had our greeting and
    /// now sends from elsewhere, the acknowledgements that would have it repeat its own go astray.
    /// That handshake is given up, so that the peer can be told to make another.
    pub fn abandon_if_stranded(&mut self, now: Time, way: &Way, index: u32) {
        self.pending.retain(|_, pending| {
            let is_overdue = |greeted: &Greeted| now - greeted.at >= pending.patience();
            pending.way == *way || !pending.greeting_with(index).is_some_and(is_overdue)
        });
    }
}

impl Pending {
    fn new(
        now: Time,
        conversation: Conversation,
        (way, shared): (Way, bool),
        target: Option<Target>,
    ) -> Self {
        let credit = (target.is_none() && matches!(way, Way::Direct(_))).then_some(0);
        Self {
            conversation,
            way,
            shared,
            target,
            started: now,
            heard_at: now,
            due: now,
            greeted: None,
            credit,
            later_key: None,
        }
    }

    fn retry_at(&self) -> Time {
        self.started + self.patience()
    }

    fn patience(&self) -> Duration {
        if self.shared { SHARED_RETRY_AFTER } else { RETRY_AFTER }
    }

    fn greeting_with(&self, index: u32) -> Option<&Greeted> {
        self.greeted.as_ref().filter(|greeted| greeted.ours.index == index)
    }
}

impl Node {
    /// Whether a handshake by `way` starts on a channel that others use too.
    fn is_shared(&self, now: Time, way: &Way) -> bool {
        match way {
            Way::Direct(place) => self.has_company(now, place.iface),
            Way::Routed(hops) => {
                self.peers.link(hops[0]).is_some_and(|link| self.starts_crowded(link))
            }
        }
    }

    /// Opens a conversation, unless one with that target has only just been opened.
    pub(super) fn start_handshake(&mut self, now: Time, target: Target, way: Way) {
        let same = |pending: &Pending| match (pending.target, target) {
            (Some(Target::Station { station, .. }), Target::Station { station: other, .. }) => {
                station == other
            }
            (theirs, _) => theirs == Some(target),
        };
        let is_under_way = |pending: &&mut Box<Pending>| same(pending) && now < pending.retry_at();
        if let Some(pending) = self.handshakes.pending.values_mut().find(is_under_way) {
            // Routes change under a slow handshake, and QUIC's repeats should take one that is current.
            if pending.shared
                && matches!((&pending.way, &way), (Way::Routed(_), Way::Routed(_)))
                && now - pending.heard_at > SLOW
            {
                pending.way = way;
            }
            return;
        }
        if self.directory.is_outcast() {
            return;
        }
        let shared = self.is_shared(now, &way);
        let conversation = self.handshakes.quic.connect(now, shared, &mut self.rng);
        self.add_pending(Pending::new(now, conversation, (way, shared), Some(target)));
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
            let shared = self.is_shared(now, &way);
            let conversation = self.handshakes.quic.accept(id, shared, &mut self.rng);
            self.add_pending(Pending::new(now, conversation, (way.clone(), shared), None));
        }
        if let Some(pending) = self.handshakes.pending.get_mut(&id) {
            if let Some(credit) = pending.credit.as_mut().filter(|_| pending.way == way) {
                *credit = credit.saturating_add(AMPLIFICATION * piece.bytes.len());
            }
            if piece.from_client && matches!((&pending.way, &way), (Way::Routed(_), Way::Routed(_)))
            {
                pending.way = way;
            }
            pending.conversation.handle(now, piece);
            (pending.due, pending.heard_at, self.upkeep_at) = (now, now, now);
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
}
