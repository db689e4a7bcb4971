//! The widest logical path (QoS routing, section II.D).
//!
//! A logical link is a shortest path, and a logical path is a few of them end to end. The paper
//! rates a logical link by the narrowest of its shortest paths, as it cannot tell which a packet
//! will take. A source route says which, so here it is the widest.
//!
//! Rather than list the logical paths, this bisects for the highest floor under the width at which
//! one is left. The one with the fewest hops has no loop, since cutting a loop out of a logical path
//! leaves a logical path.

use std::cell::OnceCell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::graph::{Graph, Path};
use crate::wire::source_route::MAX_HOPS;

/// Physical hops, then metric.
type Length = (usize, u64);

/// The widest path of at most `logical_hops` logical links, over the arcs that have a width.
/// Of those equally wide, it has the fewest physical hops.
pub fn path(
    graph: &Graph,
    widths: &[Option<u32>],
    (from, to): (usize, usize),
    logical_hops: usize,
) -> Option<Path> {
    let mut floors: Vec<u32> = widths.iter().flatten().copied().collect();
    floors.sort_unstable();
    floors.dedup();
    let mesh = Mesh {
        graph,
        widths,
        outward: vec![OnceCell::new(); graph.vertex_count()],
        inward: ShortestPaths::new(graph, widths, to, true),
    };
    let above = |floor: u32| mesh.shortest_above(floor, from, logical_hops);
    let passable = floors.partition_point(|&floor| above(floor).is_some());
    above(*floors[..passable].last()?)
}

/// The logical mesh, worked out as far as it is needed. Two logical hops need only two searches.
struct Mesh<'a> {
    graph: &'a Graph,
    widths: &'a [Option<u32>],
    outward: Vec<OnceCell<ShortestPaths>>,
    inward: ShortestPaths,
}

/// Every shortest path from one vertex, or to it.
#[derive(Clone)]
struct ShortestPaths {
    origin: usize,
    /// Each arc on one of them, with its end nearer the origin and its other, the nearest first.
    arcs: Vec<(usize, usize, usize)>,
}

/// For each vertex that is reached: the length, and the index of the last arc in [`ShortestPaths`].
type Reach = Vec<Option<(Length, Option<usize>)>>;

impl Mesh<'_> {
    fn shortest_above(&self, floor: u32, from: usize, logical_hops: usize) -> Option<Path> {
        let count = self.graph.vertex_count();
        let mut lengths: Vec<Option<Length>> = vec![None; count];
        lengths[from] = Some((0, 0));
        // For each logical hop but the last, the vertex from which it improved on each other.
        let mut rounds: Vec<Vec<Option<usize>>> = Vec::new();
        for _ in 1..logical_hops {
            let (before, mut starts) = (lengths.clone(), vec![None; count]);
            for (start, so_far) in before.into_iter().enumerate() {
                let Some(so_far) = so_far else { continue };
                for (end, leg) in self.reach(self.outward(start), floor).into_iter().enumerate() {
                    let length = leg.map(|(leg, _)| sum(so_far, leg));
                    if length.is_some() && lengths[end].is_none_or(|old| length < Some(old)) {
                        (lengths[end], starts[end]) = (length, Some(start));
                    }
                }
            }
            rounds.push(starts);
        }
        let to_end = self.reach(&self.inward, floor);
        let through = |turn: usize| Some((sum(lengths[turn]?, to_end[turn]?.0), turn));
        let (_, mut turn) = (0..count).filter_map(through).min().filter(|it| it.0.0 <= MAX_HOPS)?;

        let last_leg = self.inward.trace(&to_end, turn);
        let mut path = Path::new();
        for starts in rounds.iter().rev() {
            if let Some(start) = starts[turn] {
                let paths = self.outward(start);
                path.extend(paths.trace(&self.reach(paths, floor), turn));
                turn = start;
            }
        }
        path.reverse();
        path.extend(last_leg);
        Some(path)
    }

    fn outward(&self, vertex: usize) -> &ShortestPaths {
        self.outward[vertex]
            .get_or_init(|| ShortestPaths::new(self.graph, self.widths, vertex, false))
    }

    fn reach(&self, paths: &ShortestPaths, floor: u32) -> Reach {
        let mut reach: Reach = vec![None; self.graph.vertex_count()];
        reach[paths.origin] = Some(((0, 0), None));
        for (place, &(arc, near, far)) in paths.arcs.iter().enumerate() {
            if let Some((so_far, _)) = reach[near].filter(|_| self.widths[arc] >= Some(floor)) {
                let length = sum(so_far, (1, self.graph.arcs[arc].edge.metric.into()));
                if reach[far].is_none_or(|(old, _)| length < old) {
                    reach[far] = Some((length, Some(place)));
                }
            }
        }
        reach
    }
}

impl ShortestPaths {
    fn new(graph: &Graph, widths: &[Option<u32>], origin: usize, backward: bool) -> Self {
        let mut distances = vec![u64::MAX; graph.vertex_count()];
        distances[origin] = 0;
        let (mut frontier, mut tried) = (BinaryHeap::from([Reverse((0, origin))]), Vec::new());
        while let Some(Reverse((distance, near))) = frontier.pop() {
            if distance > distances[near] {
                continue;
            }
            let mut relax = |arc: usize, far: usize| {
                let distance = distance + u64::from(graph.arcs[arc].edge.metric.max(1));
                if widths[arc].is_some() && distance <= distances[far] {
                    tried.push((distance, (arc, near, far)));
                    if std::mem::replace(&mut distances[far], distance) != distance {
                        frontier.push(Reverse((distance, far)));
                    }
                }
            };
            match backward {
                true => graph.entering(near).for_each(|arc| relax(arc, graph.arcs[arc].from)),
                false => graph.leaving(near).for_each(|arc| relax(arc, graph.arcs[arc].to)),
            }
        }
        tried.retain(|&(distance, (_, _, far))| distance == distances[far]);
        Self { origin, arcs: tried.into_iter().map(|(_, arc)| arc).collect() }
    }

    /// The arcs between `vertex` and the origin, in that order.
    fn trace(&self, reach: &Reach, vertex: usize) -> Path {
        let last = |vertex: usize| Some(self.arcs[reach[vertex]?.1?]);
        std::iter::successors(last(vertex), |&(_, near, _)| last(near)).map(|arc| arc.0).collect()
    }
}

fn sum(a: Length, b: Length) -> Length {
    (a.0 + b.0, a.1 + b.1)
}
