//! From what each node claims to the [`Topology`].

use std::collections::BTreeSet;

use super::message::flooded::Topic;
use super::store::Store;
use crate::topology::{Edge, Topology};
use crate::types::{LinkId, NodeId};

/// A symmetric link of this node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct OwnLink {
    pub edge: Edge,
    pub incoming_metric: u32,
}

/// An edge for each link that both ends claim. For this node's own links, HELLOs have shown that.
pub fn build(us: NodeId, own: &[OwnLink], store: &Store) -> Topology {
    let others = store.contents(Topic::Tc).filter(|&(node, _)| node != us);
    let claims: Vec<_> = others.map(|(node, content)| (node, &content.links)).collect();
    let counterpart = |from: NodeId, link: LinkId| {
        let node = claims.binary_search_by_key(&link.neighbour, |&(node, _)| node).ok()?;
        let links = claims[node].1;
        let index = links.binary_search_by_key(&reverse(from, link), |edge| edge.link).ok()?;
        Some(links[index])
    };
    let mut topology = Topology::default();
    for &OwnLink { edge, incoming_metric } in own {
        let metered = edge.metered || counterpart(us, edge.link).is_some_and(|back| back.metered);
        topology.add(us, Edge { metered, ..edge });
        let back = Edge { link: reverse(us, edge.link), metric: incoming_metric, metered };
        topology.add(edge.link.neighbour, back);
    }
    for &(node, links) in &claims {
        for &edge in links {
            if let Some(back) = counterpart(node, edge.link) {
                topology.add(node, Edge { metered: edge.metered || back.metered, ..edge });
            }
        }
    }
    topology
}

/// The nodes that `from` reaches without a metered edge.
pub fn reachable_unmetered(topology: &Topology, from: NodeId) -> BTreeSet<NodeId> {
    let (mut reached, mut pending) = (BTreeSet::from([from]), vec![from]);
    while let Some(node) = pending.pop() {
        let edges = topology.edges(node).iter().filter(|edge| !edge.metered);
        pending.extend(edges.map(|edge| edge.link.neighbour).filter(|&next| reached.insert(next)));
    }
    reached
}

/// A link of `from`, as its other end names it.
fn reverse(from: NodeId, link: LinkId) -> LinkId {
    LinkId { neighbour: from, local: link.remote, remote: link.local }
}
