//! The embedded OLSRv2 instance. Packets and link reports go in; packets and a [`Topology`] come out.
//!
//! `neighbourhood` senses links and chooses MPRs, `receive` and `transmit` flood TCs and IAs,
//! `store` keeps them, `repair` fetches those that were missed, and `view` makes the graph.
//! `spread` and `cluster` are the two ways of spreading them that do without MPRs.
//! `plain` runs the instance alone, among standard routers.

mod chain;
mod channels;
mod cluster;
mod events;
mod link;
mod medium;
mod message;
mod meter;
mod mpr;
mod neighbourhood;
mod pace;
mod plain;
mod queue;
mod receive;
mod repair;
mod scale;
mod spread;
mod store;
#[cfg(test)]
mod tests;
mod transmit;
mod view;
mod weight;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use crate::config::{OlsrSettings, Spread};
use crate::topology::{Edge, Topology};
use crate::types::{IfaceId, Limit, LinkId, NodeId, Overflows, Time};
use cluster::{Clusters, Exchange};
use message::flooded::{Key, Topic};
use message::links::Status;
use neighbourhood::Neighbourhood;
use pace::Jitter;
use queue::Queue;
use receive::{Held, HeldKey};
use repair::Repair;
use scale::Batch;
use store::Store;
use transmit::Publication;
use view::OwnLink;

pub use events::{Access, Destination, LinkReport, Notary, Offer, Outgoing, Refusal, Verdict};
pub use medium::Medium;
pub use plain::{PlainOlsr, PlainRoute, is_routable};

/// The most links that a node has: a hub of 500 members with two uplinks each.
const MAX_LINKS: usize = 1024;
/// The most prefixes that a node offers: far more than a site has LANs.
const MAX_PREFIXES: usize = 256;
/// The most accesses that a node announces: both families on each of 32 uplinks.
const MAX_ACCESSES: usize = 64;
/// A shorter HELLO interval would leave no time between ticks.
const MIN_HELLO_INTERVAL: Duration = Duration::from_millis(10);

/// One node's OLSR.
pub struct Olsr {
    id: NodeId,
    settings: OlsrSettings,
    jitter: Jitter,
    medium: Medium,
    jammed_at: Option<Time>,
    neighbourhood: Neighbourhood,
    /// The way that is in force.
    spread: Spread,
    clusters: Clusters,
    exchange: Exchange,
    own_links: Vec<OwnLink>,
    /// From 0 to 1, and 1 on mains power.
    battery: f64,
    tc: Publication,
    ia: Publication,
    /// Of the last flooded message that this node made.
    sequence: u16,
    store: Store,
    held: BTreeMap<HeldKey, Held>,
    repair: Repair,
    queue: Queue,
    refused_links: u64,
    ready: VecDeque<Outgoing>,
    tick_at: Time,
    deadline: Time,
    version: u64,
    versions: Batch,
    reviews: Batch,
    /// The other nodes whose TCs were held at the last tick.
    others: usize,
    /// Each of these two comes with the version that it was worked out for.
    topology: (u64, Topology),
    reachable_unmetered: (u64, BTreeSet<NodeId>),
}

impl Olsr {
    /// An instance with no links. `boot` must be higher than at the node's last start.
    pub fn new(id: NodeId, boot: u32, settings: OlsrSettings, seed: u64) -> Self {
        let settings = OlsrSettings { hello: settings.hello.max(MIN_HELLO_INTERVAL), ..settings };
        let mut jitter = Jitter::new(seed);
        let publication = |topic| Publication::new(Key { originator: id, topic }, boot, settings);
        Self {
            id,
            settings,
            neighbourhood: Neighbourhood::new(id, boot, settings, jitter.fork()),
            spread: settings.spread,
            clusters: Clusters::new(id, settings.spread),
            exchange: Exchange::new(settings),
            own_links: Vec::new(),
            battery: 1.0,
            tc: publication(Topic::Tc),
            ia: publication(Topic::Ia),
            sequence: jitter.first_sequence_number(),
            store: Store::default(),
            held: BTreeMap::new(),
            repair: Repair::new(settings, jitter.fork()),
            queue: Queue::default(),
            refused_links: 0,
            ready: VecDeque::new(),
            tick_at: Time::ZERO + jitter.up_to(settings.hello),
            deadline: Time::ZERO,
            jitter,
            medium: Medium::default(),
            jammed_at: None,
            version: 0,
            versions: Batch::default(),
            reviews: Batch::default(),
            others: 0,
            topology: Default::default(),
            reachable_unmetered: Default::default(),
        }
    }

    /// Gives every link the metric of a perfect one, whatever is measured.
    pub fn count_hops(&mut self) {
        self.neighbourhood.measures = false;
    }

    /// Starts to broadcast HELLOs on a mesh interface, if it does not already.
    pub fn add_interface(&mut self, now: Time, iface: IfaceId) {
        self.neighbourhood.open_channel(now, Destination::Broadcast(iface));
        self.review(now);
    }

    /// Drops an interface and every link on it, backbone links included.
    pub fn remove_interface(&mut self, now: Time, iface: IfaceId) {
        self.neighbourhood.remove_interface(now, iface);
        self.review(now);
    }

    /// Starts to keep a point-to-point link, or changes whether it is metered. Both ends call it.
    pub fn add_backbone_link(&mut self, now: Time, link: LinkId, metered: bool) {
        if self.neighbourhood.add_backbone_link(now, link, metered).is_err() {
            self.refused_links += 1;
        }
        self.review(now);
    }

    /// Drops a link. One on a mesh interface comes back with the next HELLO heard on it.
    pub fn remove_link(&mut self, now: Time, link: LinkId) {
        self.neighbourhood.remove_link(now, link);
        self.review(now);
    }

    /// Says HELLO to a node that has just become able to read this one.
    pub fn neighbour_joined(&mut self, now: Time, node: NodeId) {
        self.neighbourhood.greet(now, node);
        self.review(now);
    }

    /// Takes link-layer feedback.
    pub fn report_link(&mut self, now: Time, link: LinkId, report: LinkReport) {
        self.neighbourhood.report(now, link, report);
        self.review(now);
    }

    /// When [`Self::poll_transmit`] next has work to do.
    pub fn deadline(&self) -> Time {
        self.deadline
    }

    /// Grows whenever the topology or an announcement may have changed.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Every link that both of its ends claim.
    pub fn topology(&mut self) -> &Topology {
        if self.topology.0 != self.version {
            let channels = std::mem::take(&mut self.topology.1.channels);
            self.topology = (self.version, view::build(self.id, &self.own_links, &self.store));
            self.topology.1.channels = channels;
        }
        &self.topology.1
    }

    /// The cost of sending over one of this node's links, while it is symmetric and alive.
    pub fn link_metric(&self, link: LinkId) -> Option<u32> {
        let link = self.neighbourhood.link(link)?;
        (link.status == Status::Symmetric).then(|| link.outgoing_metric())
    }

    /// The limits that it has reached, other than those given in a [`Refusal`].
    pub fn overflows(&self) -> Overflows {
        let mut overflows = Overflows::default();
        overflows.add(Limit::Links, self.refused_links);
        overflows.add(Limit::OlsrQueue, self.queue.dropped);
        overflows.add(Limit::OlsrClusterStates, self.exchange.dropped);
        overflows
    }

    /// Whether this node has chosen `node` to forward its floods.
    pub fn is_mpr(&self, node: NodeId) -> bool {
        self.neighbourhood.is_mpr(node)
    }

    /// Takes what is left of the battery, from 0 to 1. `None` is mains power, and counts as 1.
    pub fn set_battery(&mut self, now: Time, level: Option<f64>) {
        self.battery = level.filter(|level| !level.is_nan()).unwrap_or(1.0).clamp(0.0, 1.0);
        self.reweigh();
        self.review(now);
    }

    /// This node's weight, from 0 to 1.
    pub fn weight(&self) -> f64 {
        self.neighbourhood.weight().fraction()
    }

    /// Announces the networks that this node gives access to.
    pub fn set_offer(&mut self, now: Time, mut offer: Offer) {
        offer.prefixes.sort();
        offer.prefixes.dedup();
        cut(&mut offer.prefixes, MAX_PREFIXES, "prefixes");
        if self.tc.content.offer != offer {
            self.tc.content.offer = offer;
            self.tc.trigger.fire(self.jitter.soon(now));
            self.version += 1;
            self.review(now);
        }
    }

    /// What `node` offers, if its TC is held. Whether it is entitled to is not checked here.
    pub fn offer(&self, node: NodeId) -> Option<&Offer> {
        if node == self.id {
            return Some(&self.tc.content.offer);
        }
        Some(&self.store.content(Key { originator: node, topic: Topic::Tc })?.offer)
    }

    /// Announces where this node can be reached over the Internet.
    pub fn set_access(&mut self, now: Time, mut accesses: Vec<Access>) {
        cut(&mut accesses, MAX_ACCESSES, "Internet addresses");
        if self.ia.content.accesses != accesses {
            self.ia.content.accesses = accesses;
            self.ia.trigger.fire(self.jitter.soon(now));
            self.version += 1;
            self.review(now);
        }
    }

    /// The other nodes that announce Internet access, in order.
    pub fn accesses(&self) -> impl Iterator<Item = (NodeId, &[Access])> {
        let all = self.store.contents(Topic::Ia).map(|(node, ia)| (node, ia.accesses.as_slice()));
        all.filter(|(node, accesses)| *node != self.id && !accesses.is_empty())
    }

    fn reweigh(&mut self) {
        self.others = self.store.contents(Topic::Tc).filter(|&(node, _)| node != self.id).count();
        self.neighbourhood.reweigh(self.battery, self.others);
        self.clusters.stale = true;
    }

    /// Draws the consequences of an input, or of the time that has passed.
    fn review(&mut self, now: Time) {
        self.deadline = self.deadline.min(now);
        self.review_links(now);
        if self.neighbourhood.links().any(|(_, link)| link.metered || link.standby) {
            if self.reachable_unmetered.0 != self.version {
                let id = self.id;
                self.reachable_unmetered =
                    (self.version, view::reachable_unmetered(self.topology(), id));
            }
            self.neighbourhood.set_standby(now, |node| self.reachable_unmetered.1.contains(&node));
            self.review_links(now);
        }
        self.clusters.stale |= self.neighbourhood.review_mprs(now, &self.store);
        self.review_clusters(now);
    }

    fn review_links(&mut self, now: Time) {
        self.neighbourhood.review_links(now);
        let symmetric = self.neighbourhood.links().filter(|(_, l)| l.status == Status::Symmetric);
        let links: Vec<_> = symmetric
            .map(|(id, link)| OwnLink {
                edge: Edge { link: id, metric: link.outgoing_metric(), metered: link.metered },
                incoming_metric: link.meter.metric(),
            })
            .collect();
        if links == self.own_links {
            return;
        }
        let edges: Vec<_> = links.iter().map(|own| own.edge).collect();
        let shape = |edge: &Edge| (edge.link, edge.metered);
        if !edges.iter().map(shape).eq(self.tc.content.links.iter().map(shape)) {
            self.tc.trigger.fire(self.jitter.soon(now));
        } else if edges != self.tc.content.links {
            self.tc.trigger.fire_if_spare(self.jitter.soon(now));
        }
        (self.own_links, self.tc.content.links) = (links, edges);
        self.version += 1;
    }
}

fn cut<T>(list: &mut Vec<T>, limit: usize, what: &str) {
    if list.len() > limit {
        tracing::warn!("cannot announce {} {what}: only the first {limit} fit", list.len());
        list.truncate(limit);
    }
}
