//! The forward transform.

use crate::geometry::Shape;
use crate::kernel::{Term, Terms};
use crate::{Error, Kernel};

/// Wide blocks are encoded this many bins at a time, so that the rows are still in cache for the
/// next projection. Any packet fits in one strip.
const STRIP: usize = 2048;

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
        let done = if width <= STRIP { self.project(rows, width, projections) } else { 0 };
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
        let mut start = 0;
        while start < width {
            for (p, bins) in &mut *projections {
                let margin = bins.len() - width;
                let end = if width - start > STRIP { start + STRIP } else { bins.len() };
                let mut shift = shape.offset(0, *p) - start as isize;
                for term in &mut terms {
                    term.shift = shift;
                    shift = shift.wrapping_add(*p as isize);
                }
                self.sum(&mut bins[start..end], &terms, margin);
            }
            start += STRIP;
        }
        Ok(())
    }
}
