//! What happens to each message that arrives (RFC 7181, section 14).

use std::time::Duration;

use super::message::flooded::{self, Envelope, Key, Topic};
use super::message::hello::Hello;
use super::message::{self, inventory, kind, require};
use super::store::Novelty;
use super::{Destination, Medium, Notary, Olsr, Refusal, Verdict};
use crate::config::Spread;
use crate::types::{Limit, LinkId, NodeId, Time};
use crate::wire::rfc5444::{RawMessage, read_packet};

/// Messages held for an unknown signer: what a node that joins a large mesh gets in a second.
const MAX_HELD: usize = 2048;
/// Ample time to fetch a certificate. A message dropped after it is simply asked for again.
const HOLD_TIME: Duration = Duration::from_secs(10);

/// A message is held for each neighbour that brings it, so that a forgery displaces no other's.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct HeldKey {
    key: Key,
    part: usize,
    from: NodeId,
}

pub(super) struct Held {
    pub until: Time,
    link: LinkId,
    bytes: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Arrival {
    News,
    Refresh,
    Duplicate,
}

impl Olsr {
    /// Takes a packet from an authenticated neighbour.
    ///
    /// A refused message does not spoil the others of its packet. The error is the first refusal.
    pub fn handle_packet(
        &mut self,
        now: Time,
        link: LinkId,
        bytes: &[u8],
        notary: &mut impl Notary,
    ) -> Result<(), Refusal> {
        // Compressed addresses take a thousand times their length once they are read.
        require(bytes.len() <= message::MAX_PACKET, Refusal::OverLimit)?;
        let (header, messages) = read_packet(bytes)?;
        let mut outcome = Ok(());
        for message in messages {
            let handled = match message {
                Ok(message) => self.handle_message(now, link, &message, notary),
                Err(fault) => Err(fault.into()),
            };
            outcome = outcome.and(handled);
        }
        if let Some(sequence) = header.sequence {
            let backbone = message::is_backbone_packet(&header);
            self.neighbourhood.count_packet(now, link, sequence, backbone);
        }
        self.review_soon(now);
        outcome
    }

    /// Goes through the messages that were held until `signer`'s certificate came.
    pub fn signer_known(&mut self, now: Time, signer: NodeId, notary: &mut impl Notary) {
        let of_topic = |topic| self.held_of(Key { originator: signer, topic });
        let keys: Vec<_> = Topic::ALL.into_iter().flat_map(of_topic).collect();
        for key in keys {
            if let Some(held) = self.held.remove(&key)
                && let Err(refusal) = self.handle_flooded(now, held.link, &held.bytes, notary)
            {
                tracing::debug!(%signer, from = %key.from, %refusal, "dropped a held message");
            }
        }
        self.review_soon(now);
    }

    /// Drops what `node` has said, its boot counter included, since its key is no longer valid.
    pub fn forget(&mut self, now: Time, node: NodeId) {
        self.store.forget(node);
        self.version += 1;
        self.review(now);
    }

    fn handle_message(
        &mut self,
        now: Time,
        link: LinkId,
        raw: &RawMessage,
        notary: &mut impl Notary,
    ) -> Result<(), Refusal> {
        let handle = match raw.header.kind {
            _ if !message::names_nodes(&raw.header) => return Ok(()),
            kind if Topic::of(kind).is_some() => {
                return self.handle_flooded(now, link, raw.bytes, notary);
            }
            kind::HELLO | kind::IHELLO => Self::handle_hello,
            kind::INVENTORY => Self::handle_inventory,
            kind::REQUEST if self.medium == Medium::Jammed => return Ok(()),
            kind::REQUEST => Self::handle_request,
            kind::CLUSTER => Self::handle_cluster,
            _ => return Ok(()),
        };
        require(message::originator(&raw.header)? == link.neighbour, Refusal::Forged)?;
        handle(self, now, link, raw)
    }

    fn handle_hello(&mut self, now: Time, link: LinkId, raw: &RawMessage) -> Result<(), Refusal> {
        let (stamp, hello) = Hello::read(&raw.parse()?)?;
        if !self.neighbourhood.hear(now, link, raw.header.kind == kind::IHELLO, stamp, &hello)? {
            return Ok(());
        }
        self.clusters.hear(link.neighbour, stamp.edition, &hello);
        self.note_channels(now, link.neighbour, hello.channels);
        self.review_soon(now);
        if let Some(state) = self.neighbourhood.link(link).filter(|state| state.carries())
            && hello.digest != self.store.digest()
        {
            self.repair.digests_differ(now, self.neighbourhood.channel_of(link), state.joined);
        }
        Ok(())
    }

    fn handle_inventory(
        &mut self,
        now: Time,
        link: LinkId,
        raw: &RawMessage,
    ) -> Result<(), Refusal> {
        let entries = inventory::read(&raw.parse()?)?;
        if self.neighbourhood.link(link).is_some_and(|link| link.carries()) {
            for (key, edition) in entries {
                if key.originator != self.id && self.store.lacks(key, edition) {
                    self.repair.want(now, self.patience_for(key), (key, edition), link)?;
                }
            }
        }
        Ok(())
    }

    fn handle_request(&mut self, now: Time, link: LinkId, raw: &RawMessage) -> Result<(), Refusal> {
        let entries = inventory::read(&raw.parse()?)?;
        let Some(state) = self.neighbourhood.link_mut(link) else { return Ok(()) };
        let mut renewed = Vec::new();
        for (key, _) in entries.into_iter().filter(|&(key, at)| self.store.edition(key) >= Some(at))
        {
            for message in self.store.messages(now, key) {
                require(state.handovers.try_spend(now), Refusal::Full(Limit::OlsrHandovers))?;
                self.queue.push(Destination::Link(link), now, flooded::handed_over(message));
            }
            let handed_over = self.store.messages(now, key).next().is_some();
            renewed.extend(self.store.state(key).filter(|it| handed_over && it.renewal.is_some()));
        }
        self.tell(now, Destination::Link(link), &renewed);
        Ok(())
    }

    fn handle_flooded(
        &mut self,
        now: Time,
        link: LinkId,
        bytes: &[u8],
        notary: &mut impl Notary,
    ) -> Result<(), Refusal> {
        let message = Envelope::read(bytes)?;
        if message.key.originator == self.id || self.neighbourhood.link(link).is_none() {
            return Ok(());
        }
        match self.store.novelty(message.key, message.stamp) {
            Novelty::Stale => {}
            Novelty::Duplicate => self.forward(now, link, &message, Arrival::Duplicate),
            Novelty::Fresh => match message.verify(notary) {
                Verdict::Valid => {
                    let arrival = self.keep(now, &message, Some(link))?;
                    self.forward(now, link, &message, arrival);
                }
                Verdict::Invalid => return Err(Refusal::Forged),
                Verdict::UnknownSigner => self.hold(now, link, &message)?,
            },
        }
        Ok(())
    }

    /// Stores a message that is fresh and verified.
    pub(super) fn keep(
        &mut self,
        now: Time,
        message: &Envelope,
        via: Option<LinkId>,
    ) -> Result<Arrival, Refusal> {
        let stored = self.store.insert(now, message, via)?;
        if let Some(edition) = self.store.edition(message.key) {
            self.repair.give_up(message.key, edition);
        }
        if stored.news {
            self.learnt(
                now,
                message.key,
                via.is_none() || self.is_amiss(now, message.is_handed_over()),
            );
        }
        if message.key.topic == Topic::Tc {
            self.note_channels(now, message.key.originator, stored.channels);
        }
        // What this node says of itself was counted when it changed.
        if stored.changed && via.is_some() {
            self.changed(now, message.key);
        }
        self.gather_soon(now, message.key.originator);
        Ok(if stored.news { Arrival::News } else { Arrival::Refresh })
    }

    /// Notes that another node's TC or IA says something else than before.
    pub(super) fn changed(&mut self, now: Time, key: Key) {
        self.new_version_soon(now);
        self.neighbourhood.tc_changed(key.originator);
        self.heed_spread(key);
    }

    /// The messages of `key` that wait for their signer's certificate.
    pub(super) fn held_of(&self, key: Key) -> impl Iterator<Item = HeldKey> {
        let from_there = self.held.range(HeldKey { key, part: 0, from: NodeId(0) }..);
        from_there.map(|(&held, _)| held).take_while(move |held| held.key == key)
    }

    fn hold(&mut self, now: Time, link: LinkId, message: &Envelope) -> Result<(), Refusal> {
        let key = HeldKey { key: message.key, part: message.stamp.part, from: link.neighbour };
        require(
            self.held.len() < MAX_HELD || self.held.contains_key(&key),
            Refusal::Full(Limit::OlsrHeld),
        )?;
        let bytes = message.raw.bytes.to_vec();
        self.held.insert(key, Held { until: now + HOLD_TIME, link, bytes });
        if message.stamp.parts == 1 {
            self.repair.give_up(message.key, message.stamp.edition);
        }
        Ok(())
    }

    /// MPR flooding (section 14.3). What goes on is the stored copy, which has been verified.
    fn forward(&mut self, now: Time, link: LinkId, message: &Envelope, arrival: Arrival) {
        let Some(state) = self.neighbourhood.link(link).filter(|link| link.carries()) else {
            return;
        };
        let on_duty = self.is_on_duty(now, link.neighbour, state, message.is_handed_over());
        let amiss = self.is_amiss(now, message.is_handed_over());
        let Some(part) = self.store.part_mut(message.key, message.stamp.part) else { return };
        let Some(hops) = message.onward() else { return };
        // Nobody overhears a unicast, so it says nothing of who else has the message.
        let broadcast = !state.backbone && !message.is_handed_over();
        if !part.passage.arrive(on_duty, broadcast.then_some(link.local)) {
            return;
        }
        // A flood that died here goes on, but what a newcomer catches up on starts none.
        if message.is_handed_over()
            && (arrival == Arrival::Duplicate || !self.repair.may_resume_flood(now))
        {
            return;
        }
        part.passage.forwarded = true;
        // The dependants list what is handed over, which takes it on to the next cluster.
        let bytes = if amiss {
            flooded::handed_over(&part.bytes)
        } else {
            flooded::relayed(&part.bytes, hops)
        };
        self.relay(now, &bytes, arrival, [link.neighbour, message.key.originator]);
    }

    /// Floods another node's message to the neighbours that are not its `holders` already. Under
    /// MCLSR, only to this node's dependants.
    pub(super) fn relay(
        &mut self,
        now: Time,
        bytes: &[u8],
        arrival: Arrival,
        holders: [NodeId; 2],
    ) {
        let by = self.forward_by(now, arrival);
        if self.forwarding(now) != Spread::Mclsr {
            return self.flood(by, bytes, &holders);
        }
        for channel in self.neighbourhood.channels_to(self.clusters.dependants(), &holders) {
            self.queue.push(channel, by, bytes.to_vec());
        }
    }

    /// A refresh can wait for the F_MAXJITTER of RFC 7181, and often shares a packet by then.
    pub(super) fn forward_by(&mut self, now: Time, arrival: Arrival) -> Time {
        match arrival {
            Arrival::News => self.jitter.soon(now),
            Arrival::Refresh | Arrival::Duplicate => {
                now + self.jitter.up_to(self.settings.hello / 4)
            }
        }
    }
}
