//! With evenly spaced directions or rows the system is a Vandermonde one, whose nodes are powers of
//! `x`. Solving it takes only shifts, sums and divisions by the difference of two nodes.

use super::system::System;
use crate::kernel::{Term, Terms};

/// Solves for evenly spaced directions, where each lost row has a node.
pub fn eliminate(system: &mut System, missing: &mut [&mut [u8]]) {
    let count = missing.len();
    let (base, step) = (system.directions[0], system.directions[1] - system.directions[0]);
    // Each round takes one more row out of the later lines, and multiplies the other rows there by
    // the difference of the two nodes.
    for row in 0..count - 1 {
        for line in (row + 1..count).rev() {
            system.add(line, line - 1, step * system.rows[row]);
        }
    }
    // Backwards, the later lines hold one row each. Without this round's factor, they cancel in
    // this round's line.
    for row in (1..count - 1).rev() {
        for line in row + 1..count {
            system.divide(line, step * system.rows[row], step * system.rows[line]);
        }
        {
            let mut terms = Terms::new();
            terms.extend(system.lines[row..count].iter().map(|line| Term::new(line, 0)));
            system.kernel.sum(&mut system.spare, &terms, 0);
        }
        system.keep(row);
    }
    // The last round goes straight to the caller's buffers.
    let [first, others @ ..] = missing else { return };
    let mut terms = Terms::new();
    terms.push(Term::new(&system.lines[0], -system.origin));
    for ((out, line), row) in others.iter_mut().zip(&system.lines[1..]).zip(&system.rows[1..]) {
        let line = Term::new(line, -system.origin - base * row);
        system.kernel.divide(out, line, (step * row) as usize);
        terms.push(Term::new(out, base * row));
    }
    system.kernel.sum(first, &terms, (base * system.rows[count - 1]).unsigned_abs());
}

/// Solves for evenly spaced rows. They are the coefficients of a polynomial, and each line is its
/// value at that direction's node, so this is Newton's interpolation.
pub fn interpolate(system: &mut System, missing: &mut [&mut [u8]]) {
    let count = missing.len();
    let step = system.rows[1];
    for pivot in 0..count - 1 {
        for line in pivot + 1..count {
            system.add(line, pivot, 0);
            system.divide(line, step * system.directions[pivot], step * system.directions[line]);
        }
    }
    for pivot in (0..count - 1).rev() {
        for line in pivot..count - 1 {
            system.add(line, line + 1, step * system.directions[pivot]);
        }
    }
    for (out, line) in missing.iter_mut().zip(&system.lines) {
        out.copy_from_slice(&line[system.origin as usize..][..out.len()]);
    }
}
