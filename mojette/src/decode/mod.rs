//! The inverse transform. A row is a polynomial over GF(2) with a byte for each coefficient, so a
//! shift is a product by a power of `x`.

mod gap;
mod lines;
mod sweep;
mod system;
mod vandermonde;

use crate::geometry::Shape;
use crate::kernel::{Term, Terms};
use crate::{Error, Kernel};
use system::System;

/// Rebuilds lost rows.
///
/// It keeps its working memory, a few times the size of the projections, from call to call, and allocates
/// only when a block needs more than any before it.
#[derive(Debug)]
pub struct Decoder {
    kernel: Kernel,
    lost: Vec<usize>,
    known: Vec<usize>,
    /// Directions, each with its index among the caller's projections.
    chosen: Vec<(i32, usize)>,
    system: System,
    gap: gap::Gap,
    sweep: sweep::Sweep,
}

impl Decoder {
    /// A decoder on the best kernel.
    pub fn new() -> Self {
        Self::with_kernel(Kernel::best())
    }

    /// A decoder on the given kernel.
    pub fn with_kernel(kernel: Kernel) -> Self {
        Self {
            kernel,
            lost: Vec::new(),
            known: Vec::new(),
            chosen: Vec::new(),
            system: System::new(kernel),
            gap: gap::Gap::new(kernel),
            sweep: sweep::Sweep::default(),
        }
    }

    /// Rebuilds the `None` rows, in order, into `missing`, whose buffers are each `width` long.
    ///
    /// It needs as many distinct directions as there are lost rows. They may come in any order, and
    /// with any surplus. A known row may be short, as it was for [`encode`](crate::encode); a rebuilt
    /// one comes back extended with zeros. Corruption is not detected: authenticate the inputs.
    ///
    /// # Errors
    ///
    /// If there are too few distinct directions, if the block is empty or has too many rows, or if
    /// a row, a projection or `missing` has the wrong size.
    pub fn decode(
        &mut self,
        rows: &[Option<&[u8]>],
        width: usize,
        projections: &[(i32, &[u8])],
        missing: &mut [&mut [u8]],
    ) -> Result<(), Error> {
        let shape = Shape::new(rows.len(), width)?;
        projections.iter().try_for_each(|(p, bins)| shape.check_projection(*p, bins))?;
        // The known rows, and last the projection that they are taken out of.
        let mut terms = Terms::new();
        self.lost.clear();
        self.known.clear();
        for (index, row) in rows.iter().enumerate() {
            if let Some(row) = row {
                shape.check_row(row)?;
                terms.push(Term::new(row, 0));
                self.known.push(index);
            } else {
                self.lost.push(index);
            }
        }
        if missing.len() != self.lost.len() || missing.iter().any(|row| row.len() != width) {
            return Err(Error::Output { lost: self.lost.len(), width });
        }
        let Some(&first) = self.lost.first() else { return Ok(()) };
        self.choose(projections)?;
        terms.push(Term::new(&[], 0));

        // Leaves the lost rows' share of a projection, with the first of them starting at `origin`.
        let mut isolate = |out: &mut [u8], origin: isize, (p, index): (i32, usize)| {
            let start = origin - shape.offset(first, p);
            let slack = (out.len() - width) as isize;
            let mut margin = 0;
            for (term, &row) in terms.iter_mut().zip(&self.known) {
                term.shift = start + shape.offset(row, p);
                margin = margin.max(term.shift).max(slack - term.shift);
            }
            terms[self.known.len()] = Term::new(projections[index].1, start);
            self.kernel.sum(out, &terms, margin.max(slack) as usize);
        };
        if let [row] = missing {
            isolate(row, 0, self.chosen[0]);
            return Ok(());
        }
        let system = &mut self.system;
        system.reset(width, &self.lost, self.chosen.iter().map(|&(p, _)| p));
        for (line, &direction) in self.chosen.iter().enumerate() {
            isolate(system.lines.get_mut(line), system.origin, direction);
        }
        if evenly_spaced(system.directions.iter().copied()) {
            vandermonde::eliminate(system, missing);
        } else if evenly_spaced(system.rows.iter().copied()) {
            vandermonde::interpolate(system, missing);
        } else if self.gap.fill(system) {
            vandermonde::eliminate(system, missing);
        } else {
            self.sweep.solve(system, missing);
        }
        Ok(())
    }

    /// Picks a direction for each lost row, in rising order: evenly spaced if such a run is there,
    /// then as close together and as small as can be.
    fn choose(&mut self, projections: &[(i32, &[u8])]) -> Result<(), Error> {
        let (chosen, lost) = (&mut self.chosen, self.lost.len());
        chosen.clear();
        chosen.extend(projections.iter().enumerate().map(|(index, &(p, _))| (p, index)));
        chosen.sort_unstable_by_key(|&(p, _)| p);
        chosen.dedup_by_key(|&mut (p, _)| p);
        if chosen.len() == lost {
            return Ok(());
        }
        let best = chosen.windows(lost).enumerate().min_by_key(|(_, run)| {
            let (low, high) = (run[0].0, run[lost - 1].0);
            let even = evenly_spaced(run.iter().map(|&(p, _)| p as isize));
            (!even, high.abs_diff(low), low.unsigned_abs().max(high.unsigned_abs()))
        });
        let (start, _) = best.ok_or(Error::TooFewProjections { lost, distinct: chosen.len() })?;
        chosen.copy_within(start..start + lost, 0);
        chosen.truncate(lost);
        Ok(())
    }
}

impl Default for Decoder {
    fn default() -> Self {
        Self::new()
    }
}

fn evenly_spaced(values: impl Iterator<Item = isize> + Clone) -> bool {
    let mut steps = values.clone().skip(1).zip(values).map(|(next, value)| next - value);
    let first = steps.next();
    steps.all(|step| Some(step) == first)
}
