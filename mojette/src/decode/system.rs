//! The equations that are left when the known rows are taken out of the projections.

use std::mem;
use std::ops::{Deref, DerefMut, Range};

use crate::Kernel;
use crate::kernel::Term;

/// A vector store that straddles two cache lines costs double.
const CACHE_LINE: usize = 64;

/// Line `i` starts as the sum over `j` of lost row `j` times `x^(directions[i] * rows[j])`.
///
/// All lines span the same powers of `x`, enough for every value that a solver passes through.
#[derive(Debug)]
pub struct System {
    pub kernel: Kernel,
    /// The lost rows, rising, counted from the first.
    pub rows: Vec<isize>,
    /// Rising, and as many as the rows.
    pub directions: Vec<isize>,
    /// The index of `x^0` in a line.
    pub origin: isize,
    /// One for each direction, then any that a larger block left.
    pub lines: Vec<Line>,
    /// Kernels do not work in place: they write here, and the result is swapped in.
    pub spare: Line,
    /// How much longer a line is than a row.
    pub slack: usize,
}

/// An aligned buffer that never shrinks.
#[derive(Debug, Default)]
pub struct Line {
    bytes: Vec<u8>,
    used: Range<usize>,
}

impl System {
    pub fn new(kernel: Kernel) -> Self {
        Self {
            kernel,
            rows: Vec::new(),
            directions: Vec::new(),
            origin: 0,
            lines: Vec::new(),
            spare: Line::default(),
            slack: 0,
        }
    }

    /// Sizes the lines for a new block, and leaves them for the caller to fill.
    pub fn reset(&mut self, width: usize, lost: &[usize], directions: impl Iterator<Item = i32>) {
        self.rows.clear();
        self.rows.extend(lost.iter().map(|row| (row - lost[0]) as isize));
        self.directions.clear();
        self.directions.extend(directions.map(|p| p as isize));
        let last = lost.len() - 1;
        self.origin = -self.directions[0].min(0) * self.rows[last];
        self.slack = (self.origin + self.directions[last].max(0) * self.rows[last]) as usize;
        if self.lines.len() < lost.len() {
            self.lines.resize_with(lost.len(), Line::default);
        }
        // Lines change places, so they all keep one capacity, or a small one would turn up later.
        let len = width + self.slack;
        if self.spare.bytes.len() < len + CACHE_LINE || self.lines[last].bytes.is_empty() {
            let capacity = self.spare.bytes.len().max(len + CACHE_LINE);
            self.lines.iter_mut().chain([&mut self.spare]).for_each(|line| line.grow(capacity));
        }
        for line in self.lines[..=last].iter_mut().chain([&mut self.spare]) {
            line.used.end = line.used.start + len;
        }
    }

    /// Adds line `from` times `x^shift` to line `to`.
    pub fn add(&mut self, to: usize, from: usize, shift: isize) {
        let terms = [Term::new(&self.lines[to], 0), Term::new(&self.lines[from], shift)];
        self.kernel.sum(&mut self.spare, &terms, shift.unsigned_abs());
        self.keep(to);
    }

    /// Divides a line by `x^low + x^high`.
    pub fn divide(&mut self, line: usize, low: isize, high: isize) {
        self.kernel.divide(&mut self.spare, Term::new(&self.lines[line], -low), high.abs_diff(low));
        self.keep(line);
    }

    /// Replaces a line with the spare one.
    pub fn keep(&mut self, line: usize) {
        mem::swap(&mut self.lines[line], &mut self.spare);
    }
}

impl Line {
    fn grow(&mut self, capacity: usize) {
        self.bytes.resize(capacity, 0);
        let start = self.bytes.as_ptr().addr().wrapping_neg() % CACHE_LINE;
        self.used = start..start;
    }
}

impl Deref for Line {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.used.clone()]
    }
}

impl DerefMut for Line {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.used.clone()]
    }
}
