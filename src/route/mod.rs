//! Routes, as pure functions of a [`Topology`]: multipath Dijkstra and route recovery.

mod graph;
mod multipath;
mod search;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use crate::config::Routing;
use crate::topology::Topology;
use crate::types::{Hop, NodeId};
use crate::wire::source_route::MAX_HOPS;
use graph::Graph;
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

/// Computes routes on demand, and keeps them for as long as the topology's version stays.
pub struct Router {
    settings: Routing,
    version: Option<u64>,
    graph: Graph,
    paths: BTreeMap<(NodeId, NodeId), Paths>,
    recoveries: BTreeMap<(NodeId, NodeId, Vec<NodeId>), Option<Vec<Hop>>>,
}

struct Paths {
    avoid: Vec<Vec<Hop>>,
    routes: Vec<Route>,
}

impl Router {
    /// A router with nothing cached.
    pub fn new(settings: Routing) -> Self {
        Self {
            settings,
            version: None,
            graph: Graph::default(),
            paths: BTreeMap::new(),
            recoveries: BTreeMap::new(),
        }
    }

    /// Distinct routes: the unmetered ones, best first, then up to two metered ones.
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
        self.follow(topology, version);
        if self.paths.get(&(from, to)).is_none_or(|paths| paths.avoid != avoid) {
            if self.paths.len() >= MAX_CACHED {
                self.paths.clear();
            }
            let routes = multipath::routes(&self.graph, self.settings, from, to, avoid);
            self.paths.insert((from, to), Paths { avoid: avoid.to_vec(), routes });
        }
        &self.paths[&(from, to)].routes
    }

    /// The shortest rest of a route for a packet that has been through `visited` and is at `from`.
    ///
    /// The hops already made count towards [`MAX_HOPS`]. `visited` may list `from` or not.
    pub fn recover(
        &mut self,
        topology: &Topology,
        version: u64,
        from: NodeId,
        to: NodeId,
        visited: &[NodeId],
    ) -> Option<&[Hop]> {
        self.follow(topology, version);
        let behind: Vec<_> = visited.iter().copied().filter(|&node| node != from).collect();
        let max_hops = MAX_HOPS.checked_sub(behind.len())?;
        if self.recoveries.len() >= MAX_CACHED {
            self.recoveries.clear();
        }
        let graph = &self.graph;
        let rest = |(_, _, behind): &(_, _, Vec<NodeId>)| {
            let (from, to) = graph.ends(from, to)?;
            let behind: Vec<_> = behind.iter().filter_map(|&node| graph.vertex(node)).collect();
            [false, true].into_iter().find_map(|metered| {
                let search = Search::new(graph, from, to, max_hops, |arc| {
                    (metered || !arc.edge.metered) && !behind.contains(&arc.to)
                });
                Some(graph.route(&search.shortest(|_| true)?).hops)
            })
        };
        self.recoveries.entry((from, to, behind)).or_insert_with_key(rest).as_deref()
    }

    fn follow(&mut self, topology: &Topology, version: u64) {
        if self.version.replace(version) != Some(version) {
            self.graph = Graph::new(topology, self.settings.metric);
            self.paths.clear();
            self.recoveries.clear();
        }
    }
}
