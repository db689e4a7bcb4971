//! Packet buffers that are reused, so that the steady state allocates nothing.

/// Holds a packet of the default MTU with its row header, or a projection that fits a datagram.
const CAPACITY: usize = 1_528;
/// Holds an acknowledgement or a packet of speech, which come by the thousand too.
const SMALL_CAPACITY: usize = 256;
/// A buffer that has grown beyond what the largest MTU needs is freed.
const MAX_CAPACITY: usize = 16_384;
/// Enough spare buffers of a size for the swings of a queue at several Gbit/s; the rest are freed.
const MAX_SPARE: usize = 4_096;
const CACHE_LINE: usize = 64;

/// Spare buffers.
#[derive(Debug, Default)]
pub struct Pool {
    spare: Vec<Vec<u8>>,
    small: Vec<Vec<u8>>,
}

impl Pool {
    /// An empty buffer, with room for any packet of the default MTU.
    pub fn take(&mut self) -> Vec<u8> {
        let buffer = self.spare.pop().unwrap_or_else(|| Vec::with_capacity(CAPACITY));
        if let Some(next) = self.spare.last() {
            prefetch(next, CAPACITY);
        }
        buffer
    }

    /// An empty buffer that is to hold `len` bytes and no more.
    pub fn take_for(&mut self, len: usize) -> Vec<u8> {
        if len > SMALL_CAPACITY {
            let mut buffer = self.take();
            // One that is a little short must not double, since it comes back.
            buffer.reserve_exact(len);
            return buffer;
        }
        self.small.pop().unwrap_or_else(|| Vec::with_capacity(SMALL_CAPACITY))
    }

    /// Starts to bring what a buffer holds into the cache. A fast flow's queue is larger than that,
    /// and a packet is too short for the processor to notice by itself what is wanted next.
    pub fn prefetch(buffer: &[u8]) {
        prefetch(buffer, buffer.len());
    }

    /// A buffer that holds `bytes`.
    pub fn copy(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut buffer = self.take_for(bytes.len());
        buffer.extend_from_slice(bytes);
        buffer
    }

    /// Takes a buffer back.
    pub fn give(&mut self, mut buffer: Vec<u8>) {
        let spare = match buffer.capacity() {
            SMALL_CAPACITY => &mut self.small,
            CAPACITY..=MAX_CAPACITY => &mut self.spare,
            _ => return,
        };
        if spare.len() < MAX_SPARE {
            buffer.clear();
            spare.push(buffer);
        }
    }
}

/// `len` may reach into the buffer's spare capacity.
fn prefetch(buffer: &[u8], len: usize) {
    (0..len).step_by(CACHE_LINE).for_each(|at| prefetch_index::prefetch_index(buffer, at));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_grows_by_no_more_than_it_lacks() {
        assert_eq!(Pool::default().copy(&[0; CAPACITY + 40]).capacity(), CAPACITY + 40);
    }

    #[test]
    fn small_packets_take_small_buffers_and_both_sizes_are_reused() {
        let mut pool = Pool::default();
        let mut round = || {
            let [small, full] = [&[1; 60][..], &[2; 1_344]].map(|packet| pool.copy(packet));
            assert!(small == [1; 60] && full == [2; 1_344]);
            assert!(4 * small.capacity() < full.capacity());
            pool.give(full);
            pool.give(small);
        };
        round();
        assert_eq!(allocation_counter::measure(round).count_total, 0);
    }
}
