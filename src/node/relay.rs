//! Forwarding for other nodes, with route recovery (MP-OLSR, section II.C).
//!
//! A route keeps the hops that it has made, a recovered rest avoids them, and a route that names a
//! node twice is refused. So no datagram can loop, however much the relays' topologies disagree.

use arrayvec::ArrayVec;

use super::Node;
use super::link::Link;
use crate::config::Forwarding;
use crate::types::{Hop, NodeId, Outbox, Time};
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
        self.peers.link(hop).is_some_and(works)
    }

    /// Replaces the rest of the route with the shortest, if there is one and it differs.
    fn recover(&mut self, route: &mut SourceRoute) -> Option<()> {
        let destination = route.hops.last()?.neighbour;
        let visited: ArrayVec<NodeId, MAX_HOPS> = route.nodes().take(route.position).collect();
        let version = self.olsr.version();
        let rest =
            self.router.recover(self.olsr.topology(), version, self.id, destination, &visited)?;
        (route.position + rest.len() <= MAX_HOPS && *rest != route.hops[route.position..]).then(
            || {
                route.hops.truncate(route.position);
                route.hops.extend(rest.iter().copied());
            },
        )
    }
}
