//! The network as a multigraph: two nodes with two links between them have two edges each way.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::types::{IfaceId, LinkId, NodeId, Traffic};

/// The time that one unit of metric stands for. A perfect link costs 1,000.
pub const METRIC_UNIT: Duration = Duration::from_micros(10);

/// One direction of a link that both of its ends claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edge {
    /// The link, as seen from the node that the edge leaves.
    pub link: LinkId,
    /// The cost of sending over it, at least 1.
    pub metric: u32,
    /// One of its ends is a metered interface, so it is kept on standby.
    pub metered: bool,
}

/// Every node and link that OLSR knows of.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Topology {
    edges: BTreeMap<NodeId, Vec<Edge>>,
    /// Each node with a neighbour of it. It does not relay between two such neighbours.
    no_transit: BTreeSet<(NodeId, NodeId)>,
    /// Their bandwidths change without a new version.
    pub channels: Channels,
}

impl Topology {
    /// Adds an edge that leaves `from`.
    pub fn add(&mut self, from: NodeId, edge: Edge) {
        self.edges.entry(from).or_default().push(edge);
    }

    /// Notes that `node` does not relay between any two of `neighbours`.
    pub fn bar_transit(&mut self, node: NodeId, neighbours: &[NodeId]) {
        self.no_transit.extend(neighbours.iter().map(|&neighbour| (node, neighbour)));
    }

    /// Whether `neighbour` is among those that `node` does not relay between.
    pub fn bars_transit(&self, node: NodeId, neighbour: NodeId) -> bool {
        self.no_transit.contains(&(node, neighbour))
    }

    /// The edges that leave `node`.
    pub fn edges(&self, node: NodeId) -> &[Edge] {
        self.edges.get(&node).map_or(&[], Vec::as_slice)
    }

    /// `start`, and the nodes that it reaches over the edges that `usable` accepts.
    pub fn reachable_from(
        &self,
        start: NodeId,
        usable: impl Fn(&Edge) -> bool,
    ) -> BTreeSet<NodeId> {
        // A node is visited with whether it was reached from one that it bars.
        let (mut reached, mut frontier) = (BTreeSet::from([(start, false)]), vec![(start, false)]);
        while let Some((node, is_barred)) = frontier.pop() {
            let onward = (self.edges(node).iter().filter(|edge| usable(edge)))
                .map(|edge| edge.link.neighbour)
                .filter(|&next| !(is_barred && self.bars_transit(node, next)))
                .map(|next| (next, self.bars_transit(next, node)));
            frontier.extend(onward.filter(|&visit| reached.insert(visit)));
        }
        reached.into_iter().map(|(node, _)| node).collect()
    }

    /// The least number of hops from `start` to each node that edges lead to.
    pub fn hops_from(&self, start: NodeId) -> BTreeMap<NodeId, u32> {
        let (mut hops, mut frontier) = (BTreeMap::from([(start, 0)]), VecDeque::from([(start, 0)]));
        while let Some((node, count)) = frontier.pop_front() {
            for next in self.edges(node).iter().map(|edge| edge.link.neighbour) {
                hops.entry(next).or_insert_with(|| {
                    frontier.push_back((next, count + 1));
                    count + 1
                });
            }
        }
        hops
    }

    /// The nodes that an edge leaves, in order.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.edges.keys().copied()
    }
}

/// What a node says of one of its interfaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Channel {
    /// The interface.
    pub iface: IfaceId,
    /// The only traffic that it is to carry, while there is another way for the rest.
    pub reserved: Option<Traffic>,
    /// Its available bandwidth, if it is a mesh interface whose host counts its bytes.
    pub available_kbit: Option<u32>,
}

/// The channels of each node that has spoken of any: the QoS paper's Extended Topology Set.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Channels(FxHashMap<NodeId, Vec<Channel>>);

impl Channels {
    /// Replaces what is known of `node`. Says whether more than its bandwidths changed.
    pub fn set(&mut self, node: NodeId, channels: Vec<Channel>) -> bool {
        let shape = |it: &Channel| (it.iface, it.reserved, it.available_kbit.is_some());
        let reshaped = !self.of(node).iter().map(shape).eq(channels.iter().map(shape));
        if channels.is_empty() {
            self.0.remove(&node);
        } else {
            self.0.insert(node, channels);
        }
        reshaped
    }

    /// Forgets the nodes that are not `present`.
    pub fn retain(&mut self, present: impl Fn(NodeId) -> bool) {
        self.0.retain(|&node, _| present(node));
    }

    /// Whether nothing is known of any.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether any is reserved.
    pub fn has_reservations(&self) -> bool {
        self.0.values().flatten().any(|channel| channel.reserved.is_some())
    }

    /// Those of `node`.
    pub fn of(&self, node: NodeId) -> &[Channel] {
        self.0.get(&node).map_or(&[], Vec::as_slice)
    }

    /// The available bandwidth at one interface.
    pub fn available_kbit(&self, node: NodeId, iface: IfaceId) -> Option<u32> {
        self.get(node, iface)?.available_kbit
    }

    /// Whether both ends of a link of `from` let `traffic` use it.
    pub fn admit(&self, from: NodeId, link: LinkId, traffic: Traffic) -> bool {
        let ends = [self.get(from, link.local), self.get(link.neighbour, link.remote)];
        ends.into_iter().flatten().all(|end| traffic.may_use(end.reserved))
    }

    fn get(&self, node: NodeId, iface: IfaceId) -> Option<&Channel> {
        self.of(node).iter().find(|channel| channel.iface == iface)
    }
}
