//! Makes packets into rows, gathers the rows into blocks, and makes each block's repairs.

use super::backlog::Backlog;
use super::placement::{Placement, place_repairs};
use super::plan::{DEADLINE, LEAST_LOSS, Plan};
use super::repeater::Repeater;
use super::rows::Rows;
use crate::coding::allocation::{LAYERS, by_expected_quality};
use crate::coding::redundancy::repairs_needed;
use crate::coding::{MAX_REPAIRS, MAX_ROWS};
use crate::transport::compression::Compressor;
use crate::transport::paths::{LANES, Paths};
use crate::transport::payload::{Outcome, PayloadRef, RowId};
use crate::transport::queue::{Class, Dequeued};
use crate::transport::shared::Shared;
use crate::types::Time;
use crate::wire::frame::{Row, STREAMS};
use crate::wire::tcp;

/// A repair is as long as its block's longest row, so rows up to this length are coded apart.
const SMALL_ROW: usize = 320;
const BULK: usize = 0;
const SMALL_BULK: usize = 1;
const ACKS: usize = 2;
const SMALL_INTERACTIVE: usize = 3;
/// The first of a stream for each layer.
const LAYERED: usize = 4;

#[derive(Default)]
pub struct Encoder {
    pub rows: Rows,
    /// Its output.
    pub backlog: Backlog,
    /// The longest row so far.
    pub width: usize,
    /// The peer can read compressed headers.
    pub compresses: bool,
    compressor: Compressor,
    open: [OpenBlock; STREAMS],
    layers_closed: Time,
    repeater: Repeater,
}

#[derive(Clone, Copy, Debug, Default)]
struct OpenBlock {
    opened: Time,
    bytes: usize,
    /// Its rows on each path.
    load: [u8; LANES],
    /// The fraction of a repair that a fixed redundancy has carried over from earlier blocks.
    carry: f64,
}

/// Whether a row has a deadline.
pub fn is_interactive(id: RowId) -> bool {
    id.stream >= SMALL_INTERACTIVE
}

impl Encoder {
    /// Makes a packet that has left the queue a row. `lane` is its path, if that is chosen. Once
    /// the row is sent or in the backlog, its stream must be given to [`Encoder::close_if_due`].
    pub fn admit(
        &mut self,
        now: Time,
        Dequeued { row: mut bytes, class, flow, call_since }: Dequeued,
        lane: Option<usize>,
        plan: &Plan,
        shared: &mut Shared,
    ) -> RowId {
        let small = bytes.len() <= SMALL_ROW;
        if small && class != Class::Ack {
            tcp::clamp_mss(&mut bytes[Row::HEADER..], plan.packet_room, self.compresses);
        }
        let defines =
            self.compresses.then(|| self.compressor.compress(now, flow, &mut bytes)).flatten();
        let (stream, block) = match class {
            Class::Ack => (ACKS, None),
            Class::Bulk => (if small { SMALL_BULK } else { BULK }, plan.bulk),
            Class::Interactive(0) if small => (SMALL_INTERACTIVE, Some(plan.interactive)),
            Class::Interactive(layer) => (LAYERED + layer, Some(plan.interactive)),
        };
        let most = shared.sending.block.unwrap_or(MAX_ROWS);
        let block = block.map(|(rows, span)| (rows.min(most), span));
        let open = &mut self.open[stream];
        if self.rows.buffer(stream).rows().is_none() {
            *open = OpenBlock { opened: now, carry: open.carry, ..OpenBlock::default() };
        }
        open.bytes += bytes.len();
        if let Some(lane) = lane {
            open.load[lane] += 1;
        }
        // Few rows of a flow define its template, and they are longer than the rest.
        if defines.is_none() {
            self.width = self.width.max(bytes.len());
        }
        shared.packets.sent += 1;
        self.rows.admit(
            now,
            stream,
            (bytes, call_since.map(|since| since + DEADLINE)),
            defines,
            block,
        )
    }

    /// Takes what became of a description.
    pub fn handle_outcome(&mut self, payload: PayloadRef, outcome: Outcome) {
        if let PayloadRef::Row(id) = payload
            && outcome != Outcome::WrittenOff
            && let Some(context) = self.rows.context_defined_by(id)
        {
            self.compressor.confirm(context);
        }
        self.rows.account(payload, outcome);
    }

    /// Closes the blocks and repeats the rows that are due.
    pub fn poll(&mut self, now: Time, plan: &Plan, paths: &Paths, shared: &mut Shared) {
        (0..STREAMS).for_each(|stream| self.close_if_due(now, stream, plan, paths, shared));
        self.repeater.poll(now, paths, &mut self.rows, &mut self.backlog);
    }

    /// When the next block closes or is repeated.
    pub fn deadline(&self) -> Time {
        let closes = (0..STREAMS).map(|stream| self.rows.buffer(stream).deadline());
        closes.fold(self.repeater.deadline(), Time::min)
    }

    /// Tells the node how much is held here, and learns how much may be.
    pub fn claim_room(&mut self, shared: &mut Shared) {
        self.rows.claim_room(self.backlog.assigned_count(), shared);
    }

    /// Closes the block of `stream` if it is due, and puts its repairs in the backlog.
    pub fn close_if_due(
        &mut self,
        now: Time,
        stream: usize,
        plan: &Plan,
        paths: &Paths,
        shared: &mut Shared,
    ) {
        if now < self.rows.buffer(stream).deadline() {
            return;
        }
        match stream {
            BULK | SMALL_BULK => {
                let (rows, (loss, tolerable)) = (self.open_rows(stream), plan.bulk_loss);
                let count = self
                    .fixed_repairs(stream, shared)
                    .unwrap_or_else(|| repairs_needed(rows, loss, tolerable));
                let repairs = self.rows.close(stream, count, shared);
                self.backlog.push_bulk_repairs(repairs.into_iter(), plan.pads_repairs);
            }
            SMALL_INTERACTIVE => {
                let lanes = self.place(stream, None, paths, shared);
                self.close_interactive(now, stream, &lanes, plan, paths, shared);
            }
            _ => self.close_layers(now, plan, paths, shared),
        }
    }

    /// Closes all layers together. If the paths cannot carry the repairs that each layer wants,
    /// those that they can carry go where they add the most quality.
    fn close_layers(&mut self, now: Time, plan: &Plan, paths: &Paths, shared: &mut Shared) {
        let streams: [usize; LAYERS] = std::array::from_fn(|layer| LAYERED + layer);
        let rows = streams.map(|stream| self.open_rows(stream));
        let mut lanes = streams.map(|stream| self.place(stream, None, paths, shared));
        let wanted: usize = lanes.iter().map(Placement::len).sum();
        let open = || (0..LAYERS).filter(|&layer| rows[layer] > 0);
        let bytes: usize = open().map(|layer| self.open[streams[layer]].bytes).sum();
        let mean_len = bytes / rows.iter().sum::<usize>();
        let period = now - std::mem::replace(&mut self.layers_closed, now);
        let spare = plan.policy.capacity.map(|all| all.bytes_in(period).saturating_sub(bytes));
        let affordable = spare.map_or(usize::MAX, |spare| spare / mean_len);
        if open().count() > 1 && (affordable < wanted || shared.redundancy.is_some()) {
            let loss = plan.bulk_loss.0.max(LEAST_LOSS);
            let counts = by_expected_quality(rows, affordable.min(wanted), loss);
            lanes = std::array::from_fn(|layer| {
                self.place(streams[layer], Some(counts[layer]), paths, shared)
            });
        }
        for (stream, lanes) in streams.into_iter().zip(lanes) {
            self.close_interactive(now, stream, &lanes, plan, paths, shared);
        }
    }

    fn close_interactive(
        &mut self,
        now: Time,
        stream: usize,
        lanes: &[usize],
        plan: &Plan,
        paths: &Paths,
        shared: &mut Shared,
    ) {
        let Some(block) = self.rows.buffer(stream).rows() else { return };
        let opened = self.open[stream].opened;
        for (repair, &lane) in self.rows.close(stream, lanes.len(), shared).into_iter().zip(lanes) {
            self.backlog.assigned[lane].push_back((repair, opened + DEADLINE));
        }
        if shared.sending.resend {
            self.repeater.watch(now, opened, (stream, block), plan, paths);
        }
    }

    fn place(
        &mut self,
        stream: usize,
        count: Option<usize>,
        paths: &Paths,
        shared: &Shared,
    ) -> Placement {
        let (rows, load) = (self.open_rows(stream), self.open[stream].load);
        let count = count.or_else(|| self.fixed_repairs(stream, shared));
        place_repairs(rows, load, count, paths, shared)
    }

    fn fixed_repairs(&mut self, stream: usize, shared: &Shared) -> Option<usize> {
        let due = self.open[stream].carry + shared.redundancy? * self.open_rows(stream) as f64;
        self.open[stream].carry = due.fract();
        Some((due as usize).min(MAX_REPAIRS))
    }

    fn open_rows(&self, stream: usize) -> usize {
        self.rows.buffer(stream).rows().map_or(0, Iterator::count)
    }
}
