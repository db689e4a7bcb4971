//! Threads that end when their handle is dropped.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

/// The longest that a task blocks on a socket before it looks whether it should end.
pub const POLL: Duration = Duration::from_millis(50);

/// A thread of the traffic generators.
#[derive(Debug)]
pub struct Task {
    stop: Stop,
    thread: Option<JoinHandle<()>>,
}

/// Tells a task that its handle has been dropped.
#[derive(Clone, Debug, Default)]
pub struct Stop(Arc<AtomicBool>);

impl Task {
    pub fn start(name: &str, work: impl FnOnce(Stop) + Send + 'static) -> io::Result<Self> {
        let stop = Stop::default();
        let shared = stop.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(|| work(shared))?;
        Ok(Self { stop, thread: Some(thread) })
    }

    /// Waits until the work ends by itself.
    pub fn wait(&mut self) {
        if let Some(Err(why)) = self.thread.take().map(JoinHandle::join)
            && !thread::panicking()
        {
            std::panic::resume_unwind(why);
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.stop.0.store(true, Ordering::Relaxed);
        if let Some(thread) = &self.thread {
            thread.thread().unpark();
        }
        self.wait();
    }
}

impl Stop {
    pub fn is_asked(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// False if the task was asked to stop first.
    pub fn sleep_until(&self, moment: Instant) -> bool {
        while !self.is_asked() {
            match moment.checked_duration_since(Instant::now()) {
                Some(left) => thread::park_timeout(left),
                None => return true,
            }
        }
        false
    }
}

/// Locks what a task shares. A panic of the task is reported when it is joined, and not here.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
