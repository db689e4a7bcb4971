//! The Neighbor Set (RFC 7181, section 9): the symmetric neighbours, and the MPRs among them.

use std::collections::{BTreeMap, BTreeSet};

use super::link::{HelloEffects, Link};
use super::link_set::LinkSet;
use super::mpr::{self, Candidate};
use crate::config::MprSelection;
use crate::olsr::message::flooded::Content;
use crate::olsr::message::weight::{Contacts, Weight};
use crate::types::NodeId;

pub struct Neighbours {
    id: NodeId,
    selection: MprSelection,
    /// Those with an active link.
    symmetric: BTreeSet<NodeId>,
    mprs: BTreeSet<NodeId>,
    /// MPRs have to be selected again.
    stale: bool,
    /// A neighbour's weight has changed since this node's own was last computed.
    weights_changed: bool,
    /// From 0 to 1, and 1 on mains power.
    battery: f64,
    contacts: Contacts,
    weight: Weight,
}

/// What a selection of MPRs has changed.
pub struct Selection {
    /// The neighbours that have become MPRs, or have ceased to be.
    pub toggled: Vec<NodeId>,
    pub neighbours_changed: bool,
}

impl Neighbours {
    pub fn new(id: NodeId, selection: MprSelection) -> Self {
        Self {
            id,
            selection,
            symmetric: BTreeSet::new(),
            mprs: BTreeSet::new(),
            stale: false,
            weights_changed: false,
            battery: 1.0,
            contacts: Contacts::default(),
            weight: Weight::new(1.0, Contacts::default(), 0),
        }
    }

    pub fn symmetric(&self) -> &BTreeSet<NodeId> {
        &self.symmetric
    }

    pub fn is_mpr(&self, node: NodeId) -> bool {
        self.mprs.contains(&node)
    }

    pub fn weight(&self) -> Weight {
        self.weight
    }

    /// Whether a flood from `sender`, at the far end of `link`, has reached every other neighbour.
    pub fn are_covered_by(&self, sender: NodeId, link: &Link) -> bool {
        let covered: BTreeSet<_> =
            link.two_hops().filter(|node| self.symmetric.contains(node)).collect();
        self.symmetric.iter().all(|node| *node == sender || covered.contains(node))
    }

    pub fn invalidate(&mut self) {
        self.stale = true;
    }

    pub fn handle_hello(&mut self, effects: &HelloEffects) {
        self.stale |= effects.two_hops_changed;
        self.weights_changed |= effects.weight_changed;
    }

    pub fn set_battery(&mut self, level: Option<f64>) {
        self.battery = level.filter(|level| !level.is_nan()).unwrap_or(1.0).clamp(0.0, 1.0);
    }

    /// Computes this node's weight, and lets changes in its neighbours' take effect. Every weight
    /// moves whenever a node comes or goes, so weights trigger neither a HELLO nor a selection.
    pub fn update_weight(&mut self, other_nodes: usize) {
        self.weight = Weight::new(self.battery, self.contacts, other_nodes);
        self.stale |= std::mem::take(&mut self.weights_changed);
    }

    /// Selects MPRs if they are stale. A hub's neighbours are read from its TC.
    pub fn select_mprs<'a>(
        &mut self,
        links: &LinkSet,
        tc_of: impl Fn(NodeId) -> Option<&'a Content>,
    ) -> Option<Selection> {
        if !std::mem::take(&mut self.stale) {
            return None;
        }
        let mut candidates = BTreeMap::new();
        for (id, link) in links.iter().filter(|(_, link)| link.is_active()) {
            let (willingness, metric) = (link.willingness, link.outgoing_metric());
            let blank = Candidate { willingness, metric, ..Candidate::default() };
            let candidate = candidates.entry(id.neighbour).or_insert(blank);
            candidate.metric = candidate.metric.min(metric);
            candidate.weight = candidate.weight.max(link.weight);
            candidate.internet |= link.backbone;
            candidate.reach.extend(link.two_hops());
            match link.brief.then(|| tc_of(id.neighbour)) {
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
        let symmetric = candidates.into_keys().collect();
        let selection = Selection {
            toggled: self.mprs.symmetric_difference(&mprs).copied().collect(),
            neighbours_changed: self.symmetric != symmetric,
        };
        (self.mprs, self.symmetric) = (mprs, symmetric);
        Some(selection)
    }
}
