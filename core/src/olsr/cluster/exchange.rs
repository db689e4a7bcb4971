//! When MCLSR sends link state (sections IV-B and IV-D).
//!
//! A dependant tells its head, the head tells the other heads by unicast, and each of them tells
//! its dependants in one broadcast.

use std::collections::BTreeSet;
use std::time::Duration;

use super::election::{Changes, Clusters};
use super::heads::{Heads, Tables, Update};
use crate::olsr::database::store::Store;
use crate::olsr::message::cluster::{self, Addressing, State};
use crate::olsr::message::flooded::Key;
use crate::olsr::neighbourhood::Neighbourhood;
use crate::olsr::pace::{Jitter, Trigger};
use crate::olsr::queue::Queue;
use crate::types::{NodeId, Time};

/// Triggered cluster link states that a head sends before it is held to two a second.
const BURST: u32 = 8;
/// A new head sends none for this long. Nodes that start together are all heads for a moment.
const PROBATION: Duration = Duration::from_millis(500);
/// Time to fetch a link state that was lost on the last hop, or its signer's certificate.
const FETCH_TIME: Duration = Duration::from_secs(1);
/// Messages that wait for that, of which the oldest is dropped: one from each head of a large network.
const MAX_PENDING: usize = 256;
/// The TC intervals after which a silent head is taken to have stepped down.
const HEAD_VALIDITY: u32 = 3;

pub struct Exchange {
    id: NodeId,
    /// For the link states of this node's own cluster.
    trigger: Trigger,
    /// When this node last became a head, or gained a neighbour after having none.
    head_since: Time,
    heads: Heads,
    /// The renewals that the dependants have yet to be sent.
    renewed: BTreeSet<Key>,
    pending: Vec<Pending>,
    dropped: u64,
}

/// A message between heads. It is forwarded once this node has verified the states that it names.
struct Pending {
    addressing: Addressing,
    states: Vec<State>,
    from: NodeId,
    until: Time,
}

impl Exchange {
    pub fn new(id: NodeId, hello_interval: Duration) -> Self {
        Self {
            id,
            trigger: Trigger::new(BURST, hello_interval / 4),
            head_since: Time::ZERO,
            heads: Heads::new(id),
            renewed: BTreeSet::new(),
            pending: Vec::new(),
            dropped: 0,
        }
    }

    pub fn dropped(&self) -> u64 {
        self.dropped
    }

    pub fn handle_changes(&mut self, now: Time, changes: &Changes) {
        if changes.joined || changes.elected {
            self.head_since = now;
        }
    }

    /// Sends this cluster's link states to the other heads `at` that time.
    pub fn trigger(&mut self, at: Time) {
        self.trigger.fire(at);
    }

    /// Takes a message that is on its way between heads.
    pub fn handle_transit(
        &mut self,
        now: Time,
        from: NodeId,
        addressing: Addressing,
        states: Vec<State>,
    ) {
        if self.pending.len() == MAX_PENDING {
            self.pending.remove(0);
            self.dropped += 1;
        }
        self.pending.push(Pending { addressing, states, from, until: now + FETCH_TIME });
    }

    /// Passes on a renewal that the database has accepted: a head to its dependants, and a
    /// dependant its own to its head.
    pub fn handle_renewal(
        &mut self,
        now: Time,
        state: State,
        clusters: &Clusters,
        neighbourhood: &Neighbourhood,
        queue: &mut Queue,
    ) {
        if clusters.is_head() {
            self.renewed.insert(state.key);
        }
        if state.key.originator == self.id {
            match neighbourhood.best_link(clusters.head()) {
                Some(link) => {
                    let to = neighbourhood.links().destination(link);
                    queue.push(to, now, cluster::write(self.id, None, &[state]));
                }
                None => self.trigger.fire(now),
            }
        }
    }

    /// The updates that are due to other heads.
    pub fn poll(&mut self, now: Time, jitter: &mut Jitter, mut tables: Tables) -> Vec<Update> {
        let mut updates = Vec::new();
        if self.trigger.take(now, jitter) && tables.clusters.is_head() {
            if now < self.head_since + PROBATION {
                self.trigger.fire(self.head_since + PROBATION);
            } else if self.heads.is_any_behind_congestion(&mut tables) {
                // Collisions lower link quality, which makes more heads, whose unicasts would add
                // to the congestion.
                self.trigger.fire(now + FETCH_TIME);
            } else {
                updates.extend(self.heads.originate(&mut tables));
            }
        }
        self.pending.retain_mut(|Pending { addressing, states, from, until }| {
            let store = tables.database.store();
            let held = |state: &mut State| store.edition(state.key) >= Some(state.edition);
            let ready: Vec<_> = states.extract_if(.., held).map(|state| state.key).collect();
            if !ready.is_empty() {
                let onward =
                    self.heads.forward(now, addressing.clone(), &ready, *from, &mut tables);
                updates.extend(onward.into_iter().flatten());
            }
            !states.is_empty() && now < *until
        });
        updates
    }

    /// Sends the dependants their renewals, which wait for the tick to share its HELLO's packet.
    pub fn handle_tick(
        &mut self,
        now: Time,
        tc_interval: Duration,
        clusters: &Clusters,
        store: &Store,
        neighbourhood: &Neighbourhood,
        queue: &mut Queue,
    ) {
        self.heads.expire(now, tc_interval.saturating_mul(HEAD_VALIDITY));
        let states: Vec<_> = self.renewed.iter().filter_map(|&key| store.state(key)).collect();
        self.renewed.clear();
        for to in neighbourhood.destinations(clusters.dependants(), &[]) {
            queue.push(to, now, cluster::write(self.id, None, &states));
        }
    }

    pub fn poll_timeout(&self) -> Time {
        self.trigger.due()
    }
}
