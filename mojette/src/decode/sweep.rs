//! The geometry-driven sweep, which solves any system, a byte at a time.
//!
//! Each lost row is read from one line: the first row from the largest direction, and so on down.
//! The rows advance together, each with a delay such that the other pixels of its bin are known.

use super::system::System;

#[derive(Debug, Default)]
pub struct Sweep {
    /// The time at which each row's first pixel is found.
    delays: Vec<isize>,
    /// For each row, how far back in `pixels` the other pixels of its bin are.
    taps: Vec<usize>,
    /// In the order in which they are found: by time, then by row.
    pixels: Vec<u8>,
}

impl Sweep {
    pub fn solve(&mut self, system: &System, missing: &mut [&mut [u8]]) {
        let (count, width) = (missing.len(), missing[0].len());
        self.plan(system);
        let place = |row: usize| self.delays[row] as usize * count + row;
        let history = self.taps.iter().copied().fold(0, usize::max);
        let end = (0..count).map(place).fold(0, usize::max) + (width - 1) * count + 1;
        self.pixels.clear();
        self.pixels.resize(history + end, 0);

        // Every bin that a row crosses goes in, because the sweep also computes the pixels beside
        // the block, and they must come out as zeros.
        for row in 0..count {
            let line = system.lines.get(count - 1 - row);
            let first = system.origin + system.directions[count - 1 - row] * system.rows[row];
            let early = first - self.delays[row];
            let bins = &line[early.max(0) as usize..];
            let pixels = &mut self.pixels[history + row + early.min(0).unsigned_abs() * count..];
            pixels.iter_mut().step_by(count).zip(bins).for_each(|(pixel, bin)| *pixel = *bin);
        }
        for (at, taps) in (history..history + end).zip(self.taps.chunks_exact(count - 1).cycle()) {
            self.pixels[at] =
                taps.iter().fold(self.pixels[at], |sum, tap| sum ^ self.pixels[at - tap]);
        }
        for (row, out) in missing.iter_mut().enumerate() {
            let pixels = self.pixels[history + place(row)..].iter().step_by(count);
            out.iter_mut().zip(pixels).for_each(|(out, pixel)| *out = *pixel);
        }
    }

    fn plan(&mut self, system: &System) {
        let (rows, count) = (&system.rows, system.rows.len());
        let direction = |row: usize| system.directions[count - 1 - row];
        self.delays.clear();
        self.delays.push(0);
        for row in 1..count {
            self.delays.push(self.delays[row - 1] + (rows[row] - rows[row - 1]) * direction(row));
        }
        let earliest = self.delays.iter().copied().fold(0, isize::min);
        self.delays.iter_mut().for_each(|delay| *delay -= earliest);
        self.taps.clear();
        for row in 0..count {
            self.taps.extend((0..count).filter(|&other| other != row).map(|other| {
                let columns = (rows[row] - rows[other]) * direction(row);
                let lag = self.delays[row] - self.delays[other] - columns;
                lag as usize * count + row - other
            }));
        }
    }
}
