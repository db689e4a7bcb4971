//! The editions that this node lacks, and when to request each.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::olsr::database::store::{MAX_RECORDS, Store};
use crate::olsr::events::Refusal;
use crate::olsr::message::Edition;
use crate::olsr::message::flooded::Key;
use crate::olsr::message::inventory::Entry;
use crate::olsr::pace::Jitter;
use crate::types::{Limit, LinkId, Time};

/// Before the first request, in case the edition is on its way from another neighbour.
const FIRST_DELAY: Duration = Duration::from_millis(10);
/// Before the second request. Each further wait is that much longer.
const RETRY_DELAY: Duration = Duration::from_millis(100);
/// At 30% loss each way, 97% of editions arrive within this many requests.
const MAX_TRIES: u32 = 5;
/// Editions requested at once, and the pause after so many: about 2 Mbit/s of answers.
const BATCH: usize = 32;
const BATCH_PAUSE: Duration = Duration::from_millis(25);

pub struct Requests {
    pending: BTreeMap<Key, Request>,
    due: Time,
    paused_until: Time,
}

struct Request {
    edition: Edition,
    via: LinkId,
    due: Time,
    tries: u32,
}

/// The pause after any request. Those that gather meanwhile share a packet, as do their answers.
pub fn min_interval(slowdown: f64) -> Duration {
    RETRY_DELAY.mul_f64((slowdown - 1.0) / 2.0)
}

impl Requests {
    pub fn new() -> Self {
        Self { pending: BTreeMap::new(), due: Time::NEVER, paused_until: Time::ZERO }
    }

    /// Schedules a request to the neighbour on `via`, after at least `delay`.
    pub fn insert(
        &mut self,
        now: Time,
        delay: Duration,
        (key, edition): Entry,
        via: LinkId,
        jitter: &mut Jitter,
    ) -> Result<(), Refusal> {
        let due = match self.pending.get(&key) {
            Some(request) if request.edition > edition => return Ok(()),
            Some(request) => request.due,
            None if self.pending.len() >= MAX_RECORDS => {
                return Err(Refusal::Full(Limit::OlsrRequests));
            }
            None => jitter.soon(now + jitter.slowed(FIRST_DELAY).max(delay)),
        };
        self.pending.insert(key, Request { edition, via, due, tries: 0 });
        self.due = self.due.min(due.max(self.paused_until));
        Ok(())
    }

    pub fn cancel(&mut self, (key, edition): Entry) {
        if self.pending.get(&key).is_some_and(|request| request.edition <= edition) {
            self.pending.remove(&key);
        }
    }

    /// What to request now, and on which link.
    pub fn poll(&mut self, now: Time, store: &Store, jitter: &Jitter) -> Vec<(LinkId, Entry)> {
        let mut batch = Vec::new();
        if now < self.due {
            return batch;
        }
        self.pending.retain(|&key, request| {
            let lacking = store.lacks(key, request.edition);
            if lacking && now >= request.due && batch.len() < BATCH {
                batch.push((request.via, (key, request.edition)));
                request.tries += 1;
                request.due = now + jitter.slowed(RETRY_DELAY) * request.tries;
            }
            lacking && request.tries < MAX_TRIES
        });
        if batch.len() == BATCH {
            self.paused_until = now + jitter.slowed(BATCH_PAUSE);
        }
        if !batch.is_empty() {
            self.paused_until = self.paused_until.max(now + min_interval(jitter.slowdown));
        }
        let due = self.pending.values().map(|request| request.due).min().unwrap_or(Time::NEVER);
        self.due = due.max(self.paused_until);
        batch
    }

    pub fn poll_timeout(&self) -> Time {
        self.due
    }
}
