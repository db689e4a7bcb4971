//! Batches of IP packets to and from a TUN device.

use std::io;
use std::task::{Context, Poll, ready};

use tun_rs::{SyncDevice, VIRTIO_NET_HDR_LEN};

use super::Packets;
use super::linux::Runs;
use super::readable::Readable;

/// The most packets that one read is split into.
pub const TUN_BATCH: usize = 128;
/// The longest IP packet, which is also the longest run of segments that the kernel exchanges.
const MAX_PACKET: usize = 65_535;

/// An open TUN device, with or without offloads.
pub struct Tun {
    device: Readable<SyncDevice>,
    unsplit: Vec<u8>,
    read: Vec<Vec<u8>>,
    read_sizes: Vec<usize>,
    /// `None` if the kernel refused the offloads.
    runs: Option<Runs>,
}

impl Tun {
    /// Registers `device` with the current runtime.
    pub fn open(device: SyncDevice, mtu: u16) -> io::Result<Box<dyn Packets>> {
        device.set_nonblocking(true)?;
        Ok(Box::new(Self {
            runs: device.tcp_gso().then(|| Runs::new(device.udp_gso())),
            device: Readable::new(device)?,
            unsplit: vec![0; VIRTIO_NET_HDR_LEN + MAX_PACKET],
            // Without offloads a long packet is silently cut, and must not then seem to fit.
            read: vec![vec![0; usize::from(mtu) + 1]; TUN_BATCH],
            read_sizes: vec![0; TUN_BATCH],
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
        match &mut self.runs {
            Some(runs) => runs.push(packet, |run| send(self.device.source(), run)),
            None => send(self.device.source(), packet),
        }
    }

    fn flush(&mut self) {
        if let Some(runs) = &mut self.runs {
            runs.flush(|run| send(self.device.source(), run));
        }
    }
}

/// Linux answers `EINVAL` for one packet whose offload it cannot describe, and tun-rs's own errors,
/// which have no number, also concern one packet.
fn is_fatal(error: &io::Error) -> bool {
    error.raw_os_error().is_some_and(|code| !matches!(code, libc::EINVAL | libc::EINTR))
}

fn send(device: &SyncDevice, bytes: &[u8]) {
    if let Err(error) = device.send(bytes) {
        tracing::debug!("the TUN device refused a packet: {error}");
    }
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
}
