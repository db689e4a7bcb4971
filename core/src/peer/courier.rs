//! Takes amendments across nodes of the first release, which do not pass them on.
//!
//! Of the nodes that border on a group of such nodes, each keeps a session with the one of the lowest
//! address, and that one with all. Amendments then spread over those sessions as over any other.

use std::collections::BTreeSet;
use std::time::Duration;

use super::census::Census;
use crate::topology::Topology;
use crate::types::{NodeId, Time};

/// How soon a handshake that has failed is tried again.
const CHECK_EVERY: Duration = Duration::from_secs(5);
/// A session is probed after this much silence, in case its far end has restarted.
const PROBE_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Courier {
    targets: BTreeSet<NodeId>,
    /// Of the amendments that the targets were last checked for.
    digest: u128,
    has_news: bool,
    check_at: Time,
}

impl Courier {
    /// Chooses whom to keep sessions with, for a node that holds amendments of this `digest`.
    pub fn review(&mut self, own: NodeId, digest: u128, topology: &Topology, census: &Census) {
        let is_old = |id: &NodeId| census.release(*id).is_some_and(|it| !it.enforces);
        let neighbours = |id| topology.edges(id).iter().map(|edge| edge.link.neighbour);
        let (mut targets, mut crossed) = (BTreeSet::new(), BTreeSet::new());
        for start in neighbours(own).filter(is_old) {
            let (mut border, mut pending) = (BTreeSet::from([own]), vec![start]);
            while let Some(id) = pending.pop() {
                if !is_old(&id) {
                    border.insert(id);
                } else if crossed.insert(id) {
                    pending.extend(neighbours(id));
                }
            }
            let count = if border.first() == Some(&own) { border.len() } else { 1 };
            targets.extend(border.into_iter().take(count).filter(|&id| id != own));
        }
        if self.digest != digest || !targets.is_subset(&self.targets) {
            (self.has_news, self.check_at) = (true, Time::ZERO);
        }
        (self.targets, self.digest) = (targets, digest);
    }

    pub fn poll_timeout(&self) -> Time {
        if self.targets.is_empty() { Time::NEVER } else { self.check_at }
    }

    /// The nodes to make sure of now, and the silence from which a session is to be probed.
    pub fn poll_check(&mut self, now: Time) -> Option<(Vec<NodeId>, Duration)> {
        (now >= self.poll_timeout()).then(|| {
            self.check_at = now + CHECK_EVERY;
            let silence =
                if std::mem::take(&mut self.has_news) { Duration::ZERO } else { PROBE_AFTER };
            (self.targets.iter().copied().collect(), silence)
        })
    }
}
