//! The network as a multigraph: two nodes with two links between them have two edges each way.

use std::collections::{BTreeMap, BTreeSet};

use crate::types::{LinkId, NodeId};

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
}

impl Topology {
    /// Adds an edge that leaves `from`.
    pub fn add(&mut self, from: NodeId, edge: Edge) {
        self.edges.entry(from).or_default().push(edge);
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
        let (mut reached, mut frontier) = (BTreeSet::from([start]), vec![start]);
        while let Some(node) = frontier.pop() {
            let neighbours =
                self.edges(node).iter().filter(|edge| usable(edge)).map(|edge| edge.link.neighbour);
            frontier.extend(neighbours.filter(|&neighbour| reached.insert(neighbour)));
        }
        reached
    }

    /// The nodes that an edge leaves, in order.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.edges.keys().copied()
    }
}
