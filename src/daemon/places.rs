//! Limits on how many clients are served at once, with the counts that `status` shows.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tresse_core::types::{Limit, Overflows, Status};

/// The overflows of the daemon's own tables, as opposed to the node's.
#[derive(Clone, Default)]
pub struct Tally(Arc<Mutex<Overflows>>);

/// So many places. Whoever finds none waits in the kernel's queue, which drops what it cannot hold.
pub struct Places {
    free: Arc<Semaphore>,
    limit: Limit,
    tally: Tally,
}

impl Tally {
    /// `count` places, whose running out is counted under `limit`.
    pub fn places(&self, count: usize, limit: Limit) -> Places {
        Places { free: Arc::new(Semaphore::new(count)), limit, tally: self.clone() }
    }

    /// Adds the counts to a node's.
    pub fn complete(&self, mut status: Status) -> Status {
        status.count(&self.overflows());
        status
    }

    fn overflows(&self) -> MutexGuard<'_, Overflows> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Places {
    /// Waits for a place, which is free again when the result is dropped.
    pub async fn take(&self) -> OwnedSemaphorePermit {
        if self.free.available_permits() == 0 {
            self.tally.overflows().add(self.limit, 1);
        }
        self.free.clone().acquire_owned().await.expect("the semaphore is never closed")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_a_wait_for_a_place_is_counted() {
        let tally = Tally::default();
        let places = tally.places(1, Limit::DnsQueries);
        let first = places.take().await;
        assert_eq!(tally.complete(Status::default()).dropped.over_limit, 0);
        let (_second, ()) = tokio::join!(biased; places.take(), async { drop(first) });
        let status = tally.complete(Status::default());
        assert_eq!((status.limits["dns_queries"], status.dropped.over_limit), (1, 1));
    }
}
