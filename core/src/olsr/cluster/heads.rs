//! The other cluster heads, and the unicast routing of link states to them (MCLSR, section IV-D).
//!
//! Unicasts to several heads share a packet until their routes diverge.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::time::Duration;

use super::election::Clusters;
use crate::olsr::database::Database;
use crate::olsr::database::store::Store;
use crate::olsr::duplicate::Arrival;
use crate::olsr::events::Destination;
use crate::olsr::message::cluster::{self, Addressing, MAX_HEADS, State};
use crate::olsr::message::flooded::{self, Envelope, Key, Topic};
use crate::olsr::neighbourhood::Neighbourhood;
use crate::olsr::queue::Queue;
use crate::topology::Topology;
use crate::types::{LinkId, NodeId, Time};

/// The longest route, which also ends a loop between nodes whose topologies differ.
const MAX_HOPS: u8 = 24;

pub struct Heads {
    id: NodeId,
    /// When each was last heard from. Those that there is no room for are served by the heads
    /// near them.
    heard: BTreeMap<NodeId, Time>,
    /// With the version of the topology that they were computed for.
    next_hops: (u64, BTreeMap<NodeId, NodeId>),
}

/// What routing to the heads reads. In the database it also marks what has been sent.
pub struct Tables<'a> {
    pub clusters: &'a Clusters,
    pub neighbourhood: &'a Neighbourhood,
    pub database: &'a mut Database,
}

/// A cluster link state that has been routed, and is ready to be queued.
pub struct Update {
    sender: NodeId,
    addressing: Addressing,
    states: Vec<State>,
    /// The heads that lie beyond each link.
    branches: BTreeMap<LinkId, Vec<NodeId>>,
}

impl Heads {
    pub fn new(id: NodeId) -> Self {
        Self { id, heard: BTreeMap::new(), next_hops: Default::default() }
    }

    pub fn expire(&mut self, now: Time, validity: Duration) {
        self.heard.retain(|_, heard| now - *heard < validity);
    }

    /// Whether the route to some other head starts on a congested interface.
    pub fn is_any_behind_congestion(&mut self, tables: &mut Tables) -> bool {
        let medium = tables.neighbourhood.medium();
        self.known(tables.clusters).into_iter().any(|head| {
            self.link_towards(head, None, tables).is_some_and(|it| medium.is_congested(it.local))
        })
    }

    /// What the members of this node's cluster have advertised since the last time.
    pub fn originate(&mut self, tables: &mut Tables) -> Option<Update> {
        let members = tables.clusters.dependants().iter().chain([&self.id]);
        let keys =
            members.flat_map(|&originator| Topic::ALL.map(|topic| Key { originator, topic }));
        let keys: Vec<_> = keys.filter(|&key| tables.database.mark_sent_to_heads(key)).collect();
        let (to, told) = (self.known(tables.clusters), BTreeSet::new());
        let addressing = Addressing { origin: self.id, hops_left: MAX_HOPS, to, told };
        self.route(addressing, &keys, None, tables)
    }

    /// Passes on link states that came `from` a neighbour.
    pub fn forward(
        &mut self,
        now: Time,
        mut addressing: Addressing,
        keys: &[Key],
        from: NodeId,
        tables: &mut Tables,
    ) -> [Option<Update>; 2] {
        let (origin, mut branch) = (addressing.origin, None);
        if addressing.to.remove(&self.id) {
            if self.heard.len() < MAX_HEADS || self.heard.contains_key(&origin) {
                self.heard.insert(origin, now);
            }
            addressing.told.insert(self.id);
            // Algorithm 2, as the paper's prose has it: send to the heads known here that the list
            // lacks. That is also how they and the origin learn of each other.
            let told = &addressing.told | &addressing.to;
            let mut to = &self.known(tables.clusters) - &told;
            to.remove(&origin);
            let mut unsent = keys.to_vec();
            unsent.retain(|&key| tables.database.mark_sent_to_heads(key));
            let to_others = Addressing { origin, hops_left: MAX_HOPS, to, told };
            branch = self.route(to_others, &unsent, None, tables);
            addressing.told.extend(branch.iter().flat_map(|it| it.branches.values().flatten()));
        }
        [branch, self.route(addressing, keys, Some(from), tables)]
    }

    /// A node that is no longer a head passes what still comes for it to its own head.
    fn known(&self, clusters: &Clusters) -> BTreeSet<NodeId> {
        if !clusters.is_head() {
            return BTreeSet::from([clusters.head()]);
        }
        let known = clusters.near_heads().chain(self.heard.keys().copied());
        known.filter(|&head| !clusters.is_member(head)).collect()
    }

    /// Groups the heads by next hop, which is never the neighbour that the message came `from`.
    fn route(
        &mut self,
        mut addressing: Addressing,
        keys: &[Key],
        from: Option<NodeId>,
        tables: &mut Tables,
    ) -> Option<Update> {
        let store = tables.database.store();
        let states: Vec<_> = keys.iter().filter_map(|&key| store.state(key)).collect();
        addressing.hops_left =
            addressing.hops_left.min(MAX_HOPS).checked_sub(1).filter(|_| !states.is_empty())?;
        let mut branches = BTreeMap::<LinkId, Vec<NodeId>>::new();
        for &head in &addressing.to {
            if let Some(link) = self.link_towards(head, from, tables) {
                branches.entry(link).or_default().push(head);
                addressing.told.insert(head);
            }
        }
        Some(Update { sender: self.id, addressing, states, branches })
    }

    /// By the topology, or by what HELLOs have shown until the topology has a route.
    fn link_towards(
        &mut self,
        head: NodeId,
        from: Option<NodeId>,
        tables: &mut Tables,
    ) -> Option<LinkId> {
        let version = tables.database.version();
        if self.next_hops.0 != version {
            self.next_hops = (version, next_hops(tables.database.topology(), self.id));
        }
        let next = [self.next_hops.1.get(&head).copied(), tables.clusters.next_hop(head)];
        let mut onward = next.into_iter().flatten().filter(|&next| Some(next) != from);
        onward.find_map(|next| tables.neighbourhood.best_link(next))
    }
}

impl Update {
    pub fn arrival(&self) -> Arrival {
        let is_signed = self.states.iter().any(|state| state.renewal.is_none());
        if is_signed { Arrival::Change } else { Arrival::Refresh }
    }

    /// Queues a copy on each branch. Signed link states go ahead of the message that names them,
    /// unless MPRs have `flooded` them. Past a link's rate limit, the neighbour has to request them.
    pub fn send(
        self,
        now: Time,
        by: Time,
        flooded: bool,
        store: &Store,
        neighbourhood: &mut Neighbourhood,
        queue: &mut Queue,
    ) {
        for (link, heads) in self.branches {
            let signed = self.states.iter().filter(|state| state.renewal.is_none() && !flooded);
            for stored in signed.flat_map(|state| store.messages(now, state.key)) {
                if let Some(hops) = Envelope::read(stored).ok().and_then(|it| it.onward())
                    && neighbourhood.try_hand_over(now, link)
                {
                    queue.push(Destination::Link(link), by, [flooded::relayed(stored, hops)]);
                }
            }
            for to in heads.chunks(MAX_HEADS) {
                let (to, told) = (to.iter().copied().collect(), self.addressing.told.clone());
                let branch = Addressing { to, told, ..self.addressing };
                let messages = cluster::write(self.sender, Some(&branch), &self.states);
                queue.push(Destination::Link(link), by, messages);
            }
        }
    }
}

/// Dijkstra's algorithm, with as few metered edges as can be, since those are mostly on standby.
fn next_hops(topology: &Topology, from: NodeId) -> BTreeMap<NodeId, NodeId> {
    let mut hops = BTreeMap::new();
    let mut frontier = BinaryHeap::from([Reverse(((0u32, 0u64), from, None))]);
    while let Some(Reverse(((metered, metric), node, first))) = frontier.pop() {
        if hops.contains_key(&node) {
            continue;
        }
        hops.insert(node, first.unwrap_or(node));
        for edge in topology.edges(node).iter().filter(|it| !hops.contains_key(&it.link.neighbour))
        {
            let cost = (metered + u32::from(edge.metered), metric + u64::from(edge.metric));
            frontier.push(Reverse((
                cost,
                edge.link.neighbour,
                first.or(Some(edge.link.neighbour)),
            )));
        }
    }
    hops.remove(&from);
    hops
}
