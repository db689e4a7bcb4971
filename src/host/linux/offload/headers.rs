//! The virtio, IP and transport headers that offloads read and rewrite.

use tresse_core::wire::ip::{Fragment, Header, TCP, UDP};
pub use tun_rs::VIRTIO_NET_HDR_LEN as VIRTIO;

use super::sum::sum;

/// TCP's flags, and where they are.
pub const ACK: u8 = 0x10;
pub const PSH: u8 = 0x08;
pub const FLAGS_AT: usize = 13;
/// The flag and the GSO types in `struct virtio_net_hdr`.
pub const NEEDS_CHECKSUM: u8 = 1;
pub const TCP_V4: u8 = 1;
pub const TCP_V6: u8 = 4;
pub const UDP_L4: u8 = 5;

/// Where the parts of a TCP or UDP packet lie.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Shape {
    pub protocol: u8,
    pub transport: usize,
    pub payload: usize,
}

impl Shape {
    /// `None` for a fragment, a packet with IP options, or one whose lengths are wrong.
    pub fn of(packet: &[u8]) -> Option<Self> {
        let header = Header::parse(packet).ok()?;
        let Header { protocol, len: transport, total_len, fragment, .. } = header;
        let has_options = header.is_ipv4() && transport > 20;
        if has_options || fragment != Fragment::Whole || total_len != packet.len() {
            return None;
        }
        let rest = &packet[transport..];
        let header_len = match protocol {
            TCP => Some(usize::from(rest.get(12)? >> 4) * 4).filter(|&len| len >= 20)?,
            UDP if usize::from(word(rest.get(..8)?, 4)) == rest.len() => 8,
            _ => return None,
        };
        let shape = Self { protocol, transport, payload: transport + header_len };
        (header_len <= rest.len()).then_some(shape)
    }

    pub fn is_ipv4(self) -> bool {
        self.transport == 20
    }

    pub fn addresses_at(self) -> usize {
        if self.is_ipv4() { 12 } else { 8 }
    }

    pub fn pseudo_header(self, packet: &[u8]) -> u64 {
        pseudo_header(packet, self.is_ipv4(), self.protocol, self.transport)
    }

    pub fn is_intact(self, packet: &[u8]) -> bool {
        (!self.is_ipv4() || sum(&packet[..self.transport], 0) == 0xffff)
            && sum(&packet[self.transport..], self.pseudo_header(packet)) == 0xffff
    }
}

pub fn pseudo_header(packet: &[u8], is_ipv4: bool, protocol: u8, transport: usize) -> u64 {
    let addresses = if is_ipv4 { &packet[12..20] } else { &packet[8..40] };
    sum(addresses, u64::from(protocol) + (packet.len() - transport) as u64).into()
}

pub fn put(bytes: &mut [u8], at: usize, value: usize) {
    bytes[at..at + 2].copy_from_slice(&(value as u16).to_be_bytes());
}

pub fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}
