//! Link sensing and neighbour discovery (RFC 6130), on mesh interfaces and backbone links alike.

mod hellos;
mod relays;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::link::Link;
use super::message::hello::Hello;
use super::message::links::{MAX_PARALLEL, Status};
use super::message::{Edition, Stamp, require};
use super::pace::{Jitter, Trigger};
use super::weight::{Contacts, Weight};
use super::{Destination, LinkReport, MAX_LINKS, Refusal};
use crate::config::{MprSelection, OlsrSettings};
use crate::types::{IfaceId, Limit, LinkId, NodeId, Time};

/// The intervals for which a HELLO holds. With the three of RFC 6130, a link that loses 30% would
/// drop every two minutes; with ten, about once a week. The node's probes find dead links sooner.
const HELLO_VALIDITY: u32 = 10;
/// Triggered HELLOs before HELLO_MIN_INTERVAL applies: enough for a few handshakes at once.
const HELLO_BURST: u32 = 12;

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

    fn validity(&self) -> Duration {
        self.hold.unwrap_or(self.interval.saturating_mul(HELLO_VALIDITY))
    }
}
