//! Limits on how many clients are served at once, with the counts that `status` shows.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tresse_core::types::{Limit, Overflows, Status};

/// The overflows of the daemon's own tables, as opposed to the node's.
#[derive(Clone, Default)]
pub struct OverflowCounts(Arc<Mutex<Overflows>>);

/// A limit on concurrent clients. A client beyond it waits in the kernel's queue, which drops what
/// it cannot hold.
pub struct ClientLimit {
    free: Arc<Semaphore>,
    limit: Limit,
    overflows: OverflowCounts,
}

impl OverflowCounts {
    /// Admits `count` clients at once, and counts each wait under `limit`.
    pub fn client_limit(&self, count: usize, limit: Limit) -> ClientLimit {
        ClientLimit { free: Arc::new(Semaphore::new(count)), limit, overflows: self.clone() }
    }

    /// Counts things that a table has had no room for.
    #[cfg(not(target_os = "android"))]
    pub fn add(&self, limit: Limit, count: usize) {
        self.counts().add(limit, count as u64);
    }

    /// Adds the counts to a node's.
    pub fn complete(&self, mut status: Status) -> Status {
        status.count(&self.counts());
        status
    }

    fn counts(&self) -> MutexGuard<'_, Overflows> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ClientLimit {
    /// Waits for a permit, which is returned when it is dropped.
    pub async fn take(&self) -> OwnedSemaphorePermit {
        if self.free.available_permits() == 0 {
            self.overflows.counts().add(self.limit, 1);
        }
        self.free.clone().acquire_owned().await.expect("the semaphore is never closed")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_a_wait_for_a_permit_is_counted() {
        let overflows = OverflowCounts::default();
        let clients = overflows.client_limit(1, Limit::DnsQueries);
        let first = clients.take().await;
        assert_eq!(overflows.complete(Status::default()).dropped.over_limit, 0);
        let (_second, ()) = tokio::join!(biased; clients.take(), async { drop(first) });
        let status = overflows.complete(Status::default());
        assert_eq!((status.limits["dns_queries"], status.dropped.over_limit), (1, 1));
    }
}
