//! The latest TC and IA of every node, kept as signed so that they can be handed on.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use crate::config::Spread;
use crate::olsr::duplicate::FloodState;
use crate::olsr::events::Refusal;
use crate::olsr::message::chain::Renewal;
use crate::olsr::message::cluster::State;
use crate::olsr::message::flooded::{Content, Envelope, Key, Topic};
use crate::olsr::message::inventory::Entry;
use crate::olsr::message::{Edition, Stamp, require};
use crate::topology::Channel;
use crate::types::{Limit, LinkId, NodeId, Time};

/// A TC and an IA for each of 4,096 nodes.
pub const MAX_RECORDS: usize = 8192;
/// How long an expired record still bars its replay. It has an end so that an address can be
/// given to a new node, whose boot counter starts again.
const REMEMBER: Duration = Duration::from_secs(3600);

pub struct Store {
    /// How long a lasting record outlives the last route to its originator.
    hold: Duration,
    records: BTreeMap<Key, Record>,
    digest: u32,
}

#[derive(Default)]
struct Record {
    edition: Edition,
    parts: Vec<Option<Part>>,
    /// Of the latest edition that arrived whole.
    content: Option<Content>,
    live: bool,
    expires: Time,
    /// If no refresh has come by then, one is requested on `via`.
    overdue_at: Time,
    via: Option<LinkId>,
    validity: Duration,
    lasting: bool,
    /// The furthest token known of the edition's chain, if it has one.
    chain: Option<Renewal>,
    /// Its latest message or renewal has been queued for the other cluster heads.
    sent_to_heads: bool,
}

/// One message.
struct Part {
    bytes: Vec<u8>,
    flood: FloodState,
    refresh: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Freshness {
    Stale,
    Duplicate,
    Fresh,
}

/// What storing a message did.
pub struct Stored {
    /// It does more than refresh what was held.
    pub new_edition: bool,
    /// The node's links or announcements differ.
    pub changed: bool,
}

impl Store {
    pub fn new(hold: Duration) -> Self {
        Self { hold, records: BTreeMap::new(), digest: 0 }
    }

    /// Equal on two nodes that hold the same editions.
    pub fn digest(&self) -> u32 {
        self.digest
    }

    /// How many records there are, the expired ones included.
    pub fn len(&self) -> usize {
        self.records.len()
    }

    pub fn content(&self, key: Key) -> Option<&Content> {
        self.records.get(&key)?.content()
    }

    pub fn tc(&self, originator: NodeId) -> Option<&Content> {
        self.content(Key { originator, topic: Topic::Tc })
    }

    pub fn contents(&self, topic: Topic) -> impl Iterator<Item = (NodeId, &Content)> {
        let records = self.records.iter().filter(move |(key, _)| key.topic == topic);
        records.filter_map(|(key, record)| Some((key.originator, record.content()?)))
    }

    /// The edition that is held whole and valid.
    pub fn edition(&self, key: Key) -> Option<Edition> {
        self.records.get(&key)?.held()
    }

    /// When a record will have been held for `age`, or for a quarter of its validity if that is less.
    pub fn stale_at(&self, key: Key, age: Duration) -> Time {
        self.records.get(&key).map_or(Time::ZERO, |it| {
            Time::ZERO + it.expires.elapsed().saturating_sub(it.validity) + age.min(it.validity / 4)
        })
    }

    pub fn inventory(&self) -> Vec<Entry> {
        self.records.iter().filter_map(|(&key, record)| Some((key, record.held()?))).collect()
    }

    /// The messages of the edition that is held, unless it is overdue: handing that on would
    /// lengthen the life of a node that has gone.
    pub fn messages(&self, now: Time, key: Key) -> impl Iterator<Item = &[u8]> {
        let current = |record: &&Record| record.held().is_some() && now < record.overdue_at;
        self.records.get(&key).filter(current).into_iter().flat_map(Record::messages)
    }

    /// The messages of a node's TC, expired or not, if it comes from a later start than `boot`.
    pub fn later_start(&self, originator: NodeId, boot: u32) -> impl Iterator<Item = &[u8]> {
        let record = self.records.get(&Key { originator, topic: Topic::Tc });
        record.filter(|it| it.edition.boot > boot).into_iter().flat_map(Record::messages)
    }

    /// The edition that is held, with its latest renewal.
    pub fn state(&self, key: Key) -> Option<State> {
        let record = self.records.get(&key)?;
        let renewal = record.chain.filter(|renewal| renewal.step > 0);
        Some(State { key, edition: record.held()?, renewal })
    }

    /// Returns whether the other cluster heads had yet to be sent the latest of `key`.
    pub fn mark_sent_to_heads(&mut self, key: Key) -> bool {
        let record = self.records.get_mut(&key).filter(|record| record.held().is_some());
        record.is_some_and(|record| !std::mem::replace(&mut record.sent_to_heads, true))
    }

    /// The forwarding state of one stored message, and its bytes.
    pub fn flood_state(&mut self, key: Key, part: usize) -> Option<(&mut FloodState, &[u8])> {
        let part = self.records.get_mut(&key)?.parts.get_mut(part)?.as_mut()?;
        Some((&mut part.flood, &part.bytes))
    }

    pub fn lacks(&self, key: Key, edition: Edition) -> bool {
        let is_gone = |it: &Record| {
            it.lasting && !it.live && it.edition == edition && !self.is_named(key.originator)
        };
        let behind =
            |it: &Record| it.edition <= edition && it.held() != Some(edition) && !is_gone(it);
        edition.boot >= self.boot(key.originator) && self.records.get(&key).is_none_or(behind)
    }

    pub fn freshness(&self, key: Key, stamp: Stamp) -> Freshness {
        if stamp.edition.boot < self.boot(key.originator) {
            return Freshness::Stale;
        }
        match self.records.get(&key) {
            None => Freshness::Fresh,
            Some(record) if stamp.edition > record.edition => Freshness::Fresh,
            Some(record) if stamp.edition < record.edition => Freshness::Stale,
            Some(record) if stamp.parts != record.parts.len() => Freshness::Stale,
            // Its originator is back in reach, and will not refresh it for long.
            Some(record) if record.lasting && !record.live && self.is_named(key.originator) => {
                Freshness::Fresh
            }
            Some(record) => match &record.parts[stamp.part] {
                Some(part) if stamp.refresh < part.refresh => Freshness::Stale,
                Some(part) if stamp.refresh == part.refresh => Freshness::Duplicate,
                _ => Freshness::Fresh,
            },
        }
    }

    /// Stores a message that is [`Freshness::Fresh`] and verified. Also returns its channels.
    pub fn insert(
        &mut self,
        now: Time,
        message: &Envelope,
        via: Option<LinkId>,
    ) -> Result<(Stored, Vec<Channel>), Refusal> {
        let (key, stamp) = (message.key, message.stamp);
        let (Content { channels, spread, lasting, .. }, validity) = message.open()?;
        let anchor = if spread == Spread::Mclsr { message.anchor()? } else { None };
        let room =
            self.records.len() < MAX_RECORDS || self.records.contains_key(&key) || self.evict();
        require(room || via.is_none(), Refusal::Full(Limit::OlsrRecords))?;

        let record = self.records.entry(key).or_default();
        let (held, was_live) = (record.held(), record.live);
        if !was_live {
            record.content = None;
        }
        if record.edition != stamp.edition || record.parts.is_empty() {
            record.edition = stamp.edition;
            record.chain = anchor.map(|token| Renewal { step: 0, token });
            record.parts = (0..stamp.parts).map(|_| None).collect();
        }
        let (bytes, refresh) = (message.raw.bytes.to_vec(), stamp.refresh);
        record.parts[stamp.part] = Some(Part { bytes, flood: FloodState::default(), refresh });
        record.lasting = lasting;
        record.validity = if lasting { validity.min(self.hold) } else { validity };
        record.prolong(now, via);
        self.digest ^= hash(key, held) ^ hash(key, record.held());

        let new_edition = held != Some(stamp.edition);
        let mut changed = false;
        if new_edition && record.held().is_some() {
            let open = |part: &Part| Ok(Envelope::read(&part.bytes)?.open()?.0);
            let parts: Result<Vec<_>, Refusal> = record.parts.iter().flatten().map(open).collect();
            let content = Content::join(parts?.iter())?;
            changed = record.content.as_ref() != Some(&content);
            record.content = Some(content);
        }
        // A node that has restarted with no access to announce sends no IA to replace its old one.
        let ia = Key { topic: Topic::Ia, ..key };
        if let Some(record) = self.records.get_mut(&ia)
            && record.edition.boot < stamp.edition.boot
        {
            self.digest ^= hash(ia, record.held());
            changed |= std::mem::take(&mut record.live);
        }
        Ok((Stored { new_edition, changed }, channels))
    }

    /// Takes a renewal, if it is further along the chain of an edition that has come whole.
    /// Then returns whether that edition had expired.
    pub fn renew(&mut self, now: Time, state: State, via: Option<LinkId>) -> Option<bool> {
        let State { key, edition, renewal } = state;
        let record = self.records.get_mut(&key).filter(|record| record.edition == edition)?;
        let whole = record.parts.iter().all(Option::is_some);
        if !whole || !renewal?.follows(record.chain?, key.originator, edition) {
            return None;
        }
        let (held, revived) = (record.held(), !record.live);
        record.chain = renewal;
        record.prolong(now, via);
        self.digest ^= hash(key, held) ^ hash(key, record.held());
        Some(revived)
    }

    pub fn forget(&mut self, originator: NodeId) {
        for key in Topic::ALL.map(|topic| Key { originator, topic }) {
            self.digest ^= hash(key, self.records.remove(&key).and_then(|record| record.held()));
        }
    }

    pub fn has_lasting(&self) -> bool {
        self.records.values().any(|record| record.live && record.lasting)
    }

    /// Prolongs the lasting records of the nodes that are `reachable` (RFC 1793, section 2.3).
    pub fn prolong_lasting(&mut self, now: Time, reachable: &BTreeSet<NodeId>) {
        for (key, record) in &mut self.records {
            if record.live && record.lasting && reachable.contains(&key.originator) {
                record.set_lifetime(now);
            }
        }
    }

    /// Lets no record run out before `time`.
    pub fn keep_until(&mut self, time: Time) {
        let live = self.records.values_mut().filter(|record| record.live);
        live.for_each(|record| record.expires = record.expires.max(time));
    }

    /// Retires what has run out, and returns whether anything did.
    pub fn expire(&mut self, now: Time) -> bool {
        let mut changed = false;
        self.records.retain(|&key, record| {
            if record.live && now >= record.expires {
                self.digest ^= hash(key, record.held());
                (record.live, changed) = (false, true);
            }
            now < record.expires + REMEMBER
        });
        changed
    }

    /// The records whose refreshes have been missing for long, each with the link to ask on.
    pub fn overdue(&self, now: Time) -> Vec<(LinkId, Entry)> {
        let overdue =
            self.records.iter().filter(|(_, record)| record.live && now >= record.overdue_at);
        overdue.filter_map(|(&key, record)| Some((record.via?, (key, record.edition)))).collect()
    }

    /// Whether any node claims a link to `node`.
    fn is_named(&self, node: NodeId) -> bool {
        self.contents(Topic::Tc)
            .any(|(_, tc)| tc.links.iter().any(|edge| edge.link.neighbour == node))
    }

    /// Drops the record that expired longest ago, and says whether there was one.
    fn evict(&mut self) -> bool {
        let expired = self.records.iter().filter(|(_, record)| !record.live);
        let oldest = expired.min_by_key(|(_, record)| record.expires).map(|(&key, _)| key);
        oldest.is_some_and(|key| self.records.remove(&key).is_some())
    }

    fn boot(&self, originator: NodeId) -> u32 {
        let boot = |topic| Some(self.records.get(&Key { originator, topic })?.edition.boot);
        Topic::ALL.into_iter().filter_map(boot).max().unwrap_or(0)
    }
}

impl Record {
    fn prolong(&mut self, now: Time, via: Option<LinkId>) {
        (self.live, self.via, self.sent_to_heads) = (true, via, false);
        self.set_lifetime(now);
    }

    fn set_lifetime(&mut self, now: Time) {
        (self.expires, self.overdue_at) = (now + self.validity, now + self.validity / 2);
    }

    fn messages(&self) -> impl Iterator<Item = &[u8]> {
        self.parts.iter().flatten().map(|part| part.bytes.as_slice())
    }

    fn held(&self) -> Option<Edition> {
        (self.live && self.parts.iter().all(Option::is_some)).then_some(self.edition)
    }

    fn content(&self) -> Option<&Content> {
        self.content.as_ref().filter(|_| self.live)
    }
}

/// A record's share of the digest. It goes on the wire, so it is spelt out here.
fn hash(key: Key, edition: Option<Edition>) -> u32 {
    let Some(Edition { boot, number }) = edition else { return 0 };
    let mix = |state: u64, word: u32| {
        let product = (state ^ u64::from(word)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        product ^ product >> 32
    };
    [key.topic as u32, key.originator.0, boot, number].into_iter().fold(0, mix) as u32
}
