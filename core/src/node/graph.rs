//! What a node knows of the whole network.

use std::collections::{BTreeMap, BTreeSet};

use super::Node;
use crate::topology::Edge;
use crate::types::{
    GraphLink, GraphNode, Hop, IfaceId, LinkProperties, NetworkGraph, NodeId, NodeProperties, Time,
};

impl Node {
    /// The nodes in reach and their links, with the paths that this node would send on now.
    pub fn graph(&mut self, now: Time) -> NetworkGraph {
        let topology = self.olsr.topology().clone();
        let (reached, crossings) =
            (topology.reachable_from(self.id, |_| true), self.crossings(now));
        let node = |&id: &NodeId| {
            let listing = self.directory.listings().iter().find(|it| NodeId::from(it.ipv4) == id);
            let offer =
                listing.map(|it| NodeProperties { exit: it.exit, prefixes: it.prefixes.clone() });
            GraphNode { id: id.into(), label: Some(self.directory.name(id)), properties: offer }
        };
        let link = |source: NodeId, &Edge { link, metric, metered, .. }: &Edge| {
            let own = [(source, link.local), (link.neighbour, link.remote)];
            let own = own.into_iter().find(|&(node, _)| node == self.id);
            // Where a route leaves the choice to the relay, any of its links may carry the path.
            let any = Hop { local: IfaceId::ANY, remote: IfaceId::ANY, ..link };
            let crossing = [link, any].into_iter().filter_map(|hop| crossings.get(&(source, hop)));
            let destinations: BTreeSet<_> = crossing.flatten().collect();
            let properties = LinkProperties {
                interfaces: [link.local.0, link.remote.0],
                interface: own.map(|(_, iface)| self.interface_name(iface)),
                metered,
                paths_to: destinations.into_iter().map(|&id| self.directory.name(id)).collect(),
            };
            let (source, target) = (source.into(), link.neighbour.into());
            GraphLink { source, target, cost: metric, properties: Some(properties) }
        };
        let edges =
            reached.iter().flat_map(|&id| topology.edges(id).iter().map(move |it| (id, it)));
        let links = edges.map(|(source, edge)| link(source, edge)).collect();
        NetworkGraph::new(self.id.into(), reached.iter().map(node).collect(), links)
    }

    /// For each node and hop from it, the destinations whose paths take that hop.
    fn crossings(&self, now: Time) -> BTreeMap<(NodeId, Hop), Vec<NodeId>> {
        let mut crossings = BTreeMap::<_, Vec<_>>::new();
        for (&destination, channel) in &self.channels {
            for path in channel.transport.paths().filter(|path| path.is_in_use(now)) {
                let mut from = self.id;
                for &hop in path.hops() {
                    let from = std::mem::replace(&mut from, hop.neighbour);
                    crossings.entry((from, hop)).or_default().push(destination);
                }
            }
        }
        crossings
    }
}
