//! The equations that are left when the known rows are taken out of the projections.

use super::lines::Lines;
use crate::Kernel;

/// Line `i` starts as the sum over `j` of lost row `j` times `x^(directions[i] * rows[j])`.
///
/// All lines span the same powers of `x`, enough for every value that a solver passes through.
#[derive(Debug)]
pub struct System {
    /// The lost rows, rising, counted from the first.
    pub rows: Vec<isize>,
    /// Rising, and as many as the rows.
    pub directions: Vec<isize>,
    /// The index of `x^0` in a line.
    pub origin: isize,
    pub lines: Lines,
}

impl System {
    pub fn new(kernel: Kernel) -> Self {
        Self { rows: Vec::new(), directions: Vec::new(), origin: 0, lines: Lines::new(kernel) }
    }

    /// Sizes the lines for a new block, and leaves them for the caller to fill.
    pub fn reset(&mut self, width: usize, lost: &[usize], directions: impl Iterator<Item = i32>) {
        self.rows.clear();
        self.rows.extend(lost.iter().map(|row| (row - lost[0]) as isize));
        self.directions.clear();
        self.directions.extend(directions.map(|p| p as isize));
        let last = lost.len() - 1;
        self.origin = -self.directions[0].min(0) * self.rows[last];
        let slack = self.origin + self.directions[last].max(0) * self.rows[last];
        self.lines.reset(lost.len(), width + slack as usize);
    }
}
