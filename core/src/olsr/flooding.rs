//! Which flooded messages this node forwards, and to whom: as an MPR (RFC 7181, section 14.3), as
//! part of a virtual backbone, or as a cluster head of MCLSR.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::cluster::election::{Changes, Clusters};
use super::database::Database;
use super::database::store::Store;
use super::events::Destination;
use super::message::flooded::{self, Envelope, Key, Topic};
use super::neighbourhood::Neighbourhood;
use super::neighbourhood::link_set::LinkSet;
use crate::config::Spread;
use crate::types::{LinkId, NodeId, Time};

/// The time that the heads around a change take to find each other again: a few triggered HELLOs.
const SETTLING: Duration = Duration::from_secs(1);
/// For this long a newcomer floods as an MPR. Where all nodes are new there are no clusters yet,
/// and each would have to request each TC.
const STARTING: Duration = Duration::from_secs(2);
/// Collisions lower the estimates of link quality for this long, which makes many nodes heads.
const AFTER_CONGESTION: Duration = Duration::from_secs(60);
/// With more heads nearby, their unicasts would cost more than flooding, and prolong congestion.
const FEW_HEADS: usize = 4;

pub struct Flooding {
    configured: Spread,
    /// The configured mode if every node's TC asks for it, and otherwise MPR flooding.
    spread: Spread,
    clusters: Clusters,
    /// When this node last gained a neighbour after having none.
    joined_at: Time,
    congested_at: Option<Time>,
    /// Until then the clusters nearby are forming, and the heads may not know whom to tell.
    unsettled_until: Time,
    /// The editions that this node has left to the heads to list, with when each arrived.
    unlisted: BTreeMap<Key, Time>,
}

impl Flooding {
    pub fn new(id: NodeId, spread: Spread) -> Self {
        Self {
            configured: spread,
            spread,
            clusters: Clusters::new(id, spread),
            joined_at: Time::ZERO,
            congested_at: None,
            unsettled_until: Time::ZERO,
            unlisted: BTreeMap::new(),
        }
    }

    pub fn spread(&self) -> Spread {
        self.spread
    }

    pub fn clusters(&self) -> &Clusters {
        &self.clusters
    }

    pub fn clusters_mut(&mut self) -> &mut Clusters {
        &mut self.clusters
    }

    pub fn role(&self, links: &LinkSet) -> &'static str {
        match self.spread {
            Spread::Mpr if links.iter().any(|(_, it)| it.is_active() && it.mpr_selector) => "relay",
            Spread::Mpr => "leaf",
            _ if self.clusters.is_head() => "head",
            _ if self.clusters.is_gateway() => "gateway",
            _ => "member",
        }
    }

    /// The mode by which this node forwards now.
    pub fn mode(&self, now: Time) -> Spread {
        let is_starting = now < self.joined_at + STARTING;
        let is_fragmented = self.spread == Spread::Mclsr
            && self.congested_at.is_some_and(|at| now - at < AFTER_CONGESTION)
            && self.clusters.near_heads().count() > FEW_HEADS;
        if is_starting || is_fragmented { Spread::Mpr } else { self.spread }
    }

    pub fn handle_congestion(&mut self, now: Time) {
        self.congested_at = Some(now);
    }

    /// Falls back on MPRs, which are always kept selected, if a changed TC asks for another mode.
    pub fn handle_change(&mut self, key: Key, store: &Store) {
        if self.spread != Spread::Mpr
            && key.topic == Topic::Tc
            && let Some(other) = store.content(key).filter(|tc| tc.spread != self.spread)
        {
            tracing::warn!(
                "flooding through MPRs, since {} has olsr.spread = \"{}\"; give all nodes \"{}\"",
                key.originator,
                other.spread,
                self.spread
            );
            self.spread = Spread::Mpr;
        }
    }

    /// Returns to the configured mode once no TC asks for another.
    pub fn handle_tick(&mut self, store: &Store) {
        let wanted = self.configured;
        if self.spread != wanted && store.contents(Topic::Tc).all(|(_, tc)| tc.spread == wanted) {
            tracing::info!("all nodes now have olsr.spread = \"{wanted}\"");
            self.spread = wanted;
        }
    }

    /// Updates the clusters. Returns what has changed, and the editions that must now be listed.
    pub fn update(&mut self, now: Time, neighbourhood: &Neighbourhood) -> (Changes, Vec<Key>) {
        let changes = self.clusters.update(neighbourhood);
        let mut to_list = Vec::new();
        if changes.hello || changes.surroundings {
            self.unsettled_until = now + SETTLING;
            // The TCs that report a change arrive just before the clusters adapt to it.
            let recent = self.unlisted.iter().filter(|&(_, &arrived)| now - arrived < SETTLING);
            to_list.extend(recent.map(|(&key, _)| key));
            self.unlisted.clear();
        }
        if changes.joined {
            self.joined_at = now;
        }
        (changes, to_list)
    }

    /// Whether the heads of MCLSR may have failed to distribute a message that arrives now.
    pub fn heads_may_miss(&self, now: Time, message: &Envelope) -> bool {
        self.mode(now) == Spread::Mclsr && (message.is_handed_over() || now < self.unsettled_until)
    }

    /// Returns whether this node is to list a new edition to its neighbours. Under MCLSR that is
    /// left to the heads, unless they may miss it.
    pub fn handle_edition(&mut self, now: Time, key: Key, heads_may_miss: bool) -> bool {
        let lists = self.mode(now) != Spread::Mclsr || self.clusters.is_head() || heads_may_miss;
        if !lists {
            self.unlisted.insert(key, now);
        }
        lists
    }

    /// The copy of a message to forward, and where, if this node is to forward it. That is the
    /// stored copy, which has been verified. One that was handed over goes on only if it `may_resume`
    /// its flood, so that a newcomer that catches up starts few floods.
    pub fn forward(
        &self,
        now: Time,
        link: LinkId,
        message: &Envelope,
        neighbourhood: &Neighbourhood,
        database: &mut Database,
        may_resume: impl FnOnce() -> bool,
    ) -> Option<(Vec<u8>, BTreeSet<Destination>)> {
        let state = neighbourhood.links().active(link)?;
        let (mode, handed_over) = (self.mode(now), message.is_handed_over());
        let is_relay = match mode {
            Spread::Mpr => state.mpr_selector,
            Spread::Mclsr => self.clusters.is_head(),
            Spread::VirtualBackbone => {
                let covered = || neighbourhood.neighbours().are_covered_by(link.neighbour, state);
                (self.clusters.is_head() || self.clusters.is_gateway())
                    && (handed_over || !covered())
            }
        };
        let ((flood, stored), hops) = (database.flood_state(message)?, message.onward()?);
        // Nobody overhears a unicast, so it says nothing of who else has the message.
        let broadcast_on = (!state.backbone && !handed_over).then_some(link.local);
        if !flood.receive(is_relay, broadcast_on) || handed_over && !may_resume() {
            return None;
        }
        flood.forwarded = true;
        // Dependants list what is handed over to them, which takes it on to the next cluster.
        let bytes = match self.heads_may_miss(now, message) {
            true => flooded::handed_over(stored),
            false => flooded::relayed(stored, hops),
        };
        let holders = [link.neighbour, message.key.originator];
        let to = match mode {
            Spread::Mclsr => neighbourhood.destinations(self.clusters.dependants(), &holders),
            _ => neighbourhood.flood_destinations(&holders),
        };
        Some((bytes, to))
    }
}
