//! The sender of the MP-OLSR paper: descriptions leave as they come, on each path in turn.
//!
//! It asks for no feedback, so nothing is measured, paced or resent. It is there to compare with.

use std::time::Duration;

use super::Sender;
use super::paths::Paths;
use crate::coding::{GeometricalBuffer, MAX_REPAIRS};
use crate::transport::queue::Tier;
use crate::transport::receiver::Arrivals;
use crate::transport::{Carrier, Shared};
use crate::types::{Time, Traffic};
use crate::wire::frame::{Frame, Repair, Source};

/// The rows in a block unless the settings say: as many as the highest redundancy has repairs for.
const DEFAULT_ROWS: usize = 4;
/// A block waits this long to fill: half the time for which the receiver keeps its first row.
const SPAN: Duration = Duration::from_secs(1);
/// The paper has one buffer for all packets.
const STREAM: u8 = 0;

#[derive(Default)]
pub(super) struct RoundRobin {
    next_row: u64,
    buffer: GeometricalBuffer,
    /// The rows of the open block.
    rows: Vec<Vec<u8>>,
    /// The fraction of a repair that the redundancy is still owed.
    owed: f64,
    /// The kind of the latest row, whose paths the repairs take too.
    traffic: Traffic,
    turn: usize,
}

impl Sender {
    /// Sends all that waits, and returns when to be called again.
    pub(super) fn poll_round_robin(
        &mut self,
        now: Time,
        arrivals: &mut Arrivals,
        shared: &mut Shared,
        carrier: &mut dyn Carrier,
    ) -> Time {
        let Self { paths, queue, plan, round_robin, .. } = self;
        if paths.awake.is_empty() {
            return Time::NEVER;
        }
        round_robin.close_if_due(now, paths, shared, carrier);
        // A dequeue may move a flow to the other tier.
        while let Some(tier) = [Tier::Light, Tier::Bulk].into_iter().find(|&tier| queue.has(tier)) {
            if let Some((row, _)) = queue.dequeue(now, tier, &plan.policy, shared) {
                round_robin.traffic =
                    if tier == Tier::Light { Traffic::RealTime } else { Traffic::BestEffort };
                round_robin.send_row(now, row, paths, shared, carrier);
                round_robin.close_if_due(now, paths, shared, carrier);
            }
        }
        // The peer may have another scheduler, which needs to hear what arrives.
        let report_at = self.report(now, arrivals, carrier);
        self.paths.slots.iter_mut().for_each(|slot| slot.path.flush(now, carrier));
        report_at.min(self.round_robin.buffer.deadline())
    }
}

impl RoundRobin {
    fn send_row(
        &mut self,
        now: Time,
        row: Vec<u8>,
        paths: &mut Paths,
        shared: &mut Shared,
        carrier: &mut dyn Carrier,
    ) {
        let (number, coded) = (self.next_row, shared.redundancy.is_some_and(|ratio| ratio > 0.0));
        self.next_row += 1;
        shared.packets.sent += 1;
        let source = Source { stream: STREAM, coded, number: number as u32, row: &row };
        self.send(now, &Frame::Source(source), paths, carrier);
        if coded {
            self.buffer.push(now, number, shared.sending.block.unwrap_or(DEFAULT_ROWS), SPAN);
            self.rows.push(row);
        } else {
            shared.pool.give(row);
        }
    }

    fn close_if_due(
        &mut self,
        now: Time,
        paths: &mut Paths,
        shared: &mut Shared,
        carrier: &mut dyn Carrier,
    ) {
        if now < self.buffer.deadline() {
            return;
        }
        let Some(block) = self.buffer.close() else { return };
        let owed = self.owed + shared.redundancy.unwrap_or(0.0) * self.rows.len() as f64;
        self.owed = owed.fract();
        let mut repairs = vec![Vec::new(); (owed as usize).min(MAX_REPAIRS)];
        let rows: Vec<&[u8]> = self.rows.iter().map(Vec::as_slice).collect();
        let width = rows.iter().map(|row| row.len()).max().unwrap_or(0);
        if !repairs.is_empty() {
            shared.codecs.get(shared.codec).encode(&rows, width, &mut repairs);
        }
        for (index, bytes) in (0..).zip(&repairs) {
            let repair = Repair {
                stream: STREAM,
                codec: shared.codec,
                first: block.start as u32,
                rows: self.rows.len() as u8,
                index,
                width: width as u16,
                bytes,
            };
            self.send(now, &Frame::Repair(repair), paths, carrier);
            shared.packets.repairs += 1;
        }
        self.rows.drain(..).for_each(|row| shared.pool.give(row));
    }

    /// The shortest paths come first, so with a path for each description they carry the rows.
    fn send(&mut self, now: Time, frame: &Frame, paths: &mut Paths, carrier: &mut dyn Carrier) {
        let mut lanes = paths.meant_for(now, self.traffic);
        lanes.sort_unstable_by_key(|&lane| (paths.slots[lane].path.hops().len(), lane));
        paths.slots[lanes[self.turn % lanes.len()]].path.send_unreported(frame, carrier);
        self.turn = self.turn.wrapping_add(1);
    }
}
