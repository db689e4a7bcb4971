//! Flooded messages that wait for their originator's certificate.

use std::collections::BTreeMap;
use std::time::Duration;

use super::events::Refusal;
use super::message::flooded::{Envelope, Key, Topic};
use super::message::require;
use crate::types::{Limit, LinkId, NodeId, Time};

/// What a node that joins a large mesh receives in a second.
const MAX_HELD: usize = 2048;
/// Ample time to fetch a certificate. A message dropped after it is requested again.
const HOLD_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Unverified(BTreeMap<Slot, Held>);

/// Each neighbour's copy has its own slot, so that a forgery cannot displace a genuine message.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Slot {
    key: Key,
    part: usize,
    from: NodeId,
}

pub struct Held {
    pub link: LinkId,
    pub bytes: Vec<u8>,
    since: Time,
    until: Time,
}

impl Unverified {
    pub fn insert(&mut self, now: Time, link: LinkId, message: &Envelope) -> Result<(), Refusal> {
        let slot = Slot { key: message.key, part: message.stamp.part, from: link.neighbour };
        let has_room = self.0.len() < MAX_HELD || self.0.contains_key(&slot);
        require(has_room, Refusal::Full(Limit::OlsrHeld))?;
        let bytes = message.raw.bytes.to_vec();
        let since = self.0.get(&slot).map_or(now, |held| held.since);
        self.0.insert(slot, Held { link, bytes, since, until: now + HOLD_TIME });
        Ok(())
    }

    pub fn contains(&self, key: Key) -> bool {
        self.slots(key).next().is_some()
    }

    /// Whether a copy has come so lately that its certificate is likely on the way. A forgery can
    /// make that so only for a while.
    pub fn is_awaited(&self, now: Time, key: Key) -> bool {
        self.slots(key)
            .map(|slot| self.0[&slot].since)
            .min()
            .is_some_and(|since| now - since < HOLD_TIME / 2)
    }

    /// Removes and returns the messages of `originator`.
    pub fn release(&mut self, originator: NodeId) -> Vec<Held> {
        let of_topic = |topic| self.slots(Key { originator, topic });
        let slots: Vec<_> = Topic::ALL.into_iter().flat_map(of_topic).collect();
        slots.iter().filter_map(|slot| self.0.remove(slot)).collect()
    }

    pub fn expire(&mut self, now: Time) {
        self.0.retain(|_, held| now < held.until);
    }

    fn slots(&self, key: Key) -> impl Iterator<Item = Slot> {
        let from_there = self.0.range(Slot { key, part: 0, from: NodeId(0) }..);
        from_there.map(|(&slot, _)| slot).take_while(move |slot| slot.key == key)
    }
}
