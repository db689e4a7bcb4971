//! A topology laid out in arrays, so that a search looks nothing up by name.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::Route;
use crate::topology::{Edge, Topology};
use crate::types::{Hop, NodeId};

/// An edge between two numbered vertices.
pub struct Arc {
    pub from: usize,
    pub to: usize,
    pub edge: Edge,
}

/// The indices of the arcs of a route, in order.
pub type Path = Vec<usize>;

#[derive(Default)]
pub struct Graph {
    /// Those that leave one vertex are adjacent.
    pub arcs: Vec<Arc>,
    vertices: FxHashMap<NodeId, usize>,
    nodes: Vec<NodeId>,
    leaving: Vec<Range<usize>>,
    entering: Vec<Vec<usize>>,
}

impl Graph {
    /// The nodes of `topology`, with the edges that `edges` gives for each.
    pub fn new(topology: &Topology, edges: impl Fn(NodeId) -> Vec<Edge>) -> Self {
        let mut graph = Self::default();
        for node in topology.nodes() {
            let from = graph.add_vertex(node);
            let first = graph.arcs.len();
            for edge in edges(node) {
                let to = graph.add_vertex(edge.link.neighbour);
                graph.entering[to].push(graph.arcs.len());
                graph.arcs.push(Arc { from, to, edge });
            }
            graph.leaving[from] = first..graph.arcs.len();
        }
        graph
    }

    pub fn vertex_count(&self) -> usize {
        self.leaving.len()
    }

    pub fn vertex(&self, node: NodeId) -> Option<usize> {
        self.vertices.get(&node).copied()
    }

    pub fn node(&self, vertex: usize) -> NodeId {
        self.nodes[vertex]
    }

    /// The vertices of two nodes, if both are known and they differ.
    pub fn ends(&self, from: NodeId, to: NodeId) -> Option<(usize, usize)> {
        self.vertex(from).zip(self.vertex(to)).filter(|(from, to)| from != to)
    }

    pub fn leaving(&self, vertex: usize) -> Range<usize> {
        self.leaving[vertex].clone()
    }

    pub fn entering(&self, vertex: usize) -> impl Iterator<Item = usize> {
        self.entering[vertex].iter().copied()
    }

    /// The other direction of the same link.
    pub fn reverse(&self, arc: usize) -> Option<usize> {
        let Arc { from, to, edge } = &self.arcs[arc];
        let link = edge.link.reversed(self.node(*from));
        self.leaving(*to).find(|&back| self.arcs[back].edge.link == link)
    }

    /// The arcs between the same two vertices, in the same direction, this one included.
    pub fn parallel(&self, arc: usize) -> impl Iterator<Item = usize> {
        let Arc { from, to, .. } = self.arcs[arc];
        self.leaving(from).filter(move |&other| self.arcs[other].to == to)
    }

    /// The arcs of `hops`, unless one of them is gone.
    pub fn path(&self, mut from: usize, hops: &[Hop]) -> Option<Path> {
        let step = |hop: &Hop| {
            let find = |fits: fn(Hop, Hop) -> bool| {
                self.leaving(from).find(|&arc| fits(self.arcs[arc].edge.link, *hop))
            };
            let arc = find(|link, hop| link == hop).or_else(|| find(Hop::covers))?;
            from = self.arcs[arc].to;
            Some(arc)
        };
        hops.iter().map(step).collect()
    }

    pub fn route(&self, path: &[usize]) -> Route {
        let edges = || path.iter().map(|&arc| self.arcs[arc].edge);
        Route {
            hops: edges().map(|edge| edge.link).collect(),
            metric: edges().map(|edge| u64::from(edge.metric)).sum(),
            metered: edges().any(|edge| edge.metered),
        }
    }

    fn add_vertex(&mut self, node: NodeId) -> usize {
        *self.vertices.entry(node).or_insert_with(|| {
            self.nodes.push(node);
            self.leaving.push(0..0);
            self.entering.push(Vec::new());
            self.leaving.len() - 1
        })
    }
}
