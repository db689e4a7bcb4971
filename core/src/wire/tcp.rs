//! The little that the tunnel reads and changes in the TCP segments that it carries.

use std::ops::Range;

use super::checksum;
use super::compression::Template;
use super::ip::{self, Header};

const HEADER: usize = 20;
const SYN: u8 = 0x02;
const ACK: u8 = 0x10;
const END: u8 = 0;
const NOP: u8 = 1;
const MSS: u8 = 2;
const SACK: u8 = 5;
const TIMESTAMPS: u8 = 8;
/// The segment size that every host accepts (RFC 9293).
const DEFAULT_MSS: usize = 536;

/// A TCP header with its options.
#[derive(Clone, Copy)]
struct Segment<'a>(&'a [u8]);

impl<'a> Segment<'a> {
    fn parse(packet: &'a [u8]) -> Option<(Header, Self)> {
        let header = Header::parse(packet).ok().filter(|it| it.protocol == ip::TCP)?;
        let rest = header.transport(packet)?;
        let len = Some(usize::from(rest.get(12)? >> 4) * 4).filter(|&len| len >= HEADER)?;
        Some((header, Self(rest.get(..len)?)))
    }

    /// The flags, and the reserved bits before them, which Accurate ECN uses.
    fn flags(self) -> [u8; 2] {
        [self.0[12] & 15, self.0[13]]
    }

    fn ports(self) -> [u16; 2] {
        [0, 2].map(|at| u16::from_be_bytes([self.0[at], self.0[at + 1]]))
    }

    fn acknowledged(self) -> u32 {
        word(&self.0[8..12])
    }

    /// The kind of each option, where its value starts, and the value.
    fn options(self) -> impl Iterator<Item = (u8, usize, &'a [u8])> {
        let mut at = HEADER;
        std::iter::from_fn(move || {
            at += self.0[at..].iter().take_while(|&&kind| kind == NOP).count();
            let (kind, start) = (*self.0.get(at).filter(|&&kind| kind != END)?, at + 2);
            let value = self.0.get(start..at + usize::from(*self.0.get(at + 1)?))?;
            at = start + value.len();
            Some((kind, start, value))
        })
    }

    /// The SACK blocks, as distances from `origin`.
    fn blocks(self, origin: u32) -> impl Iterator<Item = [i32; 2]> {
        let values = self.options().filter(|option| option.0 == SACK).map(|option| option.2);
        let edges =
            move |block: &[u8]| [0, 4].map(|at| word(&block[at..]).wrapping_sub(origin) as i32);
        values.flat_map(|value| value.chunks_exact(8)).map(edges)
    }
}

fn word(bytes: &[u8]) -> u32 {
    u32::from_be_bytes([bytes[0], bytes[1], bytes[2], bytes[3]])
}

/// If `packet` opens a connection, lowers the segment size that it offers, so that the other
/// end's packets take at most `room` bytes, once they are `compressed` if they will be.
pub fn clamp_mss(packet: &mut [u8], room: usize, compressed: bool) {
    let is_syn = |(_, segment): &(Header, Segment)| segment.flags()[1] & SYN != 0;
    let Some((header, segment)) = Segment::parse(packet).filter(is_syn) else { return };
    let Some((_, at, &[high, low])) = segment.options().find(|it| it.0 == MSS) else { return };
    let timestamps = segment.options().any(|option| option.0 == TIMESTAMPS);
    let saving = if compressed { Template::tcp_saving(header.is_ipv4(), timestamps) } else { 0 };
    let fitting = (room + saving).saturating_sub(header.len + HEADER).max(DEFAULT_MSS);
    if fitting < u16::from_be_bytes([high, low]).into() {
        // The option need not be aligned, so the whole header is summed again.
        let (mut old, len) = ([0; 60], segment.0.len());
        old[..len].copy_from_slice(segment.0);
        let segment = &mut packet[header.len..][..len];
        segment[at..at + 2].copy_from_slice(&(fitting as u16).to_be_bytes());
        let sum = checksum::updated([old[16], old[17]], &old[..len], segment);
        segment[16..18].copy_from_slice(&sum);
    }
}

/// The ports of a connection, with that of the end that sends the data first.
pub type Ports = [u16; 2];

/// The connection of a segment that carries data, and the sequence numbers of that data.
pub fn data(packet: &[u8]) -> Option<(Ports, Range<u32>)> {
    let (header, segment) = Segment::parse(packet)?;
    let (start, len) = (word(&segment.0[4..8]), packet.len() - header.len - segment.0.len());
    (len > 0).then(|| (segment.ports(), start..start.wrapping_add(len as u32)))
}

/// The connection and the number of an acknowledgement that carries no data and no other signal.
pub fn plain_ack(packet: &[u8]) -> Option<(Ports, u32)> {
    let (header, segment) = Segment::parse(packet)?;
    let [source, destination] = segment.ports();
    let is_plain = packet.len() == header.len + segment.0.len()
        && segment.flags() == [0, ACK]
        && segment.options().all(|option| option.0 == TIMESTAMPS);
    is_plain.then(|| ([destination, source], segment.acknowledged()))
}

/// Whether the bare acknowledgement `newer` says all that `older` of the same flow does, and more.
/// A duplicate, a D-SACK, an echo of congestion or an unknown option is itself a signal, and stays.
pub fn supersedes(newer: &[u8], older: &[u8]) -> bool {
    let (Some((_, newer)), Some((_, older))) = (Segment::parse(newer), Segment::parse(older))
    else {
        return false;
    };
    let origin = older.acknowledged();
    let advance = newer.acknowledged().wrapping_sub(origin) as i32;
    let is_covered = |[start, end]: [i32; 2]| {
        start > 0
            && (end <= advance || newer.blocks(origin).any(|it| it[0] <= start && end <= it[1]))
    };
    [newer, older].iter().all(|segment| segment.flags() == [0, ACK])
        && older.options().all(|option| matches!(option.0, SACK | TIMESTAMPS))
        && (advance > 0 || advance == 0 && older.blocks(origin).next().is_some())
        && older.blocks(origin).all(is_covered)
}

#[cfg(test)]
pub(crate) mod tests {
    use proptest::prelude::*;

    use super::*;

    fn segment(flags: u8, acknowledged: u32, options: &[u8]) -> Vec<u8> {
        let mut packet = [&[0; 40], options].concat();
        (packet[0], packet[9], packet[33]) = (0x45, ip::TCP, flags);
        packet[28..32].copy_from_slice(&acknowledged.to_be_bytes());
        packet[32] = ((HEADER + options.len()) as u8 / 4) << 4;
        let sum = checksum::of(&packet[20..]);
        packet[36..38].copy_from_slice(&sum);
        packet
    }

    /// A bare acknowledgement with one SACK block, or none.
    pub fn ack(acknowledged: u32, block: Option<[u32; 2]>) -> Vec<u8> {
        let option =
            |[start, end]: [u32; 2]| [0x0101_050a, start, end].map(u32::to_be_bytes).concat();
        segment(ACK, acknowledged, &block.map(option).unwrap_or_default())
    }

    /// A segment with `len` bytes of data.
    pub fn sent(sequence: u32, len: usize) -> Vec<u8> {
        let mut packet = [ack(0, None), vec![0; len]].concat();
        packet[24..28].copy_from_slice(&sequence.to_be_bytes());
        packet
    }

    #[test]
    fn a_segment_size_is_only_lowered_and_the_checksum_stays_right() {
        let syn = |mss: u16, odd| {
            let mut options = [[MSS, 4], mss.to_be_bytes(), [NOP; 2], [NOP; 2]].concat();
            options.rotate_right(odd);
            segment(SYN, 0, &options)
        };
        for (room, compressed, expected) in
            [(1_400, false, 1_360), (1_400, true, 1_385), (9_000, true, 1_460), (100, false, 536)]
        {
            for odd in [0, 1] {
                let mut packet = syn(1_460, odd);
                clamp_mss(&mut packet, room, compressed);
                assert_eq!(packet, syn(expected, odd));
            }
        }
    }

    #[test]
    fn only_an_acknowledgement_that_adds_nothing_is_superseded() {
        let block = Some([200, 300]);
        assert!(supersedes(&ack(5, None), &ack(u32::MAX, None)));
        assert!(supersedes(&ack(100, Some([200, 400])), &ack(100, block)));
        assert!(supersedes(&ack(300, None), &ack(100, block)));
        for (newer, older) in [
            (ack(100, None), ack(100, None)),
            (ack(100, None), ack(200, None)),
            (ack(150, Some([400, 500])), ack(100, block)),
            (ack(900, None), ack(500, block)),
            (ack(200, None), segment(ACK | 0x40, 100, &[])),
            (ack(200, None), segment(ACK, 100, &[30, 4, 0, 0])),
        ] {
            assert!(!supersedes(&newer, &older), "{newer:?} {older:?}");
        }
    }

    proptest! {
        #[test]
        fn any_options_leave_a_valid_segment(words in prop::collection::vec(any::<[u8; 4]>(), 0..=10)) {
            let options: Vec<u8> = words.concat().iter().map(|byte| byte % 11).collect();
            let mut packet = segment(SYN, 0, &options);
            clamp_mss(&mut packet, 600, true);
            prop_assert_eq!(checksum::sum(&packet[20..], 0), 0xffff);
            prop_assert!(!supersedes(&ack(0, None), &segment(ACK, 1, &options)));
        }
    }
}
