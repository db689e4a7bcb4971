//! Which of the three ways of spreading link state is in force, and this node's part in it.

use std::time::Duration;

use super::Olsr;
use super::link::Link;
use super::message::flooded::{Key, Topic};
use crate::config::Spread;
use crate::types::{NodeId, Time};

/// The time that the heads around a change take to find each other again: a few triggered HELLOs.
const SETTLING: Duration = Duration::from_secs(1);

/// For this long a newcomer floods as an MPR. Where all are new there are no clusters yet,
/// and each node would have to ask for each TC.
const STARTING: Duration = Duration::from_secs(2);

/// The collisions of a jam make links look loose for this long, and so make heads of many nodes.
const AFTER_A_JAM: Duration = Duration::from_secs(60);
/// With more of them around, their unicasts would cost more than flooding, and prolong the jam.
const FEW_HEADS: usize = 4;

impl Olsr {
    /// The way that is set if every node's TC asks for it, and otherwise MPR flooding.
    pub fn spread(&self) -> Spread {
        self.spread
    }

    /// What this node does for the others, as `tresse status` names it.
    pub fn role(&self) -> &'static str {
        let selected = |(_, link): (_, &Link)| link.carries() && link.selects_us;
        match self.spread {
            Spread::Mpr if self.neighbourhood.links().any(selected) => "relay",
            Spread::Mpr => "leaf",
            _ if self.clusters.is_head() => "head",
            _ if self.clusters.is_gateway() => "gateway",
            _ => "member",
        }
    }

    /// The head of this node's cluster, while clusters are in use.
    pub fn cluster_head(&self) -> Option<NodeId> {
        (self.spread != Spread::Mpr).then(|| self.clusters.head())
    }

    /// Falls back on MPRs, which are always kept chosen, if the TC of `key` asks for another way.
    pub(super) fn heed_spread(&mut self, key: Key) {
        if self.spread != Spread::Mpr
            && key.topic == Topic::Tc
            && let Some(other) = self.store.content(key).filter(|tc| tc.spread != self.spread)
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

    /// Goes back to the way that is set, once no TC asks for another.
    pub(super) fn restore_spread(&mut self) {
        let wanted = self.settings.spread;
        if self.spread != wanted
            && self.store.contents(Topic::Tc).all(|(_, tc)| tc.spread == wanted)
        {
            tracing::info!("all nodes now have olsr.spread = \"{wanted}\"");
            self.spread = wanted;
        }
    }

    pub(super) fn review_clusters(&mut self, now: Time) {
        let changes = self.clusters.review(&self.neighbourhood);
        if changes.standing {
            self.neighbourhood.announce(now);
        }
        if changes.standing || changes.surroundings {
            self.exchange.unsettled_until = now + SETTLING;
            // News of a change comes just ahead of the change's effect on the clusters.
            for (key, came) in std::mem::take(&mut self.exchange.unlisted) {
                if now - came < SETTLING {
                    self.repair.learnt(now, key);
                }
            }
        }
        if changes.joined {
            self.exchange.joined_at = now;
        }
        if changes.elected {
            self.exchange.elected_at = now;
        }
        if changes.members && self.spread == Spread::Mclsr {
            self.exchange.gathering.fire(self.jitter.soon(now));
        }
    }

    /// The way by which this node passes on what others say.
    pub(super) fn forwarding(&self, now: Time) -> Spread {
        let is_starting = now < self.exchange.joined_at + STARTING;
        let is_scattered = self.spread == Spread::Mclsr
            && self.jammed_at.is_some_and(|at| now - at < AFTER_A_JAM)
            && self.clusters.near_heads().count() > FEW_HEADS;
        if is_starting || is_scattered { Spread::Mpr } else { self.spread }
    }

    /// Whether this node is to flood on what `sender` has flooded over `link`.
    pub(super) fn is_on_duty(
        &self,
        now: Time,
        sender: NodeId,
        link: &Link,
        handed_over: bool,
    ) -> bool {
        match self.forwarding(now) {
            Spread::Mpr => link.selects_us,
            Spread::Mclsr => self.clusters.is_head(),
            Spread::VirtualBackbone => {
                (self.clusters.is_head() || self.clusters.is_gateway())
                    && (handed_over || !self.neighbourhood.is_within_reach_of(sender, link))
            }
        }
    }

    /// Whether MCLSR's heads may have failed to pass round a message that comes now.
    pub(super) fn is_amiss(&self, now: Time, handed_over: bool) -> bool {
        self.forwarding(now) == Spread::Mclsr
            && (handed_over || now < self.exchange.unsettled_until)
    }

    /// Has the neighbours told of a new edition, in case they missed it. Under MCLSR that is left
    /// to the heads, but for one that is this node's own or that `came_amiss`.
    pub(super) fn learnt(&mut self, now: Time, key: Key, came_amiss: bool) {
        self.repair.unsettle(now);
        if self.forwarding(now) != Spread::Mclsr || self.clusters.is_head() || came_amiss {
            self.repair.learnt(now, key);
        } else {
            self.exchange.unlisted.insert(key, now);
        }
    }

    /// Has a signed message go to the other heads, if it is from this node's cluster.
    pub(super) fn gather_soon(&mut self, now: Time, originator: NodeId) {
        let ours = originator == self.id || self.clusters.dependants().contains(&originator);
        if self.spread == Spread::Mclsr && ours {
            self.exchange.gathering.fire(self.jitter.soon(now));
        }
    }
}
