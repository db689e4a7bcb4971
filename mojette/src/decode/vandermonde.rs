//! With evenly spaced directions or rows the system is a Vandermonde one, whose nodes are powers of
//! `x`. Solving it takes only shifts, sums and divisions by the difference of two nodes.

use super::lines::Lines;
use super::system::System;
use crate::kernel::{Term, Terms};

/// Solves for evenly spaced directions, where each lost row has a node.
pub fn eliminate(system: &mut System, missing: &mut [&mut [u8]]) {
    let System { rows, directions, origin, lines } = system;
    let count = rows.len();
    let (base, step) = (directions[0], directions[1] - directions[0]);
    triangulate(lines, &rows[..count - 1], step);
    // Backwards, the later lines hold one row each. Without this round's factor, they cancel in
    // this round's line.
    for row in (1..count - 1).rev() {
        for line in row + 1..count {
            lines.divide(line, step * rows[row], step * rows[line]);
            lines.add(row, line, 0);
        }
    }
    // The last round goes straight to the caller's buffers.
    let [first, others @ ..] = missing else { return };
    let mut terms = Terms::new();
    terms.push(Term::new(lines.get(0), -*origin));
    for (out, line) in others.iter_mut().zip(1..) {
        let shift = base * rows[line];
        let dividend = Term::new(lines.get(line), -*origin - shift);
        lines.kernel.divide(out, dividend, (step * rows[line]) as usize);
        terms.push(Term::new(out, shift));
    }
    lines.kernel.sum(first, &terms, (base * rows[count - 1]).unsigned_abs());
}

/// Takes the first of `rows` out of the lines from 1, the second out of those from 2, and so on.
/// Each round multiplies the other rows there by the difference of the two nodes.
pub fn triangulate(lines: &mut Lines, rows: &[isize], step: isize) {
    for (round, row) in rows.iter().enumerate() {
        for line in (round..rows.len()).rev() {
            lines.add(line + 1, line, step * row);
        }
    }
}

/// Solves for evenly spaced rows. They are the coefficients of a polynomial, and each line is its
/// value at that direction's node, so this is Newton's interpolation.
pub fn interpolate(system: &mut System, missing: &mut [&mut [u8]]) {
    let System { rows, directions, origin, lines } = system;
    let (count, step) = (rows.len(), rows[1]);
    for pivot in 0..count - 1 {
        for line in pivot + 1..count {
            lines.add(line, pivot, 0);
            lines.divide(line, step * directions[pivot], step * directions[line]);
        }
    }
    for pivot in (0..count - 1).rev() {
        for line in pivot..count - 1 {
            lines.add(line, line + 1, step * directions[pivot]);
        }
    }
    for (line, out) in missing.iter_mut().enumerate() {
        out.copy_from_slice(&lines.get(line)[*origin as usize..][..out.len()]);
    }
}
