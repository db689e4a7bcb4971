//! The IPv4 packets of simulated applications.

use std::net::Ipv4Addr;

/// The bytes of an IPv4 header.
pub const IP_HEADER: usize = 20;

/// One direction of a simulated flow.
#[derive(Clone, Copy, Debug)]
pub struct Route {
    pub from: Ipv4Addr,
    pub to: Ipv4Addr,
    pub protocol: u8,
    /// Stands in both port fields, and tells the simulator whose packet it is.
    pub port: u16,
}

impl Route {
    pub fn reversed(self) -> Self {
        Self { from: self.to, to: self.from, ..self }
    }

    /// A packet of `len` bytes with its addresses and ports, and zeros after them.
    pub fn packet(self, dscp: u8, len: usize) -> Vec<u8> {
        let mut packet = vec![0; len];
        (packet[0], packet[1], packet[8], packet[9]) = (0x45, dscp << 2, 64, self.protocol);
        packet[2..4].copy_from_slice(&(len as u16).to_be_bytes());
        packet[12..16].copy_from_slice(&self.from.octets());
        packet[16..20].copy_from_slice(&self.to.octets());
        put_word(&mut packet, IP_HEADER, u32::from(self.port) * 0x1_0001);
        packet
    }

    /// Sets the checksum of the IP header. Nothing here checks that of TCP or UDP.
    pub fn finish(self, mut packet: Vec<u8>) -> Vec<u8> {
        let sum = tresse_core::wire::checksum::of(&packet[..IP_HEADER]);
        packet[10..12].copy_from_slice(&sum);
        packet
    }
}

pub fn port(packet: &[u8]) -> u16 {
    word(packet, IP_HEADER) as u16
}

pub fn word(packet: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(std::array::from_fn(|index| packet[at + index]))
}

pub fn put_word(packet: &mut [u8], at: usize, word: u32) {
    packet[at..at + 4].copy_from_slice(&word.to_be_bytes());
}
