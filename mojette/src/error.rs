use std::fmt;

use crate::MAX_ROWS;

/// Why a call was refused. A refused call leaves its output buffers untouched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The block has no rows, no columns, or more than [`MAX_ROWS`] rows.
    Shape {
        /// The number of rows given.
        rows: usize,
        /// The width given.
        width: usize,
    },
    /// A row is longer than the block is wide.
    RowTooLong {
        /// The length of the row.
        len: usize,
        /// The width of the block.
        width: usize,
    },
    /// A projection is not [`bins`](crate::bins) long.
    ProjectionLength {
        /// The direction of the projection.
        p: i32,
        /// Its length.
        len: usize,
        /// The length that it should have.
        expected: usize,
    },
    /// The output is not one buffer of `width` bytes for each lost row.
    Output {
        /// The number of lost rows.
        lost: usize,
        /// The width of the block.
        width: usize,
    },
    /// There are fewer distinct directions than lost rows.
    TooFewProjections {
        /// The number of lost rows.
        lost: usize,
        /// The number of distinct directions.
        distinct: usize,
    },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shape { rows, width } => write!(
                f,
                "cannot code a block of {rows} rows by {width} bytes; give 1 to {MAX_ROWS} rows and a width of at least 1"
            ),
            Self::RowTooLong { len, width } => write!(
                f,
                "a row of {len} bytes does not fit a width of {width}; use the longest row's length as the width"
            ),
            Self::ProjectionLength { p, len, expected } => write!(
                f,
                "the projection along {p} has {len} bins where this block has {expected}; size it with `bins`"
            ),
            Self::Output { lost, width } => write!(
                f,
                "the output does not match the lost rows; give {lost} buffers of {width} bytes"
            ),
            Self::TooFewProjections { lost, distinct } => write!(
                f,
                "cannot rebuild {lost} rows from {distinct} distinct directions; give more rows or projections"
            ),
        }
    }
}

impl std::error::Error for Error {}
