//! Two lost rows, the commonest case after one, in fewer passes than the general elimination.

use super::known::Known;
use super::lines::Lines;
use crate::kernel::Term;

/// Along `p < q`, the shares are `upper + x^(p distance) lower` and the same with `q`. The upper row
/// cancels in their sum.
#[inline]
pub fn solve<'a>(
    mut known: Known<'a, '_>,
    lines: &'a mut Lines,
    distance: isize,
    [low, high]: [(i32, &'a [u8]); 2],
    [upper, lower]: [&mut [u8]; 2],
) {
    let kernel = lines.kernel;
    let (near, far) = (low.0 as isize * distance, high.0 as isize * distance);
    // Only the bins under the upper row and under the lower one along `p` matter.
    let origin = -near.min(0);
    let [share, both] = lines.two(upper.len() + near.unsigned_abs());
    known.subtract(share, origin, low, &[]);
    known.subtract(both, origin, high, share);
    kernel.divide(lower, Term::new(both, -origin - near), far.abs_diff(near));
    kernel.sum(upper, &[Term::new(share, -origin), Term::new(lower, near)], near.unsigned_abs());
}
