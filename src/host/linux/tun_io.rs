//! Batches of IP packets to and from a TUN device.

use std::io;
use std::task::{Context, Poll, ready};

use tun_rs::{SyncDevice, VIRTIO_NET_HDR_LEN};

use super::offload::{Coalescer, split};
use crate::host::Packets;
use crate::host::readable::Readable;

/// The most segments that the kernel is to put in one read, which bounds a turn of the engine.
pub const TUN_BATCH: usize = 128;
/// The most bytes. With the tunnel's headers they still fit one batch of datagrams.
pub const TUN_BATCH_BYTES: u32 = 60 << 10;
/// The longest IP packet, which is also the longest GSO batch of segments that the kernel exchanges.
const MAX_PACKET: usize = 65_535;

/// An open TUN device, with or without offloads.
pub struct Tun {
    device: Readable<SyncDevice>,
    read: Vec<u8>,
    /// `None` if the kernel refused the offloads.
    coalescer: Option<Coalescer>,
}

impl Tun {
    /// Registers `device` with the current runtime.
    pub fn open(device: SyncDevice) -> io::Result<Box<dyn Packets>> {
        device.set_nonblocking(true)?;
        Ok(Box::new(Self {
            coalescer: device.tcp_gso().then(|| Coalescer::new(device.udp_gso())),
            device: Readable::new(device)?,
            read: vec![0; VIRTIO_NET_HDR_LEN + MAX_PACKET],
        }))
    }
}

impl Packets for Tun {
    /// Reads one packet, or one batch of segments.
    fn poll_packets(
        &mut self,
        cx: &mut Context<'_>,
        take: &mut dyn FnMut(&[u8]),
    ) -> Poll<io::Result<usize>> {
        let length = loop {
            let mut guard = ready!(self.device.watch().poll_read_ready(cx))?;
            match self.device.source().recv(&mut self.read) {
                Ok(length) => break length,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => guard.clear_ready(),
                Err(error) if is_fatal(&error) => return Poll::Ready(Err(error)),
                Err(error) => {
                    tracing::debug!("dropped a packet from the TUN device: {error}");
                    return Poll::Ready(Ok(0));
                }
            }
        };
        let read = &mut self.read[..length];
        if self.coalescer.is_none() {
            take(read);
            return Poll::Ready(Ok(1));
        }
        Poll::Ready(Ok(split(read, take).unwrap_or_else(|| {
            tracing::debug!("dropped a packet from the TUN device: its offload makes no sense");
            0
        })))
    }

    fn write(&mut self, packet: &[u8]) {
        match &mut self.coalescer {
            Some(coalescer) => coalescer.push(packet, |batch| send(self.device.source(), batch)),
            None => send(self.device.source(), packet),
        }
    }

    fn flush(&mut self) {
        if let Some(coalescer) = &mut self.coalescer {
            coalescer.flush(|batch| send(self.device.source(), batch));
        }
    }
}

/// Linux answers `EINVAL` for one packet whose offload it cannot describe.
fn is_fatal(error: &io::Error) -> bool {
    !matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EINTR))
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
    fn the_longest_read_fills_one_batch_of_datagrams_and_no_second() {
        use tresse_core::types::{IfaceId, LinkAddr, Outbox};
        // TCP's segments, and their datagrams, on links whose MTUs are 1,500 and 1,280.
        for (segment, datagram) in [(1_412, 1_472), (1_192, 1_252)] {
            let (mut out, to) =
                (Outbox::default(), LinkAddr::udp(IfaceId(1), ([192, 0, 2, 1], 1).into()));
            (0..TUN_BATCH_BYTES / segment).for_each(|_| out.send(to, &vec![0; datagram]));
            assert_eq!(out.transmits().len(), 1);
        }
    }

    #[test]
    fn one_bad_packet_does_not_end_the_device() {
        let of_code = io::Error::from_raw_os_error;
        assert!(!is_fatal(&of_code(libc::EINVAL)) && !is_fatal(&of_code(libc::EINTR)));
        assert!(is_fatal(&of_code(libc::EBADF)) && is_fatal(&of_code(libc::EFAULT)));
    }
}
