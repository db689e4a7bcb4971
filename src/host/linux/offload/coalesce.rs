//! Receive offload (GRO): joins consecutive TCP segments or UDP datagrams of a flow into a batch,
//! so that one write delivers them all.
//!
//! tun-rs can do this too, but allocates and copies each packet once more as it does.

use std::collections::VecDeque;

use tresse_core::wire::ip::{TCP, UDP};

use super::headers::{
    ACK, FLAGS_AT, NEEDS_CHECKSUM, PSH, Shape, TCP_V4, TCP_V6, UDP_L4, VIRTIO, put, word,
};
use super::sum::sum;

/// Batches that can still grow: enough for the flows and paths that interleave in one batch.
const OPEN_BATCHES: usize = 8;
/// A batch is one IP packet to the kernel.
const MAX_BATCH: usize = 65_535;
/// The most that every kernel with UDP segmentation takes.
pub(super) const MAX_SEGMENTS: usize = 64;
/// Packets on their way to a TUN device that takes virtio headers.
pub struct Coalescer {
    /// The kernel can split a batch of UDP datagrams (Linux 6.2).
    joins_udp: bool,
    open: VecDeque<Batch>,
    spare: Vec<Vec<u8>>,
}

struct Batch {
    /// A virtio header, the first packet, and the payloads of the others.
    bytes: Vec<u8>,
    shape: Option<Shape>,
    /// The length of the first payload.
    segment: usize,
    count: usize,
}

impl Coalescer {
    pub fn new(joins_udp: bool) -> Self {
        Self { joins_udp, open: VecDeque::with_capacity(OPEN_BATCHES), spare: Vec::new() }
    }

    /// Takes a packet. To make room, it may hand `write` the oldest batch.
    pub fn push(&mut self, packet: &[u8], write: impl FnOnce(&[u8])) {
        let shape = Shape::of(packet).filter(|shape| shape.protocol == TCP || self.joins_udp);
        // Only a flow's latest batch may grow, or its packets would change order.
        if let Some(shape) = shape
            && let Some(batch) =
                self.open.iter_mut().rev().find(|batch| batch.is_of_flow(packet, shape))
            && batch.append(packet, shape)
        {
            return;
        }
        if self.open.len() == OPEN_BATCHES {
            self.write_oldest(write);
        }
        let mut bytes = self.spare.pop().unwrap_or_else(|| Vec::with_capacity(VIRTIO + MAX_BATCH));
        bytes.clear();
        bytes.resize(VIRTIO, 0);
        bytes.extend_from_slice(packet);
        let segment = shape.map_or(0, |shape| packet.len() - shape.payload);
        self.open.push_back(Batch { bytes, shape, segment, count: 1 });
    }

    /// Hands `write` every batch.
    pub fn flush(&mut self, mut write: impl FnMut(&[u8])) {
        while !self.open.is_empty() {
            self.write_oldest(&mut write);
        }
    }

    fn write_oldest(&mut self, write: impl FnOnce(&[u8])) {
        if let Some(mut batch) = self.open.pop_front() {
            batch.finish();
            write(&batch.bytes);
            self.spare.push(batch.bytes);
        }
    }
}

impl Batch {
    fn is_of_flow(&self, packet: &[u8], shape: Shape) -> bool {
        let addresses_and_ports = shape.addresses_at()..shape.transport + 4;
        self.shape.is_some_and(|own| own.transport == shape.transport)
            && self.bytes[VIRTIO..][addresses_and_ports.clone()] == packet[addresses_and_ports]
    }

    /// Adds `packet` if splitting the batch would give it back, but for PSH, and says whether it did.
    fn append(&mut self, packet: &[u8], shape: Shape) -> bool {
        let (batch, payload) = (&self.bytes[VIRTIO..], &packet[shape.payload..]);
        let fits = self.shape == Some(shape)
            && (1..=self.segment).contains(&payload.len())
            && batch.len() == shape.payload + self.count * self.segment
            && batch.len() + payload.len() <= MAX_BATCH
            && self.count < MAX_SEGMENTS
            && self.continues_ip(packet, shape)
            && (shape.protocol == UDP || self.continues_tcp(packet, shape))
            // The kernel does not check a batch, so a damaged packet has to reach it alone.
            && (self.count > 1 || shape.is_intact(batch))
            && shape.is_intact(packet);
        if fits {
            if shape.protocol == TCP {
                let flags = shape.transport + FLAGS_AT;
                self.bytes[VIRTIO + flags] |= packet[flags];
            }
            self.bytes.extend_from_slice(payload);
            self.count += 1;
        }
        fits
    }

    fn continues_ip(&self, packet: &[u8], shape: Shape) -> bool {
        let batch = &self.bytes[VIRTIO..];
        if !shape.is_ipv4() {
            return batch[..4] == packet[..4] && batch[6..8] == packet[6..8];
        }
        // The identification of a packet that may not be fragmented means nothing (RFC 6864).
        let atomic = packet[6] & 0x40 != 0;
        let next = word(batch, 4).wrapping_add(self.count as u16);
        batch[1] == packet[1]
            && batch[6..10] == packet[6..10]
            && (atomic || word(packet, 4) == next)
    }

    /// Linux ends each of its batches with PSH. Pushes may be merged (RFC 9293, section 3.9.1.2),
    /// which spares a short window a second delivery and a second acknowledgement.
    fn continues_tcp(&self, packet: &[u8], shape: Shape) -> bool {
        let [first, next] =
            [&self.bytes[VIRTIO..], packet].map(|bytes| &bytes[shape.transport..shape.payload]);
        let sequence = |tcp: &[u8]| u32::from_be_bytes([tcp[4], tcp[5], tcp[6], tcp[7]]);
        sequence(next) == sequence(first).wrapping_add((self.count * self.segment) as u32)
            && first[8..FLAGS_AT] == next[8..FLAGS_AT]
            && [first, next].iter().all(|tcp| tcp[FLAGS_AT] & !PSH == ACK)
            && first[14..16] == next[14..16]
            && first[18..] == next[18..]
    }

    /// Makes the headers those of the whole batch, with the checksum left for the kernel to
    /// complete.
    fn finish(&mut self) {
        let Some(shape) = self.shape.filter(|_| self.count > 1) else { return };
        let (virtio, batch) = self.bytes.split_at_mut(VIRTIO);
        let length = batch.len();
        if shape.is_ipv4() {
            put(batch, 2, length);
            put(batch, 10, 0);
            put(batch, 10, (!sum(&batch[..shape.transport], 0)).into());
        } else {
            put(batch, 4, length - shape.transport);
        }
        let (kind, checksum_at) = match shape.protocol {
            TCP => (if shape.is_ipv4() { TCP_V4 } else { TCP_V6 }, 16),
            _ => {
                put(batch, shape.transport + 4, length - shape.transport);
                (UDP_L4, 6)
            }
        };
        put(batch, shape.transport + checksum_at, sum(&[], shape.pseudo_header(batch)).into());
        virtio[..2].copy_from_slice(&[NEEDS_CHECKSUM, kind]);
        let fields = [shape.payload, self.segment, shape.transport, checksum_at];
        virtio[2..].copy_from_slice(fields.map(|it| (it as u16).to_ne_bytes()).as_flattened());
    }
}
