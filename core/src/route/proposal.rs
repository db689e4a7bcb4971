//! All that routing offers the transport for one destination, and which traffic each route is for.

use super::lens::Lens;
use super::{Route, Router, widest};
use crate::config::ChannelChoice;
use crate::topology::Topology;
use crate::types::{Hop, NodeId, Traffic};

/// The unmetered routes for each kind of traffic where the kinds are kept apart, so that all of
/// them, the metered and the widest fit the transport's lanes.
const MOST_PER_KIND: usize = 4;
/// A flow narrows its own path, so it leaves only for one this many times as wide.
const MUCH_WIDER: u32 = 2;

/// A route on offer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proposal {
    /// The route.
    pub route: Route,
    /// The only traffic that is to take it, while there is another way for the rest.
    pub reserved: Option<Traffic>,
}

/// What stays the same for as long as packets keep going to one destination.
#[derive(Debug)]
pub struct Spell {
    /// Picks the channel, where that is left to chance.
    draw: u64,
    wants_widest: bool,
    /// The widest path is to be compared with the others, though it still works.
    review: bool,
    widest: Option<Vec<Hop>>,
}

impl Spell {
    /// For a destination that nothing has been sent to.
    pub fn new(seed: u64) -> Self {
        Self { draw: seed, wants_widest: false, review: false, widest: None }
    }

    /// Has the channel and the widest path chosen afresh.
    pub fn begin(&mut self, wants_widest: bool) {
        *self = Self { wants_widest, ..Self::new(fastrand::Rng::with_seed(self.draw).u64(..)) };
    }

    /// Has the widest path looked at again, or dropped if the packets have stopped. Says whether
    /// there is one, so that the routes should be proposed anew.
    pub fn review(&mut self, goes_on: bool) -> bool {
        self.wants_widest &= goes_on;
        self.review = self.widest.is_some();
        self.widest.take_if(|_| !goes_on);
        self.review
    }
}

impl Router {
    /// The routes of multipath Dijkstra for each kind of traffic, and the widest for real time.
    pub fn propose(
        &mut self,
        topology: &Topology,
        version: u64,
        (from, to): (NodeId, NodeId),
        avoid: &[Vec<Hop>],
        spell: &mut Spell,
    ) -> Vec<Proposal> {
        self.follow(version);
        let apart = topology.channels.has_reservations();
        let mut proposals: Vec<Proposal> = Vec::new();
        for traffic in Traffic::ALL.into_iter().take(if apart { 2 } else { 1 }) {
            let (lens, routes) = self.routes_for(topology, traffic, (from, to), avoid);
            let (metered, free): (Vec<_>, Vec<_>) = routes.iter().partition(|route| route.metered);
            let free = free.into_iter().take(if apart { MOST_PER_KIND } else { usize::MAX });
            for route in free.chain(metered).cloned().collect::<Vec<_>>() {
                let route = self.settle_channel(topology, lens, from, route, spell);
                match proposals.iter_mut().find(|known| known.route.hops == route.hops) {
                    Some(known) => known.reserved = None,
                    None => proposals.push(Proposal { route, reserved: apart.then_some(traffic) }),
                }
            }
        }
        if spell.wants_widest && !topology.channels.is_empty() {
            self.add_widest(topology, (from, to), spell, &mut proposals);
        }
        proposals
    }

    fn add_widest(
        &mut self,
        topology: &Topology,
        (from, to): (NodeId, NodeId),
        spell: &mut Spell,
        proposals: &mut Vec<Proposal>,
    ) {
        let lens = Lens { traffic: Traffic::RealTime, trespass: false, open: true };
        let single = self.settings.paths == 1;
        let Some(best) = proposals.iter().find(|it| Traffic::RealTime.may_use(it.reserved)) else {
            return;
        };
        // The transport itself measures the links to a neighbour. And no width can be set against
        // a way through the Internet, which has none.
        let starts = std::iter::once(from).chain(best.route.hops.iter().map(|hop| hop.neighbour));
        let unknown = |(from, hop): (NodeId, &Hop)| lens.width(topology, from, *hop).is_none();
        if best.route.hops.len() == 1 && !single || starts.zip(&best.route.hops).any(unknown) {
            return;
        }
        let Some(route) = self.widest(topology, lens, (from, to), spell) else { return };
        let route = self.settle_channel(topology, lens, from, route, spell);
        if single {
            let is_rival = |it: &Proposal| !it.route.metered && it.route.hops != route.hops;
            proposals.retain(|it| !is_rival(it) || Traffic::BestEffort.may_use(it.reserved));
            for rival in proposals.iter_mut().filter(|it| is_rival(it)) {
                rival.reserved = Some(Traffic::BestEffort);
            }
        }
        match proposals.iter_mut().find(|known| known.route.hops == route.hops) {
            Some(known) => known.reserved = known.reserved.filter(|&it| it == Traffic::RealTime),
            None => proposals.push(Proposal { route, reserved: Some(Traffic::RealTime) }),
        }
    }

    /// The path chosen earlier in the spell, unless it is gone, or the widest is now shorter or
    /// much wider.
    fn widest(
        &mut self,
        topology: &Topology,
        lens: Lens,
        (from, to): (NodeId, NodeId),
        spell: &mut Spell,
    ) -> Option<Route> {
        let logical_hops = self.settings.logical_hops;
        let graph = self.graph(topology, lens);
        let ends = graph.ends(from, to)?;
        let held = spell.widest.take().and_then(|hops| graph.path(ends.0, &hops));
        let path = if std::mem::take(&mut spell.review) || held.is_none() {
            let widths: Vec<_> = (graph.arcs.iter())
                .map(|arc| {
                    let width = lens.width(topology, graph.node(arc.from), arc.edge.link);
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
        spell.widest = Some(route.hops.clone());
        Some(route)
    }

    fn settle_channel(
        &self,
        topology: &Topology,
        lens: Lens,
        from: NodeId,
        mut route: Route,
        spell: &Spell,
    ) -> Route {
        if self.settings.channel == ChannelChoice::Random {
            lens.pin(topology, from, &mut route.hops, spell.draw);
        }
        route
    }
}
