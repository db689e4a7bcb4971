//! Makes up for what flooding misses, hop by hop.
//!
//! A node lists what it has lately learnt, a few times over, and lists all that it holds for a
//! neighbour whose digest differs. Whoever lacks an edition asks for it. So a lost flood costs a
//! fraction of a second, and a newcomer or a healed partition is sent only what it misses.

use std::collections::BTreeMap;
use std::time::Duration;

use super::message::Edition;
use super::message::flooded::Key;
use super::message::inventory::Entry;
use super::pace::{Jitter, REPEATS, Trigger};
use super::store::{MAX_RECORDS, Store};
use super::{Destination, Refusal};
use crate::config::OlsrSettings;
use crate::types::{Budget, Limit, LinkId, Time};

/// Between lists of what is new. The first comes late enough for the flood itself to arrive.
const NEWS_GAP: Duration = Duration::from_millis(60);
/// Lists of either kind that are sent before their steady rate applies.
const LIST_BURST: u32 = 8;
/// For this long after a change, a neighbour's digest may differ only because news is under way.
const SETTLING: Duration = Duration::from_secs(1);
/// For this long, a link is new, and each HELLO with another digest is answered with a list.
const NEW_LINK: Duration = Duration::from_secs(2);
/// Before the first request, in case the edition is on its way from another neighbour.
const ASK_DELAY: Duration = Duration::from_millis(10);
/// Before the second request. Each further wait is that much longer.
const ASK_AGAIN: Duration = Duration::from_millis(100);
/// At 30% loss each way, 97% of editions arrive within this many requests.
const ASK_TRIES: u32 = 5;
/// Editions asked for at once, and the pause after so many: about 2 Mbit/s of answers.
const ASK_BATCH: usize = 32;
const ASK_PAUSE: Duration = Duration::from_millis(25);
/// Handed-over messages that are flooded on, at once and then steadily: enough for those that
/// links lose, and few beside what a newcomer is given.
const RESUME_BURST: u32 = 8;
const RESUME_INTERVAL: Duration = Duration::from_millis(250);
/// Beyond this slowness a node has neighbours enough that one of their lists will reach it.
const SPARING: f64 = 2.0;

pub struct Repair {
    settings: OlsrSettings,
    pub jitter: Jitter,
    /// What was learnt lately, with how many more times to list it.
    recent: BTreeMap<Key, u8>,
    news: Trigger,
    settled_at: Time,
    surveys: BTreeMap<Destination, Survey>,
    wants: BTreeMap<Key, Want>,
    ask_at: Time,
    paused_until: Time,
    resumed_floods: Budget,
}

/// The listing of everything held, on one channel.
struct Survey {
    trigger: Trigger,
    /// Until then, only a new link calls for another.
    rests_until: Time,
}

struct Want {
    edition: Edition,
    via: LinkId,
    due: Time,
    tries: u32,
}

impl Repair {
    pub fn new(settings: OlsrSettings, jitter: Jitter) -> Self {
        Self {
            settings,
            jitter,
            recent: BTreeMap::new(),
            news: Trigger::new(LIST_BURST, settings.hello / 4),
            settled_at: Time::ZERO,
            surveys: BTreeMap::new(),
            wants: BTreeMap::new(),
            ask_at: Time::NEVER,
            paused_until: Time::ZERO,
            resumed_floods: Budget::new(RESUME_BURST, RESUME_INTERVAL),
        }
    }

    /// Has a new edition listed.
    pub fn learnt(&mut self, now: Time, key: Key) {
        self.recent.insert(key, if self.is_sparing() { 1 } else { REPEATS });
        self.news.fire(self.jitter.soon(now + self.jitter.stretched(NEWS_GAP)));
    }

    /// Notes that a new edition is held, which the neighbours may be about to get.
    pub fn unsettle(&mut self, now: Time) {
        self.settled_at = now + SETTLING;
    }

    /// Notes that a neighbour on `channel`, whose link came up at `joined`, holds other editions.
    pub fn digests_differ(&mut self, now: Time, channel: Destination, joined: Time) {
        let survey = self.surveys.entry(channel).or_insert_with(|| Survey {
            trigger: Trigger::new(LIST_BURST, self.settings.hello),
            rests_until: Time::ZERO,
        });
        if now < joined + NEW_LINK {
            survey.trigger.fire(self.jitter.soon(now));
        } else if now >= self.settled_at.max(survey.rests_until) {
            survey.trigger.fire_if_spare(self.jitter.soon(now));
        }
    }

    /// Notes that the neighbour on `via` holds an edition that this node lacks, and can `wait` for.
    pub fn want(
        &mut self,
        now: Time,
        wait: Duration,
        (key, edition): Entry,
        via: LinkId,
    ) -> Result<(), Refusal> {
        let due = match self.wants.get(&key) {
            Some(want) if want.edition > edition => return Ok(()),
            Some(want) => want.due,
            None if self.wants.len() >= MAX_RECORDS => {
                return Err(Refusal::Full(Limit::OlsrRequests));
            }
            None => self.jitter.soon(now + self.jitter.stretched(ASK_DELAY).max(wait)),
        };
        self.wants.insert(key, Want { edition, via, due, tries: 0 });
        self.ask_at = self.ask_at.min(due.max(self.paused_until));
        Ok(())
    }

    /// Stops asking for an edition that has come, verified or not.
    pub fn give_up(&mut self, key: Key, edition: Edition) {
        if self.wants.get(&key).is_some_and(|want| want.edition <= edition) {
            self.wants.remove(&key);
        }
    }

    /// Whether so many share the channel that news is listed once, and a flood that died stays dead.
    fn is_sparing(&self) -> bool {
        self.jitter.slowness > SPARING
    }

    pub fn may_resume_flood(&mut self, now: Time) -> bool {
        !self.is_sparing() && self.resumed_floods.try_spend(now)
    }

    /// The editions to list on every channel now.
    pub fn poll_news(&mut self, now: Time, store: &Store) -> Vec<Entry> {
        if !self.news.take(now, &mut self.jitter) {
            return Vec::new();
        }
        let held = |&key: &Key| Some((key, store.edition(key)?));
        let entries = self.recent.keys().filter_map(held).collect();
        self.recent.retain(|_, left| {
            *left -= 1;
            *left > 0
        });
        if !self.recent.is_empty() {
            self.news.fire_if_spare(self.jitter.soon(now + self.jitter.stretched(NEWS_GAP * 2)));
        }
        entries
    }

    /// The channels on which to list everything now.
    pub fn poll_surveys(&mut self, now: Time) -> Vec<Destination> {
        let due = |(&channel, survey): (&Destination, &mut Survey)| {
            survey.trigger.take(now, &mut self.jitter).then_some(channel)
        };
        self.surveys.iter_mut().filter_map(due).collect()
    }

    /// Spaces out the surveys of a lasting difference, to one message in a TC interval.
    pub fn surveyed(&mut self, now: Time, channel: Destination, messages: usize) {
        if let Some(survey) = self.surveys.get_mut(&channel) {
            survey.rests_until = now + self.settings.tc.saturating_mul(messages as u32);
        }
    }

    pub fn retain_channels(&mut self, is_open: impl Fn(Destination) -> bool) {
        self.surveys.retain(|&channel, _| is_open(channel));
    }

    /// The pause after any request. Those that gather meanwhile share a packet, as do their answers.
    pub fn rest(&self) -> Duration {
        ASK_AGAIN.mul_f64((self.jitter.slowness - 1.0) / 2.0)
    }

    /// What to ask for now, and where.
    pub fn poll_requests(&mut self, now: Time, store: &Store) -> Vec<(LinkId, Entry)> {
        let mut requests = Vec::new();
        if now < self.ask_at {
            return requests;
        }
        self.wants.retain(|&key, want| {
            let lacking = store.lacks(key, want.edition);
            if lacking && now >= want.due && requests.len() < ASK_BATCH {
                requests.push((want.via, (key, want.edition)));
                want.tries += 1;
                want.due = now + self.jitter.stretched(ASK_AGAIN) * want.tries;
            }
            lacking && want.tries < ASK_TRIES
        });
        if requests.len() == ASK_BATCH {
            self.paused_until = now + self.jitter.stretched(ASK_PAUSE);
        }
        if !requests.is_empty() {
            self.paused_until = self.paused_until.max(now + self.rest());
        }
        let due = self.wants.values().map(|want| want.due).min().unwrap_or(Time::NEVER);
        self.ask_at = due.max(self.paused_until);
        requests
    }

    pub fn deadline(&self) -> Time {
        let surveys = self.surveys.values().map(|survey| survey.trigger.due());
        surveys.fold(self.news.due().min(self.ask_at), Time::min)
    }
}
