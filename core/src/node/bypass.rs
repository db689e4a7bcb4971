//! A way around relays that advertise good links and drop the traffic.
//!
//! Routing believes what relays say of their links, so all that it proposes may cross one liar.
//! While none of those paths answers, the sender also tries a route that shuns the relays which
//! have most often been on failed ones, and asks the receiver to answer by the same way.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use super::Node;
use super::handshake::RETRY_AFTER;
use super::peers::Egress;
use crate::route::Detour;
use crate::transport::{Carrier, Path, Transport};
use crate::types::{Hop, NodeId, Outbox, Time};
use crate::wire::datagram::Lane;
use crate::wire::source_route::MAX_HOPS;

/// OLSR has mended a real failure by then, and a new route has had its chance.
const PATIENCE: Duration = Duration::from_secs(1);
/// The receiver goes on for [`PATIENCE`], so a few requests in a row may be lost.
const ASK_EVERY: Duration = Duration::from_millis(200);
/// On a busy shared channel all this takes so many times longer. Silence there is mostly a queue,
/// which the requests and a longer route would add to.
const CROWDED: u32 = 4;
/// Route recovery counts each against the hops that a route may have.
const MAX_SHUNNED: usize = MAX_HOPS / 2;

/// One channel's search for a route that works.
#[derive(Default)]
pub struct Bypass {
    /// For each relay, how many failed routes it has been on since the trouble began.
    blame: BTreeMap<NodeId, u32>,
    own: Option<Vec<Hop>>,
    /// When to give that up for another.
    judge_at: Option<Time>,
    ask_at: Time,
    /// The way back along the peer's bypass, and until when it is wanted.
    theirs: Option<(Vec<Hop>, Time)>,
    /// A node that only receives cannot tell which of its paths work, so it takes the peer's word.
    only_theirs: bool,
}

impl Bypass {
    /// The route that this node is trying.
    pub fn own(&self) -> Option<&Vec<Hop>> {
        self.own.as_ref()
    }

    /// The routes to offer besides those of routing.
    pub fn routes(&self) -> impl Iterator<Item = &Vec<Hop>> {
        self.own.iter().chain(self.theirs.as_ref().map(|(hops, _)| hops))
    }

    /// Whether to offer no others.
    pub fn is_exclusive(&self) -> bool {
        self.only_theirs
    }

    /// Takes the peer's request, and says whether the route is new.
    pub fn follow(&mut self, now: Time, hops: Vec<Hop>, crowded: bool) -> bool {
        let is_new = self.theirs.as_ref().is_none_or(|(old, _)| *old != hops);
        self.theirs = Some((hops, now + PATIENCE * slowness(crowded)));
        is_new
    }

    fn blame(&mut self, hops: &[Hop]) {
        for relay in hops.iter().rev().skip(1) {
            *self.blame.entry(relay.neighbour).or_default() += 1;
        }
    }
}

fn slowness(crowded: bool) -> u32 {
    if crowded { CROWDED } else { 1 }
}

impl Node {
    /// Says whether the routes to offer have changed.
    pub(super) fn tend_bypass(
        &mut self,
        now: Time,
        id: NodeId,
        (bypass, transport): (&mut Bypass, &Transport),
        out: &mut Outbox,
    ) -> bool {
        let (is_active, has_session) = (transport.is_active(now), self.peers.get(id).is_some());
        let mut changed = bypass.theirs.take_if(|(_, until)| now >= *until).is_some();
        let only_theirs = bypass.theirs.is_some() && !is_active;
        changed |= std::mem::replace(&mut bypass.only_theirs, only_theirs) != only_theirs;

        let is_busy = self.shared.contention.is_contended(now);
        let slowness = slowness(is_busy && transport.paths().any(Path::shares_medium));
        let is_own = |path: &Path| bypass.own.as_deref() == Some(path.hops());
        let answers = |path: &Path| path.has_answered_within(now, PATIENCE * slowness);
        if !is_active || transport.paths().any(|path| answers(path) && !is_own(path)) {
            bypass.blame.clear();
            bypass.judge_at = None;
            return bypass.own.take().is_some() || changed;
        }
        // With no session the paths are never tried, and it is the handshake that fails.
        let (trial, first_trial) =
            if has_session { (PATIENCE, Duration::ZERO) } else { (RETRY_AFTER, RETRY_AFTER) };
        let has_failed = |path: &Path| !has_session || path.is_out(now);
        let is_stuck = match transport.paths().find(|path| is_own(path)) {
            Some(path) => has_failed(path),
            None => transport.paths().any(|path| path.hops().len() > 1 && has_failed(path)),
        };
        if is_stuck && now >= *bypass.judge_at.get_or_insert(now + first_trial * slowness) {
            match bypass.own.take() {
                Some(hops) => bypass.blame(&hops),
                None => transport.paths().for_each(|path| bypass.blame(path.hops())),
            }
            bypass.own = self.route_around(id, &bypass.blame);
            (bypass.judge_at, bypass.ask_at, changed) = (Some(now + trial * slowness), now, true);
        }
        if let Some(hops) = bypass.own.as_ref().filter(|_| has_session && now >= bypass.ask_at) {
            bypass.ask_at = now + ASK_EVERY * slowness;
            Egress { now, peers: &mut self.peers, out }.send(Lane(Lane::PATHS), hops, &[]);
        }
        changed
    }

    /// The shortest route that shuns as many as it can, the most blamed first.
    fn route_around(&mut self, id: NodeId, blame: &BTreeMap<NodeId, u32>) -> Option<Vec<Hop>> {
        let mut suspects: Vec<_> = blame.keys().copied().collect();
        self.rng.shuffle(&mut suspects);
        suspects.sort_by_key(|suspect| Reverse(blame[suspect]));
        let (version, mut shunned) = (self.olsr.version(), Vec::new());
        let mut shortest = |shunned: &[NodeId]| {
            let detour = Detour { visited: shunned.to_vec(), ..Detour::default() };
            let hops = self.router.recover(self.olsr.topology(), version, self.id, id, detour);
            hops.map(<[Hop]>::to_vec)
        };
        let mut route = shortest(&shunned)?;
        while shunned.len() < MAX_SHUNNED {
            let is_on_route = |node: &NodeId| route.iter().any(|hop| hop.neighbour == *node);
            let Some(worst) = suspects.iter().position(is_on_route) else { break };
            shunned.push(suspects.remove(worst));
            match shortest(&shunned) {
                Some(hops) => route = hops,
                None => drop(shunned.pop()),
            }
        }
        // A direct link is among the proposals already.
        (route.len() > 1).then_some(route)
    }
}
