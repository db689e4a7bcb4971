//! The adaptive sender.
//!
//! The `scheduler` takes a packet from the flow queue when a path has room. The `encoder` makes it
//! one of the `rows`, and adds repairs to the `backlog`. The scheduler gives each of these
//! descriptions a path, and the `output` puts it there. All of them follow the current `plan`.

mod backlog;
mod encoder;
mod output;
mod placement;
mod plan;
mod repeater;
mod rows;
mod scheduler;

use std::time::Duration;

use encoder::Encoder;
use output::Output;
use plan::Plan;
use scheduler::Scheduler;

use super::datagram::DatagramSink;
use super::paths::Paths;
use super::payload::{Outcome, PayloadRef};
use super::queue::{FlowQueue, Policy, Tier};
use super::quota::trim;
use super::shared::Shared;
use crate::types::Time;

/// The sender wakes no sooner than this for its pacers, so that datagrams leave in batches.
const QUANTUM: Duration = Duration::from_micros(500);

#[derive(Default)]
pub struct Sender {
    plan: Plan,
    encoder: Encoder,
    scheduler: Scheduler,
}

impl Sender {
    /// How the flow queue is to behave.
    pub fn policy(&self) -> &Policy {
        &self.plan.policy
    }

    /// See [`Plan::far_window`].
    pub fn far_window(&self) -> usize {
        self.plan.far_window
    }

    /// See [`Plan::packet_room`].
    pub fn packet_room(&self) -> usize {
        self.plan.packet_room
    }

    /// Takes whether the peer can read compressed headers.
    pub fn set_compression(&mut self, compresses: bool) {
        self.encoder.compresses = compresses;
    }

    /// How many rows have been confirmed, and how many have expired.
    pub fn retired(&self) -> (u64, u64) {
        self.encoder.rows.retired
    }

    /// Whether anything waits that must take `lane`.
    pub fn has_assigned(&self, lane: usize) -> bool {
        !self.encoder.backlog.assigned[lane].is_empty()
    }

    /// Takes what became of a description.
    pub fn handle_outcome(&mut self, payload: PayloadRef, outcome: Outcome) {
        self.encoder.handle_outcome(payload, outcome);
    }

    /// Sends what the paths take now, and returns when there may be more.
    pub fn poll(
        &mut self,
        now: Time,
        queue: &mut FlowQueue,
        paths: &mut Paths,
        shared: &mut Shared,
        sink: &mut dyn DatagramSink,
    ) -> Time {
        let Self { plan, encoder, scheduler } = self;
        encoder.rows.retire(now, shared);
        encoder.claim_room(shared);
        if now >= plan.expires {
            *plan = plan.next(now, paths, encoder.width, queue.has(Tier::Bulk), shared);
        }
        encoder.poll(now, plan, paths, shared);
        let ready = scheduler.poll(queue, encoder, &mut Output { now, plan, paths, shared, sink });
        encoder.claim_room(shared);
        ready.max(now + QUANTUM).min(encoder.deadline())
    }

    /// Frees what has grown stale.
    pub fn tidy(&mut self, now: Time, shared: &mut Shared) {
        self.encoder.rows.retire(now, shared);
        self.encoder.rows.renew_claim(shared);
        self.encoder.claim_room(shared);
    }

    /// Keeps room for about `spare` rows, or for those that it holds.
    pub fn trim(&mut self, spare: usize) {
        self.encoder.rows.trim(spare);
        trim(&mut self.encoder.backlog.bulk, spare);
    }
}
