//! Rebuilds the one direction that is missing from a run, as when a single repair is lost.
//!
//! With the gap filled there is one line more than there are rows, so taking every row out leaves
//! zero. With zeros in the gap it leaves the gap's line times a polynomial, which is divided out.

use super::lines::Lines;
use super::system::System;
use super::vandermonde::triangulate;
use crate::Kernel;

#[derive(Debug)]
pub struct Gap {
    work: Lines,
    /// The polynomial's exponents, rising.
    divisor: Vec<usize>,
}

impl Gap {
    pub fn new(kernel: Kernel) -> Self {
        Self { work: Lines::new(kernel), divisor: Vec::new() }
    }

    /// Makes the directions consecutive if just one is missing among them, and says whether it did.
    pub fn fill(&mut self, system: &mut System) -> bool {
        let System { rows, directions, lines, .. } = system;
        let (count, base) = (rows.len(), directions[0]);
        if directions[count - 1] - base != count as isize {
            return false;
        }
        let gap = directions.iter().zip(base..).take_while(|&(&p, expected)| p == expected).count();
        self.find_divisor(rows, gap);
        let (lowest, len) = (self.divisor[0], lines.get(0).len());

        self.work.reset(count + 1, lowest + len);
        self.work.get_mut(gap).fill(0);
        for line in 0..count {
            let (copy, rest) = self.work.get_mut(line + usize::from(line >= gap)).split_at_mut(len);
            copy.copy_from_slice(lines.get(line));
            rest.fill(0);
        }
        triangulate(&mut self.work, rows, 1);
        self.divide(count, len);

        lines.get_mut(count - 1).copy_from_slice(&self.work.get(count)[lowest..]);
        lines.move_last_to(gap);
        directions.iter_mut().zip(base..).for_each(|(p, consecutive)| *p = consecutive);
        true
    }

    /// The polynomial is what becomes of a 1 in the gap. It is not zero, as the system is regular.
    fn find_divisor(&mut self, rows: &[isize], gap: usize) {
        let count = rows.len();
        self.work.reset(count + 1, rows.iter().sum::<isize>() as usize + 1);
        (0..=count).for_each(|line| self.work.get_mut(line).fill(0));
        self.work.get_mut(gap)[0] = 1;
        triangulate(&mut self.work, rows, 1);
        let coefficients = self.work.get(count).iter().enumerate();
        self.divisor.clear();
        self.divisor.extend(coefficients.filter(|&(_, &bit)| bit == 1).map(|(power, _)| power));
    }

    /// Over GF(2), `D(x)^2 = D(x^2)`, so `1/D(x) = D(x) D(x^2) D(x^4) ...` up to any length.
    fn divide(&mut self, line: usize, len: usize) {
        let [lowest, higher @ ..] = &self.divisor[..] else { return };
        let mut scale = 1;
        while higher.first().is_some_and(|power| (power - lowest) * scale < len) {
            self.work.copy(0, line);
            for power in higher {
                self.work.add(line, 0, ((power - lowest) * scale) as isize);
            }
            scale *= 2;
        }
    }
}
