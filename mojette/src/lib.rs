//! The Mojette transform as an erasure code.

mod decode;
mod error;
mod geometry;

pub use decode::Decoder;
pub use error::Error;
pub use geometry::{MAX_ROWS, bins, direction};

use geometry::Shape;

/// Overwrites each buffer with the projection of `rows` along its direction.
///
/// A row shorter than `width` counts as if it ended in zeros. Each buffer must be [`bins`] long.
pub fn encode(
    rows: &[&[u8]],
    width: usize,
    projections: &mut [(i32, &mut [u8])],
) -> Result<(), Error> {
    let shape = Shape::new(rows.len(), width)?;
    rows.iter().try_for_each(|row| shape.check_row(row))?;
    projections.iter().try_for_each(|(p, bins)| shape.check_projection(*p, bins))?;
    for (p, bins) in projections {
        bins.fill(0);
        for (index, row) in rows.iter().enumerate() {
            xor(&mut bins[shape.offset(index, *p)..], row);
        }
    }
    Ok(())
}

fn xor(bins: &mut [u8], row: &[u8]) {
    bins.iter_mut().zip(row).for_each(|(bin, pixel)| *bin ^= pixel);
}
