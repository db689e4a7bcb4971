//! The geometrical buffer (MP-OLSR, section III.B): rows gather into a block as they are sent.

use std::ops::Range;
use std::time::Duration;

use crate::types::Time;

/// The numbers of consecutive rows that are coded together.
pub type Block = Range<u64>;

/// The block that a stream is filling. It delays no row: only the repairs wait for it to close.
#[derive(Debug, Default)]
pub struct GeometricalBuffer {
    open: Option<Open>,
}

#[derive(Debug)]
struct Open {
    rows: Block,
    capacity: u64,
    deadline: Time,
}

impl GeometricalBuffer {
    /// Adds the stream's next row. If it opens a block, that block is due to close once it has
    /// `capacity` rows or after `span`.
    pub fn push(&mut self, now: Time, number: u64, capacity: usize, span: Duration) {
        let open = self.open.get_or_insert(Open {
            rows: number..number,
            capacity: capacity as u64,
            deadline: now + span,
        });
        open.rows.end = number + 1;
        if open.rows.end - open.rows.start >= open.capacity {
            open.deadline = now;
        }
    }

    /// The rows gathered so far, if any.
    pub fn rows(&self) -> Option<Block> {
        self.open.as_ref().map(|open| open.rows.clone())
    }

    /// When the block is due to close.
    pub fn deadline(&self) -> Time {
        self.open.as_ref().map_or(Time::NEVER, |open| open.deadline)
    }

    /// Ends the block.
    pub fn close(&mut self) -> Option<Block> {
        self.open.take().map(|open| open.rows)
    }
}
