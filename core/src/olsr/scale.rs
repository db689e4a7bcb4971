//! Keeps a node's work in proportion in a large network. A small one is left as it is.

use std::time::Duration;

use super::Olsr;
use crate::types::Time;

/// Up to this many nodes, TCs are refreshed as often as is set. With more, they are refreshed
/// less often, so that a node has no more of them to verify and forward than with this many.
const FEW_NODES: usize = 128;
/// Up to this many TCs and IAs, each change is in the topology at once.
const FEW_RECORDS: usize = 128;
/// The pause between two versions, for each further one: about 200 times what it adds to a rebuild.
const REST_PER_RECORD: Duration = Duration::from_micros(500);
/// Up to this many links, all are reviewed after each packet.
const FEW_LINKS: usize = 64;
/// The pause between two reviews, for each further one: 20 ms on the largest hub.
const REST_PER_LINK: Duration = Duration::from_micros(20);

/// Work that is done at once if it has not just been done, and otherwise once for all requests.
#[derive(Default)]
pub struct Batch {
    rests_until: Time,
    wanted: bool,
}

impl Batch {
    pub fn due(&self) -> Time {
        if self.wanted { self.rests_until } else { Time::NEVER }
    }

    fn may_run(&mut self, now: Time, rest: Duration) -> bool {
        self.wanted = now < self.rests_until;
        if !self.wanted {
            self.rests_until = now + rest;
        }
        !self.wanted
    }
}

/// The factor by which refreshes are spaced out. A power of two, so that it seldom changes.
pub fn stretch(nodes: usize) -> u32 {
    nodes.div_ceil(FEW_NODES).next_power_of_two() as u32
}

impl Olsr {
    /// Starts a new version for what another node has said. Those who follow it read the whole
    /// graph each time, so as n nodes start, one for each of their TCs would cost each node n².
    pub(super) fn new_version_soon(&mut self, now: Time) {
        let rest = REST_PER_RECORD * self.store.len().saturating_sub(FEW_RECORDS) as u32;
        let rest = rest.max(self.rest_between_versions());
        self.version += u64::from(self.versions.may_run(now, rest));
        self.deadline = self.deadline.min(self.versions.due());
    }

    /// Reviews the links after a packet. A hub has as many packets to take as links to review.
    pub(super) fn review_soon(&mut self, now: Time) {
        let rest = REST_PER_LINK * self.neighbourhood.len().saturating_sub(FEW_LINKS) as u32;
        if self.reviews.may_run(now, rest) {
            self.review(now);
        }
        self.deadline = self.deadline.min(self.reviews.due());
    }

    pub(super) fn run_batches(&mut self, now: Time) {
        if now >= self.versions.due() {
            self.new_version_soon(now);
        }
        if now >= self.reviews.due() {
            self.review_soon(now);
        }
    }
}
