//! The Routing Set (RFC 7181, section 19): one next hop for every destination, from one search.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use super::addresses::AddressBook;
use super::advertised::{Advertised, Target};
use crate::olsr::events::Offer;
use crate::olsr::message::plain::is_routable;
use crate::olsr::neighbourhood::link_set::LinkSet;
use crate::topology::Topology;
use crate::types::{IfaceId, LinkId, NodeId};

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
struct Distance {
    metric: u64,
    hops: usize,
    first: LinkId,
}

pub fn table(
    links: &LinkSet,
    offered: &Offer,
    topology: &Topology,
    book: &AddressBook,
    advertised: &Advertised,
) -> Vec<PlainRoute> {
    let peers: BTreeMap<_, _> = book.symmetric(links).map(|peer| (peer.link, peer)).collect();
    let unwilling = peers.values().filter(|peer| !peer.relays).map(|peer| peer.link.neighbour);
    let unwilling: BTreeSet<_> = unwilling.collect();
    let distances = search(topology, book.id(), &unwilling);

    // A router's address comes before an attached network that is spelt the same.
    let mut best = BTreeMap::<Ipv4Net, (bool, Distance)>::new();
    let mut offer = |to, attached, distance| {
        let known = best.entry(to).or_insert((attached, distance));
        *known = (attached, distance).min(*known);
    };
    for peer in peers.values() {
        let Some(&distance) = distances.get(&peer.link.neighbour) else { continue };
        peer.addresses.keys().for_each(|&address| offer(address.into(), false, distance));
    }
    for (router, target, metric) in advertised.claims() {
        let Some(distance) = distances.get(&router).map(|distance| distance.then(metric)) else {
            continue;
        };
        match target {
            Target::Address(to) if !unwilling.contains(&router) => offer(to, false, distance),
            Target::Network(to) => offer(to, true, distance),
            Target::Address(_) | Target::Router(_) => {}
        }
    }

    let ours = |to: Ipv4Net| {
        to.prefix_len() == 32 && book.owns(to.addr()) || offered.prefixes.contains(&to.into())
    };
    let route = |(to, (_, distance)): (Ipv4Net, (bool, Distance))| {
        Some(PlainRoute {
            to,
            iface: distance.first.local,
            gateway: peers.get(&distance.first)?.source,
        })
    };
    best.into_iter().filter(|&(to, _)| is_routable(to) && !ours(to)).filter_map(route).collect()
}

impl Distance {
    fn then(self, metric: u32) -> Self {
        Self { metric: self.metric + u64::from(metric), hops: self.hops + 1, ..self }
    }
}

/// Dijkstra, through none of the `unwilling`.
fn search(
    topology: &Topology,
    us: NodeId,
    unwilling: &BTreeSet<NodeId>,
) -> BTreeMap<NodeId, Distance> {
    let mut frontier = BTreeSet::new();
    for edge in topology.edges(us) {
        let distance = Distance { metric: edge.metric.into(), hops: 1, first: edge.link };
        frontier.insert((distance, edge.link.neighbour));
    }
    let mut distances = BTreeMap::new();
    while let Some((distance, node)) = frontier.pop_first() {
        if node == us || distances.contains_key(&node) {
            continue;
        }
        distances.insert(node, distance);
        if !unwilling.contains(&node) {
            let edges = topology.edges(node).iter();
            frontier.extend(edges.map(|edge| (distance.then(edge.metric), edge.link.neighbour)));
        }
    }
    distances
}
