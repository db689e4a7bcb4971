//! Clusters, as BIC-OLSR (sections 5.3.5.2 and 5.3.6) and MCLSR (section IV) both form them.
//!
//! Heads are elected here, and find the heads within three hops of them, which is enough to join
//! them all. BIC-OLSR floods through the heads and the gateways between them. MCLSR, in
//! `exchange`, sends from head to head by unicast.

mod exchange;
mod hops;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use super::message::Edition;
use super::message::hello::{Hello, Listed};
use super::message::standing::{MAX_NEAR, Near, PERFECT, Regard, Standing};
use super::neighbourhood::Neighbourhood;
use super::weight::Weight;
use crate::config::Spread;
use crate::types::NodeId;

pub use exchange::Exchange;

/// The quality above which a head can serve a neighbour: a loss of 37% each way.
const LOOSE: f64 = 0.4;
/// The quality above which two heads are one too many: a loss of 16% each way. The gap between
/// the two is seven times the noise of the estimate, so that a role does not flicker.
const TIGHT: f64 = 0.7;
/// How much better the link to another head must be for a member to move: thrice the noise.
const WORTH_MOVING: f64 = 0.12;

pub struct Clusters {
    id: NodeId,
    spread: Spread,
    /// What each neighbour last said.
    neighbours: BTreeMap<NodeId, Neighbour>,
    head: NodeId,
    /// The best way to each other head within three hops.
    ways: BTreeMap<NodeId, Way>,
    dependants: BTreeSet<NodeId>,
    gateway: bool,
    pub stale: bool,
}

#[derive(Default)]
struct Neighbour {
    edition: Edition,
    weight: Weight,
    head: NodeId,
    near: Vec<Near>,
    /// What it makes of this node.
    regard: Regard,
    /// The share of its packets that arrive, while a link to it carries routing messages.
    delivery: Option<f64>,
}

/// The members between this node and a head, the nearer first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Way([Option<(Weight, NodeId)>; 2]);

/// What a review has changed.
#[derive(Default)]
pub struct Changes {
    /// HELLOs have something new to say.
    pub standing: bool,
    /// This node speaks for other nodes than before.
    pub members: bool,
    /// It has other neighbours, or other heads around it.
    pub surroundings: bool,
    /// It has become a head.
    pub elected: bool,
    /// It was alone, and is no longer.
    pub joined: bool,
}

impl Clusters {
    /// A node alone is its own head.
    pub fn new(id: NodeId, spread: Spread) -> Self {
        let (neighbours, ways, dependants) = Default::default();
        Self { id, spread, neighbours, head: id, ways, dependants, gateway: false, stale: false }
    }

    pub fn head(&self) -> NodeId {
        self.head
    }

    pub fn is_head(&self) -> bool {
        self.head == self.id
    }

    /// Whether a head has chosen this node to join it to another.
    pub fn is_gateway(&self) -> bool {
        self.gateway
    }

    /// The other members of the cluster that this node heads.
    pub fn dependants(&self) -> &BTreeSet<NodeId> {
        &self.dependants
    }

    /// The other heads within three hops.
    pub fn near_heads(&self) -> impl Iterator<Item = NodeId> {
        self.ways.keys().copied()
    }

    /// Whether `node` is a neighbour that says that it is not a head.
    pub fn is_member(&self, node: NodeId) -> bool {
        self.neighbours.get(&node).is_some_and(|it| it.delivery.is_some() && it.head != node)
    }

    /// The neighbour through which a head within three hops is reached.
    pub fn towards(&self, head: NodeId) -> Option<NodeId> {
        Some(self.ways.get(&head)?.0[0].map_or(head, |(_, relay)| relay))
    }

    /// Takes in one part of a neighbour's HELLO.
    pub fn hear(&mut self, node: NodeId, edition: Edition, hello: &Hello) {
        let Some(standing) = hello.standing.as_ref().filter(|_| self.spread != Spread::Mpr) else {
            self.stale |= self.neighbours.remove(&node).is_some();
            return;
        };
        let known = self.neighbours.entry(node).or_default();
        if known.edition.boot == edition.boot && known.edition > edition {
            return;
        }
        let regard = standing.regards.get(&self.id).copied().unwrap_or(known.regard);
        self.stale |= (known.head, known.weight, known.regard, &known.near)
            != (standing.head, hello.weight, regard, &standing.near);
        (known.edition, known.weight, known.regard) = (edition, hello.weight, regard);
        (known.head, known.near) = (standing.head, standing.near.clone());
    }

    /// What a HELLO that lists these neighbours is to say.
    pub fn standing(&self, listed: &[Listed]) -> Option<Standing> {
        if self.spread == Spread::Mpr {
            return None;
        }
        let gateways = self.gateways();
        let regard = |listed: &Listed| {
            let delivery = self.neighbours.get(&listed.node)?.delivery?;
            let delivery = (delivery * f64::from(PERFECT)).round() as u8;
            Some((listed.node, Regard { delivery, gateway: gateways.contains(&listed.node) }))
        };
        let listening = listed.iter().filter(|listed| !listed.links.is_empty());
        let regards = listening.filter_map(regard).collect();
        Some(Standing { head: self.head, near: self.near(), regards })
    }

    /// Decides this node's part afresh, if anything that it rests on has changed.
    pub fn review(&mut self, links: &Neighbourhood) -> Changes {
        if !std::mem::take(&mut self.stale) || self.spread == Spread::Mpr {
            return Changes::default();
        }
        let around = |this: &Self| -> Vec<_> {
            this.linked().map(|(node, _)| node).chain(this.near_heads()).collect()
        };
        let surrounded_by = around(self);
        self.neighbours.retain(|&node, neighbour| {
            let carrying = links.links_to(node).filter(|(_, link)| link.carries());
            neighbour.delivery = carrying.map(|(_, link)| link.meter.delivery()).reduce(f64::max);
            links.links_to(node).next().is_some()
        });
        let said = |this: &Self| {
            let near: Vec<_> = this.near().iter().map(|near| near.head).collect();
            (this.head, near, this.gateways())
        };
        let (before, was_head) = (said(self), self.is_head());
        self.head = self.elect(links.weight());
        self.ways = self.find_ways();
        let chose_us = self.linked().any(|(node, it)| it.head == node && it.regard.gateway);
        self.gateway = chose_us && !self.is_head();
        let dependants = self.linked().filter(|(_, it)| it.head == self.id && self.is_head());
        let dependants = dependants.map(|(node, _)| node).collect();
        let members = self.dependants != dependants || was_head != self.is_head();
        self.dependants = dependants;
        Changes {
            elected: self.is_head() && !was_head,
            joined: surrounded_by.is_empty() && self.linked().next().is_some(),
            standing: said(self) != before,
            members,
            surroundings: around(self) != surrounded_by,
        }
    }

    fn linked(&self) -> impl Iterator<Item = (NodeId, &Neighbour)> {
        let linked = self.neighbours.iter().filter(|(_, neighbour)| neighbour.delivery.is_some());
        linked.map(|(&node, neighbour)| (node, neighbour))
    }

    /// Algorithm 1 of MCLSR: a node is a head unless one nearby outranks it. MCLSR ranks by
    /// address, and BIC-OLSR by weight first. The lower address wins, as hubs tend to have those.
    fn elect(&self, weight: Weight) -> NodeId {
        let rank = |weight, node| ((self.spread != Spread::Mclsr).then_some(weight), Reverse(node));
        let heads = |above: f64| {
            self.linked().filter(move |(node, it)| it.head == *node && it.quality() > above)
        };
        let mut rivals = heads(if self.is_head() { TIGHT } else { LOOSE });
        if rivals.all(|(node, rival)| rank(rival.weight, node) < rank(weight, self.id)) {
            return self.id;
        }
        let appeal = |&(node, head): &(NodeId, &Neighbour)| {
            head.quality() + if node == self.head { WORTH_MOVING } else { 0.0 }
        };
        let best = heads(LOOSE).max_by(|a, b| appeal(a).total_cmp(&appeal(b)));
        best.map_or(self.id, |(node, _)| node)
    }

    fn find_ways(&self) -> BTreeMap<NodeId, Way> {
        let mut ways = BTreeMap::<NodeId, Way>::new();
        let mut consider = |head, way: Way| {
            let best = ways.entry(head).or_insert(way);
            *best = std::cmp::max_by_key(*best, way, Way::merit);
        };
        for (node, neighbour) in self.linked() {
            if neighbour.head == node {
                consider(node, Way([None; 2]));
                continue;
            }
            let beyond = |near: &&Near| near.relay.is_none_or(|(_, relay)| relay != self.id);
            for near in neighbour.near.iter().filter(beyond) {
                consider(near.head, Way([Some((neighbour.weight, node)), near.relay]));
            }
        }
        ways.remove(&self.id);
        ways
    }

    /// A head names none, as a way through it would only double the two ways that meet at it.
    fn near(&self) -> Vec<Near> {
        let close = self.ways.iter().filter(|(_, way)| way.0[1].is_none() && !self.is_head());
        let mut near: Vec<_> = close.map(|(&head, way)| Near { head, relay: way.0[0] }).collect();
        near.sort_by_key(|near| near.relay.is_some());
        near.truncate(MAX_NEAR);
        near
    }

    fn gateways(&self) -> BTreeSet<NodeId> {
        let chooses = self.is_head() && self.spread == Spread::VirtualBackbone;
        self.ways.values().filter(|_| chooses).filter_map(|way| Some(way.0[0]?.1)).collect()
    }
}

impl Neighbour {
    /// The product of the deliveries both ways.
    fn quality(&self) -> f64 {
        self.delivery.unwrap_or(0.0) * f64::from(self.regard.delivery) / f64::from(PERFECT)
    }
}

impl Way {
    /// Fewest relays, then the heaviest. It is the same from either end, so two heads each choose
    /// their half of one pair of gateways.
    fn merit(&self) -> impl Ord + use<> {
        let relays = || self.0.iter().flatten();
        let weight: u32 = relays().map(|(weight, _)| u32::from(weight.0)).sum();
        let nodes = || relays().map(|&(_, node)| node);
        (Reverse(relays().count()), weight, nodes().max(), nodes().min())
    }
}
