//! The routes of one version of the topology.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::olsr::Olsr;
use crate::route::{Detour, Proposal, Route, RouteAffinity, Router};
use crate::topology::{Edge, METRIC_UNIT, Topology};
use crate::types::{Cost, Hop, LinkId, NodeId, Traffic};

/// A snapshot of the routes from this node. Nothing can change while it is held: it borrows
/// mutably only because the graph and each route are worked out when they are first asked for.
pub struct Routes<'a> {
    pub(super) own: NodeId,
    pub(super) olsr: &'a mut Olsr,
    pub(super) router: &'a mut Router,
}

impl Routes<'_> {
    /// Grows whenever a route may have changed.
    pub fn version(&self) -> u64 {
        self.olsr.version()
    }

    /// The graph that the routes come from.
    pub fn topology(&mut self) -> &Topology {
        self.olsr.topology()
    }

    /// This node, and those that there is a route to.
    pub fn reachable(&mut self) -> BTreeSet<NodeId> {
        self.olsr.topology().reachable_from(self.own, |_| true)
    }

    /// Whether OLSR routes over one of this node's links.
    pub fn has_link(&self, link: LinkId) -> bool {
        self.olsr.link_metric(link).is_some()
    }

    /// Whether both ends of a link of `from` let `traffic` use it.
    pub fn admits(&self, from: NodeId, link: LinkId, traffic: Traffic) -> bool {
        self.olsr.channels().admit(from, link, traffic)
    }

    /// The routes to a node, the best first.
    pub fn to(&mut self, id: NodeId) -> &[Route] {
        let version = self.version();
        self.router.paths(self.olsr.topology(), version, self.own, id, &[])
    }

    /// One of the cheapest of those, drawn at random so that retries take different ones.
    pub fn any(&mut self, id: NodeId, rng: &mut fastrand::Rng) -> Option<Vec<Hop>> {
        let routes = self.to(id);
        let free = routes.iter().any(|route| !route.metered);
        let cheapest: Vec<_> = routes.iter().filter(|route| route.metered != free).collect();
        rng.choice(cheapest).map(|route| route.hops.clone())
    }

    /// The routes for a transport to use, with alternatives to those in `avoid`.
    pub fn propose(
        &mut self,
        id: NodeId,
        avoid: &[Vec<Hop>],
        affinity: &mut RouteAffinity,
    ) -> Vec<Proposal> {
        let version = self.version();
        self.router.propose(self.olsr.topology(), version, (self.own, id), avoid, affinity)
    }

    /// The shortest route to a node that keeps to `detour`.
    pub fn detour(&mut self, id: NodeId, detour: Detour) -> Option<&[Hop]> {
        let version = self.version();
        self.router.recover(self.olsr.topology(), version, self.own, id, detour)
    }

    /// What a route costs to use, unless it has lost a link.
    pub fn cost(&mut self, hops: &[Hop]) -> Option<Cost> {
        self.edges(hops)
            .try_fold(Cost::Free, |cost, edge| Some(cost.max(Cost::metered_if(edge?.metered))))
    }

    /// The time that its metrics stand for, which is more than its round trip without queues.
    pub fn delay(&mut self, hops: &[Hop]) -> Option<Duration> {
        self.edges(hops).map(|edge| Some(METRIC_UNIT * edge?.metric)).sum()
    }

    fn edges(&mut self, hops: &[Hop]) -> impl Iterator<Item = Option<&Edge>> {
        let (mut from, topology) = (self.own, self.olsr.topology());
        hops.iter().map(move |hop| {
            let edges = topology.edges(std::mem::replace(&mut from, hop.neighbour));
            edges.iter().find(|edge| hop.covers(edge.link))
        })
    }
}
