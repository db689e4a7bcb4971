//! Runs any seeded test over many seeds: `TRESSE_SEEDS` is a count such as `20`, or a range such
//! as `17..18`.

#![allow(clippy::disallowed_methods, clippy::disallowed_types, reason = "only tests use it")]

use std::cell::Cell;
use std::ops::Range;
use std::process::Command;
use std::{env, thread};

const VARIABLE: &str = "TRESSE_SEEDS";

thread_local! {
    /// The seed of this run of the test, which has a thread to itself.
    static CURRENT: Cell<Option<u64>> = const { Cell::new(None) };
}

/// Mixes the seed of this run into one that a test has written down. Seed 0, the default, leaves
/// it as it is.
///
/// If several seeds are asked for, a test's first call runs that test once for each, in a child
/// process, and panics with those that failed.
pub fn vary(seed: u64) -> u64 {
    let current = CURRENT.get().unwrap_or_else(|| {
        let seeds = requested().unwrap_or(0..1);
        if let Some(test) = thread::current().name().filter(|_| seeds.end - seeds.start > 1) {
            let failed: Vec<_> = seeds.clone().filter(|&seed| !passes(test, seed)).collect();
            assert!(failed.is_empty(), "{test} fails with seeds {failed:?} of {seeds:?}");
        }
        seeds.start
    });
    CURRENT.set(Some(current));
    seed ^ current << 32
}

/// The seeds for a test that goes through them itself. [`vary`] then changes nothing.
pub fn each(default: Range<u64>) -> Range<u64> {
    CURRENT.set(Some(0));
    requested().unwrap_or(default)
}

fn requested() -> Option<Range<u64>> {
    let text = env::var(VARIABLE).ok()?;
    let (start, end) = text.split_once("..").unwrap_or(("0", &text));
    match (start.parse(), end.parse()) {
        (Ok(start), Ok(end)) if start < end => Some(start..end),
        _ => panic!("{VARIABLE}={text} names no seed; give a count, or a range such as 17..18"),
    }
}

fn passes(test: &str, seed: u64) -> bool {
    let range = format!("{seed}..{}", seed + 1);
    let output = Command::new(env::current_exe().expect("a test has a program"))
        .args([test, "--exact", "--include-ignored", "--nocapture"])
        .env(VARIABLE, &range)
        .output()
        .expect("a test can run its own program");
    let passed = String::from_utf8_lossy(&output.stdout).contains(" 1 passed");
    if !passed {
        println!("{VARIABLE}={range}: {}", String::from_utf8_lossy(&output.stderr).trim());
    }
    passed
}
