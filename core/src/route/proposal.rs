//! All that routing offers the transport for one destination, and which traffic each route is for.

use super::affinity::RouteAffinity;
use super::cache::RouteCache;
use super::filter::TopologyFilter;
use super::graph::Route;
use crate::config::ChannelChoice;
use crate::topology::Topology;
use crate::types::{Hop, NodeId, Traffic};

/// The unmetered routes for each kind of traffic where the kinds are kept apart, so that all of
/// them, the metered and the widest fit the transport's paths.
const MOST_PER_KIND: usize = 4;

/// A route on offer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proposal {
    /// The route.
    pub route: Route,
    /// The only traffic that is to take it, while there is another way for the rest.
    pub reserved: Option<Traffic>,
}

/// The routes of multipath Dijkstra for each kind of traffic, and the widest for real time.
pub fn propose(
    cache: &mut RouteCache,
    topology: &Topology,
    (from, to): (NodeId, NodeId),
    avoid: &[Vec<Hop>],
    affinity: &mut RouteAffinity,
) -> Vec<Proposal> {
    let apart = topology.channels.has_reservations();
    let mut proposals: Vec<Proposal> = Vec::new();
    for traffic in Traffic::ALL.into_iter().take(if apart { 2 } else { 1 }) {
        let (filter, routes) = cache.routes(topology, traffic, (from, to), avoid);
        let (metered, free): (Vec<_>, Vec<_>) = routes.iter().partition(|route| route.metered);
        let free = free.into_iter().take(if apart { MOST_PER_KIND } else { usize::MAX });
        for mut route in free.chain(metered).cloned().collect::<Vec<_>>() {
            if cache.settings().channel == ChannelChoice::Random {
                filter.pin(topology, from, &mut route.hops, affinity.draw());
            }
            match proposals.iter_mut().find(|known| known.route.hops == route.hops) {
                Some(known) => known.reserved = None,
                None => proposals.push(Proposal { route, reserved: apart.then_some(traffic) }),
            }
        }
    }
    if affinity.wants_widest() && !topology.channels.is_empty() {
        add_widest(cache, topology, (from, to), affinity, &mut proposals);
    }
    proposals
}

fn add_widest(
    cache: &mut RouteCache,
    topology: &Topology,
    (from, to): (NodeId, NodeId),
    affinity: &mut RouteAffinity,
    proposals: &mut Vec<Proposal>,
) {
    let filter =
        TopologyFilter { traffic: Traffic::RealTime, ignore_reservations: false, open: true };
    let (single, logical_hops) = (cache.settings().paths == 1, cache.settings().logical_hops);
    let Some(best) = proposals.iter().find(|it| Traffic::RealTime.may_use(it.reserved)) else {
        return;
    };
    // The transport itself measures the links to a neighbour. A route through the Internet
    // has no known width to compare with.
    let starts = std::iter::once(from).chain(best.route.hops.iter().map(|hop| hop.neighbour));
    let unknown = |(from, hop): (NodeId, &Hop)| filter.width(topology, from, *hop).is_none();
    if best.route.hops.len() == 1 && !single || starts.zip(&best.route.hops).any(unknown) {
        return;
    }
    let graph = cache.graph(topology, filter);
    let Some(mut route) = affinity.widest(topology, filter, graph, (from, to), logical_hops) else {
        return;
    };
    if cache.settings().channel == ChannelChoice::Random {
        filter.pin(topology, from, &mut route.hops, affinity.draw());
    }
    if single {
        let is_other = |it: &Proposal| !it.route.metered && it.route.hops != route.hops;
        proposals.retain(|it| !is_other(it) || Traffic::BestEffort.may_use(it.reserved));
        for other in proposals.iter_mut().filter(|it| is_other(it)) {
            other.reserved = Some(Traffic::BestEffort);
        }
    }
    match proposals.iter_mut().find(|known| known.route.hops == route.hops) {
        Some(known) => known.reserved = known.reserved.filter(|&it| it == Traffic::RealTime),
        None => proposals.push(Proposal { route, reserved: Some(Traffic::RealTime) }),
    }
}
