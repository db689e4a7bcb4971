//! Link sensing and neighbour discovery (RFC 6130), on mesh interfaces and backbone links alike.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::link::Link;
use super::message::flooded::{Key, Topic};
use super::message::hello::{Hello, Listed, Sender};
use super::message::links::{MAX_PARALLEL, Status};
use super::message::{Edition, Stamp, kind, require};
use super::mpr::{self, Candidate};
use super::pace::{Jitter, Trigger};
use super::store::Store;
use super::weight::{Contacts, Weight};
use super::{Destination, LinkReport, MAX_LINKS, Refusal};
use crate::config::{MprSelection, OlsrSettings};
use crate::topology::Edge;
use crate::types::{IfaceId, Limit, LinkId, NodeId, Time};

/// The intervals for which a HELLO holds. With the three of RFC 6130, a link that loses 30% would
/// drop every two minutes; with ten, about once a week. The node's probes find dead links sooner.
const HELLO_VALIDITY: u32 = 10;
/// Triggered HELLOs before HELLO_MIN_INTERVAL applies: enough for a few handshakes at once.
const HELLO_BURST: u32 = 12;
/// With more channels, as on a hub, a new neighbour waits for their periodic HELLOs to be named.
const FEW_CHANNELS: usize = 16;
/// With more neighbours, an IHello names only its receiver, or their cost would grow as the square.
const FEW_NEIGHBOURS: usize = 16;
/// In a crowd, floods keep to the first mesh interface unless another is this many times better.
const OTHER_CHANNEL: u32 = 3;

pub struct Neighbourhood {
    id: NodeId,
    interval: Duration,
    hold: Option<Duration>,
    /// Metrics follow the measurements.
    pub measures: bool,
    /// Interfaces that floods keep off where there is another link.
    pub spared: BTreeSet<IfaceId>,
    /// Of the last HELLO sent.
    edition: Edition,
    pub jitter: Jitter,
    links: BTreeMap<LinkId, Link>,
    /// The mesh interfaces and the backbone links.
    channels: BTreeMap<Destination, Channel>,
    /// The neighbours with a link that carries flooded messages.
    neighbours: BTreeSet<NodeId>,
    mprs: BTreeSet<NodeId>,
    mprs_stale: bool,
    selection: MprSelection,
    /// A neighbour's weight has changed since this node last weighed itself.
    weights_changed: bool,
    contacts: Contacts,
    weight: Weight,
}

struct Channel {
    hello: Trigger,
    sequence: u16,
}

impl Neighbourhood {
    pub fn new(id: NodeId, boot: u32, settings: OlsrSettings, jitter: Jitter) -> Self {
        Self {
            id,
            interval: settings.hello,
            hold: settings.hold,
            measures: true,
            spared: BTreeSet::new(),
            edition: Edition { boot, number: 0 },
            jitter,
            links: BTreeMap::new(),
            channels: BTreeMap::new(),
            neighbours: BTreeSet::new(),
            mprs: BTreeSet::new(),
            mprs_stale: false,
            selection: settings.mpr,
            weights_changed: false,
            contacts: Contacts::default(),
            weight: Weight::new(1.0, Contacts::default(), 0),
        }
    }

    pub fn links(&self) -> impl Iterator<Item = (LinkId, &Link)> {
        self.links.iter().map(|(&id, link)| (id, link))
    }

    pub fn len(&self) -> usize {
        self.links.len()
    }

    pub fn link(&self, id: LinkId) -> Option<&Link> {
        self.links.get(&id)
    }

    pub fn link_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        self.links.get_mut(&id)
    }

    pub fn is_mpr(&self, node: NodeId) -> bool {
        self.mprs.contains(&node)
    }

    pub fn weight(&self) -> Weight {
        self.weight
    }

    /// Works out this node's weight, and has those of its neighbours heeded. Every weight moves
    /// whenever a node comes or goes, so they call for no HELLO and are heeded only now and then.
    pub fn reweigh(&mut self, battery: f64, others: usize) {
        self.weight = Weight::new(battery, self.contacts, others);
        self.mprs_stale |= std::mem::take(&mut self.weights_changed);
    }

    /// Where HELLOs and flooded messages are sent to cross `link`.
    pub fn channel_of(&self, link: LinkId) -> Destination {
        match self.links.get(&link) {
            Some(state) if state.backbone => Destination::Link(link),
            _ => Destination::Broadcast(link.local),
        }
    }

    /// Whether packets may be sent to `destination`.
    pub fn is_open(&self, destination: Destination) -> bool {
        match destination {
            Destination::Broadcast(_) => self.channels.contains_key(&destination),
            Destination::Link(id) => {
                self.channels.contains_key(&self.channel_of(id))
                    && self.links.get(&id).is_some_and(|link| !link.standby)
            }
        }
    }

    pub fn open_channel(&mut self, now: Time, destination: Destination) {
        self.channels.entry(destination).or_insert_with(|| {
            let mut hello = Trigger::new(HELLO_BURST, self.interval / 4);
            hello.fire_and_repeat(self.jitter.soon(now));
            Channel { hello, sequence: self.jitter.first_sequence_number() }
        });
    }

    pub fn add_backbone_link(
        &mut self,
        now: Time,
        id: LinkId,
        metered: bool,
    ) -> Result<(), Refusal> {
        let link = self.admit(now, id)?;
        if !std::mem::replace(&mut link.backbone, true) {
            link.meter.resynchronise();
        }
        link.metered = metered;
        self.open_channel(now, Destination::Link(id));
        Ok(())
    }

    pub fn remove_interface(&mut self, now: Time, iface: IfaceId) {
        self.channels.remove(&Destination::Broadcast(iface));
        let on_it: Vec<_> = self.links.keys().filter(|id| id.local == iface).copied().collect();
        for id in on_it {
            self.remove_link(now, id);
        }
    }

    /// A blank entry stays for a while, so that HELLOs tell the far end that the link is lost.
    pub fn remove_link(&mut self, now: Time, id: LinkId) {
        let blank = Link::new(now + self.validity());
        if let Some(link) = self.links.get_mut(&id) {
            // The old status stays for the next review to see the change.
            link.status = std::mem::replace(link, blank).status;
            self.channels.remove(&Destination::Link(id));
        }
    }

    /// Says HELLO wherever `node` may be listening.
    pub fn greet(&mut self, now: Time, node: NodeId) {
        for (destination, channel) in &mut self.channels {
            if !matches!(destination, Destination::Link(link) if link.neighbour != node) {
                channel.hello.fire_and_repeat(self.jitter.soon(now));
            }
        }
    }

    pub fn report(&mut self, now: Time, id: LinkId, report: LinkReport) {
        let (channel, expires) = (self.channel_of(id), now + self.validity());
        if !self.channels.contains_key(&channel) {
            return;
        }
        let Ok(link) = self.admit(now, id) else { return };
        link.expires = link.expires.max(expires);
        let before = link.alive.replace(report.alive);
        if before == Some(false) {
            link.meter.resynchronise();
        }
        if let Some(rtt) = report.rtt.filter(|_| report.alive) {
            link.meter.count_rtt(now, rtt);
        }
        if report.alive && before != Some(true) && link.status != Status::Symmetric {
            self.trigger(now, channel, Trigger::fire_and_repeat);
        }
        self.remeasure(now, id);
    }

    pub fn count_packet(&mut self, now: Time, id: LinkId, sequence: u16, backbone: bool) {
        if let Some(link) = self.links.get_mut(&id).filter(|link| link.backbone == backbone) {
            link.meter.count_packet(sequence);
            self.remeasure(now, id);
        }
    }

    /// Takes in a HELLO or, if `backbone`, an IHello. Says whether it belongs on that link.
    pub fn hear(
        &mut self,
        now: Time,
        id: LinkId,
        backbone: bool,
        stamp: Stamp,
        hello: &Hello,
    ) -> Result<bool, Refusal> {
        let (us, channel) = (self.id, self.channel_of(id));
        if !self.channels.contains_key(&channel) || backbone != (channel == Destination::Link(id)) {
            return Ok(false);
        }
        let link = self.admit(now, id)?;
        let heard = link.hear(now, us, id, stamp, hello);
        if heard.restarted {
            self.trigger(now, channel, Trigger::fire_and_repeat);
        } else if heard.unaware && link.alive != Some(false) {
            self.trigger(now, channel, Trigger::fire);
        }
        self.mprs_stale |= heard.reach_changed;
        self.weights_changed |= heard.reweighed;

        let ours = hello.neighbours.iter().filter(|listed| listed.node == us);
        for (edge, status) in ours.flat_map(|listed| &listed.links) {
            let other = LinkId { local: edge.link.remote, remote: edge.link.local, ..id };
            if let Some(link) = self.links.get_mut(&other).filter(|_| *status == Status::Lost) {
                link.hear_of_loss(stamp.edition);
            }
        }
        Ok(true)
    }

    /// Puts on standby the metered links to the nodes that are `served` without them.
    pub fn set_standby(&mut self, now: Time, served: impl Fn(NodeId) -> bool) {
        let (validity, mut woken) = (self.validity(), Vec::new());
        for (&id, link) in &mut self.links {
            let standby = link.metered && served(id.neighbour);
            self.mprs_stale |= standby != link.standby;
            if link.standby && !standby {
                link.wake(now, validity);
                woken.push(id);
            }
            link.standby = standby;
        }
        for id in woken {
            self.trigger(now, Destination::Link(id), Trigger::fire_and_repeat);
        }
    }

    /// Brings the status of each link up to date, and tells the neighbours that it concerns.
    pub fn review_links(&mut self, now: Time) {
        let mut changed = Vec::new();
        for (&id, link) in &mut self.links {
            let status = link.status_at(now);
            if std::mem::replace(&mut link.status, status) != status {
                link.joined = now;
                changed.extend((!link.standby).then_some((id, status)));
            }
        }
        self.links.retain(|_, link| link.backbone || now < link.expires);
        for (id, status) in changed {
            self.mprs_stale = true;
            self.trigger(now, self.channel_of(id), Trigger::fire_and_repeat);
            if status == Status::Lost {
                self.trigger_towards(now, id.neighbour, Trigger::fire_and_repeat);
            }
        }
    }

    /// Has MPRs chosen again if the TC of `node` is what tells of its neighbours.
    pub fn tc_changed(&mut self, node: NodeId) {
        let brief = self.links_to(node).any(|(_, link)| link.brief);
        self.mprs_stale |= brief;
    }

    /// Says whether there was cause to.
    pub fn review_mprs(&mut self, now: Time, store: &Store) -> bool {
        if !std::mem::take(&mut self.mprs_stale) {
            return false;
        }
        let mut candidates = BTreeMap::new();
        for (id, link) in self.links().filter(|(_, link)| link.carries()) {
            let (willingness, metric) = (link.willingness, link.outgoing_metric());
            let blank = Candidate { willingness, metric, ..Candidate::default() };
            let candidate = candidates.entry(id.neighbour).or_insert(blank);
            candidate.metric = candidate.metric.min(metric);
            candidate.weight = candidate.weight.max(link.weight);
            candidate.internet |= link.backbone;
            candidate.reach.extend(link.reach());
            match link
                .brief
                .then(|| store.content(Key { originator: id.neighbour, topic: Topic::Tc }))
            {
                None => {}
                Some(None) => candidate.willingness = mpr::WILL_ALWAYS,
                Some(Some(tc)) => {
                    let unmetered = tc.links.iter().filter(|edge| !edge.metered);
                    candidate.reach.extend(unmetered.map(|edge| edge.link.neighbour));
                }
            }
        }
        self.contacts = mpr::contacts(self.id, &candidates);
        let mprs = mpr::select(self.id, &candidates, self.selection);
        for &node in std::mem::take(&mut self.mprs).symmetric_difference(&mprs) {
            self.trigger_towards(now, node, Trigger::fire_if_spare);
        }
        self.mprs = mprs;
        let neighbours = candidates.into_keys().collect();
        if self.neighbours != neighbours {
            self.announce(now);
        }
        self.neighbours = neighbours;
        true
    }

    /// Says HELLO soon on every channel, unless there are many.
    pub fn announce(&mut self, now: Time) {
        if self.channels.len() <= FEW_CHANNELS {
            for channel in self.channels.values_mut() {
                channel.hello.fire_if_spare(self.jitter.soon(now));
            }
        }
    }

    /// The channels that reach each neighbour but those in `except`, over its best link.
    pub fn flood_channels(&self, except: &[NodeId]) -> BTreeSet<Destination> {
        self.channels_to(&self.neighbours, except)
    }

    /// The same for some of the neighbours.
    pub fn channels_to(
        &self,
        nodes: &BTreeSet<NodeId>,
        except: &[NodeId],
    ) -> BTreeSet<Destination> {
        let links = nodes
            .iter()
            .filter(|node| !except.contains(node))
            .filter_map(|&node| self.best_link(node));
        links.map(|link| self.channel_of(link)).collect()
    }

    /// Of those that carry flooded messages.
    pub fn best_link(&self, node: NodeId) -> Option<LinkId> {
        let links = self.links_to(node).filter(|(_, link)| link.carries());
        // Among many nodes, chance makes each channel the best to someone, and a flood would take all.
        let first = self.channels.keys().next();
        let rank = |id: LinkId, link: &Link| match self.jitter.slowness > 1.0 && !link.backbone {
            true => link.outgoing_metric().saturating_mul(
                if first == Some(&Destination::Broadcast(id.local)) { 1 } else { OTHER_CHANNEL },
            ),
            false => link.outgoing_metric(),
        };
        links
            .min_by_key(|&(id, link)| (self.spared.contains(&id.local), rank(id, link)))
            .map(|(id, _)| id)
    }

    /// Whether a flood from `sender`, at the far end of `link`, has reached every other neighbour.
    pub fn is_within_reach_of(&self, sender: NodeId, link: &Link) -> bool {
        let shared: BTreeSet<_> =
            link.reach().filter(|node| self.neighbours.contains(node)).collect();
        self.neighbours.iter().all(|node| *node == sender || shared.contains(node))
    }

    /// The HELLOs that are triggered for now or, if `periodic`, those of every channel.
    pub fn hellos(
        &mut self,
        now: Time,
        periodic: bool,
        digest: u32,
    ) -> Vec<(Destination, Sender, Hello)> {
        let mut due = Vec::new();
        for (&destination, channel) in &mut self.channels {
            if channel.hello.take(now, &mut self.jitter) || periodic {
                due.push(destination);
            }
        }
        due.retain(|&destination| self.is_open(destination));
        let hub = !due.is_empty() && self.neighbours.len() > FEW_NEIGHBOURS;
        // Its TC does not say which of its metered links are awake, and so must be flooded over.
        let needed = hub && self.links.values().any(|link| link.metered && link.carries());
        let mut messages = Vec::new();
        for destination in due {
            let (kind, iface, only) = match destination {
                Destination::Broadcast(iface) => (kind::HELLO, iface, None),
                Destination::Link(link) => {
                    (kind::IHELLO, link.local, hub.then_some(link.neighbour))
                }
            };
            self.edition.number = self.edition.number.wrapping_add(1);
            let (node, edition, interval) = (self.id, self.edition, self.interval);
            let hello = Hello {
                validity: self.validity(),
                willingness: if needed { mpr::WILL_ALWAYS } else { mpr::WILL_DEFAULT },
                weight: self.weight,
                digest,
                neighbours: self.list(destination, only),
                brief: only.is_some(),
                channels: Vec::new(),
                standing: None,
            };
            messages.push((destination, Sender { kind, node, iface, edition, interval }, hello));
        }
        messages
    }

    /// The number of the next packet, unless it is a unicast on a mesh link, which others miss.
    pub fn next_sequence(&mut self, destination: Destination) -> Option<u16> {
        let channel = self.channels.get_mut(&destination)?;
        channel.sequence = channel.sequence.wrapping_add(1);
        Some(channel.sequence)
    }

    pub fn deadline(&self) -> Time {
        self.channels.values().map(|channel| channel.hello.due()).min().unwrap_or(Time::NEVER)
    }

    /// Every neighbour or `only` one, with its links on `channel`, and its lost links elsewhere if
    /// it listens.
    fn list(&self, channel: Destination, only: Option<NodeId>) -> Vec<Listed> {
        let mut links: Vec<_> =
            only.map_or_else(|| self.links().collect(), |node| self.links_to(node).collect());
        links.retain(|(_, link)| !link.standby);
        let describe = |links: &[(LinkId, &Link)]| {
            let node = links[0].0.neighbour;
            let here = |id: LinkId| self.channel_of(id) == channel;
            let listens = links.iter().any(|&(id, _)| here(id));
            let links: Vec<_> = (links.iter())
                .filter(|&&(id, link)| here(id) || listens && link.status == Status::Lost)
                .map(|&(id, link)| {
                    let (metric, metered) = (link.meter.metric(), link.metered);
                    (Edge { link: id, metric, metered }, link.status)
                })
                .collect();
            let (symmetric, mpr) = (self.neighbours.contains(&node), self.is_mpr(node));
            (symmetric || listens).then_some(Listed { node, symmetric, mpr, links })
        };
        links.chunk_by(|a, b| a.0.neighbour == b.0.neighbour).filter_map(describe).collect()
    }

    fn admit(&mut self, now: Time, id: LinkId) -> Result<&mut Link, Refusal> {
        if !self.links.contains_key(&id) {
            let named = id.local != IfaceId::ANY && id.remote != IfaceId::ANY;
            require(named && id.neighbour != self.id, Refusal::Malformed)?;
            let parallel = self.links_to(id.neighbour).count();
            require(
                self.links.len() < MAX_LINKS && parallel < MAX_PARALLEL,
                Refusal::Full(Limit::Links),
            )?;
        }
        let expires = now + self.validity();
        Ok(self.links.entry(id).or_insert_with(|| Link::new(expires)))
    }

    pub fn links_to(&self, neighbour: NodeId) -> impl Iterator<Item = (LinkId, &Link)> {
        let links = self.links.range(LinkId { neighbour, ..LinkId::default() }..);
        links.map(|(&id, link)| (id, link)).take_while(move |(id, _)| id.neighbour == neighbour)
    }

    fn remeasure(&mut self, now: Time, id: LinkId) {
        if self.measures && self.links.get_mut(&id).is_some_and(|link| link.meter.update(now)) {
            self.trigger(now, self.channel_of(id), Trigger::fire_if_spare);
        }
    }

    fn trigger(&mut self, now: Time, channel: Destination, how: fn(&mut Trigger, Time)) {
        if let Some(channel) = self.channels.get_mut(&channel) {
            how(&mut channel.hello, self.jitter.soon(now));
        }
    }

    fn trigger_towards(&mut self, now: Time, node: NodeId, how: fn(&mut Trigger, Time)) {
        let channels: Vec<_> = self.links_to(node).map(|(id, _)| self.channel_of(id)).collect();
        for channel in channels {
            self.trigger(now, channel, how);
        }
    }

    fn validity(&self) -> Duration {
        self.hold.unwrap_or(self.interval.saturating_mul(HELLO_VALIDITY))
    }
}
