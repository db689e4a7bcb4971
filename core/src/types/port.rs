//! Ports of TCP and UDP: ranges of them, those that an exit publishes, and those of a shared LAN.

use std::fmt;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::NodeId;

/// The most ports that one member can publish.
pub const MAX_PUBLISHED: usize = 64;

/// The devices behind a router are told apart by the last five bits of their addresses.
pub const PORT_BLOCKS: u16 = 32;
/// The blocks fill what lies between the system's ports and Linux's ephemeral ones.
const BLOCK_PORTS: RangeInclusive<u16> = 1_024..=32_767;
const BLOCK_SIZE: u16 = (*BLOCK_PORTS.end() - *BLOCK_PORTS.start() + 1) / PORT_BLOCKS;

/// The source ports that a router gives to the connections of one device behind it (RFC 7422).
pub fn port_block(device: u16) -> RangeInclusive<u16> {
    let first = BLOCK_PORTS.start() + device * BLOCK_SIZE;
    first..=first + (BLOCK_SIZE - 1)
}

/// The device behind a router that one end of a flow belongs to, unless that is the router's own.
pub fn device_at(router: NodeId, address: IpAddr, port: u16) -> Option<u16> {
    let low = match address {
        IpAddr::V4(address) => address.to_bits(),
        IpAddr::V6(address) => address.to_bits() as u32,
    };
    if low != router.0 {
        return Some(low as u16 % PORT_BLOCKS);
    }
    BLOCK_PORTS.contains(&port).then(|| (port - BLOCK_PORTS.start()) / BLOCK_SIZE)
}

/// One port or several in a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PortRange {
    first: u16,
    last: u16,
}

/// A text that is not a [`PortRange`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a port from 1 to 65535, or a range such as 8000-8099")]
pub struct PortRangeError(String);

impl PortRange {
    /// Every port.
    pub const ALL: Self = Self { first: 1, last: u16::MAX };

    /// Unless it is empty or has port 0.
    pub fn new(first: u16, last: u16) -> Option<Self> {
        (1..=last).contains(&first).then_some(Self { first, last })
    }

    pub fn contains(self, port: u16) -> bool {
        (self.first..=self.last).contains(&port)
    }

    pub fn to_bytes(self) -> [u8; 4] {
        (u32::from(self.first) << 16 | u32::from(self.last)).to_be_bytes()
    }

    pub fn from_bytes([a, b, c, d]: [u8; 4]) -> Option<Self> {
        Self::new(u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]))
    }
}

impl FromStr for PortRange {
    type Err = PortRangeError;

    fn from_str(text: &str) -> Result<Self, PortRangeError> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        let read = || Self::new(first.trim().parse().ok()?, last.trim().parse().ok()?);
        read().ok_or_else(|| PortRangeError(text.into()))
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { first, last } = self;
        if first == last { write!(f, "{first}") } else { write!(f, "{first}-{last}") }
    }
}

/// A port of an exit's public addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PublicPort {
    /// It is of UDP, and not of TCP.
    pub udp: bool,
    pub number: u16,
}

impl PublicPort {
    /// As nftables spells it.
    pub fn protocol(self) -> &'static str {
        if self.udp { "udp" } else { "tcp" }
    }
}

impl fmt::Display for PublicPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} port {}", if self.udp { "UDP" } else { "TCP" }, self.number)
    }
}

/// A member's wish that a port of its exit lead to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PortRequest {
    pub port: PublicPort,
    /// Whether it takes visitors over IPv4, and over IPv6.
    pub families: [bool; 2],
}

/// A request that an exit means to grant, if no program on its machine has the port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    pub member: NodeId,
    pub request: PortRequest,
}

/// An exit's answer to a [`PortRequest`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PortVerdict {
    Open,
    /// The member's certificate does not allow the port.
    NotAllowed,
    /// Another member has published it.
    Taken,
    /// A program on the exit listens on it.
    InUse,
    /// The exit has as many published ports as it can.
    Full,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_is_read_as_it_is_written_and_is_never_empty() {
        for text in ["80", "8000-8099", "1-65535"] {
            assert_eq!(text.parse::<PortRange>().unwrap().to_string(), text);
        }
        for text in ["", "0", "0-5", "9-8", "65536", "80-", "-80", "http", "1-2-3"] {
            assert!(text.parse::<PortRange>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_device_is_the_same_with_its_own_address_and_with_a_port_of_its_block() {
        let (router, own) = (NodeId(0x0a63_0002), IpAddr::from([10, 99, 0, 2]));
        for device in 0..PORT_BLOCKS {
            let (first, last) = port_block(device).into_inner();
            let lan = IpAddr::from([192, 168, 50, 64 + device as u8]);
            let found = [(own, first), (own, last), (lan, 50_000)];
            assert_eq!(found.map(|(at, port)| device_at(router, at, port)), [Some(device); 3]);
        }
        assert_eq!([22, 32_768].map(|port| device_at(router, own, port)), [None; 2]);
    }
}
