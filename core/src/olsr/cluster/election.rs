//! The election of cluster heads, and the discovery of the heads within three hops.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::config::Spread;
use crate::olsr::message::Edition;
use crate::olsr::message::cluster_info::{ClusterInfo, MAX_NEAR, NearHead, NeighbourInfo, PERFECT};
use crate::olsr::message::hello::{Hello, Listed};
use crate::olsr::message::weight::Weight;
use crate::olsr::neighbourhood::Neighbourhood;
use crate::types::NodeId;

/// The quality above which a head can serve a neighbour: a loss of 37% each way.
const LOOSE: f64 = 0.4;
/// The quality above which one of two adjacent heads steps down: a loss of 16% each way. The gap between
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
    /// The best path to each other head within three hops.
    paths: BTreeMap<NodeId, RelayPath>,
    dependants: BTreeSet<NodeId>,
    gateway: bool,
    stale: bool,
}

#[derive(Default)]
struct Neighbour {
    edition: Edition,
    weight: Weight,
    head: NodeId,
    near: Vec<NearHead>,
    /// What it reports of this node.
    of_us: NeighbourInfo,
    /// The share of its packets that arrive, while a link to it carries routing messages.
    delivery: Option<f64>,
}

/// The members between this node and a head, the nearer first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct RelayPath([Option<(Weight, NodeId)>; 2]);

/// What an update has changed.
#[derive(Default)]
pub struct Changes {
    /// The cluster information in HELLOs has changed.
    pub hello: bool,
    /// The members of the cluster that this node heads have changed.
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
        let (neighbours, paths, dependants) = Default::default();
        Self { id, spread, neighbours, head: id, paths, dependants, gateway: false, stale: false }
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

    /// Whether `node` is this one or one of its dependants.
    pub fn speaks_for(&self, node: NodeId) -> bool {
        node == self.id || self.dependants.contains(&node)
    }

    pub fn invalidate(&mut self) {
        self.stale = true;
    }

    /// The other heads within three hops.
    pub fn near_heads(&self) -> impl Iterator<Item = NodeId> {
        self.paths.keys().copied()
    }

    /// Whether `node` is a neighbour that says that it is not a head.
    pub fn is_member(&self, node: NodeId) -> bool {
        self.neighbours.get(&node).is_some_and(|it| it.delivery.is_some() && it.head != node)
    }

    /// The neighbour through which a head within three hops is reached.
    pub fn next_hop(&self, head: NodeId) -> Option<NodeId> {
        Some(self.paths.get(&head)?.0[0].map_or(head, |(_, relay)| relay))
    }

    /// Processes one part of a neighbour's HELLO.
    pub fn handle_hello(&mut self, node: NodeId, edition: Edition, hello: &Hello) {
        let Some(info) = hello.cluster.as_ref().filter(|_| self.spread != Spread::Mpr) else {
            self.stale |= self.neighbours.remove(&node).is_some();
            return;
        };
        let known = self.neighbours.entry(node).or_default();
        if known.edition.boot == edition.boot && known.edition > edition {
            return;
        }
        let of_us = info.neighbours.get(&self.id).copied().unwrap_or(known.of_us);
        self.stale |= (known.head, known.weight, known.of_us, &known.near)
            != (info.head, hello.weight, of_us, &info.near);
        (known.edition, known.weight, known.of_us) = (edition, hello.weight, of_us);
        (known.head, known.near) = (info.head, info.near.clone());
    }

    /// What a HELLO that lists these neighbours is to say.
    pub fn info(&self, listed: &[Listed]) -> Option<ClusterInfo> {
        if self.spread == Spread::Mpr {
            return None;
        }
        let gateways = self.gateways();
        let describe = |listed: &Listed| {
            let delivery = self.neighbours.get(&listed.node)?.delivery?;
            let delivery = (delivery * f64::from(PERFECT)).round() as u8;
            Some((
                listed.node,
                NeighbourInfo { delivery, gateway: gateways.contains(&listed.node) },
            ))
        };
        let listening = listed.iter().filter(|listed| !listed.links.is_empty());
        let neighbours = listening.filter_map(describe).collect();
        Some(ClusterInfo { head: self.head, near: self.near(), neighbours })
    }

    /// Elects the head and finds the paths again, if they are stale.
    pub fn update(&mut self, neighbourhood: &Neighbourhood) -> Changes {
        if !std::mem::take(&mut self.stale) || self.spread == Spread::Mpr {
            return Changes::default();
        }
        let around = |this: &Self| -> Vec<_> {
            this.linked().map(|(node, _)| node).chain(this.near_heads()).collect()
        };
        let surrounded_by = around(self);
        self.neighbours.retain(|&node, neighbour| {
            let active = neighbourhood.links().to(node).filter(|(_, link)| link.is_active());
            neighbour.delivery = active.map(|(_, link)| link.incoming.delivery()).reduce(f64::max);
            neighbourhood.links().to(node).next().is_some()
        });
        let said = |this: &Self| {
            let near: Vec<_> = this.near().iter().map(|near| near.head).collect();
            (this.head, near, this.gateways())
        };
        let (before, was_head) = (said(self), self.is_head());
        self.head = self.elect(neighbourhood.neighbours().weight());
        self.paths = self.find_paths();
        let chose_us = self.linked().any(|(node, it)| it.head == node && it.of_us.gateway);
        self.gateway = chose_us && !self.is_head();
        let dependants = self.linked().filter(|(_, it)| it.head == self.id && self.is_head());
        let dependants = dependants.map(|(node, _)| node).collect();
        let members = self.dependants != dependants || was_head != self.is_head();
        self.dependants = dependants;
        Changes {
            elected: self.is_head() && !was_head,
            joined: surrounded_by.is_empty() && self.linked().next().is_some(),
            hello: said(self) != before,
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
        let mut competitors = heads(if self.is_head() { TIGHT } else { LOOSE });
        if competitors.all(|(node, other)| rank(other.weight, node) < rank(weight, self.id)) {
            return self.id;
        }
        let score = |&(node, head): &(NodeId, &Neighbour)| {
            head.quality() + if node == self.head { WORTH_MOVING } else { 0.0 }
        };
        let best = heads(LOOSE).max_by(|a, b| score(a).total_cmp(&score(b)));
        best.map_or(self.id, |(node, _)| node)
    }

    fn find_paths(&self) -> BTreeMap<NodeId, RelayPath> {
        let mut paths = BTreeMap::<NodeId, RelayPath>::new();
        let mut consider = |head, path: RelayPath| {
            let best = paths.entry(head).or_insert(path);
            *best = std::cmp::max_by_key(*best, path, RelayPath::rank);
        };
        for (node, neighbour) in self.linked() {
            if neighbour.head == node {
                consider(node, RelayPath([None; 2]));
                continue;
            }
            let beyond = |near: &&NearHead| near.relay.is_none_or(|(_, relay)| relay != self.id);
            for near in neighbour.near.iter().filter(beyond) {
                consider(near.head, RelayPath([Some((neighbour.weight, node)), near.relay]));
            }
        }
        paths.remove(&self.id);
        paths
    }

    /// A head lists none, as a path through it would only duplicate the two that end at it.
    fn near(&self) -> Vec<NearHead> {
        let close = self.paths.iter().filter(|(_, path)| path.0[1].is_none() && !self.is_head());
        let mut near: Vec<_> =
            close.map(|(&head, path)| NearHead { head, relay: path.0[0] }).collect();
        near.sort_by_key(|near| near.relay.is_some());
        near.truncate(MAX_NEAR);
        near
    }

    fn gateways(&self) -> BTreeSet<NodeId> {
        let chooses = self.is_head() && self.spread == Spread::VirtualBackbone;
        self.paths.values().filter(|_| chooses).filter_map(|path| Some(path.0[0]?.1)).collect()
    }
}

impl Neighbour {
    /// The product of the deliveries both ways.
    fn quality(&self) -> f64 {
        self.delivery.unwrap_or(0.0) * f64::from(self.of_us.delivery) / f64::from(PERFECT)
    }
}

impl RelayPath {
    /// Fewest relays, then the heaviest. It is the same from either end, so two heads each choose
    /// their half of one pair of gateways.
    fn rank(&self) -> impl Ord + use<> {
        let relays = || self.0.iter().flatten();
        let weight: u32 = relays().map(|(weight, _)| u32::from(weight.0)).sum();
        let nodes = || relays().map(|&(_, node)| node);
        (Reverse(relays().count()), weight, nodes().max(), nodes().min())
    }
}
