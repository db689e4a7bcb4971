//! Joins consecutive TCP segments or UDP datagrams of a flow, so that one write delivers them all.
//!
//! tun-rs can do this too, but allocates and copies each packet once more as it does.

mod split;
mod sum;

use std::collections::VecDeque;

pub use split::split;
use sum::sum;
use tresse_core::wire::ip::{TCP, UDP};
use tun_rs::VIRTIO_NET_HDR_LEN as VIRTIO;

/// Runs that can still grow: enough for the flows and paths that interleave in one batch.
const OPEN_RUNS: usize = 8;
/// A run is one IP packet to the kernel.
const MAX_RUN: usize = 65_535;
/// The most that every kernel with UDP segmentation takes.
const MAX_SEGMENTS: usize = 64;
/// TCP's flags, and where they are.
const ACK: u8 = 0x10;
const PSH: u8 = 0x08;
const FLAGS_AT: usize = 13;
/// The flag and the kinds of run in `struct virtio_net_hdr`.
const NEEDS_CHECKSUM: u8 = 1;
const TCP_V4: u8 = 1;
const TCP_V6: u8 = 4;
const UDP_RUN: u8 = 5;

/// Packets on their way to a TUN device that takes virtio headers.
pub struct Runs {
    /// The kernel can split a run of UDP datagrams (Linux 6.2).
    joins_udp: bool,
    open: VecDeque<Run>,
    spare: Vec<Vec<u8>>,
}

struct Run {
    /// A virtio header, the first packet, and the payloads of the others.
    bytes: Vec<u8>,
    shape: Option<Shape>,
    /// The length of the first payload.
    segment: usize,
    count: usize,
}

/// Where the parts of a TCP or UDP packet lie.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Shape {
    protocol: u8,
    transport: usize,
    payload: usize,
}

impl Runs {
    pub fn new(joins_udp: bool) -> Self {
        Self { joins_udp, open: VecDeque::with_capacity(OPEN_RUNS), spare: Vec::new() }
    }

    /// Takes a packet. To make room, it may hand `write` the oldest run.
    pub fn push(&mut self, packet: &[u8], write: impl FnOnce(&[u8])) {
        let shape = Shape::of(packet).filter(|shape| shape.protocol == TCP || self.joins_udp);
        // Only a flow's latest run may grow, or its packets would change order.
        if let Some(shape) = shape
            && let Some(run) = self.open.iter_mut().rev().find(|run| run.is_of_flow(packet, shape))
            && run.append(packet, shape)
        {
            return;
        }
        if self.open.len() == OPEN_RUNS {
            self.write_oldest(write);
        }
        let mut bytes = self.spare.pop().unwrap_or_else(|| Vec::with_capacity(VIRTIO + MAX_RUN));
        bytes.clear();
        bytes.resize(VIRTIO, 0);
        bytes.extend_from_slice(packet);
        let segment = shape.map_or(0, |shape| packet.len() - shape.payload);
        self.open.push_back(Run { bytes, shape, segment, count: 1 });
    }

    /// Hands `write` every run.
    pub fn flush(&mut self, mut write: impl FnMut(&[u8])) {
        while !self.open.is_empty() {
            self.write_oldest(&mut write);
        }
    }

    fn write_oldest(&mut self, write: impl FnOnce(&[u8])) {
        if let Some(mut run) = self.open.pop_front() {
            run.finish();
            write(&run.bytes);
            self.spare.push(run.bytes);
        }
    }
}

impl Run {
    fn is_of_flow(&self, packet: &[u8], shape: Shape) -> bool {
        let addresses_and_ports = shape.addresses_at()..shape.transport + 4;
        self.shape.is_some_and(|own| own.transport == shape.transport)
            && self.bytes[VIRTIO..][addresses_and_ports.clone()] == packet[addresses_and_ports]
    }

    /// Adds `packet` if splitting the run would give it back, and says whether it did.
    fn append(&mut self, packet: &[u8], shape: Shape) -> bool {
        let (run, payload) = (&self.bytes[VIRTIO..], &packet[shape.payload..]);
        let fits = self.shape == Some(shape)
            && (1..=self.segment).contains(&payload.len())
            && run.len() == shape.payload + self.count * self.segment
            && run.len() + payload.len() <= MAX_RUN
            && self.count < MAX_SEGMENTS
            && self.continues_ip(packet, shape)
            && (shape.protocol == UDP || self.continues_tcp(packet, shape))
            // The kernel does not check a run, so a damaged packet has to reach it alone.
            && (self.count > 1 || shape.is_intact(run))
            && shape.is_intact(packet);
        if fits {
            if shape.protocol == TCP {
                let flags = shape.transport + FLAGS_AT;
                self.bytes[VIRTIO + flags] = packet[flags];
            }
            self.bytes.extend_from_slice(payload);
            self.count += 1;
        }
        fits
    }

    fn continues_ip(&self, packet: &[u8], shape: Shape) -> bool {
        let run = &self.bytes[VIRTIO..];
        if !shape.is_ipv4() {
            return run[..4] == packet[..4] && run[6..8] == packet[6..8];
        }
        // The identification of a packet that may not be fragmented means nothing (RFC 6864).
        let atomic = packet[6] & 0x40 != 0;
        let next = word(run, 4).wrapping_add(self.count as u16);
        run[1] == packet[1] && run[6..10] == packet[6..10] && (atomic || word(packet, 4) == next)
    }

    fn continues_tcp(&self, packet: &[u8], shape: Shape) -> bool {
        let [first, next] =
            [&self.bytes[VIRTIO..], packet].map(|bytes| &bytes[shape.transport..shape.payload]);
        let sequence = |tcp: &[u8]| u32::from_be_bytes([tcp[4], tcp[5], tcp[6], tcp[7]]);
        sequence(next) == sequence(first).wrapping_add((self.count * self.segment) as u32)
            && first[8..FLAGS_AT] == next[8..FLAGS_AT]
            && (first[FLAGS_AT], next[FLAGS_AT] & !PSH) == (ACK, ACK)
            && first[14..16] == next[14..16]
            && first[18..] == next[18..]
    }

    /// Makes the headers those of the whole run, with the checksum left for the kernel to complete.
    fn finish(&mut self) {
        let Some(shape) = self.shape.filter(|_| self.count > 1) else { return };
        let (virtio, run) = self.bytes.split_at_mut(VIRTIO);
        let length = run.len();
        if shape.is_ipv4() {
            put(run, 2, length);
            put(run, 10, 0);
            put(run, 10, (!sum(&run[..shape.transport], 0)).into());
        } else {
            put(run, 4, length - shape.transport);
        }
        let (kind, checksum_at) = match shape.protocol {
            TCP => (if shape.is_ipv4() { TCP_V4 } else { TCP_V6 }, 16),
            _ => {
                put(run, shape.transport + 4, length - shape.transport);
                (UDP_RUN, 6)
            }
        };
        put(run, shape.transport + checksum_at, sum(&[], shape.pseudo_header(run)).into());
        virtio[..2].copy_from_slice(&[NEEDS_CHECKSUM, kind]);
        let fields = [shape.payload, self.segment, shape.transport, checksum_at];
        virtio[2..].copy_from_slice(fields.map(|it| (it as u16).to_ne_bytes()).as_flattened());
    }
}

impl Shape {
    /// `None` for a fragment, a packet with IP options, or one whose lengths are wrong.
    fn of(packet: &[u8]) -> Option<Self> {
        let header = packet.get(..20)?;
        let (protocol, transport, length) = match header[0] {
            0x45 if word(header, 6) & 0x3fff == 0 => (header[9], 20, usize::from(word(header, 2))),
            0x60..=0x6f => (header[6], 40, 40 + usize::from(word(header, 4))),
            _ => return None,
        };
        let rest = packet.get(transport..).filter(|_| length == packet.len())?;
        let header_len = match protocol {
            TCP => Some(usize::from(rest.get(12)? >> 4) * 4).filter(|&len| len >= 20)?,
            UDP if usize::from(word(rest.get(..8)?, 4)) == rest.len() => 8,
            _ => return None,
        };
        let shape = Self { protocol, transport, payload: transport + header_len };
        (header_len <= rest.len()).then_some(shape)
    }

    fn is_ipv4(self) -> bool {
        self.transport == 20
    }

    fn addresses_at(self) -> usize {
        if self.is_ipv4() { 12 } else { 8 }
    }

    fn pseudo_header(self, packet: &[u8]) -> u64 {
        pseudo_header(packet, self.protocol, self.transport)
    }

    fn is_intact(self, packet: &[u8]) -> bool {
        (!self.is_ipv4() || sum(&packet[..self.transport], 0) == 0xffff)
            && sum(&packet[self.transport..], self.pseudo_header(packet)) == 0xffff
    }
}

fn pseudo_header(packet: &[u8], protocol: u8, transport: usize) -> u64 {
    let addresses = if packet[0] >> 4 == 4 { &packet[12..20] } else { &packet[8..40] };
    sum(addresses, u64::from(protocol) + (packet.len() - transport) as u64).into()
}

fn put(bytes: &mut [u8], at: usize, value: usize) {
    bytes[at..at + 2].copy_from_slice(&(value as u16).to_be_bytes());
}

fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

#[cfg(test)]
mod tests;
