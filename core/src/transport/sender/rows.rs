//! The rows that have left the queue and are not yet known to have arrived.
//!
//! A row is sent again only when its block's descriptions, arrived and under way, no longer
//! number k. Feedback names what was lost, so the row itself is resent: a new projection would be
//! longer, and would have to be decoded.

use std::collections::VecDeque;
use std::time::Duration;

use arrayvec::ArrayVec;

use crate::coding::{Block, GeometricalBuffer, MAX_REPAIRS, MAX_ROWS, SEEN_ROWS};
use crate::transport::payload::{Outcome, PayloadRef, RowId};
use crate::transport::queue::Tier;
use crate::transport::quota::{Claim, trim};
use crate::transport::shared::Shared;
use crate::types::{CodecKind, Time, first_number};
use crate::wire::frame::{Context, Frame, Order, Repair, STREAMS, Source};

/// A row is given up when no receiver would still be waiting for it.
const LIFETIME: Duration = Order::MAX_HOLD;
/// Rows of bulk that may await confirmation, for all peers together: about 18 MB, or 1.3 Gbit/s
/// over a round trip of 100 ms.
const MAX_UNCONFIRMED: usize = 12_288;
/// Light flows may keep one more row unconfirmed for every this many that bulk may.
const LIGHT_RESERVE: usize = 8;
const _: () = assert!(MAX_UNCONFIRMED + MAX_UNCONFIRMED / LIGHT_RESERVE < SEEN_ROWS / 2);

/// Something to send. Whoever holds one must end it with a call to [`Rows::account`].
#[derive(Debug)]
pub enum Description {
    Row(RowId),
    Repair {
        codec: CodecKind,
        first: RowId,
        rows: u8,
        index: u8,
        width: u16,
        bytes: Vec<u8>,
        /// How much shorter it is than the block's longest.
        slack: u16,
    },
}

#[derive(Default)]
pub struct Rows {
    streams: [Stream; STREAMS],
    /// Rows to send again, oldest first.
    pub lost: VecDeque<RowId>,
    /// How many have been freed because they arrived, and because they expired.
    pub retired: (u64, u64),
    claim: Claim,
    /// How many the node has room for.
    limit: usize,
}

struct Stream {
    first: u64,
    rows: VecDeque<Row>,
    buffer: GeometricalBuffer,
    blocks: VecDeque<CodedBlock>,
}

struct Row {
    bytes: Vec<u8>,
    defines: Option<Context>,
    expires: Time,
    deadline: Option<Time>,
    /// The receiver is to keep it for decoding.
    coded: bool,
    /// Its block may still stand in for it.
    in_block: bool,
    arrived: bool,
    /// Copies that are queued or in flight.
    pending: u8,
}

struct CodedBlock {
    rows: Block,
    repairs_pending: usize,
    repairs_arrived: usize,
}

impl Description {
    pub fn payload(&self) -> PayloadRef {
        match *self {
            Self::Row(id) => PayloadRef::Row(id),
            Self::Repair { first, .. } => PayloadRef::Repair(first),
        }
    }
}

impl Rows {
    /// Takes a row whose first copy is about to be sent. `block` gives the capacity and the span
    /// of the block that it opens, if the stream is coded and has none open.
    pub fn admit(
        &mut self,
        now: Time,
        stream: usize,
        (bytes, deadline): (Vec<u8>, Option<Time>),
        defines: Option<Context>,
        block: Option<(usize, Duration)>,
    ) -> RowId {
        let Stream { first, rows, buffer, .. } = &mut self.streams[stream];
        let number = *first + rows.len() as u64;
        let coded = block.is_some() || buffer.rows().is_some();
        if coded {
            let (capacity, span) = block.unwrap_or_default();
            buffer.push(now, number, capacity, span);
        }
        rows.push_back(Row {
            bytes,
            defines,
            expires: now + LIFETIME,
            deadline,
            coded,
            in_block: coded,
            arrived: false,
            pending: 1,
        });
        RowId { stream, number }
    }

    /// When a row is of no more use, if it is a call's. One that is delivered in order is always needed.
    pub fn deadline(&self, id: RowId) -> Option<Time> {
        self.streams[id.stream].row(id.number)?.deadline
    }

    /// The context of header compression that a row defines.
    pub fn context_defined_by(&self, id: RowId) -> Option<Context> {
        self.streams[id.stream].row(id.number)?.defines
    }

    pub fn buffer(&self, stream: usize) -> &GeometricalBuffer {
        &self.streams[stream].buffer
    }

    /// Closes the open block of `stream`, and makes `count` repairs for it.
    pub fn close(
        &mut self,
        stream: usize,
        count: usize,
        shared: &mut Shared,
    ) -> ArrayVec<Description, MAX_REPAIRS> {
        let state = &mut self.streams[stream];
        let Some(block) = state.buffer.close() else { return ArrayVec::new() };
        let first = RowId { stream, number: block.start };
        let rows: ArrayVec<&[u8], MAX_ROWS> =
            block.clone().filter_map(|number| Some(&state.row(number)?.bytes[..])).collect();
        let (k, width) = (rows.len() as u8, rows.iter().map(|row| row.len()).max().unwrap_or(0));
        let mut repairs: ArrayVec<_, MAX_REPAIRS> =
            (0..count.min(MAX_REPAIRS)).map(|_| shared.pool.take()).collect();
        if !repairs.is_empty() {
            shared.codecs.get(shared.codec).encode(&rows, width, &mut repairs);
        }
        drop(rows);
        state.blocks.push_back(CodedBlock {
            rows: block,
            repairs_pending: repairs.len(),
            repairs_arrived: 0,
        });
        self.review(first);
        let longest = repairs.last().map_or(0, Vec::len);
        let describe = |(index, bytes): (u8, Vec<u8>)| Description::Repair {
            slack: (longest - bytes.len()) as u16,
            codec: shared.codec,
            first,
            rows: k,
            index,
            width: width as u16,
            bytes,
        };
        (0..).zip(repairs).map(describe).collect()
    }

    /// The frame of a description, unless the receiver no longer needs it.
    pub fn frame<'a>(&'a self, description: &'a Description, shared: &Shared) -> Option<Frame<'a>> {
        match *description {
            Description::Row(RowId { stream, number }) => {
                let row = self.streams[stream].row(number).filter(|row| !row.arrived)?;
                Some(Frame::Source(Source {
                    stream: stream as u8,
                    coded: row.coded,
                    number: number as u32,
                    row: &row.bytes,
                }))
            }
            Description::Repair { codec, first, rows, index, width, ref bytes, .. } => {
                let stream = first.stream as u8;
                // A fixed redundancy is sent as asked, needed or not.
                let wanted = shared.redundancy.is_some()
                    || self
                        .missing(first.stream, first.number..first.number + u64::from(rows))
                        .next()
                        .is_some();
                wanted.then_some(Frame::Repair(Repair {
                    stream,
                    codec,
                    first: first.number as u32,
                    rows,
                    index,
                    width,
                    bytes,
                }))
            }
        }
    }

    /// The rows of `block` that are not known to have arrived.
    pub fn missing(&self, stream: usize, block: Block) -> impl Iterator<Item = RowId> {
        let is_missing =
            move |&number: &u64| self.streams[stream].row(number).is_some_and(|row| !row.arrived);
        block.filter(is_missing).map(move |number| RowId { stream, number })
    }

    /// One more copy of a row.
    pub fn copy(&mut self, id: RowId) -> Description {
        if let Some(row) = self.streams[id.stream].row_mut(id.number) {
            row.pending = row.pending.saturating_add(1);
        }
        Description::Row(id)
    }

    /// Stops waiting for a lost row that will not be sent again.
    pub fn give_up(&mut self, id: RowId, shared: &mut Shared) {
        if let Some(row) = self.streams[id.stream].row_mut(id.number) {
            shared.packets.expired += u64::from(!std::mem::replace(&mut row.arrived, true));
        }
    }

    /// Takes what became of a description.
    pub fn account(&mut self, payload: PayloadRef, outcome: Outcome) {
        let (ended, arrived) =
            (outcome != Outcome::ArrivedAfterAll, outcome != Outcome::WrittenOff);
        match payload {
            PayloadRef::Row(id) => {
                let Some(row) = self.streams[id.stream].row_mut(id.number) else { return };
                row.pending = row.pending.saturating_sub(ended.into());
                row.arrived |= arrived;
                if row.in_block {
                    self.review(id);
                } else if !row.arrived && row.pending == 0 {
                    row.pending = 1;
                    self.lost.push_back(id);
                }
            }
            PayloadRef::Repair(id) => {
                let stream = &mut self.streams[id.stream];
                let Some(place) = stream.block_of(id.number) else { return };
                stream.blocks[place].repairs_pending -= usize::from(ended);
                stream.blocks[place].repairs_arrived += usize::from(arrived);
                self.review(id);
            }
        }
    }

    /// Frees the rows that have arrived or expired.
    pub fn retire(&mut self, now: Time, shared: &mut Shared) {
        for stream in self.streams.iter_mut().filter(|stream| !stream.rows.is_empty()) {
            let open = stream.buffer.rows().map_or(u64::MAX, |block| block.start);
            while stream.first < open
                && stream.rows.front().is_some_and(|row| row.arrived || now >= row.expires)
                && let Some(row) = stream.rows.pop_front()
            {
                shared.packets.expired += u64::from(!row.arrived);
                *if row.arrived { &mut self.retired.0 } else { &mut self.retired.1 } += 1;
                shared.pool.give(row.bytes);
                stream.first += 1;
            }
            while stream.blocks.front().is_some_and(|block| block.rows.end <= stream.first) {
                stream.blocks.pop_front();
            }
        }
    }

    /// Keeps room for no more than `spare` rows beyond those that it needs.
    pub fn trim(&mut self, spare: usize) {
        self.streams.iter_mut().for_each(|stream| trim(&mut stream.rows, spare));
        trim(&mut self.lost, spare);
    }

    /// Ends a description that will not be sent.
    pub fn discard(&mut self, description: Description, shared: &mut Shared) {
        self.account(description.payload(), Outcome::WrittenOff);
        if let Description::Repair { bytes, .. } = description {
            shared.pool.give(bytes);
        }
    }

    /// Whether the node has room for another row of `tier`.
    pub fn has_room(&self, tier: Tier) -> bool {
        self.len() < self.limit + if tier == Tier::Bulk { 0 } else { self.limit / LIGHT_RESERVE }
    }

    /// Tells the node how many rows and waiting `repairs` are held, and learns how many may be.
    pub fn claim_room(&mut self, repairs: usize, shared: &mut Shared) {
        let held = self.len() + repairs;
        let most = shared.unconfirmed.update(&mut self.claim, held, MAX_UNCONFIRMED);
        self.limit = most.saturating_sub(repairs).max(most / 2);
    }

    /// Counts the claim again after the node has reset its quota.
    pub fn renew_claim(&self, shared: &mut Shared) {
        shared.unconfirmed.renew(&self.claim);
    }

    fn len(&self) -> usize {
        self.streams.iter().map(|stream| stream.rows.len()).sum()
    }

    /// Looks at the closed block that holds a row: it may be complete, or beyond its repairs.
    fn review(&mut self, RowId { stream: index, number }: RowId) {
        let stream = &mut self.streams[index];
        let Some(place) = stream.block_of(number) else { return };
        let CodedBlock { ref rows, repairs_pending, repairs_arrived } = stream.blocks[place];
        let kept = rows.start.saturating_sub(stream.first) as usize
            ..rows.end.saturating_sub(stream.first) as usize;
        let missing = || stream.rows.range(kept.clone()).filter(|row| !row.arrived);
        let (complete, stranded) = (
            missing().count() <= repairs_arrived,
            missing().filter(|row| row.pending == 0).count(),
        );
        if !complete && stranded <= repairs_arrived + repairs_pending {
            return;
        }
        for (row, number) in
            stream.rows.range_mut(kept.clone()).zip(stream.first + kept.start as u64..)
        {
            row.arrived |= complete;
            // From here on each row stands alone, since the receiver may not keep the block for long.
            row.in_block = false;
            if !row.arrived && row.pending == 0 {
                row.pending = 1;
                self.lost.push_back(RowId { stream: index, number });
            }
        }
        stream.blocks.remove(place);
    }
}

impl Default for Stream {
    fn default() -> Self {
        let (rows, buffer, blocks) = Default::default();
        Self { first: first_number(u32::BITS), rows, buffer, blocks }
    }
}

impl Stream {
    fn row(&self, number: u64) -> Option<&Row> {
        self.rows.get(number.checked_sub(self.first)? as usize)
    }

    fn row_mut(&mut self, number: u64) -> Option<&mut Row> {
        self.rows.get_mut(number.checked_sub(self.first)? as usize)
    }

    fn block_of(&self, number: u64) -> Option<usize> {
        let place = self.blocks.partition_point(|block| block.rows.end <= number);
        self.blocks.get(place)?.rows.contains(&number).then_some(place)
    }
}
