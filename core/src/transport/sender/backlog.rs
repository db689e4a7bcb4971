//! The descriptions that the encoder has made and the scheduler has not yet sent.

use std::collections::VecDeque;

use super::rows::Description;
use crate::transport::datagram::FULL_DATAGRAM;
use crate::transport::paths::LANES;
use crate::types::Time;

/// Batched repairs wait for this many rows at most, which take 3 ms at the least rate that batches.
/// They are longer than rows, so each change between the two costs a system call.
const BATCH_ROWS: usize = 128;

pub struct Backlog {
    /// For each lane, the repairs and copies that must take it, each with the time when it expires.
    pub assigned: [VecDeque<(Description, Time)>; LANES],
    /// Bulk for any path, in the order in which it should arrive.
    pub bulk: VecDeque<Description>,
    /// The mean length of a bulk row.
    pub mean_len: usize,
    /// Repairs that wait to join `bulk` together.
    batch: Vec<Description>,
    /// The rows that have joined `bulk` since the first of those.
    rows_since: usize,
}

impl Default for Backlog {
    fn default() -> Self {
        let (assigned, bulk, batch) = Default::default();
        Self { assigned, bulk, mean_len: FULL_DATAGRAM, batch, rows_since: 0 }
    }
}

impl Backlog {
    pub fn push_bulk_row(&mut self, row: Description, len: usize) {
        self.mean_len = (7 * self.mean_len + len).div_ceil(8);
        self.bulk.push_back(row);
        self.rows_since += usize::from(!self.batch.is_empty());
    }

    pub fn push_bulk_repairs(&mut self, repairs: impl Iterator<Item = Description>, batched: bool) {
        if batched { self.batch.extend(repairs) } else { self.bulk.extend(repairs) }
    }

    /// Releases the batched repairs if they have waited for enough rows, or no `more_rows` can come.
    pub fn release_batch(&mut self, more_rows: impl FnOnce() -> bool) {
        if !self.batch.is_empty() && (self.rows_since >= BATCH_ROWS || !more_rows()) {
            self.bulk.extend(self.batch.drain(..));
            self.rows_since = 0;
        }
    }

    pub fn assigned_count(&self) -> usize {
        self.assigned.iter().map(VecDeque::len).sum()
    }
}
