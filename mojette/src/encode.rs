//! The forward transform.

use crate::geometry::Shape;
use crate::kernel::{CACHE_LINE, Term, Terms};
use crate::{Error, Kernel};

/// Up to this width, which any packet is under, a projection is written in one go.
const NARROW: usize = 2048;

/// A wider block is encoded in strips of this many source bytes, which stay in the first-level
/// cache from one projection to the next.
const STRIP_BYTES: usize = 12 * 1024;

/// A narrower strip would be mostly edges.
const MIN_STRIP: usize = 768;

/// Overwrites each buffer with the projection of `rows` along its direction.
///
/// A row shorter than `width` counts as if it ended in zeros. It allocates nothing.
///
/// # Errors
///
/// If the block is empty or has too many rows, if a row is longer than `width`, or if a buffer is
/// not exactly [`bins`](crate::bins) long.
pub fn encode(
    rows: &[&[u8]],
    width: usize,
    projections: &mut [(i32, &mut [u8])],
) -> Result<(), Error> {
    Kernel::best().encode(rows, width, projections)
}

impl Kernel {
    /// [`encode`], on this kernel.
    ///
    /// # Errors
    ///
    /// As for [`encode`].
    pub fn encode(
        self,
        rows: &[&[u8]],
        width: usize,
        projections: &mut [(i32, &mut [u8])],
    ) -> Result<(), Error> {
        let shape = Shape::new(rows.len(), width)?;
        projections.iter().try_for_each(|(p, bins)| shape.check_projection(*p, bins))?;
        let done = if width <= NARROW { self.project(rows, width, projections) } else { 0 };
        if done > 0 && done == projections.len() {
            return Ok(());
        }
        self.encode_by_terms(shape, rows, &mut projections[done..])
    }

    // Its large stack frame would slow the short way above.
    #[inline(never)]
    fn encode_by_terms(
        self,
        shape: Shape,
        rows: &[&[u8]],
        projections: &mut [(i32, &mut [u8])],
    ) -> Result<(), Error> {
        let mut terms = Terms::new();
        for row in rows {
            shape.check_row(row)?;
            terms.push(Term::new(row, 0));
        }
        let width = shape.width;
        let strip = if width <= NARROW {
            width
        } else {
            (STRIP_BYTES / rows.len()).max(MIN_STRIP).next_multiple_of(CACHE_LINE)
        };
        let mut start = 0;
        while start < width {
            for (p, bins) in &mut *projections {
                let margin = bins.len() - width;
                let end = if width - start > strip { start + strip } else { bins.len() };
                let mut shift = shape.offset(0, *p) - start as isize;
                for term in &mut terms {
                    term.shift = shift;
                    shift = shift.wrapping_add(*p as isize);
                }
                self.sum(&mut bins[start..end], &terms, margin);
            }
            start += strip;
        }
        Ok(())
    }
}
