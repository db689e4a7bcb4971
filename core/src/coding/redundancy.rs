//! How many repairs a block needs, taking losses as independent.

use super::MAX_REPAIRS;

/// The fewest repairs that leave a row of a block of `rows` undelivered with a chance of at most
/// `target`, when each description is lost with chance `loss`. At most [`MAX_REPAIRS`].
pub fn repairs_needed(rows: usize, loss: f64, target: f64) -> usize {
    (0..MAX_REPAIRS)
        .find(|&repairs| residual_loss(rows, repairs, loss) <= target)
        .unwrap_or(MAX_REPAIRS)
}

/// The chance that a given row is lost and cannot be rebuilt.
pub fn residual_loss(rows: usize, repairs: usize, loss: f64) -> f64 {
    loss * (1.0 - fewer_lost_than(repairs, rows + repairs - 1, loss))
}

/// The chance that a whole block is delivered.
pub fn block_survival(rows: usize, repairs: usize, loss: f64) -> f64 {
    fewer_lost_than(repairs + 1, rows + repairs, loss)
}

/// The binomial distribution, summed below `limit`.
fn fewer_lost_than(limit: usize, sent: usize, loss: f64) -> f64 {
    let loss = loss.min(0.999);
    let (mut sum, mut term) = (0.0, (1.0 - loss).powi(sent as i32));
    for lost in 0..limit.min(sent + 1) {
        sum += term;
        term *= (sent - lost) as f64 / (lost + 1) as f64 * loss / (1.0 - loss);
    }
    sum
}
