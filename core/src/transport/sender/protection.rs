//! Closing blocks: how many repairs each gets, on which paths, and when it is sent once more.

use std::time::Duration;

use arrayvec::ArrayVec;

use super::Sender;
use super::paths::{LANES, Lanes};
use super::plan::{DEADLINE, tolerable_loss};
use super::rows::RowId;
use crate::coding::allocation::{LAYERS, by_expected_quality, by_free_buffer};
use crate::coding::redundancy::repairs_needed;
use crate::coding::{Block, MAX_REPAIRS, MAX_ROWS};
use crate::transport::Shared;
use crate::transport::queue::Class;
use crate::types::Time;
use crate::wire::frame::STREAMS;

/// A repair is as long as its block's longest row, so rows up to this length are coded apart.
const SMALL_ROW: usize = 320;
const BULK: usize = 0;
const SMALL_BULK: usize = 1;
const ACKS: usize = 2;
const SMALL_INTERACTIVE: usize = 3;
/// The first of a stream for each layer.
const LAYERED: usize = 4;

/// A queue this long is taken for a full buffer: it alone uses up most of the deadline.
const FULL_BUFFER: Duration = Duration::from_millis(100);
/// Layers are weighed as if at least this much were lost, so that a clean path still ranks them.
const LEAST_LOSS: f64 = 0.01;

/// What the sender notes about a stream's open block.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    opened: Time,
    bytes: usize,
    /// Its descriptions on each path.
    load: [u8; LANES],
    /// The fraction of a repair that a fixed redundancy is still owed.
    owed: f64,
}

/// An interactive block to look at again.
#[derive(Debug)]
pub struct Repeat {
    at: Time,
    every: Duration,
    /// After this, nothing sent would be in time.
    until: Time,
    stream: usize,
    block: Block,
}

impl RowId {
    pub(super) fn is_interactive(self) -> bool {
        self.stream >= SMALL_INTERACTIVE
    }
}

impl Sender {
    /// Makes a packet that has left the queue a row. `lane` is its path, if that is chosen.
    pub(super) fn admit(
        &mut self,
        now: Time,
        bytes: Vec<u8>,
        class: Class,
        lane: Option<usize>,
        shared: &mut Shared,
    ) -> RowId {
        let small = bytes.len() <= SMALL_ROW;
        let (stream, block) = match class {
            Class::Ack => (ACKS, None),
            Class::Bulk => (if small { SMALL_BULK } else { BULK }, self.plan.bulk),
            Class::Interactive(0) if small => (SMALL_INTERACTIVE, Some(self.plan.interactive)),
            Class::Interactive(layer) => (LAYERED + layer, Some(self.plan.interactive)),
        };
        let most = shared.sending.block.unwrap_or(MAX_ROWS);
        let block = block.map(|(rows, span)| (rows.min(most), span));
        let tally = &mut self.tallies[stream];
        if self.rows.buffer(stream).rows().is_none() {
            *tally = Tally { opened: now, owed: tally.owed, ..Tally::default() };
        }
        tally.bytes += bytes.len();
        if let Some(lane) = lane {
            tally.load[lane] += 1;
        }
        self.width = self.width.max(bytes.len());
        shared.packets.sent += 1;
        self.rows.admit(now, stream, bytes, block)
    }

    /// Closes the block of `stream` if it is due.
    pub(super) fn close_if_due(&mut self, now: Time, stream: usize, shared: &mut Shared) {
        if now < self.rows.buffer(stream).deadline() {
            return;
        }
        match stream {
            BULK | SMALL_BULK => {
                let (rows, (loss, tolerable)) = (self.open_rows(stream), self.plan.bulk_loss);
                let count = self
                    .fixed_repairs(stream, shared)
                    .unwrap_or_else(|| repairs_needed(rows, loss, tolerable));
                let repairs = self.rows.close(stream, count, shared);
                if self.plan.pads_repairs {
                    self.gathered.0.extend(repairs);
                } else {
                    self.staged.extend(repairs);
                }
            }
            SMALL_INTERACTIVE => {
                let lanes = self.place_repairs(now, stream, None, shared);
                self.close_interactive(now, stream, &lanes, shared);
            }
            _ => self.close_layers(now, shared),
        }
    }

    /// When the next block closes or is repeated.
    pub(super) fn protection_deadline(&self) -> Time {
        let closes = (0..STREAMS).map(|stream| self.rows.buffer(stream).deadline());
        closes.chain(self.repeats.front().map(|repeat| repeat.at)).min().unwrap_or(Time::NEVER)
    }

    /// Sends unconfirmed interactive rows again, spread in time so that one burst cannot take them all.
    pub(super) fn repeat_unconfirmed(&mut self, now: Time) {
        while let Some(repeat) = self.repeats.front() {
            let missing: ArrayVec<RowId, MAX_ROWS> =
                self.rows.missing(repeat.stream, repeat.block.clone()).collect();
            if !missing.is_empty() && now < repeat.at {
                return;
            }
            let Some(repeat) = self
                .repeats
                .pop_front()
                .filter(|repeat| !missing.is_empty() && now <= repeat.until)
            else {
                continue;
            };
            let expires = (now + repeat.every).min(repeat.until);
            for lane in self.paths.best_two() {
                self.paths.slots[lane]
                    .pinned
                    .extend(missing.iter().map(|&id| (self.rows.copy(id), expires)));
            }
            self.schedule(Repeat { at: now + repeat.every, ..repeat });
        }
    }

    fn schedule(&mut self, repeat: Repeat) {
        if repeat.at <= repeat.until {
            self.repeats
                .insert(self.repeats.partition_point(|other| other.at <= repeat.at), repeat);
        }
    }

    fn open_rows(&self, stream: usize) -> usize {
        self.rows.buffer(stream).rows().map_or(0, Iterator::count)
    }

    fn fixed_repairs(&mut self, stream: usize, shared: &Shared) -> Option<usize> {
        let owed = self.tallies[stream].owed + shared.redundancy? * self.open_rows(stream) as f64;
        self.tallies[stream].owed = owed.fract();
        Some((owed as usize).min(MAX_REPAIRS))
    }

    /// Closes all layers together. If the paths cannot carry the repairs that each layer wants,
    /// those that they can carry go where they add the most quality.
    fn close_layers(&mut self, now: Time, shared: &mut Shared) {
        let streams: [usize; LAYERS] = std::array::from_fn(|layer| LAYERED + layer);
        let rows = streams.map(|stream| self.open_rows(stream));
        let mut lanes = streams.map(|stream| self.place_repairs(now, stream, None, shared));
        let wanted: usize = lanes.iter().map(ArrayVec::len).sum();
        let (total, bytes) = (
            rows.iter().sum::<usize>(),
            streams
                .iter()
                .zip(rows)
                .filter(|(_, rows)| *rows > 0)
                .map(|(&stream, _)| self.tallies[stream].bytes)
                .sum::<usize>(),
        );
        let period = now - std::mem::replace(&mut self.layers_closed, now);
        let affordable =
            self.plan.policy.capacity.map_or(usize::MAX, |all| {
                all.bytes_in(period).saturating_sub(bytes) / (bytes / total)
            });
        if rows.iter().filter(|&&rows| rows > 0).count() > 1
            && (affordable < wanted || shared.redundancy.is_some())
        {
            let counts = by_expected_quality(
                rows,
                affordable.min(wanted),
                self.plan.bulk_loss.0.max(LEAST_LOSS),
            );
            lanes = std::array::from_fn(|layer| {
                self.place_repairs(now, streams[layer], Some(counts[layer]), shared)
            });
        }
        for (stream, lanes) in streams.into_iter().zip(lanes) {
            self.close_interactive(now, stream, &lanes, shared);
        }
    }

    /// A path for each repair of an interactive block: first so that the block outlives any one
    /// path, then, against scattered loss, by how free each path's buffers are.
    fn place_repairs(
        &mut self,
        now: Time,
        stream: usize,
        count: Option<usize>,
        shared: &Shared,
    ) -> ArrayVec<usize, MAX_REPAIRS> {
        let (rows, mut placed) = (self.open_rows(stream), ArrayVec::new());
        let count = count.or_else(|| self.fixed_repairs(stream, shared));
        let (paths, mut load) = (&self.paths, self.tallies[stream].load.map(usize::from));
        let Some(&best) = paths.guards.first().filter(|_| rows > 0) else { return placed };
        let in_time =
            |lane: usize| paths.slots[lane].transit < DEADLINE.max(2 * paths.slots[best].transit);
        let answers = |lane: usize| lane == best || !paths.slots[lane].path.health.is_silent();
        let affordable =
            |lane: usize| count.is_some() || paths.affords_copies(now, lane, &shared.contention);
        let fit =
            |&lane: &usize| answers(lane) && in_time(lane) && (lane == best || affordable(lane));
        let lanes: Lanes = paths.guards.iter().copied().filter(fit).collect();

        // What fails with a path: everything on it, and on those that are entangled with it.
        let at_stake = |lane: usize, load: &[usize; LANES]| -> usize {
            (0..paths.slots.len())
                .filter(|&other| load[other] > 0 && paths.entangled(lane, other))
                .map(|other| load[other])
                .sum()
        };
        let disjoint = lanes.iter().any(|&lane| !paths.entangled(best, lane));
        let at_stake = |lane: usize, load: &[usize; LANES]| {
            if disjoint { at_stake(lane, load) } else { load[lane] }
        };
        while lanes.len() > 1 && placed.len() < count.unwrap_or(rows) {
            let worst = lanes.iter().map(|&lane| at_stake(lane, &load)).max().unwrap_or(0);
            let Some(&lane) = lanes
                .iter()
                .min_by_key(|&&lane| at_stake(lane, &load))
                .filter(|_| placed.len() < worst)
            else {
                break;
            };
            load[lane] += 1;
            placed.push(lane);
        }

        let Some(path) = paths.best().filter(|_| affordable(best)) else { return placed };
        let (loss, can_resend) =
            (path.loss.scattered(), path.delay.timeout() + paths.slots[best].transit < DEADLINE);
        let count =
            count.unwrap_or_else(|| repairs_needed(rows, loss, tolerable_loss(loss, can_resend)));
        while placed.len() < count {
            let fill =
                |lane: usize| paths.slots[lane].path.delay.queue.div_duration_f64(FULL_BUFFER);
            let given = |lane: usize| placed.iter().filter(|&&other| other == lane).count();
            let Some(choice) = by_free_buffer(lanes.iter().map(|&lane| (fill(lane), given(lane))))
            else {
                break;
            };
            placed.push(lanes[choice]);
        }
        placed
    }

    fn close_interactive(
        &mut self,
        now: Time,
        stream: usize,
        lanes: &[usize],
        shared: &mut Shared,
    ) {
        let Some(block) = self.rows.buffer(stream).rows() else { return };
        let opened = self.tallies[stream].opened;
        for (repair, &lane) in self.rows.close(stream, lanes.len(), shared).into_iter().zip(lanes) {
            self.paths.slots[lane].pinned.push_back((repair, opened + DEADLINE));
        }
        let best = self.paths.usable.first().map(|&lane| &self.paths.slots[lane]);
        let Some(best) = best.filter(|_| shared.sending.resend) else { return };
        let repeats = best.path.profile().repeats;
        if repeats == 0 {
            return;
        }
        let slack = DEADLINE.saturating_sub(best.transit);
        let (until, mut at) = (opened + slack, now + best.path.delay.timeout());
        // Where confirmation would come too late and losses come in bursts, repeat without it.
        if at > until
            && best.path.loss.burst > self.plan.interactive.1
            && best.path.loss.total() > LEAST_LOSS
        {
            at = now + (until - now) * 3 / 4;
        }
        self.schedule(Repeat {
            at,
            every: (slack / repeats).max(self.plan.interactive.1),
            until,
            stream,
            block,
        });
    }
}
