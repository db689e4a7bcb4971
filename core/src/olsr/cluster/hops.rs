//! The next hop towards each node, for the unicasts between heads.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use crate::topology::Topology;
use crate::types::NodeId;

/// Dijkstra's algorithm, with as few metered edges as can be, since those are mostly on standby.
pub fn next_hops(topology: &Topology, from: NodeId) -> BTreeMap<NodeId, NodeId> {
    let mut hops = BTreeMap::new();
    let mut frontier = BinaryHeap::from([Reverse(((0u32, 0u64), from, None))]);
    while let Some(Reverse(((metered, metric), node, first))) = frontier.pop() {
        if hops.contains_key(&node) {
            continue;
        }
        hops.insert(node, first.unwrap_or(node));
        for edge in topology.edges(node).iter().filter(|it| !hops.contains_key(&it.link.neighbour))
        {
            let cost = (metered + u32::from(edge.metered), metric + u64::from(edge.metric));
            frontier.push(Reverse((
                cost,
                edge.link.neighbour,
                first.or(Some(edge.link.neighbour)),
            )));
        }
    }
    hops.remove(&from);
    hops
}
