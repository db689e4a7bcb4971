//! The editions that this node lacks, and when to request each.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::olsr::database::store::{MAX_RECORDS, Store};
use crate::olsr::events::Refusal;
use crate::olsr::message::Edition;
use crate::olsr::message::flooded::Key;
use crate::olsr::message::inventory::Entry;
use crate::olsr::neighbourhood::medium::Medium;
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
    /// On dedicated interfaces, and on those that are slowed down.
    paused_until: [Time; 2],
}

struct Request {
    edition: Edition,
    via: LinkId,
    due: Time,
    tries: u32,
}

/// The pause after any request. Those that gather meanwhile share a packet, as do their answers.
pub fn request_interval(slowdown: f64) -> Duration {
    RETRY_DELAY.mul_f64((slowdown - 1.0) / 2.0)
}

impl Request {
    /// Its index in [`Requests::paused_until`].
    fn class(&self, medium: &Medium) -> usize {
        usize::from(medium.slowdown_on(self.via.local) > 1.0)
    }

    fn ready_at(&self, paused_until: [Time; 2], medium: &Medium) -> Time {
        self.due.max(paused_until[self.class(medium)])
    }
}

impl Requests {
    pub fn new() -> Self {
        Self { pending: BTreeMap::new(), due: Time::NEVER, paused_until: [Time::ZERO; 2] }
    }

    /// Schedules a request to the neighbour on `via`, after at least `delay`. Of two neighbours
    /// that hold an edition, the one on the interface with less contention is asked.
    pub fn insert(
        &mut self,
        now: Time,
        delay: Duration,
        (key, edition): Entry,
        via: LinkId,
        medium: &Medium,
        jitter: &mut Jitter,
    ) -> Result<(), Refusal> {
        let jitter = jitter.with(medium.slowdown_on(via.local));
        let mut first_try = || jitter.soon(now + jitter.slowed(FIRST_DELAY).max(delay));
        let contention = |link: LinkId| medium.contention(link.local);
        let due = match self.pending.get(&key) {
            Some(old) if (old.edition, contention(via)) > (edition, contention(old.via)) => {
                return Ok(());
            }
            Some(old) if contention(via) < contention(old.via) => old.due.min(first_try()),
            Some(old) => old.due,
            None if self.pending.len() >= MAX_RECORDS => {
                return Err(Refusal::Full(Limit::OlsrRequests));
            }
            None => first_try(),
        };
        let request = Request { edition, via, due, tries: 0 };
        self.due = self.due.min(request.ready_at(self.paused_until, medium));
        self.pending.insert(key, request);
        Ok(())
    }

    pub fn cancel(&mut self, (key, edition): Entry) {
        if self.pending.get(&key).is_some_and(|request| request.edition <= edition) {
            self.pending.remove(&key);
        }
    }

    /// What to request now, and on which link.
    pub fn poll(&mut self, now: Time, store: &Store, medium: &Medium) -> Vec<(LinkId, Entry)> {
        if now < self.due {
            return Vec::new();
        }
        let mut batches = [Vec::new(), Vec::new()];
        self.pending.retain(|&key, request| {
            let lacking = store.lacks(key, request.edition);
            let batch = &mut batches[request.class(medium)];
            if lacking && now >= request.ready_at(self.paused_until, medium) && batch.len() < BATCH
            {
                batch.push((request.via, (key, request.edition)));
                request.tries += 1;
                let delay = RETRY_DELAY.mul_f64(medium.slowdown_on(request.via.local));
                request.due = now + delay * request.tries;
            }
            lacking && request.tries < MAX_TRIES
        });
        for (class, slowdown) in [1.0, medium.slowdown()].into_iter().enumerate() {
            let pause = match batches[class].len() {
                0 => continue,
                BATCH => request_interval(slowdown).max(BATCH_PAUSE.mul_f64(slowdown)),
                _ => request_interval(slowdown),
            };
            self.paused_until[class] = now + pause;
        }
        let ready = self.pending.values().map(|it| it.ready_at(self.paused_until, medium));
        self.due = ready.min().unwrap_or(Time::NEVER);
        batches.concat()
    }

    pub fn poll_timeout(&self) -> Time {
        self.due
    }
}
