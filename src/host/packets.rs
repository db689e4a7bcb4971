//! What a node needs of a TUN device, and a device that takes its packets one at a time.

use std::io;
use std::task::{Context, Poll, ready};

use tun_rs::{AsyncDevice, SyncDevice};

/// The longest IP packet. Whoever made the device may have given it any MTU.
const MAX_PACKET: usize = 65_535;

/// A source and a sink of IP packets.
pub trait Packets: Send {
    /// Hands the packets of one read to `take`, and counts them. An error means that the device
    /// is gone.
    fn poll_packets(
        &mut self,
        cx: &mut Context<'_>,
        take: &mut dyn FnMut(&[u8]),
    ) -> Poll<io::Result<usize>>;

    /// Takes a packet, which may wait for the next `flush`.
    fn write(&mut self, packet: &[u8]);

    /// Hands the waiting packets to the system, which drops what it cannot take.
    fn flush(&mut self) {}
}

/// A TUN device with no offloads, as phones, macOS and Windows have.
pub struct PlainTun {
    device: AsyncDevice,
    packet: Vec<u8>,
}

impl PlainTun {
    /// Registers `device` with the current runtime.
    pub fn new(device: SyncDevice) -> io::Result<Self> {
        Ok(Self { device: AsyncDevice::new(device)?, packet: vec![0; MAX_PACKET] })
    }

    /// The same for a device that an application has made.
    #[cfg(unix)]
    #[allow(unsafe_code)]
    pub fn adopt(descriptor: std::os::fd::OwnedFd) -> io::Result<Self> {
        // SAFETY: the descriptor is open and has no other owner. If it is of another kind than
        // tun-rs expects, calls on it fail or give bytes that the node refuses.
        Self::new(unsafe { SyncDevice::from_fd(std::os::fd::IntoRawFd::into_raw_fd(descriptor)) }?)
    }
}

impl Packets for PlainTun {
    fn poll_packets(
        &mut self,
        cx: &mut Context<'_>,
        take: &mut dyn FnMut(&[u8]),
    ) -> Poll<io::Result<usize>> {
        Poll::Ready(match ready!(self.device.poll_recv(cx, &mut self.packet))? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            length => {
                take(&self.packet[..length]);
                Ok(1)
            }
        })
    }

    fn write(&mut self, packet: &[u8]) {
        if let Err(error) = self.device.try_send(packet) {
            tracing::debug!("the TUN device refused a packet: {error}");
        }
    }
}
