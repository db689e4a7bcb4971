//! Putting a member out. News of it floods the sessions, and each new session compares lists.

use tracing::{error, info, warn};

use super::Node;
use crate::identity::{Revocation, RevocationError};
use crate::types::{Limit, NodeId, Time};
use crate::wire::control::Control;

/// So many of the longest fit in one control message.
const PER_MESSAGE: usize = 64;

impl Node {
    /// Cuts off the keys that are not cut off yet, and tells the network.
    pub fn revoke(&mut self, now: Time, revocations: Vec<Revocation>) {
        self.enforce(now, revocations, None);
    }

    /// The revocations that this node holds, the oldest first. Its host should store them, and
    /// hand them to [`Node::revoke`] at the next start. [`Node::directory_version`] follows them.
    pub fn revocations(&self) -> &[Revocation] {
        self.directory.revoked().entries()
    }

    /// Takes what a peer has sent, or what came before its greeting.
    pub(super) fn hear_revocations(&mut self, now: Time, from: Option<NodeId>, list: &[Vec<u8>]) {
        let (network, mut verified) = (self.directory.identity().network(), Vec::new());
        for bytes in list.iter().filter(|bytes| !self.directory.revoked().covers(bytes)) {
            match Revocation::verify(network, bytes) {
                Ok(revocation) => verified.push(revocation),
                Err(error @ RevocationError::Newer(_)) => warn!("{error}"),
                // No honest peer sends one, so the rest are not worth a signature check each.
                Err(_) => {
                    self.shared.dropped.forged += 1;
                    break;
                }
            }
        }
        self.enforce(now, verified, from);
    }

    /// Sends a new peer the whole list, unless `digest` shows that it has the same.
    pub(super) fn compare_revocations(&mut self, id: NodeId, digest: u128) {
        if digest != self.directory.revoked().digest() {
            messages(self.revocations()).iter().for_each(|message| self.tell(id, message));
        }
    }

    /// Drops all that is known of the node at an address, which another may have next.
    pub(super) fn evict(&mut self, now: Time, id: NodeId, why: &str) {
        self.end_session(now, id, why);
        self.olsr.forget(now, id);
        self.stir();
    }

    fn enforce(&mut self, now: Time, revocations: Vec<Revocation>, from: Option<NodeId>) {
        let mut news = Vec::new();
        for revocation in revocations {
            let Revocation { id, key, .. } = revocation;
            // First, while the log can still name it.
            if id != self.id && self.directory.member(id).is_some_and(|it| it.key() == key) {
                info!("{} has been revoked", revocation.name);
                self.evict(now, id, "it has been revoked");
            }
            match self.directory.revoke(revocation.clone()) {
                Ok(false) => {}
                Ok(true) if key == self.directory.own().key() => {
                    error!("this node has been revoked; to return, it needs a new invitation");
                    news.push(revocation);
                }
                Ok(true) => news.push(revocation),
                Err(_) => self.shared.overflows.add(Limit::Revocations, 1),
            }
        }
        if !news.is_empty() {
            messages(&news).iter().for_each(|message| self.tell_all(from, message));
            self.roll_broadcast_key();
        }
    }
}

/// The latest go first, since those are the ones that a peer is likely to lack.
fn messages(revocations: &[Revocation]) -> Vec<Control> {
    let message = |some: &[Revocation]| {
        Control::Revocations(some.iter().map(|revocation| revocation.bytes().to_vec()).collect())
    };
    revocations.rchunks(PER_MESSAGE).map(message).collect()
}
