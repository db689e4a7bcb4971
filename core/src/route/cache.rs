//! The graphs and the routes that have been computed for one version of the topology.

use std::collections::BTreeMap;

use super::filter::TopologyFilter;
use super::graph::{Graph, Route};
use super::multipath;
use crate::config::{ChannelChoice, Routing};
use crate::topology::Topology;
use crate::types::{Hop, NodeId, Traffic};

/// Entries in each cache: several for every node of a large mesh. A full cache is cleared.
pub const MAX_CACHED: usize = 4096;

pub struct RouteCache {
    settings: Routing,
    graphs: BTreeMap<TopologyFilter, Graph>,
    paths: BTreeMap<(Traffic, NodeId, NodeId), Paths>,
}

struct Paths {
    avoid: Vec<Vec<Hop>>,
    filter: TopologyFilter,
    routes: Vec<Route>,
}

impl RouteCache {
    pub fn new(settings: Routing) -> Self {
        Self { settings, graphs: BTreeMap::new(), paths: BTreeMap::new() }
    }

    pub fn settings(&self) -> Routing {
        self.settings
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        self.paths.len()
    }

    pub fn clear(&mut self) {
        self.graphs.clear();
        self.paths.clear();
    }

    /// The routes of multipath Dijkstra, with the filter that they were found with.
    pub fn routes(
        &mut self,
        topology: &Topology,
        traffic: Traffic,
        (from, to): (NodeId, NodeId),
        avoid: &[Vec<Hop>],
    ) -> (TopologyFilter, &[Route]) {
        let (key, settings) = ((traffic, from, to), self.settings);
        if self.paths.get(&key).is_none_or(|paths| paths.avoid != avoid) {
            if self.paths.len() >= MAX_CACHED {
                self.paths.clear();
            }
            for filter in self.filters(topology, traffic) {
                let routes =
                    multipath::routes(self.graph(topology, filter), settings, from, to, avoid);
                let free = routes.iter().any(|route| !route.metered);
                self.paths.insert(key, Paths { avoid: avoid.to_vec(), filter, routes });
                if free {
                    break;
                }
            }
        }
        let paths = &self.paths[&key];
        (paths.filter, &paths.routes)
    }

    /// The filters to try in turn. Reservations are ignored where they would leave no unmetered route.
    pub fn filters(&self, topology: &Topology, traffic: Traffic) -> Vec<TopologyFilter> {
        let open = self.settings.channel != ChannelChoice::Alternate;
        let strict = topology.channels.has_reservations().then_some(false);
        strict
            .into_iter()
            .chain([true])
            .map(|ignore_reservations| TopologyFilter { traffic, ignore_reservations, open })
            .collect()
    }

    pub fn graph(&mut self, topology: &Topology, filter: TopologyFilter) -> &Graph {
        self.graphs.entry(filter).or_insert_with(|| filter.graph(topology, self.settings.metric))
    }
}
