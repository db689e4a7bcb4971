//! Takes the rows that arrived out of a projection.

use crate::Kernel;
use crate::geometry::Shape;
use crate::kernel::{Term, Terms};

pub struct Known<'a, 'b> {
    kernel: Kernel,
    shape: Shape,
    first_lost: usize,
    /// Rising.
    indices: &'b [usize],
    /// One for each index. They are borrowed because they are too large to move.
    terms: &'b mut Terms<'a>,
}

impl<'a, 'b> Known<'a, 'b> {
    #[inline]
    pub fn new(
        kernel: Kernel,
        shape: Shape,
        first_lost: usize,
        rows: &[Option<&'a [u8]>],
        indices: &'b [usize],
        terms: &'b mut Terms<'a>,
    ) -> Self {
        terms.extend(indices.iter().map(|&row| Term::new(rows[row].unwrap_or_default(), 0)));
        Self { kernel, shape, first_lost, indices, terms }
    }

    /// Writes the lost rows' share of a projection, plus `extra`, with the first lost row starting
    /// at `origin`.
    #[inline]
    pub fn subtract(
        &mut self,
        out: &mut [u8],
        origin: isize,
        (p, bins): (i32, &'a [u8]),
        extra: &'a [u8],
    ) {
        let shift = |row: usize| origin + p as isize * (row as isize - self.first_lost as isize);
        for (term, &row) in self.terms.iter_mut().zip(self.indices) {
            term.shift = shift(row);
        }
        let slack = (out.len() - self.shape.width) as isize;
        let ends = self.terms.first().into_iter().chain(self.terms.last());
        let margin =
            ends.fold(slack, |margin, term| margin.max(term.shift).max(slack - term.shift));
        self.terms.push(Term::new(bins, origin - self.shape.offset(self.first_lost, p)));
        if !extra.is_empty() {
            self.terms.push(Term::new(extra, 0));
        }
        self.kernel.sum(out, self.terms, margin as usize);
        self.terms.truncate(self.indices.len());
    }
}
