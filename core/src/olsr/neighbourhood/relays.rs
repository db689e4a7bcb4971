//! Which neighbours forward floods, and over which links they are sent.

use super::Neighbourhood;
use crate::olsr::Destination;
use crate::olsr::link::Link;
use crate::olsr::message::flooded::{Key, Topic};
use crate::olsr::mpr::{self, Candidate};
use crate::olsr::pace::Trigger;
use crate::olsr::store::Store;
use crate::olsr::weight::Weight;
use crate::types::{LinkId, NodeId, Time};
use std::collections::{BTreeMap, BTreeSet};

/// In a crowd, floods keep to the first mesh interface unless another is this many times better.
const OTHER_CHANNEL: u32 = 3;

impl Neighbourhood {
    pub fn is_mpr(&self, node: NodeId) -> bool {
        self.mprs.contains(&node)
    }

    pub fn weight(&self) -> Weight {
        self.weight
    }

    /// Works out this node's weight, and has those of its neighbours heeded. Every weight moves
    /// whenever a node comes or goes, so they call for no HELLO and are heeded only now and then.
    pub fn reweigh(&mut self, battery: f64, others: usize) {
        self.weight = Weight::new(battery, self.contacts, others);
        self.mprs_stale |= std::mem::take(&mut self.weights_changed);
    }

    /// Has MPRs chosen again if the TC of `node` is what tells of its neighbours.
    pub fn tc_changed(&mut self, node: NodeId) {
        let brief = self.links_to(node).any(|(_, link)| link.brief);
        self.mprs_stale |= brief;
    }

    /// Says whether there was cause to.
    pub fn review_mprs(&mut self, now: Time, store: &Store) -> bool {
        if !std::mem::take(&mut self.mprs_stale) {
            return false;
        }
        let mut candidates = BTreeMap::new();
        for (id, link) in self.links().filter(|(_, link)| link.carries()) {
            let (willingness, metric) = (link.willingness, link.outgoing_metric());
            let blank = Candidate { willingness, metric, ..Candidate::default() };
            let candidate = candidates.entry(id.neighbour).or_insert(blank);
            candidate.metric = candidate.metric.min(metric);
            candidate.weight = candidate.weight.max(link.weight);
            candidate.internet |= link.backbone;
            candidate.reach.extend(link.reach());
            match link
                .brief
                .then(|| store.content(Key { originator: id.neighbour, topic: Topic::Tc }))
            {
                None => {}
                Some(None) => candidate.willingness = mpr::WILL_ALWAYS,
                Some(Some(tc)) => {
                    let unmetered = tc.links.iter().filter(|edge| !edge.metered);
                    candidate.reach.extend(unmetered.map(|edge| edge.link.neighbour));
                }
            }
        }
        self.contacts = mpr::contacts(self.id, &candidates);
        let mprs = mpr::select(self.id, &candidates, self.selection);
        for &node in std::mem::take(&mut self.mprs).symmetric_difference(&mprs) {
            self.trigger_towards(now, node, Trigger::fire_if_spare);
        }
        self.mprs = mprs;
        let neighbours = candidates.into_keys().collect();
        if self.neighbours != neighbours {
            self.announce(now);
        }
        self.neighbours = neighbours;
        true
    }

    /// The channels that reach each neighbour but those in `except`, over its best link.
    pub fn flood_channels(&self, except: &[NodeId]) -> BTreeSet<Destination> {
        self.channels_to(&self.neighbours, except)
    }

    /// The same for some of the neighbours.
    pub fn channels_to(
        &self,
        nodes: &BTreeSet<NodeId>,
        except: &[NodeId],
    ) -> BTreeSet<Destination> {
        let links = nodes
            .iter()
            .filter(|node| !except.contains(node))
            .filter_map(|&node| self.best_link(node));
        links.map(|link| self.channel_of(link)).collect()
    }

    /// Of those that carry flooded messages.
    pub fn best_link(&self, node: NodeId) -> Option<LinkId> {
        let links = self.links_to(node).filter(|(_, link)| link.carries());
        // Among many nodes, chance makes each channel the best to someone, and a flood would take all.
        let first = self.channels.keys().next();
        let rank = |id: LinkId, link: &Link| match self.jitter.slowness > 1.0 && !link.backbone {
            true => link.outgoing_metric().saturating_mul(
                if first == Some(&Destination::Broadcast(id.local)) { 1 } else { OTHER_CHANNEL },
            ),
            false => link.outgoing_metric(),
        };
        links
            .min_by_key(|&(id, link)| (self.spared.contains(&id.local), rank(id, link)))
            .map(|(id, _)| id)
    }

    /// Whether a flood from `sender`, at the far end of `link`, has reached every other neighbour.
    pub fn is_within_reach_of(&self, sender: NodeId, link: &Link) -> bool {
        let shared: BTreeSet<_> =
            link.reach().filter(|node| self.neighbours.contains(node)).collect();
        self.neighbours.iter().all(|node| *node == sender || shared.contains(node))
    }
}
