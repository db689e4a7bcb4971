//! How MCLSR spreads link state (sections IV-B and IV-D).
//!
//! A dependant tells its head, the head tells the other heads by unicast, and each of them tells
//! its dependants in one broadcast. Unicasts to several heads share a packet until their ways part.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::hops::next_hops;
use crate::config::{OlsrSettings, Spread};
use crate::olsr::message::cluster::{self, Itinerary, MAX_HEADS, State};
use crate::olsr::message::flooded::{self, Envelope, Key, Topic};
use crate::olsr::pace::Trigger;
use crate::olsr::receive::Arrival;
use crate::olsr::{Destination, Medium, Olsr, Refusal};
use crate::types::{LinkId, NodeId, Time};
use crate::wire::rfc5444::RawMessage;

/// Cluster link states that a head sends out of turn before it is held to two a second.
const BURST: u32 = 8;
/// A new head keeps quiet for this long. Nodes that start together are all heads for a moment.
const PROBATION: Duration = Duration::from_millis(500);
/// The longest route, which also ends a loop between nodes whose topologies differ.
const MAX_HOPS: u8 = 24;
/// Time to fetch a link state that was lost on the last hop, or its signer's certificate.
const PATIENCE: Duration = Duration::from_secs(1);
/// Messages that wait so, of which the oldest gives way: one from each head of a large network.
const MAX_ERRANDS: usize = 256;
/// The TC intervals after which a silent head is taken to have stepped down.
const HEAD_VALIDITY: u32 = 3;

pub struct Exchange {
    /// For the link states of this node's own cluster.
    pub gathering: Trigger,
    /// Until then the clusters around are forming, and the heads may not know whom to tell.
    pub unsettled_until: Time,
    /// The editions that this node has not listed, with when they came.
    pub unlisted: BTreeMap<Key, Time>,
    pub elected_at: Time,
    /// When this node last stopped being alone.
    pub joined_at: Time,
    /// The heads that have been heard from, and when last. Those that it has no room for are
    /// served by the heads near them.
    heads: BTreeMap<NodeId, Time>,
    /// The renewals that the dependants have yet to hear.
    renewed: BTreeSet<Key>,
    errands: Vec<Errand>,
    pub dropped: u64,
    /// With the version that they were worked out for.
    next_hops: (u64, BTreeMap<NodeId, NodeId>),
}

/// A message between heads. It goes on once this node has verified what it names.
struct Errand {
    itinerary: Itinerary,
    states: Vec<State>,
    link: LinkId,
    until: Time,
}

impl Exchange {
    pub fn new(settings: OlsrSettings) -> Self {
        let (heads, renewed, errands, dropped, next_hops) = Default::default();
        let gathering = Trigger::new(BURST, settings.hello / 4);
        Self {
            gathering,
            unsettled_until: Time::ZERO,
            unlisted: BTreeMap::new(),
            elected_at: Time::ZERO,
            joined_at: Time::ZERO,
            heads,
            renewed,
            errands,
            dropped,
            next_hops,
        }
    }
}

impl Olsr {
    pub(in crate::olsr) fn handle_cluster(
        &mut self,
        now: Time,
        link: LinkId,
        raw: &RawMessage,
    ) -> Result<(), Refusal> {
        let (itinerary, states) = cluster::read(&raw.parse()?)?;
        if !self.neighbourhood.link(link).is_some_and(|link| link.carries()) {
            return Ok(());
        }
        let us = self.id;
        for &state in states.iter().filter(|state| state.key.originator != us) {
            self.renew(now, state, Some(link));
            if self.store.lacks(state.key, state.edition)
                && self.held_of(state.key).next().is_none()
            {
                self.repair.want(
                    now,
                    self.patience_for(state.key),
                    (state.key, state.edition),
                    link,
                )?;
            }
        }
        if let Some(itinerary) = itinerary {
            if self.exchange.errands.len() == MAX_ERRANDS {
                self.exchange.errands.remove(0);
                self.exchange.dropped += 1;
            }
            self.exchange.errands.push(Errand { itinerary, states, link, until: now + PATIENCE });
        }
        Ok(())
    }

    /// Takes a renewal, if it is genuine and new. One that came by no link is this node's own.
    pub(in crate::olsr) fn renew(&mut self, now: Time, state: State, via: Option<LinkId>) {
        let Some(revived) = self.store.renew(now, state, via) else { return };
        if revived && via.is_some() {
            self.learnt(now, state.key, true);
            self.changed(now, state.key);
        }
        if self.clusters.is_head() {
            self.exchange.renewed.insert(state.key);
        }
        match self.neighbourhood.best_link(self.clusters.head()) {
            _ if via.is_some() => {}
            Some(link) => self.tell(now, self.neighbourhood.channel_of(link), &[state]),
            None => self.exchange.gathering.fire(now),
        }
    }

    /// Sends what is due. Renewals for the dependants wait for the `tick`, to ride with its HELLO.
    pub(in crate::olsr) fn run_exchange(&mut self, now: Time, tick: bool) {
        if self.exchange.gathering.take(now, &mut self.jitter) && self.clusters.is_head() {
            match self.exchange.elected_at.max(self.exchange.joined_at) + PROBATION {
                confirmed if now < confirmed => self.exchange.gathering.fire(confirmed),
                // Collisions loosen links, which makes more heads, whose unicasts would add to the jam.
                _ if self.medium == Medium::Jammed => self.exchange.gathering.fire(now + PATIENCE),
                _ => self.gather(now),
            }
        }
        for mut errand in std::mem::take(&mut self.exchange.errands) {
            let held = |state: &mut State| self.store.edition(state.key) >= Some(state.edition);
            let ready: Vec<_> = errand.states.extract_if(.., held).collect();
            if !ready.is_empty() {
                self.pass_on(now, &errand, &ready);
            }
            if !errand.states.is_empty() && now < errand.until {
                self.exchange.errands.push(errand);
            }
        }
        if tick {
            let validity = self.tc.interval().saturating_mul(HEAD_VALIDITY);
            self.exchange.heads.retain(|_, heard| now - *heard < validity);
            let renewed = std::mem::take(&mut self.exchange.renewed);
            let states: Vec<_> = renewed.iter().filter_map(|&key| self.store.state(key)).collect();
            for channel in self.neighbourhood.channels_to(self.clusters.dependants(), &[]) {
                self.tell(now, channel, &states);
            }
        }
    }

    /// Sends states to the neighbours on one channel, and no further.
    pub(in crate::olsr) fn tell(&mut self, now: Time, channel: Destination, states: &[State]) {
        for message in cluster::write(self.id, None, states) {
            self.queue.push(channel, now, message);
        }
    }

    /// Sends the other heads what the members have said since the last time.
    fn gather(&mut self, now: Time) {
        let members = self.clusters.dependants().iter().chain([&self.id]);
        let keys =
            members.flat_map(|&originator| Topic::ALL.map(|topic| Key { originator, topic }));
        let keys: Vec<_> = keys.filter(|&key| self.store.mark_passed(key)).collect();
        let (to, told) = (self.known_heads(), BTreeSet::new());
        self.send(now, Itinerary { origin: self.id, hops_left: MAX_HOPS, to, told }, &keys, None);
    }

    fn pass_on(&mut self, now: Time, errand: &Errand, states: &[State]) {
        let mut itinerary = errand.itinerary.clone();
        let keys: Vec<_> = states.iter().map(|state| state.key).collect();
        if itinerary.to.remove(&self.id) {
            let heads = &mut self.exchange.heads;
            if heads.len() < MAX_HEADS || heads.contains_key(&itinerary.origin) {
                heads.insert(itinerary.origin, now);
            }
            itinerary.told.insert(self.id);
            // Algorithm 2, as the prose has it: on to the heads known here that the list lacks.
            // That is also how they and the origin come to know each other.
            let told = &itinerary.told | &itinerary.to;
            let mut to = &self.known_heads() - &told;
            to.remove(&itinerary.origin);
            let fresh: Vec<_> =
                keys.iter().copied().filter(|&key| self.store.mark_passed(key)).collect();
            let branch = Itinerary { origin: itinerary.origin, hops_left: MAX_HOPS, to, told };
            itinerary.told.extend(self.send(now, branch, &fresh, None));
        }
        self.send(now, itinerary, &keys, Some(errand.link.neighbour));
    }

    /// A node that has stepped down leaves to its own head what still comes for it.
    fn known_heads(&self) -> BTreeSet<NodeId> {
        if !self.clusters.is_head() {
            return BTreeSet::from([self.clusters.head()]);
        }
        let known = self.clusters.near_heads().chain(self.exchange.heads.keys().copied());
        known.filter(|&head| !self.clusters.is_member(head)).collect()
    }

    /// Sends a copy to each next hop but the one that it came `from`. Gives the heads served.
    fn send(
        &mut self,
        now: Time,
        itinerary: Itinerary,
        keys: &[Key],
        from: Option<NodeId>,
    ) -> BTreeSet<NodeId> {
        let states: Vec<_> = keys.iter().filter_map(|&key| self.store.state(key)).collect();
        let hops_left = itinerary.hops_left.min(MAX_HOPS).checked_sub(1);
        let Some(hops_left) = hops_left.filter(|_| !states.is_empty()) else {
            return BTreeSet::new();
        };
        let mut branches = BTreeMap::<LinkId, Vec<NodeId>>::new();
        for &head in &itinerary.to {
            if let Some(link) = self.link_towards(head, from) {
                branches.entry(link).or_default().push(head);
            }
        }
        let served: BTreeSet<_> = branches.values().flatten().copied().collect();
        let told = &itinerary.told | &served;
        let news = states.iter().any(|state| state.renewal.is_none());
        let by = self.forward_by(now, if news { Arrival::News } else { Arrival::Refresh });
        // What MPRs have flooded needs only to be named.
        let flooded = self.forwarding(now) == Spread::Mpr;
        for (link, heads) in branches {
            for state in states.iter().filter(|state| state.renewal.is_none() && !flooded) {
                self.enclose(now, by, link, state.key);
            }
            for to in heads.chunks(MAX_HEADS) {
                let (to, told) = (to.iter().copied().collect(), told.clone());
                let branch = Itinerary { origin: itinerary.origin, hops_left, to, told };
                for message in cluster::write(self.id, Some(&branch), &states) {
                    self.queue.push(Destination::Link(link), by, message);
                }
            }
        }
        served
    }

    /// Sends a signed link state ahead of the message that names it. Past the link's limit, the
    /// neighbour has to ask for it.
    fn enclose(&mut self, now: Time, by: Time, link: LinkId, key: Key) {
        let Some(state) = self.neighbourhood.link_mut(link) else { return };
        for stored in self.store.messages(now, key) {
            if let Some(hops) = Envelope::read(stored).ok().and_then(|message| message.onward())
                && state.handovers.try_spend(now)
            {
                self.queue.push(Destination::Link(link), by, flooded::relayed(stored, hops));
            }
        }
    }

    /// By the topology, or by what HELLOs have shown until that knows the way.
    fn link_towards(&mut self, head: NodeId, from: Option<NodeId>) -> Option<LinkId> {
        if self.exchange.next_hops.0 != self.version {
            let us = self.id;
            self.exchange.next_hops = (self.version, next_hops(self.topology(), us));
        }
        let next = [self.exchange.next_hops.1.get(&head).copied(), self.clusters.towards(head)];
        let onward = next.into_iter().flatten().filter(|&next| Some(next) != from);
        onward.filter_map(|next| self.neighbourhood.best_link(next)).next()
    }
}
