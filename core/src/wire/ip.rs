//! The little that the tunnel reads and changes in the IP packets that it carries.

use std::net::IpAddr;

use super::reader::Reader;
use super::{Malformed, checksum};

/// The IP protocol number of TCP.
pub const TCP: u8 = 6;
/// The IP protocol number of UDP.
pub const UDP: u8 = 17;

/// The IP protocol number of ICMP.
pub const ICMP_V4: u8 = 1;
/// The IP protocol number of ICMPv6.
pub const ICMP_V6: u8 = 58;
const IPV6_FRAGMENT: u8 = 44;

/// An IPv4 header with its options, or the fixed header of IPv6.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The source address.
    pub source: IpAddr,
    /// The destination address.
    pub destination: IpAddr,
    /// The protocol number of what follows.
    pub protocol: u8,
    /// The DSCP and the ECN bits.
    pub traffic_class: u8,
    /// The header's own length, which is never more than that of the bytes parsed.
    pub len: usize,
    /// The packet's length as the header gives it, which is not checked.
    pub total_len: usize,
    /// The identification that the fragments of one packet share.
    pub id: u32,
    /// Which part of its packet this is.
    pub fragment: Fragment,
}

/// Whether a packet is a fragment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fragment {
    /// It is not.
    Whole,
    /// It is the one that holds the transport header.
    First,
    /// It is any other.
    Later,
}

impl Header {
    /// Reads the header of an IPv4 or IPv6 packet. What follows may be cut short.
    #[inline]
    pub fn parse(packet: &[u8]) -> Result<Self, Malformed> {
        let word = |at: usize| u16::from_be_bytes([packet[at], packet[at + 1]]);
        match *packet.first().ok_or(Malformed)? {
            first @ 0x45..=0x4f if packet.len() >= usize::from(first & 15) * 4 => Ok(Self {
                source: address::<4>(packet, 12)?.into(),
                destination: address::<4>(packet, 16)?.into(),
                protocol: packet[9],
                traffic_class: packet[1],
                len: usize::from(first & 15) * 4,
                total_len: word(2).into(),
                id: word(4).into(),
                fragment: match word(6) & 0x3fff {
                    0 => Fragment::Whole,
                    0x2000 => Fragment::First,
                    _ => Fragment::Later,
                },
            }),
            0x60..=0x6f => Ok(Self {
                source: address::<16>(packet, 8)?.into(),
                destination: address::<16>(packet, 24)?.into(),
                protocol: packet[6],
                traffic_class: (word(0) >> 4) as u8,
                len: 40,
                total_len: 40 + usize::from(word(4)),
                id: 0,
                fragment: Fragment::Whole,
            }),
            _ => Err(Malformed),
        }
    }

    /// The same, taking an IPv6 fragment header that comes next as a part of it.
    pub fn parse_with_fragment(packet: &[u8]) -> Result<Self, Malformed> {
        let header = Self::parse(packet)?;
        if header.is_ipv4() || header.protocol != IPV6_FRAGMENT {
            return Ok(header);
        }
        let mut reader = Reader(&packet[header.len..]);
        let [protocol, _, high, low] = reader.array()?;
        let fragment = if high == 0 && low >> 3 == 0 { Fragment::First } else { Fragment::Later };
        Ok(Self { protocol, len: header.len + 8, id: reader.u32()?, fragment, ..header })
    }

    /// Whether it is of IPv4.
    #[inline]
    pub fn is_ipv4(&self) -> bool {
        self.source.is_ipv4()
    }

    /// What follows it in `packet`, unless that is a later fragment and has no transport header.
    pub fn transport<'a>(&self, packet: &'a [u8]) -> Option<&'a [u8]> {
        packet.get(self.len..).filter(|_| self.fragment != Fragment::Later)
    }
}

fn address<const N: usize>(packet: &[u8], at: usize) -> Result<[u8; N], Malformed> {
    packet.get(at..).and_then(<[u8]>::first_chunk).copied().ok_or(Malformed)
}

/// What tells one flow from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowKey {
    /// The source address.
    pub source: IpAddr,
    /// The destination address.
    pub destination: IpAddr,
    /// The IP protocol number.
    pub protocol: u8,
    /// Both ports, or zero for a fragment or a protocol that has none.
    pub ports: u32,
    /// TCP segments that only acknowledge are a flow apart from the data going the same way.
    pub bare_ack: bool,
}

impl FlowKey {
    /// The flow of the answers.
    pub fn reversed(self) -> Self {
        let Self { source: destination, destination: source, protocol, ports, .. } = self;
        Self { source, destination, protocol, ports: ports.rotate_left(16), bare_ack: false }
    }
}

/// A summary of an IP packet's headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    /// Its flow.
    pub flow: FlowKey,
    /// Its differentiated services code point.
    pub dscp: u8,
    /// It is a fragment other than the first, and is of no use without that.
    pub is_later_fragment: bool,
}

impl Summary {
    /// Reads an IPv4 or IPv6 packet.
    pub fn parse(packet: &[u8]) -> Result<Self, Malformed> {
        let header = Header::parse(packet)?;
        let Header { source, destination, protocol, .. } = header;
        let payload = if header.fragment == Fragment::Whole { &packet[header.len..] } else { &[] };
        let dscp = header.traffic_class >> 2;
        let has_ports = matches!(protocol, TCP | UDP);
        let ports = if has_ports { Reader(payload).u32().unwrap_or(0) } else { 0 };
        let bare_ack = protocol == TCP && is_bare_ack(payload);
        let whole = if protocol == IPV6_FRAGMENT {
            Header::parse_with_fragment(packet)
        } else {
            Ok(header)
        };
        let is_later_fragment = whole.is_ok_and(|header| header.fragment == Fragment::Later);
        let flow = FlowKey { source, destination, protocol, ports, bare_ack };
        Ok(Self { flow, dscp, is_later_fragment })
    }

    /// Whether the mark is one that RFC 4594 gives to calls, conferences and their signalling.
    pub fn is_marked_interactive(self) -> bool {
        matches!(self.dscp, 32 | 34 | 36 | 38 | 40 | 44 | 46)
    }

    /// The drop precedence of an assured-forwarding mark (RFC 2597), from 0 to 2; otherwise 0.
    pub fn layer(self) -> usize {
        match (self.dscp >> 3, self.dscp & 7) {
            (1..=4, 4) => 1,
            (1..=4, 6) => 2,
            _ => 0,
        }
    }
}

/// Sets "congestion experienced" (RFC 3168) if the packet's sender understands it, and says so.
pub fn mark_congestion(packet: &mut [u8]) -> bool {
    const ECN: u8 = 3;
    let is_capable = |header: &Header| header.traffic_class & ECN != 0;
    let Some(header) = Header::parse(packet).ok().filter(is_capable) else { return false };
    if header.is_ipv4() {
        let old = [packet[0], packet[1]];
        packet[1] |= ECN;
        let sum = checksum::updated([packet[10], packet[11]], &old, &packet[..2]);
        packet[10..12].copy_from_slice(&sum);
    } else {
        packet[1] |= ECN << 4;
    }
    true
}

fn is_bare_ack(segment: &[u8]) -> bool {
    const FIN_SYN_RST: u8 = 7;
    matches!(segment.get(12..14), Some(&[offset, flags])
        if usize::from(offset >> 4) * 4 == segment.len() && flags & FIN_SYN_RST == 0)
}

/// Whether an address of multicast or of broadcast stands for every host.
pub fn is_broadcast(group: IpAddr) -> bool {
    const ALL_NODES: [u16; 8] = [0xff02, 0, 0, 0, 0, 0, 0, 1];
    !group.is_multicast()
        || group == IpAddr::from([224, 0, 0, 1])
        || group == IpAddr::from(ALL_NODES)
}
