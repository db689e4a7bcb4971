//! What a node has noticed of each member: its release, and the data that has passed here.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::control::Directory;
use crate::identity::Member;
use crate::types::{NodeId, Time};
use crate::wire::control::Version;

/// The bytes of one member that have passed through a node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    /// Of IP packets to it.
    pub sent: u64,
    /// Of IP packets from it.
    pub received: u64,
    /// Of datagrams from it or to it that were passed on.
    pub relayed: u64,
}

/// What a member's last greeting said.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Release {
    pub version: Version,
    /// It enforces access rules, and follows changes of grants.
    pub enforces: bool,
}

/// What a node knows of a member.
#[derive(Clone, Debug)]
pub struct Sighting {
    pub member: Member,
    /// How long it has been out of reach, which is zero if it is in reach.
    pub absence: Option<Duration>,
    pub release: Option<Release>,
    /// Since the last sighting.
    pub usage: Usage,
}

/// Holds an entry only for a member that the authority has signed.
#[derive(Default)]
pub struct Census {
    releases: BTreeMap<NodeId, Release>,
    /// Those that had no use for broadcasts in their last session. An idle phone is spared the
    /// handshake that asking again would take.
    refusing: BTreeSet<NodeId>,
    usage: BTreeMap<NodeId, Usage>,
    /// The ends of the last relayed datagrams, with their bytes. They come in runs.
    relayed: ([NodeId; 2], u64),
}

impl Census {
    /// Takes what a member says at the start of a session.
    pub fn set_release(&mut self, id: NodeId, release: Release) {
        self.releases.insert(id, release);
        self.set_refusal(id, !release.enforces);
    }

    /// Takes whether a member refuses all broadcasts.
    pub fn set_refusal(&mut self, id: NodeId, refuses: bool) {
        self.refusing.remove(&id);
        self.refusing.extend(refuses.then_some(id));
    }

    pub fn refuses_broadcasts(&self, id: NodeId) -> bool {
        self.refusing.contains(&id)
    }

    pub fn release(&self, id: NodeId) -> Option<Release> {
        self.releases.get(&id).copied()
    }

    /// Drops what is known of an address, which another may have next.
    pub fn forget(&mut self, id: NodeId) {
        self.releases.remove(&id);
        self.refusing.remove(&id);
        self.usage.remove(&id);
    }

    /// Counts the bytes of a member.
    pub fn add(&mut self, id: NodeId, more: Usage) {
        if more != Usage::default() {
            let usage = self.usage.entry(id).or_default();
            usage.sent += more.sent;
            usage.received += more.received;
            usage.relayed += more.relayed;
        }
    }

    /// Counts a datagram that is relayed between two nodes.
    pub fn handle_relayed(&mut self, ends: [NodeId; 2], len: usize, directory: &Directory) {
        if ends != self.relayed.0 {
            self.settle_relayed(directory);
        }
        self.relayed = (ends, self.relayed.1 + len as u64);
    }

    /// Each other member that is known. The counts start again.
    pub fn take(&mut self, now: Time, directory: &Directory) -> Vec<Sighting> {
        self.settle_relayed(directory);
        let usage = std::mem::take(&mut self.usage);
        let sighting = |member: &Member| Sighting {
            absence: match directory.is_reachable(member.id) {
                true => Some(Duration::ZERO),
                false => directory.left_at(member.id).map(|at| now - at),
            },
            release: self.release(member.id),
            usage: usage.get(&member.id).copied().unwrap_or_default(),
            member: member.clone(),
        };
        directory.members().filter(|it| it.id != directory.own().id).map(sighting).collect()
    }

    fn settle_relayed(&mut self, directory: &Directory) {
        let (ends, relayed) = std::mem::take(&mut self.relayed);
        for id in ends.into_iter().filter(|&id| directory.member(id).is_some()) {
            self.add(id, Usage { relayed, ..Usage::default() });
        }
    }
}
