//! Batches of IP packets to and from a TUN device.

use std::io;
use std::task::{Context, Poll, ready};

use tun_rs::{GROTable, SyncDevice, VIRTIO_NET_HDR_LEN};

use super::Packets;
use super::readable::Readable;
use crate::wire::ip::UDP;

/// The most packets that one read is split into, and that one write joins.
pub const TUN_BATCH: usize = 128;
/// The longest IP packet, which is also the longest run of segments that the kernel exchanges.
const MAX_PACKET: usize = 65_535;
/// tun-rs joins segments while this much capacity lasts, and so stops at `MAX_PACKET`.
const JOIN_CAPACITY: usize = MAX_PACKET + 2 * VIRTIO_NET_HDR_LEN;
/// tun-rs joins any number of UDP datagrams, and Linux before 6.9 refuses a run of more than this.
const MAX_UDP_RUN: usize = 64;

/// An open TUN device, with or without offloads.
pub struct Tun {
    device: Readable<SyncDevice>,
    unsplit: Vec<u8>,
    read: Vec<Vec<u8>>,
    read_sizes: Vec<usize>,
    to_write: Vec<Vec<u8>>,
    queued: usize,
    queued_udp: usize,
    joins: GROTable,
}

impl Tun {
    /// Registers `device` with the current runtime.
    pub fn open(device: SyncDevice, mtu: u16) -> io::Result<Box<dyn Packets>> {
        device.set_nonblocking(true)?;
        Ok(Box::new(Self {
            device: Readable::new(device)?,
            unsplit: vec![0; VIRTIO_NET_HDR_LEN + MAX_PACKET],
            // Without offloads a long packet is silently cut, and must not then seem to fit.
            read: vec![vec![0; usize::from(mtu) + 1]; TUN_BATCH],
            read_sizes: vec![0; TUN_BATCH],
            to_write: Vec::new(),
            queued: 0,
            queued_udp: 0,
            joins: GROTable::new(),
        }))
    }
}

impl Packets for Tun {
    /// Reads one packet, or one run of segments.
    fn poll_packets(
        &mut self,
        cx: &mut Context<'_>,
        take: &mut dyn FnMut(&[u8]),
    ) -> Poll<io::Result<usize>> {
        let count = loop {
            let mut guard = ready!(self.device.watch().poll_read_ready(cx))?;
            let device = self.device.source();
            match device.recv_multiple(&mut self.unsplit, &mut self.read, &mut self.read_sizes, 0) {
                Ok(count) => break count,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => guard.clear_ready(),
                Err(error) if is_fatal(&error) => return Poll::Ready(Err(error)),
                Err(error) => {
                    tracing::debug!("dropped a packet from the TUN device: {error}");
                    break 0;
                }
            }
        };
        let packets = self.read.iter().zip(&self.read_sizes[..count]);
        packets.for_each(|(buffer, &size)| take(&buffer[..size]));
        Poll::Ready(Ok(count))
    }

    fn write(&mut self, packet: &[u8]) {
        if self.queued == self.to_write.len() {
            self.to_write.push(Vec::with_capacity(JOIN_CAPACITY));
        }
        let buffer = &mut self.to_write[self.queued];
        buffer.clear();
        buffer.resize(VIRTIO_NET_HDR_LEN, 0);
        buffer.extend_from_slice(packet);
        self.queued += 1;
        self.queued_udp += usize::from(is_udp(packet));
        if self.queued == TUN_BATCH || self.queued_udp == MAX_UDP_RUN {
            self.flush();
        }
    }

    fn flush(&mut self) {
        self.queued_udp = 0;
        let queued = &mut self.to_write[..std::mem::take(&mut self.queued)];
        if queued.is_empty() {
            return;
        }
        let device = self.device.source();
        if let Err(error) = device.send_multiple(&mut self.joins, queued, VIRTIO_NET_HDR_LEN) {
            tracing::debug!("the TUN device refused a packet: {error}");
        }
    }
}

/// Linux answers `EINVAL` for one packet whose offload it cannot describe, and tun-rs's own errors,
/// which have no number, also concern one packet.
fn is_fatal(error: &io::Error) -> bool {
    error.raw_os_error().is_some_and(|code| !matches!(code, libc::EINVAL | libc::EINTR))
}

fn is_udp(packet: &[u8]) -> bool {
    let is_v6 = packet.first().is_some_and(|first| first >> 4 == 6);
    packet.get(if is_v6 { 6 } else { 9 }) == Some(&UDP)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_bad_packet_does_not_end_the_device() {
        let of_code = io::Error::from_raw_os_error;
        assert!(!is_fatal(&of_code(libc::EINVAL)) && !is_fatal(&io::Error::other("too long")));
        assert!(is_fatal(&of_code(libc::EBADF)) && is_fatal(&of_code(libc::EFAULT)));
    }

    #[test]
    fn udp_is_recognised_in_both_families() {
        let v4 = |protocol| [0x45, 0, 0, 0, 0, 0, UDP, 0, 64, protocol];
        let v6 = |protocol| [0x60, 0, 0, 0, 0, 0, protocol, 64, 0, UDP];
        assert!(is_udp(&v4(UDP)) && is_udp(&v6(UDP)) && !is_udp(&v4(6)) && !is_udp(&v6(6)));
    }
}
