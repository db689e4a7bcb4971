//! Forwarding for other nodes, with route recovery (MP-OLSR, section II.C).
//!
//! A route keeps the hops that it has made, a recovered rest avoids them, and a route that names a
//! node twice is refused. So no datagram can loop, however much the relays' topologies disagree.

use super::Node;
use super::link::Link;
use super::switchboard::Passing;
use crate::config::Forwarding;
use crate::route::Detour;
use crate::types::{Hop, IfaceId, Outbox, Time, Traffic};
use crate::wire::source_route::{MAX_HOPS, SourceRoute};

impl Node {
    /// Passes on a datagram whose route has reached this node and goes further.
    pub(super) fn relay(
        &mut self,
        now: Time,
        mut route: SourceRoute,
        inner: &[u8],
        out: &mut Outbox,
    ) {
        route.position += 1;
        let rethink = match self.config.routing.forwarding {
            Forwarding::Recover => !self.is_intact(route.hops[route.position]),
            Forwarding::Source => false,
            Forwarding::HopByHop => true,
        };
        let rerouted = rethink && self.recover(&mut route).is_some();
        if let hop @ Hop { local: IfaceId::ANY, .. } = route.hops[route.position] {
            let ends = (route.source, route.hops[route.hops.len() - 1].neighbour);
            let passing = Passing { ends, hop, arrival: arrival(&route), len: inner.len() };
            route.hops[route.position] = self.peers.switch(now, &passing).unwrap_or(hop);
        }
        // With no other way, a link that seems dead is still worth a try.
        if self.peers.forward(now, &route, inner, out) {
            self.shared.packets.relayed += 1;
            self.shared.packets.rerouted += u64::from(rerouted);
        } else {
            self.shared.dropped.no_route += 1;
        }
    }

    /// Without feedback, only OLSR knows that a link has gone.
    fn is_intact(&self, hop: Hop) -> bool {
        let works = |link: &Link| match self.config.routing.feedback {
            true => link.is_alive(),
            false => self.olsr.link_metric(link.id).is_some(),
        };
        let links = self.peers.get(hop.neighbour).into_iter().flat_map(|peer| &peer.links);
        links.filter(|link| hop.covers(link.id)).any(works)
    }

    /// Replaces the rest of the route with the shortest, if there is one and it differs.
    fn recover(&mut self, route: &mut SourceRoute) -> Option<()> {
        let destination = route.hops.last()?.neighbour;
        let visited = route.nodes().take(route.position).collect();
        let detour = Detour { visited, arrival: arrival(route), traffic: self.traffic_of(route) };
        let version = self.olsr.version();
        let rest =
            self.router.recover(self.olsr.topology(), version, self.id, destination, detour)?;
        (route.position + rest.len() <= MAX_HOPS && *rest != route.hops[route.position..]).then(
            || {
                route.hops.truncate(route.position);
                route.hops.extend(rest.iter().copied());
            },
        )
    }

    /// A route is for real time if a hop says so, or takes a link that nothing else may.
    fn traffic_of(&self, route: &SourceRoute) -> Traffic {
        let real_time = route.nodes().zip(&route.hops).any(|(from, hop)| match hop.open_to() {
            Some(traffic) => traffic == Traffic::RealTime,
            None => !self.olsr.channels().admit(from, *hop, Traffic::BestEffort),
        });
        if real_time { Traffic::RealTime } else { Traffic::BestEffort }
    }
}

/// The interface by which a route has reached the node that it is at.
fn arrival(route: &SourceRoute) -> Option<IfaceId> {
    let hop = route.hops[route.position - 1];
    hop.open_to().is_none().then_some(hop.remote)
}
