//! The way out: from the flow queue, through blocks, onto the paths.

mod paths;
mod plan;
mod protection;
mod reservation;
mod round_robin;
mod rows;
mod scheduler;
mod sharing;
mod upkeep;

use std::collections::VecDeque;
use std::time::Duration;

use paths::Paths;
use plan::Plan;
use protection::{Repeat, Tally};
use round_robin::RoundRobin;
pub(super) use rows::Cargo;
use rows::{Description, Rows};

use super::queue::{FlowQueue, Tier};
use super::quota::Claim;
use super::receiver::Arrivals;
use super::{Carrier, FULL_DATAGRAM, Shared};
use crate::config::Scheduler;
use crate::types::Time;
use crate::wire::frame::{Feedback, STREAMS};
use crate::wire::ip::Summary;

/// The paths are kept measured for this long after the last packet.
const ACTIVE_FOR: Duration = Duration::from_millis(2_500);
/// Rows of bulk that may await confirmation, for all peers together: about 18 MB, or 1.3 Gbit/s
/// over a round trip of 100 ms.
const MAX_UNCONFIRMED: usize = 12_288;
/// The pacer wakes no sooner than this, so that datagrams leave in batches.
const QUANTUM: Duration = Duration::from_micros(500);

pub(super) struct Sender {
    pub paths: Paths,
    queue: FlowQueue,
    plan: Plan,
    pub rows: Rows,
    claim: Claim,
    /// How many of them the node has room for.
    most_rows: usize,
    tallies: [Tally; STREAMS],
    repeats: VecDeque<Repeat>,
    layers_closed: Time,
    /// Bulk descriptions that have left the queue, in the order in which they should arrive.
    staged: VecDeque<Description>,
    /// Repairs that wait to be staged together, and the rows staged since the first of them.
    gathered: (Vec<Description>, usize),
    /// The mean size of what is staged.
    staged_size: usize,
    /// The longest row so far.
    width: usize,
    /// The bytes that bulk is owed for having waited behind light flows.
    owed_to_bulk: usize,
    next_burst: Time,
    /// How many more interactive rows may be resent on crowded paths.
    resends: f64,
    active_until: Time,
    turn: u32,
    round_robin: RoundRobin,
}

impl Sender {
    pub fn new(seed: u64) -> Self {
        Self {
            paths: Paths::new(seed),
            queue: FlowQueue::default(),
            plan: Plan::default(),
            rows: Rows::default(),
            claim: Claim::default(),
            most_rows: 0,
            tallies: Default::default(),
            repeats: VecDeque::new(),
            layers_closed: Time::ZERO,
            staged: VecDeque::new(),
            gathered: Default::default(),
            staged_size: FULL_DATAGRAM,
            width: 0,
            owed_to_bulk: 0,
            next_burst: Time::ZERO,
            resends: 0.0,
            active_until: Time::ZERO,
            turn: 0,
            round_robin: RoundRobin::default(),
        }
    }

    pub fn is_active(&self, now: Time) -> bool {
        now < self.active_until
    }

    pub fn enqueue(&mut self, now: Time, packet: &[u8], summary: Summary, shared: &mut Shared) {
        self.active_until = now + ACTIVE_FOR;
        self.queue.enqueue(now, packet, summary, &self.plan.policy, shared);
    }

    pub fn handle_feedback(&mut self, now: Time, feedback: &Feedback) {
        if let Some(slot) = self.paths.slots.get_mut(usize::from(feedback.lane.0)) {
            slot.path.handle_feedback(now, feedback, &mut |cargo, outcome| {
                self.rows.account(cargo, outcome)
            });
        }
    }

    pub fn poll(
        &mut self,
        now: Time,
        arrivals: &mut Arrivals,
        shared: &mut Shared,
        carrier: &mut dyn Carrier,
    ) -> Time {
        if shared.sending.scheduler == Scheduler::RoundRobin {
            return self.poll_round_robin(now, arrivals, shared, carrier);
        }
        self.take_stock(now, shared);
        (0..STREAMS).for_each(|stream| self.close_if_due(now, stream, shared));
        self.repeat_unconfirmed(now);

        let mut deadline = self.transmit(now, shared, carrier).max(now + QUANTUM);
        deadline = deadline.min(self.report(now, arrivals, carrier));
        self.paths.slots.iter_mut().for_each(|slot| slot.path.flush(now, carrier));
        // A silence that has just begun is looked into, or it would greet the next packet.
        let in_doubt =
            self.paths.offered().any(|path| path.health.is_silent() && !path.is_out(now));
        if self.is_active(now) || in_doubt {
            deadline = deadline.min(self.probe(now, carrier));
        }
        for slot in &mut self.paths.slots {
            slot.path.finish(now);
            deadline = deadline.min(slot.path.deadline());
        }
        self.claim_room(shared);
        self.queue.report(shared);
        deadline.min(self.protection_deadline())
    }

    pub fn tidy(&mut self, now: Time, shared: &mut Shared) {
        self.queue.tidy(now, shared);
        self.rows.retire(now, shared);
        shared.unconfirmed.renew(&self.claim);
        self.claim_room(shared);
    }

    fn claim_room(&mut self, shared: &mut Shared) {
        let repairs: usize = self.paths.slots.iter().map(|slot| slot.pinned.len()).sum();
        let held = self.rows.len() + repairs;
        let most = shared.unconfirmed.update(&mut self.claim, held, MAX_UNCONFIRMED);
        self.most_rows = most.saturating_sub(repairs).max(most / 2);
    }

    /// Draws the consequences of the feedback, and of its absence.
    fn take_stock(&mut self, now: Time, shared: &mut Shared) {
        let mut tell = |cargo, outcome| self.rows.account(cargo, outcome);
        for slot in &mut self.paths.slots {
            shared.packets.lost += slot.path.settle(now, &mut tell);
        }
        self.paths.survey(now);
        // With nowhere better to resend it, what a silent path holds may as well be waited for.
        if self.paths.best().is_some_and(|best| !best.health.is_silent()) {
            let silent = self.paths.slots.iter_mut().filter(|slot| slot.path.health.is_silent());
            silent.for_each(|slot| slot.path.write_off(&mut tell));
        }
        self.rows.retire(now, shared);
        self.claim_room(shared);
        if now >= self.plan.expires {
            self.plan =
                self.plan.next(now, &self.paths, self.width, self.queue.has(Tier::Bulk), shared);
        }
    }
}
