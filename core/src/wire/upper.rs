//! What a filter needs to know of a packet's upper layer, wherever its sender has put that.

use super::Malformed;
use super::ip::{FlowKey, Header, ICMP_V4, ICMP_V6, TCP, UDP};
use super::reader::Reader;

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const DESTINATION_OPTIONS: u8 = 60;
/// IPv4's loose and strict source routes.
const SOURCE_ROUTES: [u8; 2] = [131, 137];
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

/// A packet, read as its destination will read it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Upper {
    /// With the protocol that follows any extension headers. An echo has its identifier as both ports.
    pub flow: FlowKey,
    pub role: Role,
    pub fragment: Option<Piece>,
}

/// What a packet does in its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A SYN, or an echo request.
    Opens,
    /// Any other segment but a reset, or an echo reply.
    Continues,
    Resets,
    /// Its protocol does not say, so the first packet that is seen opens the connection.
    Either,
    /// An ICMP error about a packet of this flow.
    Reports(FlowKey),
    /// It belongs to no connection, or is a later fragment and does not say.
    Alone,
}

/// A fragment's place in its packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub id: u32,
    pub offset: usize,
    /// In the first: how much of it has been read, which no other may overwrite (RFC 1858).
    pub read: usize,
}

/// What lies behind the IP headers.
struct Payload<'a> {
    flow: FlowKey,
    bytes: &'a [u8],
    fragment: Option<Piece>,
}

impl Upper {
    /// Fails if the upper header is not whole in the first fragment (RFC 7112), or if the packet
    /// has a source route, which would take it on to another destination.
    pub fn parse(packet: &[u8]) -> Result<Self, Malformed> {
        let packet = packet.get(..Header::parse(packet)?.total_len).ok_or(Malformed)?;
        let Payload { mut flow, bytes, mut fragment } = Payload::parse(packet)?;
        if fragment.is_some_and(|piece| piece.offset > 0) {
            return Ok(Self { flow, role: Role::Alone, fragment });
        }
        // Fragments are cut at multiples of 8, and TCP's flags lie in its second 8 bytes.
        let needed = match flow.protocol {
            TCP => 16,
            UDP | ICMP_V4 | ICMP_V6 => 8,
            _ => 0,
        };
        let (header, rest) = bytes.split_at_checked(needed).ok_or(Malformed)?;
        fragment.iter_mut().for_each(|piece| piece.read += needed);
        flow.ports = ports(flow.protocol, header);
        let role = match (flow.protocol, header) {
            (TCP, &[.., flags, _, _]) => tcp_role(flags),
            (ICMP_V4, [8, ..]) | (ICMP_V6, [128, ..]) => Role::Opens,
            (ICMP_V4, [0, ..]) | (ICMP_V6, [129, ..]) => Role::Continues,
            (ICMP_V4, [3 | 11 | 12, ..]) | (ICMP_V6, [1..=4, ..]) => Payload::parse(rest)
                .map_or(Role::Alone, |it| {
                    Role::Reports(FlowKey { ports: ports(it.flow.protocol, it.bytes), ..it.flow })
                }),
            (ICMP_V4 | ICMP_V6, _) => Role::Alone,
            _ => Role::Either,
        };
        Ok(Self { flow, role, fragment })
    }

    /// The destination port, if the protocol has ports.
    pub fn port(&self) -> Option<u16> {
        matches!(self.flow.protocol, TCP | UDP).then_some(self.flow.ports as u16)
    }

    /// The role of a packet that needs no closer look: one of `flow` that is whole, has no option
    /// or extension header, and is of TCP or UDP.
    #[inline]
    pub fn plain_role(flow: &FlowKey, packet: &[u8]) -> Option<Role> {
        let start = match packet.first().filter(|_| flow.ports != 0)? {
            0x45 => 20,
            0x60..=0x6f => 40,
            _ => return None,
        };
        if flow.protocol == TCP {
            packet.get(start + 13).map(|&it| tcp_role(it))
        } else {
            Some(Role::Either)
        }
    }
}

impl<'a> Payload<'a> {
    fn parse(packet: &'a [u8]) -> Result<Self, Malformed> {
        let header @ Header { source, destination, mut protocol, .. } = Header::parse(packet)?;
        let (mut reader, mut fragment) = (Reader(&packet[header.len..]), None);
        if header.is_ipv4() {
            refuse_source_route(&packet[20..header.len])?;
            let bits = u16::from_be_bytes([packet[6], packet[7]]) & 0x3fff;
            let offset = usize::from(bits & 0x1fff) * 8;
            fragment = (bits != 0).then_some(Piece { id: header.id, offset, read: 0 });
        }
        while !header.is_ipv4() && fragment.is_none_or(|piece| piece.offset == 0) {
            match protocol {
                HOP_BY_HOP | DESTINATION_OPTIONS => {
                    let [next, units] = reader.array()?;
                    let len = reader.bytes(usize::from(units) * 8 + 6)?.len() + 2;
                    fragment.iter_mut().for_each(|piece| piece.read += len);
                    protocol = next;
                }
                FRAGMENT if fragment.is_none() => {
                    let ([next, _], bits) = (reader.array()?, reader.u16()?);
                    fragment =
                        Some(Piece { id: reader.u32()?, offset: usize::from(bits & !7), read: 0 });
                    protocol = next;
                }
                FRAGMENT | ROUTING => return Err(Malformed),
                _ => break,
            }
        }
        let flow = FlowKey { source, destination, protocol, ports: 0, bare_ack: false };
        Ok(Self { flow, bytes: reader.0, fragment })
    }
}

fn refuse_source_route(mut options: &[u8]) -> Result<(), Malformed> {
    loop {
        options = match *options {
            [] | [0, ..] => return Ok(()),
            [1, ..] => &options[1..],
            [kind, len @ 2..=255, ..] if !SOURCE_ROUTES.contains(&kind) => {
                options.get(len.into()..).ok_or(Malformed)?
            }
            _ => return Err(Malformed),
        }
    }
}

fn ports(protocol: u8, header: &[u8]) -> u32 {
    match (protocol, header) {
        (TCP | UDP, &[a, b, c, d, ..]) => u32::from_be_bytes([a, b, c, d]),
        (ICMP_V4 | ICMP_V6, &[_, _, _, _, a, b, ..]) => u32::from_be_bytes([a, b, a, b]),
        _ => 0,
    }
}

#[inline]
fn tcp_role(flags: u8) -> Role {
    match () {
        () if flags & (SYN | ACK) == SYN => Role::Opens,
        () if flags & RST != 0 => Role::Resets,
        () => Role::Continues,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::wire::ip::Summary;

    proptest! {
        #[test]
        fn the_short_way_agrees_with_the_long_one_and_neither_panics(
            first in prop::sample::select(vec![0x45, 0x46, 0x60]),
            protocol in prop::sample::select(vec![0, 1, 6, 17, 43, 44, 58, 60]),
            rest in prop::collection::vec(prop::sample::select(vec![0u8, 0, 0, 1, 2, 3, 6, 44, 0x45]), 40..120),
        ) {
            let mut packet = rest;
            let (length_at, length, protocol_at) =
                if first == 0x60 { (4, packet.len() - 40, 6) } else { (2, packet.len(), 9) };
            (packet[0], packet[protocol_at]) = (first, protocol);
            packet[length_at..][..2].copy_from_slice(&(length as u16).to_be_bytes());
            let flow = FlowKey { bare_ack: false, ..Summary::parse(&packet).unwrap().flow };
            if let (Some(role), Ok(upper)) = (Upper::plain_role(&flow, &packet), Upper::parse(&packet)) {
                prop_assert_eq!(upper, Upper { flow, role, fragment: None });
            }
        }
    }
}
