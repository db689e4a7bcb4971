//! What a node hands back to its host, in buffers that are reused from batch to batch.

use super::address::LinkAddr;

/// The most datagrams that Linux segments in one send.
const MAX_SEGMENTS: usize = 64;
/// A batch is sent as one UDP payload, which cannot be longer than this.
const MAX_BATCH: usize = 65_000;
/// The bytes of buffers that are kept for later batches: several times what a busy turn fills.
const MAX_SPARE: usize = 4 << 20;
/// So many batches had better be sent while they are in the cache, and before more take memory.
const FULL: usize = 16;
/// How far back to look for a batch to extend. Enough for the paths to one peer to interleave.
const OPEN_BATCHES: usize = 8;

/// Datagrams for one destination, end to end. All but the last are `segment` bytes long.
#[derive(Debug)]
pub struct Transmit {
    /// Where they go.
    pub to: LinkAddr,
    /// The size of each datagram.
    pub segment: usize,
    /// The datagrams.
    pub contents: Vec<u8>,
}

impl Transmit {
    /// The datagrams one by one.
    pub fn datagrams(&self) -> impl Iterator<Item = &[u8]> {
        self.contents.chunks(self.segment)
    }

    fn takes(&self, len: usize) -> bool {
        let held = self.contents.len();
        len <= self.segment
            && held.is_multiple_of(self.segment)
            && held < self.segment * MAX_SEGMENTS
            && held + len <= MAX_BATCH
    }
}

/// Datagrams for the sockets and packets for the TUN device.
#[derive(Debug, Default)]
pub struct Outbox {
    transmits: Vec<Transmit>,
    spare: Vec<Vec<u8>>,
    packets: Vec<u8>,
    packet_ends: Vec<usize>,
}

impl Outbox {
    /// The datagrams to send, in batches.
    pub fn transmits(&self) -> &[Transmit] {
        &self.transmits
    }

    /// The IP packets to deliver, in order.
    pub fn packets(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        self.packet_ends
            .iter()
            .map(move |&end| &self.packets[std::mem::replace(&mut start, end)..end])
    }

    /// Whether it has enough for one turn. A node may then leave peers that are due to its next poll.
    pub fn is_full(&self) -> bool {
        self.transmits.len() >= FULL
    }

    /// Forgets the contents and keeps the memory.
    pub fn clear(&mut self) {
        // In reverse, so that the same few buffers are used, and only they grow.
        self.spare.extend(self.transmits.drain(..).rev().map(|transmit| transmit.contents));
        let mut held: usize = self.spare.iter().map(Vec::capacity).sum();
        self.spare.retain(|buffer| {
            let is_over = held > MAX_SPARE;
            held -= buffer.capacity();
            !is_over
        });
        self.packets.clear();
        self.packet_ends.clear();
    }

    /// Queues an IP packet for the TUN device.
    pub fn deliver(&mut self, packet: &[u8]) {
        self.packets.extend_from_slice(packet);
        self.packet_ends.push(self.packets.len());
    }

    /// Queues a datagram.
    pub fn send(&mut self, to: LinkAddr, datagram: &[u8]) {
        self.batch_for(to, datagram.len()).extend_from_slice(datagram);
    }

    /// The buffer to which the caller must append a datagram of exactly `len` bytes.
    pub fn batch_for(&mut self, to: LinkAddr, len: usize) -> &mut Vec<u8> {
        let first = self.transmits.len().saturating_sub(OPEN_BATCHES);
        let latest =
            (first..self.transmits.len()).rev().find(|&index| self.transmits[index].to == to);
        let index = latest.filter(|&index| self.transmits[index].takes(len)).unwrap_or_else(|| {
            let mut contents = self.spare.pop().unwrap_or_default();
            contents.clear();
            self.transmits.push(Transmit { to, segment: len, contents });
            self.transmits.len() - 1
        });
        let contents = &mut self.transmits[index].contents;
        // A buffer that doubled as usual could end up half as long again as any batch.
        if 2 * (contents.len() + len) > MAX_BATCH {
            contents.reserve_exact(len.max(MAX_BATCH.saturating_sub(contents.len())));
        }
        contents
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::IfaceId;

    #[test]
    fn no_buffer_outgrows_a_batch() {
        let (mut outbox, to) =
            (Outbox::default(), LinkAddr::udp(IfaceId(1), ([192, 0, 2, 1], 1).into()));
        (0..100).for_each(|_| outbox.send(to, &[0; 1_472]));
        assert!(outbox.transmits().iter().all(|it| it.contents.capacity() <= MAX_BATCH));
    }

    #[test]
    fn datagrams_keep_their_bounds_and_their_order_per_destination() {
        let mut outbox = Outbox::default();
        let to = |iface| LinkAddr::udp(IfaceId(iface), ([192, 0, 2, 1], 1).into());
        let sizes = [100, 100, 40, 100, 200, 200];
        for size in sizes {
            outbox.send(to(1), &vec![1; size]);
            outbox.send(to(2), &vec![2; size]);
        }
        assert_eq!(outbox.transmits().len(), 6);
        for iface in [1, 2] {
            let batches = outbox.transmits().iter().filter(|batch| batch.to == to(iface));
            let sent: Vec<_> = batches.flat_map(Transmit::datagrams).collect();
            assert_eq!(sent, sizes.map(|size| vec![iface; size]));
        }
    }
}
