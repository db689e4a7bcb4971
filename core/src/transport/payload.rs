//! How a path names what its datagrams carried, and reports what became of it.

/// A row, by its stream and its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RowId {
    pub stream: usize,
    pub number: u64,
}

/// A description that a datagram carried.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PayloadRef {
    Row(RowId),
    /// A repair of the block that starts with this row.
    Repair(RowId),
}

/// What became of a description.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Arrived,
    /// It is no longer counted on.
    WrittenOff,
    /// It arrived after it had been written off.
    ArrivedAfterAll,
}
