//! The greetings that end a handshake, the session that they make, and its end.

use super::{Greeted, Pending, Target};
use crate::node::Node;
use crate::node::neighbourhood::CROWDED_EXPLORE_EVERY;
use crate::node::peers::{Peer, Way};
use crate::session::{Cipher, Listener, Opener, Sealer, Voucher};
use crate::types::{Limit, NodeId, Outbox, Time};
use crate::wire::control::{Control, Greeting};
use std::time::Duration;
use tracing::debug;

/// Sessions at once.
const MAX_PEERS: usize = 4_096;
/// A session is dropped after this much silence.
const SESSION_LIFETIME: Duration = Duration::from_secs(600);

impl Node {
    pub(in crate::node) fn expire_sessions(&mut self, now: Time) {
        let silent = self.peers.iter().filter(|(_, peer)| now - peer.heard_at > SESSION_LIFETIME);
        for id in silent.map(|(id, _)| id).collect::<Vec<_>>() {
            self.end_session(now, id, "it has been silent for too long");
        }
    }

    pub(in crate::node) fn end_session(&mut self, now: Time, id: NodeId, why: &str) {
        self.remove_links(now, |link| link.id.neighbour == id, why);
        self.peers.remove(id);
        self.channels.remove(&id);
    }

    pub(super) fn greeting(&mut self) -> Greeting {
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

    pub(super) fn establish(
        &mut self,
        now: Time,
        pending: Pending,
        theirs: &Greeting,
        out: &mut Outbox,
    ) {
        let Pending {
            mut conversation,
            way,
            shared,
            started,
            target,
            greeted: Some(Greeted { peer: id, certificate, sending, receiving, ours, .. }),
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
            established: now,
            heard_at: now,
            next_exploration: if shared { now + CROWDED_EXPLORE_EVERY } else { now },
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
                if shared {
                    self.end_call(now, place.iface, now - started);
                }
            }
            self.olsr.neighbour_joined(now, id);
            self.backbone.hurry(now);
        }
        self.wake_channel(id);
        self.olsr_stirred = true;
    }
}
