//! Keeps the traffic to one destination on the same radio channel and the same widest path.

use super::filter::TopologyFilter;
use super::graph::{Graph, Route};
use super::widest;
use crate::topology::Topology;
use crate::types::{Hop, NodeId};

/// A flow narrows its own path, so it leaves only for one this many times as wide.
const MUCH_WIDER: u32 = 2;

/// Route affinity for one destination, reset when traffic resumes after a pause.
#[derive(Debug)]
pub struct RouteAffinity {
    /// Picks the radio channel, if that is chosen at random.
    draw: u64,
    wants_widest: bool,
    /// The widest path is to be compared with the others, though it still works.
    review: bool,
    widest: Option<Vec<Hop>>,
}

impl RouteAffinity {
    /// For a destination that nothing has been sent to.
    pub fn new(seed: u64) -> Self {
        Self { draw: seed, wants_widest: false, review: false, widest: None }
    }

    /// Resets it, so that the radio channel and the widest path are chosen again.
    pub fn begin(&mut self, wants_widest: bool) {
        *self = Self { wants_widest, ..Self::new(fastrand::Rng::with_seed(self.draw).u64(..)) };
    }

    /// Marks the widest path for review, or drops it if traffic has stopped. Returns whether there
    /// was one, in which case routes should be proposed again.
    pub fn review(&mut self, is_active: bool) -> bool {
        self.wants_widest &= is_active;
        self.review = self.widest.is_some();
        self.widest.take_if(|_| !is_active);
        self.review
    }

    pub(super) fn wants_widest(&self) -> bool {
        self.wants_widest
    }

    pub(super) fn draw(&self) -> u64 {
        self.draw
    }

    /// The path chosen earlier, unless it is gone or a review finds one shorter or much wider.
    pub(super) fn widest(
        &mut self,
        topology: &Topology,
        filter: TopologyFilter,
        graph: &Graph,
        (from, to): (NodeId, NodeId),
        logical_hops: usize,
    ) -> Option<Route> {
        let ends = graph.ends(from, to)?;
        let held = self.widest.take().and_then(|hops| graph.path(ends.0, &hops));
        let path = if std::mem::take(&mut self.review) || held.is_none() {
            let widths: Vec<_> = (graph.arcs.iter())
                .map(|arc| {
                    let width = filter.width(topology, graph.node(arc.from), arc.edge.link);
                    width.filter(|_| !arc.edge.metered)
                })
                .collect();
            let width = |path: &[usize]| path.iter().map(|&arc| widths[arc]).min().flatten();
            let best = widest::path(graph, &widths, ends, logical_hops)?;
            let enough = width(&best).map(|width| width / MUCH_WIDER);
            held.filter(|held| width(held) >= enough && held.len() <= best.len()).unwrap_or(best)
        } else {
            held?
        };
        let route = graph.route(&path);
        self.widest = Some(route.hops.clone());
        Some(route)
    }
}
