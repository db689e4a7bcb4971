//! Where redundancy goes: the two allocations of the MP-OLSR paper, section III.C.

use super::MAX_REPAIRS;
use super::redundancy::block_survival;

/// The layers of a stream, one for each DSCP drop precedence.
pub const LAYERS: usize = 3;

/// The quality that each layer adds to those below it. The mark gives only their order, so each
/// is taken to be worth half the one before.
const QUALITY: [f64; LAYERS] = [1.0, 0.5, 0.25];

/// The path that gets the next repair, given for each path how full its fullest buffer is (0 to 1)
/// and how many repairs it has been given.
///
/// Repeated calls approach the shares `K_i = K_max (1 - B_i) / sum(1 - B_j)`. The paper prints a
/// product for that sum, with which the shares would not add up to `K_max`.
pub fn by_free_buffer(paths: impl Iterator<Item = (f64, usize)>) -> Option<usize> {
    let claims = paths.map(|(fill, given)| (1.0 - fill).max(f64::EPSILON) / (given as f64 + 0.5));
    claims.enumerate().min_by(|a, b| b.1.total_cmp(&a.1)).map(|(path, _)| path)
}

/// Shares `budget` repairs among layers of `rows` rows so as to maximise the expected quality,
/// `E[Q] = sum(dQ_j P[layers 0 to j are all rebuilt])`.
pub fn by_expected_quality(rows: [usize; LAYERS], budget: usize, loss: f64) -> [usize; LAYERS] {
    let most = rows.map(|rows| if rows == 0 { 0 } else { MAX_REPAIRS.min(budget) });
    let mut best = (f64::MIN, [0; LAYERS]);
    for base in (0..=most[0]).rev() {
        for middle in (0..=most[1].min(budget - base)).rev() {
            let repairs = [base, middle, most[2].min(budget - base - middle)];
            let quality = expected_quality(rows, repairs, loss);
            if quality > best.0 {
                best = (quality, repairs);
            }
        }
    }
    best.1
}

pub(super) fn expected_quality(rows: [usize; LAYERS], repairs: [usize; LAYERS], loss: f64) -> f64 {
    let (mut quality, mut usable) = (0.0, 1.0);
    for layer in (0..LAYERS).filter(|&layer| rows[layer] > 0) {
        usable *= block_survival(rows[layer], repairs[layer], loss);
        quality += QUALITY[layer] * usable;
    }
    quality
}
