//! The sender of the MP-OLSR paper: descriptions leave as they come, on each path in turn.
//!
//! It asks for no feedback, so nothing is measured, paced or resent. It is there to compare with.

use std::time::Duration;

use super::datagram::DatagramSink;
use super::datagram::packet_room;
use super::paths::Paths;
use super::queue::{Dequeued, FlowQueue, Policy, Tier};
use super::shared::Shared;
use crate::coding::{GeometricalBuffer, MAX_REPAIRS};
use crate::types::{Time, Traffic};
use crate::wire::frame::{Frame, Repair, Row, Source};
use crate::wire::tcp;

/// The rows in a block unless the settings say: as many as the highest redundancy has repairs for.
const DEFAULT_ROWS: usize = 4;
/// A block waits this long to fill: half the time for which the receiver keeps its first row.
const SPAN: Duration = Duration::from_secs(1);
/// The paper has one buffer for all packets.
const STREAM: u8 = 0;

#[derive(Default)]
pub struct RoundRobinSender {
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

impl RoundRobinSender {
    /// Sends all that waits, and returns when the open block is due. Some path must be active.
    pub fn poll(
        &mut self,
        now: Time,
        queue: &mut FlowQueue,
        policy: &Policy,
        paths: &mut Paths,
        shared: &mut Shared,
        sink: &mut dyn DatagramSink,
    ) -> Time {
        self.close_if_due(now, paths, shared, sink);
        // A dequeue may move a flow to the other tier.
        while let Some(tier) =
            [Tier::Light, Tier::Brief, Tier::Bulk].into_iter().find(|&tier| queue.has(tier))
        {
            if let Some(Dequeued { mut row, .. }) = queue.dequeue(now, tier, policy, shared) {
                let room = paths.offered().map(|path| path.likely_room()).min().unwrap_or(0);
                tcp::clamp_mss(
                    &mut row[Row::HEADER..],
                    packet_room(room, shared.redundancy.is_some()),
                    false,
                );
                self.traffic =
                    if tier == Tier::Bulk { Traffic::BestEffort } else { Traffic::RealTime };
                self.send_row(now, row, paths, shared, sink);
                self.close_if_due(now, paths, shared, sink);
            }
        }
        self.buffer.deadline()
    }

    fn send_row(
        &mut self,
        now: Time,
        row: Vec<u8>,
        paths: &mut Paths,
        shared: &mut Shared,
        sink: &mut dyn DatagramSink,
    ) {
        let (number, coded) = (self.next_row, shared.redundancy.is_some_and(|ratio| ratio > 0.0));
        self.next_row += 1;
        shared.packets.sent += 1;
        let source = Source { stream: STREAM, coded, number: number as u32, row: &row };
        self.send(now, &Frame::Source(source), paths, sink);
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
        sink: &mut dyn DatagramSink,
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
            self.send(now, &Frame::Repair(repair), paths, sink);
            shared.packets.repairs += 1;
        }
        self.rows.drain(..).for_each(|row| shared.pool.give(row));
    }

    /// The shortest paths come first, so with a path for each description they carry the rows.
    fn send(&mut self, now: Time, frame: &Frame, paths: &mut Paths, sink: &mut dyn DatagramSink) {
        let mut lanes = paths.lanes_for(now, self.traffic);
        lanes.sort_unstable_by_key(|&lane| (paths[lane].path.hops().len(), lane));
        paths[lanes[self.turn % lanes.len()]].path.send_unreported(frame, sink);
        self.turn = self.turn.wrapping_add(1);
    }
}
