//! Routes, as pure functions of a [`Topology`]: multipath Dijkstra, the widest path, and recovery.

mod graph;
mod lens;
mod multipath;
mod proposal;
mod search;
#[cfg(test)]
mod tests;
mod widest;

use std::collections::BTreeMap;

use crate::config::{ChannelChoice, Routing};
use crate::topology::Topology;
use crate::types::{Hop, IfaceId, NodeId, Traffic};
use crate::wire::source_route::MAX_HOPS;
use graph::Graph;
pub use lens::COMPARABLE;
use lens::Lens;
pub use proposal::{Proposal, Spell};
use search::Search;

/// Entries in each cache: several for every node of a large mesh. A full cache starts afresh.
const MAX_CACHED: usize = 4096;

/// A way from one node to another that visits no node twice.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// The links to take, in order.
    pub hops: Vec<Hop>,
    /// The sum of their metrics.
    pub metric: u64,
    /// One of them is metered.
    pub metered: bool,
}

/// What a relay knows of a datagram whose route it replaces.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Detour {
    /// The nodes that it has been through, which may include the relay.
    pub visited: Vec<NodeId>,
    /// The interface that it came by.
    pub arrival: Option<IfaceId>,
    /// Its kind.
    pub traffic: Traffic,
}

/// Computes routes on demand, and keeps them for as long as the topology's version stays.
pub struct Router {
    settings: Routing,
    version: Option<u64>,
    graphs: BTreeMap<Lens, Graph>,
    paths: BTreeMap<(Traffic, NodeId, NodeId), Paths>,
    recoveries: BTreeMap<(NodeId, NodeId, Detour), Option<Vec<Hop>>>,
}

struct Paths {
    avoid: Vec<Vec<Hop>>,
    lens: Lens,
    routes: Vec<Route>,
}

impl Router {
    /// A router with nothing cached.
    pub fn new(settings: Routing) -> Self {
        let (graphs, paths, recoveries) = Default::default();
        Self { settings, version: None, graphs, paths, recoveries }
    }

    /// Distinct routes for best-effort traffic: the unmetered ones, best first, then up to two
    /// metered ones.
    ///
    /// The routes in `avoid` start out penalised, so that others come before them.
    pub fn paths(
        &mut self,
        topology: &Topology,
        version: u64,
        from: NodeId,
        to: NodeId,
        avoid: &[Vec<Hop>],
    ) -> &[Route] {
        self.follow(version);
        self.routes_for(topology, Traffic::BestEffort, (from, to), avoid).1
    }

    /// The shortest rest of a route for a datagram that is at `from`.
    ///
    /// The hops already made count towards [`MAX_HOPS`].
    pub fn recover(
        &mut self,
        topology: &Topology,
        version: u64,
        from: NodeId,
        to: NodeId,
        mut detour: Detour,
    ) -> Option<&[Hop]> {
        self.follow(version);
        detour.visited.retain(|&node| node != from);
        let key = (from, to, detour);
        if !self.recoveries.contains_key(&key) {
            if self.recoveries.len() >= MAX_CACHED {
                self.recoveries.clear();
            }
            let rest = self.rest(topology, (from, to), &key.2);
            self.recoveries.insert(key.clone(), rest);
        }
        self.recoveries[&key].as_deref()
    }

    fn rest(
        &mut self,
        topology: &Topology,
        (from, to): (NodeId, NodeId),
        detour: &Detour,
    ) -> Option<Vec<Hop>> {
        let max_hops = MAX_HOPS.checked_sub(detour.visited.len())?;
        let lenses = self.lenses(topology, detour.traffic);
        [false, true].into_iter().find_map(|metered| {
            lenses.iter().find_map(|&lens| {
                let graph = self.graph(topology, lens);
                let (from, to) = graph.ends(from, to)?;
                let behind: Vec<_> =
                    detour.visited.iter().filter_map(|&node| graph.vertex(node)).collect();
                let search = Search::new(graph, from, to, max_hops, |arc| {
                    (metered || !arc.edge.metered) && !behind.contains(&arc.to)
                });
                let mut path = search.shortest(|_| true)?;
                search.alternate(&mut path, detour.arrival);
                Some(graph.route(&path).hops)
            })
        })
    }

    /// The routes of multipath Dijkstra, with the lens that they were found through.
    fn routes_for(
        &mut self,
        topology: &Topology,
        traffic: Traffic,
        (from, to): (NodeId, NodeId),
        avoid: &[Vec<Hop>],
    ) -> (Lens, &[Route]) {
        let (key, settings) = ((traffic, from, to), self.settings);
        if self.paths.get(&key).is_none_or(|paths| paths.avoid != avoid) {
            if self.paths.len() >= MAX_CACHED {
                self.paths.clear();
            }
            for lens in self.lenses(topology, traffic) {
                let routes =
                    multipath::routes(self.graph(topology, lens), settings, from, to, avoid);
                let free = routes.iter().any(|route| !route.metered);
                self.paths.insert(key, Paths { avoid: avoid.to_vec(), lens, routes });
                if free {
                    break;
                }
            }
        }
        let paths = &self.paths[&key];
        (paths.lens, &paths.routes)
    }

    /// Those to look through in turn: a reservation gives way where it would leave no free route.
    fn lenses(&self, topology: &Topology, traffic: Traffic) -> Vec<Lens> {
        let open = self.settings.channel != ChannelChoice::Alternate;
        let strict = topology.channels.has_reservations().then_some(false);
        strict.into_iter().chain([true]).map(|trespass| Lens { traffic, trespass, open }).collect()
    }

    fn graph(&mut self, topology: &Topology, lens: Lens) -> &Graph {
        self.graphs.entry(lens).or_insert_with(|| lens.graph(topology, self.settings.metric))
    }

    fn follow(&mut self, version: u64) {
        if self.version.replace(version) != Some(version) {
            self.graphs.clear();
            self.paths.clear();
            self.recoveries.clear();
        }
    }
}
