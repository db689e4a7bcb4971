//! Where pixels fall in projections.

use crate::Error;

/// The most rows in a block. It bounds the encoder's stack and the decoder's tables.
pub const MAX_ROWS: usize = 256;

/// The directions in order of size: 0, 1, -1, 2, -2, ...
///
/// The first n are the n shortest projections, and the fastest to decode from.
/// Past the range of an `i32` the result stays at `±i32::MAX`.
pub fn direction(index: usize) -> i32 {
    let size = i32::try_from(index.div_ceil(2)).unwrap_or(i32::MAX);
    if index % 2 == 1 { size } else { -size }
}

/// The length of the projection along `(p, 1)`: `width + |p| (rows - 1)`, saturating.
#[inline]
pub fn bins(rows: usize, width: usize, p: i32) -> usize {
    (p.unsigned_abs() as usize).saturating_mul(rows.saturating_sub(1)).saturating_add(width)
}

/// Whether projections along `directions` determine a block, by Katz's criterion: over the distinct
/// directions `(p, q)`, either `Σ q ≥ rows` or `Σ |p| ≥ width`. Here every `q` is 1.
///
/// If some rows are known, pass the number of lost ones: the first condition still suffices.
/// It is the one that [`Decoder`](crate::Decoder) requires. The second, which holds alone only for
/// blocks that are narrow beside their directions, assumes that the rows are adjacent.
pub fn katz_criterion(rows: usize, width: usize, directions: &[i32]) -> bool {
    let distinct = directions.iter().enumerate().filter(|&(i, p)| !directions[..i].contains(p));
    let (count, reach) = distinct.fold((0, 0usize), |(count, reach), (_, p)| {
        (count + 1, reach.saturating_add(p.unsigned_abs() as usize))
    });
    count >= rows || reach >= width
}

/// The size of a block that can be coded.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub rows: usize,
    pub width: usize,
}

impl Shape {
    pub fn new(rows: usize, width: usize) -> Result<Self, Error> {
        if rows == 0 || rows > MAX_ROWS || width == 0 {
            return Err(Error::Shape { rows, width });
        }
        Ok(Self { rows, width })
    }

    pub fn check_row(self, row: &[u8]) -> Result<(), Error> {
        if row.len() > self.width {
            return Err(Error::RowTooLong { len: row.len(), width: self.width });
        }
        Ok(())
    }

    pub fn check_projection(self, p: i32, projection: &[u8]) -> Result<(), Error> {
        let expected = bins(self.rows, self.width, p);
        if projection.len() != expected {
            return Err(Error::ProjectionLength { p, len: projection.len(), expected });
        }
        Ok(())
    }

    /// The bin of a row's first pixel. It cannot overflow once a projection along `p` is checked.
    pub fn offset(self, row: usize, p: i32) -> isize {
        let origin = if p < 0 { self.rows - 1 } else { 0 };
        p as isize * (row as isize - origin as isize)
    }
}
