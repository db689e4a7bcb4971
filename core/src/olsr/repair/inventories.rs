//! When to send an INVENTORY: of the recent editions to all neighbours, or of every edition to a
//! neighbour whose digest differs.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::config::OlsrSettings;
use crate::olsr::events::Destination;
use crate::olsr::message::flooded::Key;
use crate::olsr::neighbourhood::medium::Medium;
use crate::olsr::pace::{Jitter, Trigger};
use crate::types::Time;

/// Between inventories of recent editions. The first comes late enough for the flood to arrive.
const RECENT_GAP: Duration = Duration::from_millis(60);
/// Inventories of either kind that are sent before their steady rate applies.
const BURST: u32 = 8;
/// For this long after a change, a neighbour's digest may differ only because a flood is under way.
const SETTLING: Duration = Duration::from_secs(1);
/// For this long a link is new, and each HELLO with another digest is answered with an inventory.
const NEW_LINK: Duration = Duration::from_secs(2);

pub struct Inventories {
    settings: OlsrSettings,
    /// For dedicated interfaces, and for those that are slowed down.
    recent: [Recent; 2],
    settled_at: Time,
    full: BTreeMap<Destination, FullInventory>,
}

struct Recent {
    /// How many more times to list each record.
    left: BTreeMap<Key, u8>,
    trigger: Trigger,
}

struct FullInventory {
    trigger: Trigger,
    /// Until then, only a new link triggers another.
    held_until: Time,
}

impl Inventories {
    pub fn new(settings: OlsrSettings) -> Self {
        Self {
            settings,
            recent: [(); 2].map(|()| Recent {
                left: BTreeMap::new(),
                trigger: Trigger::new(BURST, settings.hello / 4),
            }),
            settled_at: Time::ZERO,
            full: BTreeMap::new(),
        }
    }

    /// Lists a record on the interfaces that have the slowdown of `jitter`.
    pub fn add_recent(&mut self, now: Time, key: Key, times: u8, jitter: &mut Jitter) {
        let recent = &mut self.recent[usize::from(jitter.slowdown > 1.0)];
        recent.left.insert(key, times);
        recent.trigger.fire(jitter.soon(now + jitter.slowed(RECENT_GAP)));
    }

    pub fn handle_digest_change(&mut self, now: Time) {
        self.settled_at = now + SETTLING;
    }

    /// A neighbour at `to`, whose link came up at `joined`, holds other editions than this node.
    /// Unless that `is_telling`, as it is not under a fish-eye, a new link too waits its turn.
    pub fn handle_mismatch(
        &mut self,
        now: Time,
        to: Destination,
        (joined, is_telling): (Time, bool),
        jitter: &mut Jitter,
    ) {
        let full = self.full.entry(to).or_insert_with(|| FullInventory {
            trigger: Trigger::new(BURST, self.settings.hello),
            held_until: Time::ZERO,
        });
        if now < joined + NEW_LINK && (is_telling || now >= full.held_until) {
            full.trigger.fire(jitter.soon(now));
        } else if now >= self.settled_at.max(full.held_until) {
            full.trigger.fire_if_spare(jitter.soon(now));
        }
    }

    /// The records to list now, on the interfaces that are `slowed` or on the others.
    pub fn poll_recent(&mut self, now: Time, slowed: bool, jitter: &mut Jitter) -> Vec<Key> {
        let Recent { left, trigger } = &mut self.recent[usize::from(slowed)];
        if !trigger.take(now, jitter) {
            return Vec::new();
        }
        let keys = left.keys().copied().collect();
        left.retain(|_, times| {
            *times -= 1;
            *times > 0
        });
        if !left.is_empty() {
            trigger.fire_if_spare(jitter.soon(now + jitter.slowed(RECENT_GAP * 2)));
        }
        keys
    }

    /// The same for the slowed interfaces under a fish-eye, where they go only with a `tick`'s HELLO.
    pub fn take_recent(&mut self, tick: bool) -> Vec<Key> {
        let Recent { left, trigger } = &mut self.recent[1];
        trigger.postpone(Time::NEVER);
        if tick { std::mem::take(left).into_keys().collect() } else { Vec::new() }
    }

    /// The destinations that are due a full inventory.
    pub fn poll_full(
        &mut self,
        now: Time,
        medium: &Medium,
        jitter: &mut Jitter,
    ) -> Vec<Destination> {
        let full = self.full.iter_mut();
        full.filter_map(|(&to, full)| {
            full.trigger.take(now, jitter.with(medium.slowdown_on(to.iface()))).then_some(to)
        })
        .collect()
    }

    /// Limits the inventories for a lasting mismatch to one message in so many TC `intervals`.
    pub fn handle_full_sent(
        &mut self,
        now: Time,
        to: Destination,
        messages: usize,
        intervals: u32,
    ) {
        if let Some(full) = self.full.get_mut(&to) {
            full.held_until = now + self.settings.tc.saturating_mul(messages as u32 * intervals);
        }
    }

    pub fn retain(&mut self, is_open: impl Fn(Destination) -> bool) {
        self.full.retain(|&to, _| is_open(to));
    }

    pub fn poll_timeout(&self) -> Time {
        let full = self.full.values().map(|full| full.trigger.due());
        full.chain(self.recent.iter().map(|it| it.trigger.due())).fold(Time::NEVER, Time::min)
    }
}
