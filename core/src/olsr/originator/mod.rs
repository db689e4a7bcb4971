//! Originates this node's TCs (RFC 7181, section 16.2) and IAs.

mod advertisement;

use std::time::Duration;

use super::events::{Access, Duty, Listening, Notary, Offer};
use super::limits::{MAX_ACCESSES, MAX_ENDPOINTS, MAX_PREFIXES};
use super::message::Edition;
use super::message::chain::Renewal;
use super::message::cluster::State;
use super::message::flooded::{self, Content, Header, Key, Topic};
use super::neighbourhood::link_set::OwnLink;
use super::neighbourhood::medium::Medium;
use super::pace::Jitter;
use crate::config::{OlsrSettings, Spread};
use crate::topology::{Channel, Edge};
use crate::types::{NodeId, Time};
use advertisement::{Advertisement, Due};

/// Up to this many nodes, TCs are refreshed as often as is set. With more, they are refreshed
/// less often, so that a node has no more of them to verify and forward than with this many.
const FEW_NODES: usize = 128;
/// The same on a shared medium, where each flood takes airtime from all.
const FEW_RADIOS: usize = 16;
/// Under a fish-eye a TC must hold for longer than distant nodes wait to fetch the next.
const FISH_EYE_STRETCH: usize = 4;
/// The ratio from which a change of bandwidth is worth a signed TC in place of a renewal.
const WORTH_SIGNING: f64 = 1.25;

pub struct Originator {
    tc: Advertisement,
    ia: Advertisement,
    /// Of the last message.
    sequence: u16,
    /// The factor by which refreshes are spaced out. A power of two, so that it seldom changes.
    stretch: u32,
    /// Refreshes stay frequent on a shared medium, since routes depend on the bandwidths in them.
    pub refreshes_bandwidth: bool,
    /// As the last signed TC gave them.
    signed_channels: Vec<Channel>,
}

pub enum Originated {
    /// The parts of a signed TC or IA.
    Messages(Vec<Vec<u8>>),
    Renewal(State),
}

impl Originator {
    pub fn new(id: NodeId, boot: u32, settings: OlsrSettings, sequence: u16) -> Self {
        let [tc, ia] = Topic::ALL
            .map(|topic| Advertisement::new(Key { originator: id, topic }, boot, settings));
        Self {
            tc,
            ia,
            sequence,
            stretch: 1,
            refreshes_bandwidth: false,
            signed_channels: Vec::new(),
        }
    }

    pub fn offer(&self) -> &Offer {
        &self.tc.content.offer
    }

    #[cfg(test)]
    pub fn sequence_mut(&mut self) -> &mut u16 {
        &mut self.sequence
    }

    pub fn tc_interval(&self) -> Duration {
        self.tc.interval()
    }

    /// Returns whether it has changed.
    pub fn set_offer(&mut self, now: Time, mut offer: Offer, jitter: &mut Jitter) -> bool {
        offer.prefixes.sort();
        offer.prefixes.dedup();
        truncate(&mut offer.prefixes, MAX_PREFIXES, "prefixes");
        let changed = self.tc.content.offer != offer;
        if changed {
            self.tc.content.offer = offer;
            self.tc.trigger.fire(jitter.soon(now));
        }
        changed
    }

    /// Returns whether they have changed.
    pub fn set_accesses(
        &mut self,
        now: Time,
        (mut accesses, mut endpoints): (Vec<Access>, Vec<String>),
        jitter: &mut Jitter,
    ) -> bool {
        truncate(&mut accesses, MAX_ACCESSES, "Internet addresses");
        truncate(&mut endpoints, MAX_ENDPOINTS, "endpoints");
        let content = &mut self.ia.content;
        let changed = content.accesses != accesses || content.endpoints != endpoints;
        if changed {
            (content.accesses, content.endpoints) = (accesses, endpoints);
            self.ia.trigger.fire(jitter.soon(now));
        }
        changed
    }

    /// Returns whether it has changed.
    pub fn set_listening(&mut self, now: Time, listening: Listening, jitter: &mut Jitter) -> bool {
        let changed = self.ia.content.listening != listening;
        if changed {
            self.ia.content.listening = listening;
            self.ia.trigger.fire(jitter.soon(now));
        }
        changed
    }

    /// `remote` are the neighbours that this node reaches only over the Internet.
    pub fn set_duty(&mut self, now: Time, duty: Duty, remote: Vec<NodeId>, jitter: &mut Jitter) {
        let no_transit = if duty == Duty::Relay { Vec::new() } else { remote };
        let (lasting, tc) = (duty == Duty::Stub, &mut self.tc.content);
        if (tc.lasting, &tc.no_transit) != (lasting, &no_transit) {
            (tc.lasting, tc.no_transit, self.ia.content.lasting) = (lasting, no_transit, lasting);
            self.tc.trigger.fire(jitter.soon(now));
        }
    }

    pub fn set_noise(&mut self, takes: bool) {
        self.tc.content.noise = takes;
    }

    /// The latest edition of this node's TC or IA.
    pub fn edition(&self, topic: Topic) -> Edition {
        if topic == Topic::Tc { &self.tc } else { &self.ia }.header().edition
    }

    /// Announces everything anew under a higher boot counter.
    pub fn set_boot(&mut self, now: Time, boot: u32) {
        self.tc.set_boot(now, boot);
        self.ia.set_boot(now, boot);
    }

    /// When the next refresh is due.
    pub fn refresh_at(&self) -> Time {
        self.tc.refresh_at().min(self.ia.refresh_at())
    }

    /// Returns whether more than their metrics has changed. That alone has low priority.
    pub fn set_links(&mut self, now: Time, links: &[OwnLink], jitter: &mut Jitter) -> bool {
        let edges: Vec<_> = links.iter().map(|own| own.edge).collect();
        let shape = |edge: &Edge| (edge.link, edge.metered);
        let reshaped = !edges.iter().map(shape).eq(self.tc.content.links.iter().map(shape));
        if reshaped {
            self.tc.trigger.fire(jitter.soon(now));
        } else if edges != self.tc.content.links {
            self.tc.trigger.fire_if_spare(jitter.soon(now));
        }
        self.tc.content.links = edges;
        reshaped
    }

    /// A renewal carries no bandwidths, so under MCLSR a large change starts an edition.
    pub fn handle_channels(&mut self, channels: &[Channel]) {
        let signed = &self.signed_channels;
        self.tc.needs_signing =
            signed.len() != channels.len() || signed.iter().zip(channels).any(differs_much);
    }

    pub fn set_network_size(&mut self, nodes: usize, medium: &Medium) {
        self.tc.fish_eye = medium.fish_eye();
        let stretch = match self.tc.fish_eye {
            _ if medium.slowdown() == 1.0 || self.refreshes_bandwidth => nodes.div_ceil(FEW_NODES),
            None => nodes.div_ceil(FEW_RADIOS),
            Some(_) => nodes.div_ceil(FEW_RADIOS).max(FISH_EYE_STRETCH),
        };
        self.stretch = stretch.next_power_of_two() as u32;
    }

    /// Sends the TC again `at` that time, even if its content is the same.
    pub fn refresh_tc(&mut self, at: Time) {
        self.tc.refresh(at);
    }

    /// Returns the TC's validity if it is due, for a caller that writes its own.
    pub fn poll_plain_tc(
        &mut self,
        now: Time,
        tick: bool,
        jitter: &mut Jitter,
    ) -> Option<Duration> {
        self.tc.poll(now, tick, false, self.stretch, jitter).map(|_| self.tc.header().validity)
    }

    /// The TC, if it is due. `spread` is the mode that is in force.
    pub fn poll_tc(
        &mut self,
        now: Time,
        tick: bool,
        spread: Spread,
        channels: &[Channel],
        jitter: &mut Jitter,
        notary: &mut impl Notary,
    ) -> Option<Originated> {
        let due = self.tc.poll(now, tick, spread == Spread::Mclsr, self.stretch, jitter)?;
        let header @ Header { key, edition, .. } = self.tc.header();
        let mut reveal = |step| Renewal::reveal(notary, key.originator, edition, step);
        if let Due::Renewal(step) = due {
            return Some(Originated::Renewal(State { key, edition, renewal: Some(reveal(step)) }));
        }
        let anchor = (self.tc.content.spread == Spread::Mclsr).then(|| reveal(0).token);
        (self.signed_channels, self.tc.needs_signing) = (channels.to_vec(), false);
        let content = Content { channels: channels.to_vec(), ..self.tc.content.clone() };
        let header = Header { anchor, ..header };
        let messages = content.write(&header, &mut self.sequence, notary).into_iter();
        Some(Originated::Messages(
            messages.map(|it| flooded::relayed(&it, (self.tc.hop_limit, 0))).collect(),
        ))
    }

    /// The IA, if it is due.
    pub fn poll_ia(
        &mut self,
        now: Time,
        tick: bool,
        jitter: &mut Jitter,
        notary: &mut impl Notary,
    ) -> Option<Originated> {
        // A public endpoint is dialled until its IA expires, so that must not take longer.
        let Content { accesses, endpoints, .. } = &self.ia.content;
        let public = !endpoints.is_empty() || accesses.iter().any(|access| access.public);
        self.ia.poll(now, tick, false, if public { 1 } else { self.stretch }, jitter)?;
        let messages = self.ia.content.write(&self.ia.header(), &mut self.sequence, notary);
        Some(Originated::Messages(messages))
    }

    pub fn poll_timeout(&self) -> Time {
        self.tc.trigger.due().min(self.ia.trigger.due())
    }
}

fn truncate<T>(list: &mut Vec<T>, limit: usize, what: &str) {
    if list.len() > limit {
        tracing::warn!("cannot announce {} {what}: only the first {limit} fit", list.len());
        list.truncate(limit);
    }
}

fn differs_much((old, new): (&Channel, &Channel)) -> bool {
    let [before, after] = [old, new].map(|channel| f64::from(channel.available_kbit.unwrap_or(0)));
    (old.iface, old.reserved) != (new.iface, new.reserved)
        || before.max(after) > WORTH_SIGNING * before.min(after)
}
