//! Batches of IP packets to and from a TUN device.

use std::io;
use std::task::{Context, Poll, ready};

use tun_rs::{GROTable, SyncDevice, VIRTIO_NET_HDR_LEN};

use super::Packets;
use super::readable::Readable;

/// The most packets that one read is split into, and that one write joins.
pub const TUN_BATCH: usize = 128;
/// The longest IP packet, which is also the longest run of segments that the kernel exchanges.
const MAX_PACKET: usize = 65_535;
/// tun-rs joins segments while this much capacity lasts, and so stops at `MAX_PACKET`.
const JOIN_CAPACITY: usize = MAX_PACKET + 2 * VIRTIO_NET_HDR_LEN;

/// An open TUN device, with or without offloads.
pub struct Tun {
    device: Readable<SyncDevice>,
    unsplit: Vec<u8>,
    read: Vec<Vec<u8>>,
    read_sizes: Vec<usize>,
    to_write: Vec<Vec<u8>>,
    queued: usize,
    joins: GROTable,
}

impl Tun {
    /// Registers `device` with the current runtime.
    pub fn open(device: SyncDevice, mtu: u16) -> io::Result<Box<dyn Packets>> {
        device.set_nonblocking(true)?;
        Ok(Box::new(Self {
            device: Readable::new(device)?,
            unsplit: vec![0; VIRTIO_NET_HDR_LEN + MAX_PACKET],
            read: vec![vec![0; mtu.into()]; TUN_BATCH],
            read_sizes: vec![0; TUN_BATCH],
            to_write: Vec::new(),
            queued: 0,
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
                Err(error) if error.raw_os_error().is_some() => return Poll::Ready(Err(error)),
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
        if self.queued == TUN_BATCH {
            self.flush();
        }
    }

    fn flush(&mut self) {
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
