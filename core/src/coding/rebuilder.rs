//! The receiving side of a stream: each row comes out once, as it arrives or as it is rebuilt.

use std::collections::VecDeque;
use std::time::Duration;

use arrayvec::ArrayVec;
use rustc_hash::FxHashMap;

use super::{Block, Codecs, MAX_REPAIRS, MAX_ROWS, Undecodable};
use crate::types::{CodecKind, Gaps, Pool, Time, Window};
use crate::wire::frame::{Order, Repair, Source};

/// How far behind the newest row another is still told from a duplicate. A sender does not get half
/// as far ahead of a row that has yet to arrive.
pub const SEEN_ROWS: usize = 1 << 15;
/// A sender gives up on a row after this long, so nothing older can be completed.
const KEEP_FOR: Duration = Order::MAX_HOLD;
/// Rows kept for decoding. Those of a complete block are freed at once, so this is seldom near.
const MAX_KEPT: usize = 8_192;
/// Blocks that have a repair and still lack rows.
const MAX_WAITING: usize = 256;

/// How a row came to be known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// It arrived, or a copy of it did.
    Arrived,
    /// It was decoded from other descriptions.
    Rebuilt,
}

/// What a receiver holds of one stream.
pub struct Rebuilder {
    seen: Window,
    kept: FxHashMap<u64, Vec<u8>>,
    kept_since: VecDeque<(Time, u64)>,
    waiting: VecDeque<Waiting>,
    /// Rows and blocks pushed out while they might still have served.
    pub overflows: u64,
    /// Counts the rows that never come out.
    pub gaps: Gaps,
}

struct Waiting {
    block: Block,
    codec: CodecKind,
    width: usize,
    since: Time,
    repairs: ArrayVec<(usize, Vec<u8>), MAX_REPAIRS>,
}

impl Default for Rebuilder {
    fn default() -> Self {
        Self {
            seen: Window::new(SEEN_ROWS),
            kept: FxHashMap::default(),
            kept_since: VecDeque::new(),
            waiting: VecDeque::new(),
            overflows: 0,
            gaps: Gaps::default(),
        }
    }
}

impl Rebuilder {
    /// Takes a row, and hands `deliver` each row that has become known.
    pub fn source(
        &mut self,
        now: Time,
        source: Source,
        codecs: &mut Codecs,
        pool: &mut Pool,
        deliver: &mut impl FnMut(&[u8], Origin, &mut Pool),
    ) -> Result<(), Undecodable> {
        let number = self.seen.expand(source.number);
        if !self.seen.insert(number) {
            return Ok(());
        }
        self.gaps.insert(number);
        deliver(source.row, Origin::Arrived, pool);
        self.expire(now, pool);
        if !source.coded {
            return Ok(());
        }
        self.kept.insert(number, pool.copy(source.row));
        self.kept_since.push_back((now, number));
        match self.waiting.iter().rposition(|waiting| waiting.block.contains(&number)) {
            Some(index) => self.rebuild(index, codecs, pool, deliver),
            None => Ok(()),
        }
    }

    /// Takes a repair, and hands `deliver` each row that has become known.
    pub fn repair(
        &mut self,
        now: Time,
        repair: Repair,
        codecs: &mut Codecs,
        pool: &mut Pool,
        deliver: &mut impl FnMut(&[u8], Origin, &mut Pool),
    ) -> Result<(), Undecodable> {
        let (rows, index, width) = (repair.rows.into(), repair.index.into(), repair.width.into());
        if !(1..=MAX_ROWS).contains(&rows)
            || index >= MAX_REPAIRS
            || width == 0
            || repair.bytes.len() != codecs.get(repair.codec).repair_len(rows, width, index)
        {
            return Err(Undecodable);
        }
        let first = self.seen.expand(repair.first);
        let block = first..first + rows as u64;
        self.expire(now, pool);
        if block.clone().all(|number| self.seen.contains(number)) {
            self.release(block, pool);
            return Ok(());
        }
        let place =
            self.waiting.iter().rposition(|waiting| waiting.block == block).unwrap_or_else(|| {
                self.waiting.push_back(Waiting {
                    block,
                    codec: repair.codec,
                    width,
                    since: now,
                    repairs: ArrayVec::new(),
                });
                self.waiting.len() - 1
            });
        let waiting = &mut self.waiting[place];
        if (waiting.codec, waiting.width) != (repair.codec, width) {
            return Err(Undecodable);
        }
        if waiting.repairs.iter().all(|&(held, _)| held != index) {
            waiting.repairs.push((index, pool.copy(repair.bytes)));
        }
        self.rebuild(place, codecs, pool, deliver)
    }

    /// Frees what can no longer complete a block.
    pub fn expire(&mut self, now: Time, pool: &mut Pool) {
        while let Some(&(since, number)) = self.kept_since.front()
            && (now - since > KEEP_FOR
                || self.kept_since.len() >= MAX_KEPT
                || !self.kept.contains_key(&number))
        {
            let awaited = self.waiting.front().is_some_and(|it| it.block.contains(&number));
            self.overflows += u64::from(awaited && self.kept_since.len() >= MAX_KEPT);
            self.kept_since.pop_front();
            self.release(number..number + 1, pool);
        }
        while self.waiting.len() >= MAX_WAITING
            || self.waiting.front().is_some_and(|oldest| now - oldest.since > KEEP_FOR)
        {
            self.overflows += u64::from(self.waiting.len() >= MAX_WAITING);
            self.waiting.pop_front();
        }
    }

    fn rebuild(
        &mut self,
        place: usize,
        codecs: &mut Codecs,
        pool: &mut Pool,
        deliver: &mut impl FnMut(&[u8], Origin, &mut Pool),
    ) -> Result<(), Undecodable> {
        let waiting = &self.waiting[place];
        let absent: ArrayVec<u64, MAX_ROWS> =
            waiting.block.clone().filter(|number| !self.kept.contains_key(number)).collect();
        if absent.len() > waiting.repairs.len() {
            return Ok(());
        }
        let mut missing: ArrayVec<Vec<u8>, MAX_ROWS> = absent.iter().map(|_| pool.take()).collect();
        let outcome = {
            let rows: ArrayVec<_, MAX_ROWS> = waiting
                .block
                .clone()
                .map(|number| self.kept.get(&number).map(Vec::as_slice))
                .collect();
            let repairs: ArrayVec<_, MAX_REPAIRS> =
                waiting.repairs.iter().map(|(index, bytes)| (*index, &bytes[..])).collect();
            codecs.get(waiting.codec).decode(&rows, waiting.width, &repairs, &mut missing)
        };
        // The only repair of a single row is that row, so it counts as a copy.
        let origin =
            if waiting.block.clone().count() > 1 { Origin::Rebuilt } else { Origin::Arrived };
        for (number, row) in absent.into_iter().zip(missing) {
            if outcome.is_ok() && self.seen.insert(number) {
                self.gaps.insert(number);
                deliver(&row, origin, pool);
            }
            pool.give(row);
        }
        if let Some(done) = self.waiting.remove(place) {
            done.repairs.into_iter().for_each(|(_, bytes)| pool.give(bytes));
            self.release(done.block, pool);
        }
        outcome
    }

    fn release(&mut self, block: Block, pool: &mut Pool) {
        block.filter_map(|number| self.kept.remove(&number)).for_each(|row| pool.give(row));
    }
}
