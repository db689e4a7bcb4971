//! Waiting for a descriptor to have something to read.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Something with a descriptor, which the current runtime watches. Room to write is not watched:
/// each datagram that left would wake the thread.
pub struct Readable<T: AsFd>(AsyncFd<Source<T>>);

/// The owner of a watched descriptor.
pub struct Source<T>(pub T);

impl<T: AsFd> Readable<T> {
    /// Starts watching.
    #[allow(unsafe_code)]
    pub fn new(source: T) -> io::Result<Self> {
        // SAFETY: `source` keeps its descriptor open while it lives, and no mutable reference to
        // it is ever given out, so it cannot be exchanged for another.
        Ok(Self(unsafe { AsyncFd::register_with_interest(Source(source), Interest::READABLE) }?))
    }

    /// What is being watched.
    pub fn source(&self) -> &T {
        &self.0.get_ref().0
    }

    /// Its readiness.
    pub fn watch(&self) -> &AsyncFd<Source<T>> {
        &self.0
    }
}

impl<T: AsFd> AsRawFd for Source<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}
