//! The inverse transform. A row is a polynomial over GF(2) with a byte for each coefficient, so a
//! shift is a product by a power of `x`.

mod gap;
mod known;
mod lines;
mod pair;
mod single;
mod sweep;
mod system;
mod vandermonde;

use std::hint::select_unpredictable;

use known::Known;
use system::System;

use crate::geometry::Shape;
use crate::kernel::Terms;
use crate::{Error, Kernel};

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
        let (mut lost, mut last) = (0, 0);
        for (index, row) in rows.iter().enumerate() {
            // Losses cannot be predicted, so this is written to need no branch on them.
            shape.check_row(row.unwrap_or_default())?;
            lost += usize::from(row.is_none());
            last = select_unpredictable(row.is_none(), index, last);
        }
        if missing.len() != lost || missing.iter().any(|row| row.len() != width) {
            return Err(Error::Output { lost, width });
        }
        match missing {
            [] => Ok(()),
            [row] => single::solve(self.kernel, shape, rows, last, projections, row),
            _ => self.decode_several(shape, rows, projections, missing),
        }
    }

    fn decode_several(
        &mut self,
        shape: Shape,
        rows: &[Option<&[u8]>],
        projections: &[(i32, &[u8])],
        missing: &mut [&mut [u8]],
    ) -> Result<(), Error> {
        self.sort_rows(rows);
        self.choose(projections)?;
        let mut terms = Terms::new();
        let mut known = Known::new(self.kernel, shape, self.lost[0], rows, &self.known, &mut terms);
        let chosen = |index: usize| projections[self.chosen[index].1];
        if let [upper, lower] = missing {
            let distance = (self.lost[1] - self.lost[0]) as isize;
            pair::solve(
                known,
                &mut self.system.lines,
                distance,
                [chosen(0), chosen(1)],
                [upper, lower],
            );
            return Ok(());
        }
        let system = &mut self.system;
        system.reset(shape.width, &self.lost, self.chosen.iter().map(|&(p, _)| p));
        for line in 0..missing.len() {
            known.subtract(system.lines.get_mut(line), system.origin, chosen(line), &[]);
        }
        self.solve(missing);
        Ok(())
    }

    fn solve(&mut self, missing: &mut [&mut [u8]]) {
        let system = &mut self.system;
        if evenly_spaced(system.directions.iter().copied()) {
            vandermonde::eliminate(system, missing);
        } else if evenly_spaced(system.rows.iter().copied()) {
            vandermonde::interpolate(system, missing);
        } else if self.gap.fill(system) {
            vandermonde::eliminate(system, missing);
        } else {
            self.sweep.solve(system, missing);
        }
    }

    /// Lists the lost and the known rows, without a branch on each: losses cannot be predicted.
    fn sort_rows(&mut self, rows: &[Option<&[u8]>]) {
        self.lost.resize(rows.len(), 0);
        self.known.resize(rows.len(), 0);
        let mut lost = 0;
        for (index, row) in rows.iter().enumerate() {
            self.lost[lost] = index;
            self.known[index - lost] = index;
            lost += usize::from(row.is_none());
        }
        self.lost.truncate(lost);
        self.known.truncate(rows.len() - lost);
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
