//! The reports in which a machine joins and leaves multicast groups: IGMP (RFC 2236 and 3376), and
//! MLD (RFC 2710 and 3810).

use std::net::IpAddr;

use super::Malformed;
use super::ip::{Header, ICMP_V6};
use super::reader::Reader;

const IGMP: u8 = 2;
const HOP_BY_HOP: u8 = 0;

/// What a machine says of one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub group: IpAddr,
    pub change: Change,
    pub sources: Vec<IpAddr>,
}

/// Whom the machine listens to from now on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// The record's sources alone, and so to no one if it has none.
    Include,
    /// All but those.
    Exclude,
    /// Those as well.
    Allow,
    /// No longer those.
    Block,
}

/// The records of a report. A packet that is not of group management gives `None`, and a query or a
/// message of neighbour discovery gives no record.
pub fn parse(packet: &[u8]) -> Result<Option<Vec<Record>>, Malformed> {
    let header = Header::parse(packet)?;
    let (mut reader, mut protocol) = (Reader(&packet[header.len..]), header.protocol);
    let is_ipv4 = header.is_ipv4();
    if !is_ipv4 && protocol == HOP_BY_HOP {
        let [next, units] = reader.array()?;
        reader.bytes(usize::from(units) * 8 + 6)?;
        protocol = next;
    }
    match (protocol, reader.0) {
        (IGMP, _) if is_ipv4 => {}
        (ICMP_V6, [130..=255, ..]) if !is_ipv4 => {}
        _ => return Ok(None),
    }
    let address = |reader: &mut Reader| match is_ipv4 {
        true => reader.array::<4>().map(IpAddr::from),
        false => reader.array::<16>().map(IpAddr::from),
    };
    let [kind, ..] = reader.array::<4>()?;
    let change = match kind {
        0x12 | 0x16 | 131 => Change::Exclude,
        0x17 | 132 => Change::Include,
        0x22 | 143 => {
            let count = reader.u32()? as u16;
            let record = |_| {
                let ([kind, extra_words], sources) = (reader.array()?, reader.u16()?);
                let group = address(&mut reader)?;
                let sources =
                    (0..sources).map(|_| address(&mut reader)).collect::<Result<_, _>>()?;
                reader.bytes(4 * usize::from(extra_words))?;
                let change = match kind {
                    1 | 3 => Change::Include,
                    2 | 4 => Change::Exclude,
                    5 => Change::Allow,
                    6 => Change::Block,
                    _ => return Err(Malformed),
                };
                Ok(Record { group, change, sources })
            };
            return (0..count).map(record).collect::<Result<_, _>>().map(Some);
        }
        _ => return Ok(Some(Vec::new())),
    };
    reader.bytes(if is_ipv4 { 0 } else { 4 })?;
    Ok(Some(vec![Record { group: address(&mut reader)?, change, sources: Vec::new() }]))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn ipv4(message: &[u8]) -> Vec<u8> {
        [&[0x46][..], &[0; 8], &[IGMP], &[0; 14], message].concat()
    }

    fn ipv6(message: &[u8]) -> Vec<u8> {
        [&[0x60][..], &[0; 39], &[ICMP_V6, 0, 5, 2, 0, 0, 1, 0], message].concat()
    }

    #[test]
    fn each_version_of_both_protocols_is_read() {
        let (v4, v6) = ([239, 2, 3, 1], [0xff; 16]);
        let read = |packet: Vec<u8>| {
            let records = parse(&packet).unwrap().unwrap();
            Vec::from_iter(records.iter().map(|it| (it.group, it.change, it.sources.len())))
        };
        assert_eq!(read(ipv4(&[[0x16, 0, 0, 0], v4].concat())), [(v4.into(), Change::Exclude, 0)]);
        assert_eq!(read(ipv4(&[[0x11, 0, 0, 0], v4].concat())), []);
        let two =
            [[0x22, 0, 0, 0], [0, 0, 0, 2], [5, 1, 0, 1], v4, [9; 4], [7; 4], [3, 0, 0, 0], v4];
        assert_eq!(
            read(ipv4(&two.concat())),
            [(v4.into(), Change::Allow, 1), (v4.into(), Change::Include, 0)]
        );
        assert_eq!(
            read(ipv6(&[&[132, 0, 0, 0, 0, 0, 0, 0][..], &v6].concat())),
            [(v6.into(), Change::Include, 0)]
        );
        let one = [&[143, 0, 0, 0, 0, 0, 0, 1, 4, 0, 0, 0][..], &v6].concat();
        assert_eq!(read(ipv6(&one)), [(v6.into(), Change::Exclude, 0)]);
        assert_eq!(parse(&ipv6(&[128, 0, 0, 0])), Ok(None));
    }

    proptest! {
        #[test]
        fn no_report_says_more_than_it_has_bytes_for(rest in prop::collection::vec(0..7u8, 0..80)) {
            for (packet, size) in [(ipv4(&[&[0x22], &rest[..]].concat()), 4), (ipv6(&[&[143], &rest[..]].concat()), 16)] {
                let records = parse(&packet).ok().flatten().unwrap_or_default();
                prop_assert!(records.iter().map(|it| size * (1 + it.sources.len())).sum::<usize>() <= rest.len());
            }
        }
    }
}
