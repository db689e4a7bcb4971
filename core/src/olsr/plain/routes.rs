//! The Routing Set (RFC 7181, section 19): one next hop for every destination, from one search.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::advertised::{Advertised, Target};
use super::book::Book;
use crate::olsr::Olsr;
use crate::topology::Topology;
use crate::types::{IfaceId, LinkId, NodeId};

/// "This network", loopback, link-local, and multicast with all that lies above it.
const UNROUTABLE: [Ipv4Net; 4] = [
    Ipv4Net::new_assert(Ipv4Addr::UNSPECIFIED, 8),
    Ipv4Net::new_assert(Ipv4Addr::new(127, 0, 0, 0), 8),
    Ipv4Net::new_assert(Ipv4Addr::new(169, 254, 0, 0), 16),
    Ipv4Net::new_assert(Ipv4Addr::new(224, 0, 0, 0), 3),
];

/// An entry for the machine's routing table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PlainRoute {
    /// An address of a router, or an attached network.
    pub to: Ipv4Net,
    /// The interface to send from.
    pub iface: IfaceId,
    /// The neighbour's address there.
    pub gateway: Ipv4Addr,
}

/// The lesser of two is the better.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Way {
    metric: u64,
    hops: usize,
    first: LinkId,
}

/// Whether a route may lead to `net`.
pub fn is_routable(net: Ipv4Net) -> bool {
    !UNROUTABLE.iter().any(|range| range.contains(&net))
}

pub fn table(
    olsr: &Olsr,
    topology: &Topology,
    book: &Book,
    advertised: &Advertised,
) -> Vec<PlainRoute> {
    let peers: BTreeMap<_, _> = book.symmetric(olsr).map(|peer| (peer.link, peer)).collect();
    let unwilling = peers.values().filter(|peer| !peer.relays).map(|peer| peer.link.neighbour);
    let unwilling: BTreeSet<_> = unwilling.collect();
    let ways = search(topology, olsr.id, &unwilling);

    // A router's address comes before an attached network that is spelt the same.
    let mut best = BTreeMap::<Ipv4Net, (bool, Way)>::new();
    let mut offer = |to, attached, way| {
        let known = best.entry(to).or_insert((attached, way));
        *known = (attached, way).min(*known);
    };
    for peer in peers.values() {
        let Some(&way) = ways.get(&peer.link.neighbour) else { continue };
        peer.addresses.keys().for_each(|&address| offer(address.into(), false, way));
    }
    for (router, target, metric) in advertised.claims() {
        let Some(way) = ways.get(&router).map(|way| way.then(metric)) else { continue };
        match target {
            Target::Address(to) if !unwilling.contains(&router) => offer(to, false, way),
            Target::Network(to) => offer(to, true, way),
            Target::Address(_) | Target::Router(_) => {}
        }
    }

    let ours = |to: Ipv4Net| {
        to.prefix_len() == 32 && book.owns(to.addr())
            || olsr.tc.content.offer.prefixes.contains(&to.into())
    };
    let route = |(to, (_, way)): (Ipv4Net, (bool, Way))| {
        Some(PlainRoute { to, iface: way.first.local, gateway: peers.get(&way.first)?.source })
    };
    best.into_iter().filter(|&(to, _)| is_routable(to) && !ours(to)).filter_map(route).collect()
}

impl Way {
    fn then(self, metric: u32) -> Self {
        Self { metric: self.metric + u64::from(metric), hops: self.hops + 1, ..self }
    }
}

/// Dijkstra, through none of the `unwilling`.
fn search(topology: &Topology, us: NodeId, unwilling: &BTreeSet<NodeId>) -> BTreeMap<NodeId, Way> {
    let mut frontier = BTreeSet::new();
    for edge in topology.edges(us) {
        let way = Way { metric: edge.metric.into(), hops: 1, first: edge.link };
        frontier.insert((way, edge.link.neighbour));
    }
    let mut ways = BTreeMap::new();
    while let Some((way, node)) = frontier.pop_first() {
        if node == us || ways.contains_key(&node) {
            continue;
        }
        ways.insert(node, way);
        if !unwilling.contains(&node) {
            let edges = topology.edges(node).iter();
            frontier.extend(edges.map(|edge| (way.then(edge.metric), edge.link.neighbour)));
        }
    }
    ways
}
