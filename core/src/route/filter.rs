//! Filters the topology for one kind of traffic. It removes the links that are reserved for the other
//! kind, and can merge the radio channels to a neighbour into one open hop.

use super::graph::{COMPARABLE, Graph};
use crate::config::Metric;
use crate::topology::{Edge, Topology};
use crate::types::{Hop, IfaceId, NodeId, Traffic};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct TopologyFilter {
    pub traffic: Traffic,
    /// Links are taken whatever they are reserved for.
    pub ignore_reservations: bool,
    /// Where there is a choice of channel, it is left to the node that makes the hop.
    pub open: bool,
}

impl TopologyFilter {
    pub fn graph(self, topology: &Topology, metric: Metric) -> Graph {
        Graph::new(topology, |from, edges| {
            edges.retain(|edge| self.admits(topology, from, edge));
            if self.open {
                self.merge(topology, from, edges);
            }
            if metric == Metric::Hops {
                edges.iter_mut().for_each(|edge| edge.metric = 1);
            }
        })
    }

    /// The available bandwidth of a hop, if it is known: the lesser of those at its two ends, each
    /// of which is the sum over the channels that the hop may take.
    pub fn width(self, topology: &Topology, from: NodeId, hop: Hop) -> Option<u32> {
        let available = |node, iface| topology.channels.available_kbit(node, iface);
        if hop.open_to().is_none() {
            return available(from, hop.local).min(available(hop.neighbour, hop.remote));
        }
        let links = self.choices(topology, from, hop.neighbour);
        let sum = |node: NodeId, end: fn(&Hop) -> IfaceId| {
            let mut ifaces: Vec<_> = links.iter().map(end).collect();
            ifaces.sort_unstable();
            ifaces.dedup();
            let each = ifaces.into_iter().map(|iface| available(node, iface));
            each.reduce(|sum, more| Some(sum?.saturating_add(more?)))?
        };
        Some(sum(from, |link| link.local)?.min(sum(hop.neighbour, |link| link.remote)?))
    }

    /// Pins the open hops of a route to one channel, which `draw` picks, as far as that one reaches.
    pub fn pin(self, topology: &Topology, mut from: NodeId, hops: &mut [Hop], draw: u64) {
        let mut arrival = None;
        for hop in hops {
            if hop.open_to().is_some() {
                let links = self.choices(topology, from, hop.neighbour);
                let same = links.iter().find(|link| Some(link.local) == arrival);
                *hop = *same.or(links.get(draw as usize % links.len().max(1))).unwrap_or(hop);
            }
            (from, arrival) = (hop.neighbour, Some(hop.remote));
        }
    }

    fn admits(self, topology: &Topology, from: NodeId, edge: &Edge) -> bool {
        self.ignore_reservations || topology.channels.admit(from, edge.link, self.traffic)
    }

    fn merge(self, topology: &Topology, from: NodeId, edges: &mut Vec<Edge>) {
        let mut neighbours: Vec<_> = edges.iter().map(|edge| edge.link.neighbour).collect();
        neighbours.sort_unstable();
        for parallel in neighbours.chunk_by(|a, b| a == b).filter(|same| same.len() > 1) {
            let links = self.choices(topology, from, parallel[0]);
            if links.len() > 1 {
                let merged = edges.extract_if(.., |edge| links.contains(&edge.link));
                let metric = merged.map(|edge| edge.metric).min().unwrap_or(u32::MAX);
                let link = Hop::open(parallel[0], self.traffic);
                edges.push(Edge { link, metric, metered: false });
            }
        }
    }

    /// The links among which `from` can choose by load. Uplinks have none that is known.
    fn choices(self, topology: &Topology, from: NodeId, to: NodeId) -> Vec<Hop> {
        let known = |node, iface| topology.channels.available_kbit(node, iface).is_some();
        let edges = topology.edges(from).iter().filter(|edge| {
            edge.link.neighbour == to
                && !edge.metered
                && known(from, edge.link.local)
                && known(to, edge.link.remote)
                && self.admits(topology, from, edge)
        });
        let mut edges: Vec<&Edge> = edges.collect();
        let best = edges.iter().map(|edge| edge.metric).min().unwrap_or(0);
        edges.retain(|edge| edge.metric < best.saturating_mul(COMPARABLE));
        edges.into_iter().map(|edge| edge.link).collect()
    }
}
