//! The little that the tunnel reads and changes in the IP packets that it carries.

use std::net::IpAddr;

use super::Malformed;
use super::reader::Reader;

/// The IP protocol number of TCP.
pub const TCP: u8 = 6;
/// The IP protocol number of UDP.
pub const UDP: u8 = 17;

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

/// A summary of an IP packet's headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    /// Its flow.
    pub flow: FlowKey,
    /// Its differentiated services code point.
    pub dscp: u8,
}

impl Summary {
    /// Reads an IPv4 or IPv6 packet.
    pub fn parse(packet: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(packet);
        let [first, second] = reader.array()?;
        let (source, destination, protocol, dscp, payload) = match first >> 4 {
            4 if first & 15 >= 5 => {
                let [_, _, _, _, high, low, _, protocol, _, _] = reader.array()?;
                let [source, destination] =
                    [reader.array::<4>()?, reader.array()?].map(IpAddr::from);
                reader.bytes(usize::from(first & 15) * 4 - 20)?;
                let fragment = high & 0x3f != 0 || low != 0;
                (source, destination, protocol, second >> 2, if fragment { &[] } else { reader.0 })
            }
            6 => {
                let [_, _, _, _, protocol, _] = reader.array()?;
                let [source, destination] =
                    [reader.array::<16>()?, reader.array()?].map(IpAddr::from);
                (source, destination, protocol, (first & 15) << 2 | second >> 6, reader.0)
            }
            _ => return Err(Malformed),
        };
        let has_ports = matches!(protocol, TCP | UDP);
        let ports = if has_ports { Reader(payload).u32().unwrap_or(0) } else { 0 };
        let bare_ack = protocol == TCP && is_bare_ack(payload);
        Ok(Self { flow: FlowKey { source, destination, protocol, ports, bare_ack }, dscp })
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
    match packet {
        [first, tos, _, _, _, _, _, _, _, _, high, low, ..]
            if *first >> 4 == 4 && *tos & 3 != 0 =>
        {
            // The checksum is updated as in RFC 1624.
            let sum = u32::from(!u16::from_be_bytes([*high, *low])) + u32::from(3 - (*tos & 3));
            [*high, *low] = (!((sum + (sum >> 16)) as u16)).to_be_bytes();
            *tos |= 3;
            true
        }
        [first, second, ..] if *first >> 4 == 6 && *second & 0x30 != 0 => {
            *second |= 0x30;
            true
        }
        _ => false,
    }
}

fn is_bare_ack(segment: &[u8]) -> bool {
    const FIN_SYN_RST: u8 = 7;
    matches!(segment.get(12..14), Some(&[offset, flags])
        if usize::from(offset >> 4) * 4 == segment.len() && flags & FIN_SYN_RST == 0)
}
