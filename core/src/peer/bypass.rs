//! A way around relays that advertise good links and drop the traffic.
//!
//! Routing believes what relays say of their links, so all that it proposes may cross one liar.
//! While none of those paths answers, the sender also tries a route that shuns the relays which
//! have most often been on failed ones, and asks the receiver to answer by the same way.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use crate::control::Routes;
use crate::route::Detour;
use crate::session::RETRY_AFTER;
use crate::transport::{Path, Transport};
use crate::types::{Hop, Medium, NodeId, Time};
use crate::wire::source_route::MAX_HOPS;

/// OLSR has mended a real failure by then, and a new route has had its chance.
const PATIENCE: Duration = Duration::from_secs(1);
/// The receiver goes on for [`PATIENCE`], so a few requests in a row may be lost.
const ASK_EVERY: Duration = Duration::from_millis(200);
/// On a busy shared medium all this takes so many times longer. Silence there is mostly a queue,
/// which the requests and a longer route would add to.
const UNDER_CONTENTION: u32 = 4;
/// Route recovery counts each against the hops that a route may have.
const MAX_SHUNNED: usize = MAX_HOPS / 2;

/// The search for a route to one peer that works.
#[derive(Default)]
pub struct Bypass {
    /// For each relay, how many failed routes it has been on since the trouble began.
    blame: BTreeMap<NodeId, u32>,
    own: Option<Vec<Hop>>,
    /// When to give that up for another.
    judge_at: Option<Time>,
    ask_at: Time,
    ask_every: Duration,
    /// The way back along the peer's bypass, and until when it is wanted.
    theirs: Option<(Vec<Hop>, Time)>,
    /// A node that only receives cannot tell which of its paths work, so it takes the peer's word.
    only_theirs: bool,
}

/// What the search depends on besides the paths.
pub struct Conditions {
    pub peer: NodeId,
    pub has_session: bool,
    /// One of the paths starts on a shared medium that is crowded.
    pub contended: bool,
}

impl Bypass {
    /// The route that this node is trying.
    pub fn own(&self) -> Option<&[Hop]> {
        self.own.as_deref()
    }

    /// The routes to offer besides those of routing.
    pub fn routes(&self) -> impl Iterator<Item = &Vec<Hop>> {
        self.own.iter().chain(self.theirs.as_ref().map(|(hops, _)| hops))
    }

    /// Whether to offer no others.
    pub fn is_exclusive(&self) -> bool {
        self.only_theirs
    }

    /// Takes the peer's request for a route that starts on `medium`, and says whether it is new.
    pub fn handle_request(&mut self, now: Time, hops: Vec<Hop>, medium: Medium) -> bool {
        let is_new = self.theirs.as_ref().is_none_or(|(old, _)| *old != hops);
        self.theirs = Some((hops, now + PATIENCE * slowness(medium == Medium::Shared)));
        is_new
    }

    /// The route to ask the peer to answer by, if it is time to ask.
    pub fn poll_request(&mut self, now: Time) -> Option<&[Hop]> {
        let hops = self.own.as_deref().filter(|_| now >= self.ask_at)?;
        self.ask_at = now + self.ask_every;
        Some(hops)
    }

    /// Starts, changes or ends the search, and says whether the routes to offer have changed.
    pub fn update(
        &mut self,
        now: Time,
        transport: &Transport,
        Conditions { peer, has_session, contended }: Conditions,
        routes: &mut Routes,
        rng: &mut fastrand::Rng,
    ) -> bool {
        let is_active = transport.is_active(now);
        let mut changed = self.theirs.take_if(|(_, until)| now >= *until).is_some();
        let only_theirs = self.theirs.is_some() && !is_active;
        changed |= std::mem::replace(&mut self.only_theirs, only_theirs) != only_theirs;

        let slowness = slowness(contended);
        self.ask_every = ASK_EVERY * slowness;
        let is_own = |path: &Path| self.own.as_deref() == Some(path.hops());
        let answers = |path: &Path| path.has_answered_within(now, PATIENCE * slowness);
        if !is_active || transport.paths().any(|path| answers(path) && !is_own(path)) {
            self.blame.clear();
            self.judge_at = None;
            return self.own.take().is_some() || changed;
        }
        // With no session the paths are never tried, and it is the handshake that fails.
        let (trial, first_trial) =
            if has_session { (PATIENCE, Duration::ZERO) } else { (RETRY_AFTER, RETRY_AFTER) };
        let has_failed = |path: &Path| !has_session || path.is_out(now);
        let is_stuck = match transport.paths().find(|path| is_own(path)) {
            Some(path) => has_failed(path),
            None => transport.paths().any(|path| path.hops().len() > 1 && has_failed(path)),
        };
        if is_stuck && now >= *self.judge_at.get_or_insert(now + first_trial * slowness) {
            match self.own.take() {
                Some(hops) => self.blame(&hops),
                None => transport.paths().for_each(|path| self.blame(path.hops())),
            }
            self.own = self.route_around(peer, routes, rng);
            (self.judge_at, self.ask_at, changed) = (Some(now + trial * slowness), now, true);
        }
        changed
    }

    fn blame(&mut self, hops: &[Hop]) {
        for relay in hops.iter().rev().skip(1) {
            *self.blame.entry(relay.neighbour).or_default() += 1;
        }
    }

    /// The shortest route that shuns as many relays as it can, the most blamed first.
    fn route_around(
        &self,
        peer: NodeId,
        routes: &mut Routes,
        rng: &mut fastrand::Rng,
    ) -> Option<Vec<Hop>> {
        let blame = &self.blame;
        let mut suspects: Vec<_> = blame.keys().copied().collect();
        rng.shuffle(&mut suspects);
        suspects.sort_by_key(|suspect| Reverse(blame[suspect]));
        let mut shunned = Vec::new();
        let mut shortest = |shunned: &[NodeId]| {
            let detour = Detour { visited: shunned.to_vec(), ..Detour::default() };
            routes.detour(peer, detour).map(<[Hop]>::to_vec)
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

fn slowness(contended: bool) -> u32 {
    if contended { UNDER_CONTENTION } else { 1 }
}
