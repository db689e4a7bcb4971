//! The survey: random networks and workloads, on each of which the tunnel is set against no tunnel.

mod draw;
mod lab_file;
mod outcome;
#[cfg(feature = "plots")]
mod plot;
mod trial;

use std::ops::Range;
use std::sync::Arc;

pub use draw::{Draw, DrawnLink, MEASURED, WARM_UP, Workload};
pub use outcome::Outcome;
#[cfg(feature = "plots")]
pub use plot::svg;
pub use trial::{Figures, Trial};

use crate::emulator::Trace;
use crate::parallel;

/// Runs the draws of `seeds`, and returns their outcomes with the worst first.
pub fn run(
    seeds: Range<u64>,
    recordings: &[Arc<Trace>],
    threads: usize,
    progress: impl Fn() + Sync,
) -> Vec<Outcome> {
    let mut outcomes = parallel::map(seeds.clone().count(), threads, |index| {
        let outcome = Outcome::of(Draw::new(seeds.start + index as u64, recordings));
        progress();
        outcome
    });
    outcomes.sort_by(|a, b| a.beside_best_bare().total_cmp(&b.beside_best_bare()));
    outcomes
}
