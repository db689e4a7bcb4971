//! One lost row, by far the commonest case: a projection minus the other rows.

use crate::geometry::Shape;
use crate::kernel::{Term, Terms};
use crate::{Error, Kernel};

#[inline]
pub fn solve(
    kernel: Kernel,
    shape: Shape,
    rows: &[Option<&[u8]>],
    lost: usize,
    projections: &[(i32, &[u8])],
    out: &mut [u8],
) -> Result<(), Error> {
    let shortest = projections.iter().min_by_key(|(_, bins)| bins.len());
    let &(p, bins) = shortest.ok_or(Error::TooFewProjections { lost: 1, distinct: 0 })?;
    let start = shape.offset(lost, p);
    let mut terms = Terms::new();
    terms.extend(
        rows.iter()
            .enumerate()
            .map(|(index, row)| Term::new(row.unwrap_or(bins), shape.offset(index, p) - start)),
    );
    terms[lost].shift = -start;
    let start = start as usize;
    kernel.sum(out, &terms, start.max(bins.len() - shape.width - start));
    Ok(())
}
