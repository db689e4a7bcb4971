//! Multipath Dijkstra (RFC 8218, section 8.5.2) on a multigraph.

use super::graph::{Graph, Path, Route};
use super::search::Search;
use crate::config::Routing;
use crate::types::{Hop, NodeId};
use crate::wire::source_route::MAX_HOPS;

/// A standby route and a spare: more would only cost probes on links that are paid by the byte.
const METERED_ROUTES: usize = 2;
/// Direct links are offered beyond the number of paths, up to this. It leaves lanes for standby routes.
const MAX_WITH_DIRECT: usize = 12;
/// The least factor for a path that came up again, so that the search moves on even if `fp` is 1.
const REPEAT_FACTOR: f64 = 4.0;
/// Fruitless searches in a row before giving up. They uncover a link 65,000 times dearer.
const MAX_REPEATS: usize = 8;

pub fn routes(
    graph: &Graph,
    settings: Routing,
    from: NodeId,
    to: NodeId,
    avoid: &[Vec<Hop>],
) -> Vec<Route> {
    let Some((from, to)) = graph.ends(from, to) else { return Vec::new() };
    let avoid: Vec<_> = avoid.iter().filter_map(|hops| graph.path(from, hops)).collect();
    let find = |metered: bool, settings: Routing| {
        let search = Search::new(graph, from, to, MAX_HOPS, |arc| metered || !arc.edge.metered);
        MultipathSearch { search, settings, metered, avoid: &avoid, found: Vec::new() }.run()
    };
    let mut routes = find(false, settings);
    if graph.arcs.iter().any(|arc| arc.edge.metered) {
        routes.extend(find(true, Routing { paths: METERED_ROUTES, cutoff: None, ..settings }));
    }
    routes
}

/// The search for either the unmetered routes or the metered ones.
struct MultipathSearch<'a> {
    search: Search<'a>,
    settings: Routing,
    metered: bool,
    avoid: &'a [Path],
    found: Vec<Path>,
}

impl MultipathSearch<'_> {
    fn run(mut self) -> Vec<Route> {
        for path in self.avoid {
            self.penalise(path, self.settings.fp);
        }
        self.follow_penalties();
        self.cover_end_links();
        let mut routes: Vec<_> =
            self.found.iter().map(|path| self.search.graph.route(path)).collect();
        routes.sort_by_key(|route| route.metric);
        routes
    }

    fn follow_penalties(&mut self) {
        let mut repeats = 0;
        while self.found.len() < self.settings.paths && repeats <= MAX_REPEATS {
            let Some(mut path) = self.search.shortest(|_| true) else { return };
            self.search.alternate(&mut path, None);
            if self.is_worth_offering(&path) {
                self.accept(path);
                repeats = 0;
            } else {
                self.penalise(&path, self.settings.fp.max(REPEAT_FACTOR));
                repeats += 1;
            }
        }
    }

    /// Gives a path to each link of the two ends that has none, since those are what is bonded.
    fn cover_end_links(&mut self) {
        let Search { graph, from, to, .. } = self.search;
        let mut links: Vec<_> = graph.leaving(from).chain(graph.entering(to)).collect();
        links.retain(|&arc| graph.arcs[arc].edge.metered == self.metered);
        links.sort_by_key(|&arc| {
            let arc = &graph.arcs[arc];
            let rest = self.search.distance(arc.to) as u64;
            (arc.from != from, rest.saturating_add(arc.edge.metric.into()))
        });
        // Whoever has asked for few paths gets no more.
        let adds_direct = self.settings.paths >= Routing::default().paths;
        for link in links {
            if self.trusted().any(|path| path.contains(&link)) {
                continue;
            }
            let full = self.found.len() >= self.settings.paths;
            let spare = if full { self.spare_path() } else { None };
            let is_direct = (graph.arcs[link].from, graph.arcs[link].to) == (from, to);
            let is_extra = is_direct && adds_direct && self.found.len() < MAX_WITH_DIRECT;
            if full && spare.is_none() && !is_extra {
                continue;
            }
            if let Some(path) = self.through(link).filter(|path| self.is_worth_offering(path)) {
                if let Some(spare) = spare {
                    self.found.remove(spare);
                }
                self.accept(path);
            }
        }
    }

    /// The best path over a link of either end. If that link was on a silent path, the fault may
    /// have been at the other end, so another link is tried there.
    fn through(&self, link: usize) -> Option<Path> {
        let Search { graph, from, to, .. } = self.search;
        let first = graph.arcs[link].from == from;
        let is_alternative = |arc: usize| match first {
            true => graph.arcs[arc].from == from,
            false => graph.arcs[arc].to == to,
        };
        let silent = self.avoid.iter().filter(|path| path.contains(&link));
        let suspects: Vec<_> =
            silent.filter_map(|path| if first { path.last() } else { path.first() }).collect();
        let best_without = |barred: &[&usize]| {
            self.search
                .shortest(|arc| arc == link || !is_alternative(arc) && !barred.contains(&&arc))
        };
        best_without(&suspects).or_else(|| best_without(&[]))
    }

    /// The paths found that are not silent. The links of a silent one may work in another combination.
    fn trusted(&self) -> impl Iterator<Item = &Path> {
        self.found.iter().filter(|path| !self.avoid.contains(path))
    }

    /// The latest path, other than the first, whose first and last links other paths also take.
    fn spare_path(&self) -> Option<usize> {
        let shared = |end: fn(&[usize]) -> Option<&usize>, path: &Path| {
            self.found.iter().filter(|other| end(other) == end(path)).count() > 1
        };
        (1..self.found.len()).rev().find(|&index| {
            shared(<[_]>::first, &self.found[index]) && shared(<[_]>::last, &self.found[index])
        })
    }

    fn is_worth_offering(&self, path: &Path) -> bool {
        let graph = self.search.graph;
        let taken = |arc: usize| {
            let reverse = graph.reverse(arc);
            self.trusted().flatten().any(|&other| other == arc || Some(other) == reverse)
        };
        let adds_a_link =
            path.iter().any(|&arc| graph.arcs[arc].edge.metered == self.metered && !taken(arc));
        let within = |cutoff: f64| {
            graph.route(path).metric as f64 <= cutoff * self.search.distance(self.search.from)
        };
        adds_a_link
            && !self.found.contains(path)
            && (self.found.is_empty() || self.settings.cutoff.is_none_or(within))
    }

    /// The links beside those of a relayed path would fail with its relays, so they take fe. Only
    /// once, or a repeat would not uncover them.
    fn accept(&mut self, path: Path) {
        self.penalise(&path, self.settings.fp);
        let graph = self.search.graph;
        for &arc in path.iter().filter(|_| path.len() > 1) {
            for other in graph.parallel(arc).filter(|&other| other != arc) {
                self.search.penalise(other, self.settings.fe);
            }
        }
        self.found.push(path);
    }

    /// Applies `fp` to the links of `path`, and fe to those between its relays and other nodes.
    fn penalise(&mut self, path: &Path, fp: f64) {
        let (graph, from) = (self.search.graph, self.search.from);
        let on_path = |vertex| vertex == from || path.iter().any(|&a| graph.arcs[a].to == vertex);
        for &arc in path {
            for arc in [Some(arc), graph.reverse(arc)].into_iter().flatten() {
                self.search.penalise(arc, fp);
            }
        }
        for relay in path.iter().skip(1).map(|&arc| graph.arcs[arc].from) {
            for arc in graph.leaving(relay).chain(graph.entering(relay)) {
                if !(on_path(graph.arcs[arc].from) && on_path(graph.arcs[arc].to)) {
                    self.search.penalise(arc, self.settings.fe);
                }
            }
        }
    }
}
