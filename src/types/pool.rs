//! Packet buffers that are reused, so that the steady state allocates nothing.

/// Holds a packet of the default MTU with its row header, or a projection of several.
const CAPACITY: usize = 1_472;
/// A buffer that has grown beyond what the largest MTU needs is freed.
const MAX_CAPACITY: usize = 16_384;
/// Enough spare buffers for the swings of a queue at several Gbit/s; the rest are freed.
const MAX_SPARE: usize = 4_096;
const CACHE_LINE: usize = 64;

/// Spare buffers.
#[derive(Debug, Default)]
pub struct Pool {
    spare: Vec<Vec<u8>>,
}

impl Pool {
    /// An empty buffer.
    pub fn take(&mut self) -> Vec<u8> {
        let buffer = self.spare.pop().unwrap_or_else(|| Vec::with_capacity(CAPACITY));
        if let Some(next) = self.spare.last() {
            Self::prefetch(next);
        }
        buffer
    }

    /// Starts to bring one of its buffers into the cache. A fast flow's queue is larger than that,
    /// and a packet is too short for the processor to notice by itself what is wanted next.
    pub fn prefetch(buffer: &[u8]) {
        (0..CAPACITY).step_by(CACHE_LINE).for_each(|at| prefetch_index::prefetch_index(buffer, at));
    }

    /// A buffer that holds `bytes`.
    pub fn copy(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut buffer = self.take();
        buffer.extend_from_slice(bytes);
        buffer
    }

    /// Takes a buffer back.
    pub fn give(&mut self, mut buffer: Vec<u8>) {
        if self.spare.len() < MAX_SPARE && (CAPACITY..=MAX_CAPACITY).contains(&buffer.capacity()) {
            buffer.clear();
            self.spare.push(buffer);
        }
    }
}
