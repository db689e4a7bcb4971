//! Compresses the IP and TCP or UDP headers of a packet against an earlier packet of its flow.
//!
//! A field is either taken from that packet, derived from the length, or sent in full. Nothing is
//! coded as a difference from the packet before, so no loss or reordering can spoil another packet.

use std::ops::Range;

use arrayvec::ArrayVec;

use super::ip::{Fragment, Header, TCP, UDP};
use super::{Malformed, checksum};

const IPV4: usize = 20;
const IPV6: usize = 40;
const UDP_HEADER: usize = 8;
const TCP_HEADER: usize = 20;
/// A TCP header with the timestamp option, laid out as RFC 7323 suggests in its appendix A.
const TIMESTAMPED: usize = 32;
const TIMESTAMP_LAYOUT: [u8; 4] = [1, 1, 8, 10];
/// The identification of IPv4.
const ID: Range<usize> = 4..6;

/// The headers of a packet, or the fields that stand for them.
pub type Headers = ArrayVec<u8, { IPV6 + TIMESTAMPED }>;

/// The headers of the packet that later ones are compressed against.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Template {
    headers: Headers,
    /// Where the transport header starts.
    transport: usize,
}

impl Template {
    /// `None` for a fragment, another protocol, or options other than TCP's timestamps.
    pub fn of(packet: &[u8]) -> Option<Self> {
        let header = Header::parse(packet).ok().filter(|it| it.fragment == Fragment::Whole)?;
        let rest = packet.get(header.len..).filter(|_| header.len == IPV4 || !header.is_ipv4())?;
        let len = match (header.protocol, rest.get(12).map(|it| usize::from(it >> 4) * 4)) {
            (UDP, _) => UDP_HEADER,
            (TCP, Some(TCP_HEADER)) => TCP_HEADER,
            (TCP, Some(TIMESTAMPED)) if rest.get(20..24)? == TIMESTAMP_LAYOUT => TIMESTAMPED,
            _ => return None,
        };
        let headers = packet.get(..header.len + len)?.try_into().ok()?;
        Some(Self { headers, transport: header.len })
    }

    /// The bytes that compression takes off each full segment of a TCP connection.
    pub fn tcp_saving(is_ipv4: bool, has_timestamps: bool) -> usize {
        let ip = if is_ipv4 { IPV4 } else { IPV6 };
        let tcp = if has_timestamps { TIMESTAMPED } else { TCP_HEADER };
        ip + tcp - varying(ip, tcp).map(|field| field.len()).sum::<usize>()
    }

    /// The length of the headers that it stands for.
    pub fn header_len(&self) -> usize {
        self.headers.len()
    }

    /// What stands for the headers of `packet`, if they can be restored from that exactly.
    pub fn compress(&self, packet: &[u8]) -> Option<Headers> {
        let headers = packet.get(..self.headers.len())?;
        let mut fields = Headers::new();
        for field in self.varying() {
            fields.try_extend_from_slice(&headers[field]).ok()?;
        }
        (*self.restore(&fields, packet.len()) == *headers).then_some(fields)
    }

    /// Appends the packet that `compressed` stands for.
    pub fn expand(&self, compressed: &[u8], out: &mut Vec<u8>) -> Result<(), Malformed> {
        let len = self.varying().map(|field| field.len()).sum();
        let (fields, payload) = compressed.split_at_checked(len).ok_or(Malformed)?;
        out.extend_from_slice(&self.restore(fields, self.headers.len() + payload.len()));
        out.extend_from_slice(payload);
        Ok(())
    }

    fn varying(&self) -> impl Iterator<Item = Range<usize>> {
        varying(self.transport, self.headers.len() - self.transport)
    }

    fn restore(&self, mut fields: &[u8], packet_len: usize) -> Headers {
        let mut headers = self.headers.clone();
        for field in self.varying() {
            let (value, rest) = fields.split_at(field.len());
            headers[field].copy_from_slice(value);
            fields = rest;
        }
        let (ip, transport) = headers.split_at_mut(self.transport);
        let transport_len = ((packet_len - ip.len()) as u16).to_be_bytes();
        if transport.len() == UDP_HEADER {
            transport[4..6].copy_from_slice(&transport_len);
        }
        if ip.len() == IPV4 {
            ip[2..4].copy_from_slice(&(packet_len as u16).to_be_bytes());
            ip[10..12].fill(0);
            let sum = checksum::of(ip);
            ip[10..12].copy_from_slice(&sum);
        } else {
            ip[4..6].copy_from_slice(&transport_len);
        }
        headers
    }
}

/// The bytes that are sent, in headers of these lengths. The checksum of TCP or UDP is among them,
/// so the packet stays protected from end to end.
fn varying(ip: usize, transport: usize) -> impl Iterator<Item = Range<usize>> {
    let fields: &[(usize, usize)] = match transport {
        UDP_HEADER => &[(6, 8)],
        TCP_HEADER => &[(4, 12), (13, 18)],
        // The high byte of a timestamp in milliseconds changes once in four hours.
        _ => &[(4, 12), (13, 18), (25, 28), (29, 32)],
    };
    let id = (ip == IPV4).then_some(ID);
    id.into_iter().chain(fields.iter().map(move |&(start, end)| ip + start..ip + end))
}

#[cfg(test)]
pub(crate) mod tests {
    use proptest::prelude::*;

    use super::*;

    /// A well-formed packet whose varying bytes are all `varied`.
    pub fn packet(ip: usize, transport: usize, varied: u8, payload: usize) -> Vec<u8> {
        let mut headers: Headers = (0..ip + transport).map(|at| at as u8).collect();
        let protocol = if transport == UDP_HEADER { UDP } else { TCP };
        match ip {
            IPV4 => (headers[0], headers[6], headers[7], headers[9]) = (0x45, 0x40, 0, protocol),
            _ => (headers[0], headers[6]) = (0x60, protocol),
        }
        if protocol == TCP {
            headers[ip + 12] = (transport as u8 / 4) << 4;
        }
        if transport == TIMESTAMPED {
            headers[ip + 20..ip + 24].copy_from_slice(&TIMESTAMP_LAYOUT);
        }
        let len = headers.len() + payload;
        let mut packet = Template { headers, transport: ip }.restore(&[varied; 21], len).to_vec();
        packet.resize(len, 0xee);
        packet
    }

    #[test]
    fn a_known_packet_is_compressed_to_known_bytes() {
        let hex = |text: &str| data_encoding::HEXLOWER.decode(text.as_bytes()).unwrap();
        let first = hex("4500001d000140004011260a0a6300010a630002138813890009abcd55");
        let second = hex("4500001e00024000401126050a6300010a63000213881389000a12346677");
        let template = Template::of(&first).unwrap();
        assert_eq!(*template.compress(&second).unwrap(), hex("00021234"));
        let mut out = Vec::new();
        template.expand(&hex("000212346677"), &mut out).unwrap();
        assert_eq!(out, second);
        assert_eq!([true, false].map(|ipv4| Template::tcp_saving(ipv4, true)), [31, 53]);
    }

    proptest! {
        #[test]
        fn a_packet_comes_back_exactly_or_is_left_alone(
            ip in prop::sample::select(&[IPV4, IPV6][..]),
            transport in prop::sample::select(&[UDP_HEADER, TCP_HEADER, TIMESTAMPED][..]),
            (varied, payload) in (any::<u8>(), 0..1_500usize),
            damage in prop::option::of((any::<prop::sample::Index>(), any::<u8>())),
        ) {
            let template = Template::of(&packet(ip, transport, 0, 10)).unwrap();
            let mut packet = packet(ip, transport, varied, payload);
            if let Some((at, byte)) = damage {
                packet[at.index(ip + transport)] = byte;
            }
            let fields = template.compress(&packet);
            prop_assert!(fields.is_some() || damage.is_some());
            if let Some(fields) = fields {
                let mut out = Vec::new();
                template.expand(&[&fields, &packet[ip + transport..]].concat(), &mut out).unwrap();
                prop_assert_eq!(out, packet);
            }
        }

        #[test]
        fn any_bytes_make_a_template_that_fits_them_or_none(
            first in prop::sample::select(&[0x45u8, 0x46, 0x60][..]),
            protocol in prop::sample::select(&[TCP, UDP][..]),
            mut bytes in prop::collection::vec(any::<u8>(), 10..90),
        ) {
            (bytes[0], bytes[6], bytes[7], bytes[9]) = (first, protocol * u8::from(first == 0x60), 0, protocol);
            if let Some(template) = Template::of(&bytes) {
                prop_assert!(bytes.starts_with(&template.headers));
                prop_assert!(template.expand(&bytes[..1], &mut Vec::new()).is_err());
            }
        }
    }
}
