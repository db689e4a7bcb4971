//! The packets of the TCP model, whose headers look and change as those of Linux do.

use tresse_core::types::Time;

use crate::packet::{IP_HEADER, Route, put_word, word};

/// IP and TCP headers with the timestamp option.
pub const HEADERS: usize = IP_HEADER + 32;
/// What a segment size leaves out of an MTU: the two headers without options.
const BARE_HEADERS: usize = IP_HEADER + 20;
const SYN: u8 = 0x02;
const PUSH: u8 = 0x08;
const ACK: u8 = 0x10;

/// What one packet says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Segment {
    /// Opens a connection, or agrees to. Packets to its sender may be `mtu` bytes long.
    Syn { mtu: usize, is_answer: bool },
    /// Asks for the segments below this number.
    Request(u32),
    /// The segment `number`, in the sender's so-manyth transmission.
    Data { number: u32, transmission: u32 },
    /// The count of transmissions that have arrived stands for the contents of the SACK blocks,
    /// which it has while there is a gap.
    Ack { in_order: u32, arrived: u16, has_gap: bool },
}

impl Segment {
    /// The packet, for a connection whose full packets are `mtu` bytes long.
    pub fn emit(self, now: Time, route: Route, mtu: usize) -> Vec<u8> {
        let offset = |segments: u32| segments.wrapping_mul((mtu - HEADERS) as u32);
        let (options, payload) = match self {
            Self::Syn { .. } => (4, 0),
            Self::Request(_) => (0, 8),
            Self::Data { .. } => (0, mtu - HEADERS),
            Self::Ack { has_gap, .. } => (if has_gap { 12 } else { 0 }, 0),
        };
        let mut packet = route.packet(0, HEADERS + options + payload);
        let (id, sequence, acknowledged, flags) = match self {
            Self::Syn { mtu, is_answer } => {
                put_word(&mut packet, HEADERS, 0x0204_0000 | (mtu - BARE_HEADERS) as u32);
                (0, 0, 0, if is_answer { SYN | ACK } else { SYN })
            }
            Self::Request(wanted) => {
                put_word(&mut packet, HEADERS, wanted);
                (0, 0, 0, ACK | PUSH)
            }
            Self::Data { number, transmission } => {
                put_word(&mut packet, HEADERS, number);
                put_word(&mut packet, HEADERS + 4, transmission);
                (transmission as u16, offset(number), 0, ACK)
            }
            Self::Ack { in_order, arrived, has_gap } => {
                if has_gap {
                    put_word(&mut packet, HEADERS, 0x0101_050a);
                    put_word(&mut packet, HEADERS + 4, offset(in_order + 1));
                    put_word(&mut packet, HEADERS + 8, offset(in_order + 1 + u32::from(arrived)));
                }
                (arrived, 0, offset(in_order), ACK)
            }
        };
        let millis = now.elapsed().as_millis() as u32;
        put_word(&mut packet, 4, u32::from(id) << 16 | 0x4000);
        put_word(&mut packet, IP_HEADER + 4, sequence);
        put_word(&mut packet, IP_HEADER + 8, acknowledged);
        packet[IP_HEADER + 12..][..4].copy_from_slice(&[
            0x80 + 4 * options as u8,
            flags,
            0x7f,
            0xff,
        ]);
        put_word(&mut packet, BARE_HEADERS, 0x0101_080a);
        put_word(&mut packet, BARE_HEADERS + 4, millis);
        put_word(&mut packet, BARE_HEADERS + 8, millis);
        route.finish(packet)
    }

    /// Reads such a packet. An acknowledgement counts from `acknowledged`, which is the latest so far.
    pub fn parse(packet: &[u8], mtu: usize, acknowledged: u32) -> Self {
        let (words, flags) = (usize::from(packet[IP_HEADER + 12] >> 4), packet[IP_HEADER + 13]);
        if flags & SYN != 0 {
            let mtu = usize::from(word(packet, HEADERS) as u16) + BARE_HEADERS;
            Self::Syn { mtu, is_answer: flags & ACK != 0 }
        } else if flags & PUSH != 0 {
            Self::Request(word(packet, HEADERS))
        } else if packet.len() > IP_HEADER + 4 * words {
            Self::Data { number: word(packet, HEADERS), transmission: word(packet, HEADERS + 4) }
        } else {
            let size = (mtu - HEADERS) as u32;
            let ahead =
                word(packet, IP_HEADER + 8).wrapping_sub(acknowledged.wrapping_mul(size)) as i32;
            let in_order = acknowledged.wrapping_add_signed(ahead / size as i32);
            Self::Ack { in_order, arrived: (word(packet, 4) >> 16) as u16, has_gap: words > 8 }
        }
    }
}
