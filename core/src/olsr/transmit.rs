//! The timers, and what is sent when they fire.
//!
//! All that is periodic happens on one tick, so that an idle node wakes once in a HELLO interval
//! and its TCs ride in the packets of its HELLOs.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::chain::{self, Renewal};
use super::message::cluster::State;
use super::message::flooded::{Content, Envelope, Issue, Key, Topic};
use super::message::hello::{Hello, Sender};
use super::message::inventory::{self, Entry};
use super::message::{self, Edition, kind};
use super::pace::{Jitter, Trigger};
use super::{Destination, Medium, Notary, Olsr, Outgoing, queue, scale};
use crate::config::{OlsrSettings, Spread};
use crate::topology::Channel;
use crate::types::{LinkId, NodeId, Time};

/// Triggered TCs or IAs before TC_MIN_INTERVAL applies: a few links that come and go together.
const BURST: u32 = 8;
/// The intervals for which a TC holds. It can be long, since either end withdraws a link at once.
const TC_VALIDITY: u32 = 8;
/// The TC intervals between IAs, which change seldom and are repaired when they do.
const IA_INTERVAL: u32 = 12;
/// The intervals for which an IA holds: two before it is asked for, and two to ask in.
const IA_VALIDITY: u32 = 4;

/// Puts into messages what the instance has decided to say.
pub(super) trait Dialect {
    fn hello(&self, olsr: &Olsr, sender: &Sender, hello: &Hello) -> Vec<Vec<u8>>;
    /// The latest issue of the node's own TC or IA.
    fn flooded(&mut self, olsr: &mut Olsr, now: Time, topic: Topic) -> Vec<Vec<u8>>;
}

/// The overlay's dialect.
struct Signed<'a, N>(&'a mut N);

impl<N: Notary> Dialect for Signed<'_, N> {
    fn hello(&self, _: &Olsr, sender: &Sender, hello: &Hello) -> Vec<Vec<u8>> {
        hello.write(sender)
    }

    fn flooded(&mut self, olsr: &mut Olsr, now: Time, topic: Topic) -> Vec<Vec<u8>> {
        let channels = if topic == Topic::Tc { olsr.own_channels() } else { Vec::new() };
        let own = match topic {
            Topic::Tc => &mut olsr.tc,
            Topic::Ia => &mut olsr.ia,
        };
        if own.content.spread == Spread::Mclsr {
            let Issue { key, edition, .. } = own.issue;
            let step = if own.renewing { own.renewals } else { 0 };
            let renewal = Renewal::reveal(self.0, key.originator, edition, step);
            if own.renewing {
                olsr.renew(now, State { key, edition, renewal: Some(renewal) }, None);
                return Vec::new();
            }
            own.issue.anchor = Some(renewal.token);
        }
        (own.channels, own.channels_moved) = (channels.clone(), false);
        let content = Content { channels, ..own.content.clone() };
        let messages = content.write(&own.issue, &mut olsr.sequence, self.0);
        for bytes in &messages {
            let kept = Envelope::read(bytes).and_then(|message| olsr.keep(now, &message, None));
            debug_assert!(kept.is_ok(), "this node's own message is refused: {kept:?}");
        }
        messages
    }
}

/// This node's own TC or IA.
pub(super) struct Publication {
    /// What is to be said now.
    pub content: Content,
    pub trigger: Trigger,
    /// What the last edition said.
    published: Content,
    pub issue: Issue,
    /// In a small network, with the intervals for which an issue holds.
    period: (Duration, u32),
    /// By which the latest issue spaces out the refreshes.
    stretch: u32,
    refresh_at: Time,
    /// How many tokens of the edition's chain are out.
    renewals: u8,
    /// The latest issue is the last of them, and not a signed message.
    renewing: bool,
    /// What the last signed message said of the channels, which a renewal cannot correct.
    pub channels: Vec<Channel>,
    pub channels_moved: bool,
    /// No issue follows an edition before then.
    rests_until: Time,
}

impl Publication {
    pub fn new(key: Key, boot: u32, settings: OlsrSettings) -> Self {
        let tc = settings.tc.max(settings.hello);
        let (interval, validity) = match key.topic {
            Topic::Tc => (tc, TC_VALIDITY),
            Topic::Ia => (tc.saturating_mul(IA_INTERVAL), IA_VALIDITY),
        };
        let (period, validity) = ((interval, validity), interval.saturating_mul(validity));
        let spread = if key.topic == Topic::Tc { settings.spread } else { Spread::default() };
        Self {
            content: Content { spread, ..Content::default() },
            trigger: Trigger::new(BURST, tc / 4),
            published: Content::default(),
            issue: Issue {
                key,
                edition: Edition { boot, number: 0 },
                refresh: 0,
                validity,
                anchor: None,
            },
            period,
            stretch: 1,
            refresh_at: Time::NEVER,
            renewals: 0,
            renewing: false,
            channels: Vec::new(),
            channels_moved: false,
            rests_until: Time::ZERO,
        }
    }

    pub fn interval(&self) -> Duration {
        self.period.0.saturating_mul(self.stretch)
    }

    /// Has it sent again `at` that time, though its content be the same.
    pub fn renew(&mut self, at: Time) {
        self.refresh_at = self.refresh_at.min(at);
        self.trigger.fire(at);
    }

    /// Starts a new edition if there is a change, or else a refresh if one is due by `horizon`.
    /// A `renewable` edition is refreshed from its chain, and replaced when that runs out or its
    /// validity is to change.
    fn advance(&mut self, horizon: Time, renewable: bool, stretch: u32) -> bool {
        let due = self.refresh_at <= horizon;
        let spent = renewable && (self.renewals == chain::STEPS || stretch != self.stretch);
        self.renewing = false;
        if self.content != self.published || due && (spent || renewable && self.channels_moved) {
            self.published.clone_from(&self.content);
            self.issue.edition.number = self.issue.edition.number.saturating_add(1);
            (self.issue.refresh, self.renewals) = (0, 0);
        } else if due && renewable {
            (self.renewals, self.renewing) = (self.renewals + 1, true);
        } else if due {
            self.issue.refresh = self.issue.refresh.saturating_add(1);
        } else {
            return false;
        }
        true
    }

    /// Sets the validity of the issue that is being made, and the time of the next.
    fn schedule(&mut self, now: Time, stretch: u32, jitter: &mut Jitter) {
        let grown = std::mem::replace(&mut self.stretch, stretch) < stretch;
        self.issue.validity = self.interval().saturating_mul(self.period.1);
        // All nodes see the network grow at the same time, and would then keep in step.
        self.refresh_at = now + if grown { jitter.up_to(self.interval()) } else { self.interval() };
    }
}

impl Olsr {
    /// Runs the timers, and gives the next packet to send. Call it until it gives none.
    pub fn poll_transmit(&mut self, now: Time, notary: &mut impl Notary) -> Option<Outgoing> {
        self.poll_in(now, &mut Signed(notary))
    }

    pub(super) fn poll_in(&mut self, now: Time, dialect: &mut impl Dialect) -> Option<Outgoing> {
        if self.ready.is_empty() && now >= self.deadline {
            self.run_timers(now, dialect);
        }
        let outgoing = self.ready.pop_front();
        if self.ready.is_empty() && now >= self.deadline {
            let others = [
                self.neighbourhood.deadline(),
                self.repair.deadline(),
                self.exchange.gathering.due(),
            ];
            let own = [self.tc.trigger.due(), self.ia.trigger.due(), self.queue.deadline()];
            let batches = [self.versions.due(), self.reviews.due()];
            self.deadline =
                others.into_iter().chain(own).chain(batches).fold(self.tick_at, Time::min);
        }
        outgoing
    }

    pub(super) fn flood(&mut self, by: Time, message: &[u8], except: &[NodeId]) {
        for channel in self.neighbourhood.flood_channels(except) {
            self.queue.push(channel, by, message.to_vec());
        }
    }

    fn run_timers(&mut self, now: Time, dialect: &mut impl Dialect) {
        self.run_batches(now);
        let tick = now >= self.tick_at;
        if tick {
            self.tick(now);
        }
        // The HELLO goes first, as it may be what makes the receiver forward the rest; but its
        // digest has to cover the rest.
        let own = Topic::ALL.map(|topic| self.publish(now, topic, tick, dialect));
        for (channel, sender, hello) in self.neighbourhood.hellos(now, tick, self.store.digest()) {
            let standing = self.clusters.standing(&hello.neighbours);
            let hello = Hello { channels: self.own_channels(), standing, ..hello };
            for part in dialect.hello(self, &sender, &hello) {
                self.queue.push(channel, now, part);
            }
        }
        for message in own.iter().flatten() {
            self.flood(now, message, &[]);
        }
        self.run_exchange(now, tick);
        self.send_inventories(now);
        let requests = self.repair.poll_requests(now, &self.store);
        self.send_requests(now, requests);

        for (to, messages) in self.queue.take(now) {
            if self.neighbourhood.is_open(to) {
                let packets = queue::pack(messages, || {
                    let sequence = self.neighbourhood.next_sequence(to);
                    let backbone = sequence.is_some() && matches!(to, Destination::Link(_));
                    message::packet_header(sequence, backbone)
                });
                self.ready.extend(packets.into_iter().map(|packet| Outgoing { to, packet }));
            }
        }
    }

    fn tick(&mut self, now: Time) {
        let interval = self.settings.hello;
        self.tick_at = now + (interval - self.jitter.up_to(interval / 4));
        if self.store.expire(now) {
            self.version += 1;
        }
        self.expire_channels();
        self.held.retain(|_, held| now < held.until);
        self.restore_spread();
        self.reweigh();
        self.review(now);
        self.repair.retain_channels(|channel| self.neighbourhood.is_open(channel));
        let overdue = self.store.overdue(now);
        self.send_requests(now, overdue);
    }

    /// The messages of this node's TC or IA, if they are due.
    fn publish(
        &mut self,
        now: Time,
        topic: Topic,
        tick: bool,
        dialect: &mut impl Dialect,
    ) -> Vec<Vec<u8>> {
        let rest = self.rest_between_editions();
        let own = match topic {
            Topic::Tc => &mut self.tc,
            Topic::Ia => &mut self.ia,
        };
        if now < own.rests_until {
            if now >= own.trigger.due() {
                own.trigger.postpone(own.rests_until);
            }
            return Vec::new();
        }
        let triggered = own.trigger.take(now, &mut self.jitter);
        // Of two ticks, the refresh takes the one that is nearer to its time.
        let horizon = if tick { now + self.settings.hello / 2 } else { now };
        // A TC without links would reach nobody now, and would withdraw them all if handed over
        // later, just as they come back.
        let isolated = topic == Topic::Tc && own.content.links.is_empty();
        // A public endpoint is dialled until its IA expires, so that must not take longer.
        let public = own.content.accesses.iter().any(|access| access.public);
        let stretch = if public { 1 } else { scale::stretch(self.others + 1) };
        let renewable = topic == Topic::Tc && self.spread == Spread::Mclsr;
        if isolated || !(triggered || tick) || !own.advance(horizon, renewable, stretch) {
            return Vec::new();
        }
        own.schedule(now, stretch, &mut self.jitter);
        if own.issue.refresh == 0 && !own.renewing {
            own.rests_until = now + rest;
        }
        dialect.flooded(self, now, topic)
    }

    fn send_inventories(&mut self, now: Time) {
        let (news, surveys) =
            (self.repair.poll_news(now, &self.store), self.repair.poll_surveys(now));
        if self.medium == Medium::Jammed {
            return;
        }
        for message in inventory::write(kind::INVENTORY, self.id, &news) {
            // Every link, since the one that the flood took may be the one that has just failed.
            let links = self.neighbourhood.links().filter(|(_, link)| link.carries());
            let channels = links.map(|(id, _)| self.neighbourhood.channel_of(id));
            for channel in channels.collect::<BTreeSet<_>>() {
                self.queue.push(channel, now, message.clone());
            }
        }
        for channel in surveys {
            let messages = inventory::write(kind::INVENTORY, self.id, &self.store.inventory());
            self.repair.surveyed(now, channel, messages.len());
            for message in messages {
                self.queue.push(channel, now, message);
            }
        }
    }

    fn send_requests(&mut self, now: Time, requests: Vec<(LinkId, Entry)>) {
        if self.medium == Medium::Jammed {
            return;
        }
        let mut by_link = BTreeMap::<LinkId, Vec<Entry>>::new();
        for (link, entry) in requests {
            if self.neighbourhood.link(link).is_some_and(|link| link.carries()) {
                by_link.entry(link).or_default().push(entry);
            }
        }
        for (link, entries) in by_link {
            for message in inventory::write(kind::REQUEST, self.id, &entries) {
                self.queue.push(Destination::Link(link), now, message);
            }
        }
    }
}
