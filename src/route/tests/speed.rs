//! A benchmark: `cargo test --release --lib route::tests::speed -- --ignored --nocapture`.

use std::time::Instant;

use super::*;

const NODES: u32 = 1_000;
const COLUMNS: u32 = 32;

/// The graph of `configs/sim/scale.toml`: a grid in which each node reaches the eight around it.
#[test]
#[ignore = "it measures time"]
fn three_paths_among_a_thousand_nodes() {
    let apart = |a: u32, b: u32| {
        (a % COLUMNS).abs_diff(b % COLUMNS).max((a / COLUMNS).abs_diff(b / COLUMNS))
    };
    let pairs = (0..NODES).flat_map(|a| (0..a).map(move |b| (a, b)));
    let links: Vec<_> =
        pairs.filter(|&(a, b)| apart(a, b) == 1).map(|(a, b)| (a, b, 1_000)).collect();
    let (topology, mut rng) = (unmetered(&links), fastrand::Rng::with_seed(1));
    for (case, changes) in [("in a known topology", 0), ("after a change", 1)] {
        let (mut router, mut times) = (Router::new(up_to(3)), Vec::new());
        while times.len() < 200 {
            let (from, to) = (rng.u32(..NODES), rng.u32(..NODES));
            if (2..=MAX_HOPS as u32).contains(&apart(from, to)) {
                let (start, version) = (Instant::now(), changes * times.len() as u64);
                let routes = router.paths(&topology, version, NodeId(from), NodeId(to), &[]);
                times.push(start.elapsed());
                assert_eq!(routes[0].hops.len() as u32, apart(from, to));
            }
        }
        times.sort_unstable();
        println!("{case}: median {:?}, 95% under {:?}", times[100], times[190]);
    }
}
