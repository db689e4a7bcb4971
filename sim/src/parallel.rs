//! Spreads independent simulations over threads.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

/// The results of `work` for each number below `count`, in order.
pub fn map<T: Send + Sync>(
    count: usize,
    threads: usize,
    work: impl Fn(usize) -> T + Sync,
) -> Vec<T> {
    let (results, next): (Vec<_>, _) =
        ((0..count).map(|_| OnceLock::new()).collect(), AtomicUsize::new(0));
    let worker = || {
        tresse_core::identity::remember_signatures();
        loop {
            let index = next.fetch_add(1, Ordering::Relaxed);
            let Some(result) = results.get(index) else { return };
            result.get_or_init(|| work(index));
        }
    };
    std::thread::scope(|scope| (0..threads.min(count)).for_each(|_| _ = scope.spawn(worker)));
    results.into_iter().filter_map(OnceLock::into_inner).collect()
}
