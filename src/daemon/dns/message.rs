//! As much of a DNS message (RFC 1035, section 4.1) as a forwarder needs to read and write.

use std::net::IpAddr;

const HEADER: usize = 12;
const MAX_LABEL: usize = 63;
const MAX_NAME: usize = 255;
const TYPE_A: u16 = 1;
const TYPE_AAAA: u16 = 28;
const IS_RESPONSE: u8 = 0x80;
const OPCODE: u8 = 0x78;
const RECURSION_DESIRED: u8 = 0x01;
const RECURSION_AVAILABLE: u8 = 0x80;
/// A compressed name that points at the question's.
const QUESTION_NAME: [u8; 2] = [0xc0, HEADER as u8];
const CLASS_IN: [u8; 2] = [0, 1];
/// In seconds. A name is seldom given to another member, and asking again costs no traffic.
const LIFETIME: u32 = 60;

/// A query with one question.
pub struct Query<'a> {
    /// In lower case, with no final dot. A dot within a label is replaced.
    pub name: String,
    kind: u16,
    /// The header and the question.
    head: &'a [u8],
}

/// The response codes that the forwarder gives by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    Found = 0,
    Failure = 2,
    NoSuchName = 3,
    Refused = 5,
}

impl<'a> Query<'a> {
    /// `None` for anything but a standard query.
    pub fn parse(message: &'a [u8]) -> Option<Self> {
        let header: &[u8; HEADER] = message.first_chunk()?;
        if header[2] & (IS_RESPONSE | OPCODE) != 0 || header[4..6] != [0, 1] {
            return None;
        }
        let (mut labels, mut at) = (Vec::new(), HEADER);
        while let length @ 1.. = usize::from(*message.get(at)?) {
            if length > MAX_LABEL || at - HEADER + length > MAX_NAME {
                return None;
            }
            let label = String::from_utf8_lossy(message.get(at + 1..=at + length)?);
            labels.push(label.to_ascii_lowercase().replace('.', "?"));
            at += 1 + length;
        }
        let head = message.get(..at + 5)?;
        let kind = u16::from_be_bytes([head[at + 1], head[at + 2]]);
        Some(Self { name: labels.join("."), kind, head })
    }

    /// A response with those of `addresses` that are of the type asked for.
    pub fn respond(&self, code: Code, addresses: &[IpAddr]) -> Vec<u8> {
        let mut response = self.head.to_vec();
        response[2] = IS_RESPONSE | (response[2] & RECURSION_DESIRED);
        response[3] = RECURSION_AVAILABLE | code as u8;
        response[6..HEADER].fill(0);
        for address in addresses {
            let data = match (address, self.kind) {
                (IpAddr::V4(address), TYPE_A) => address.octets().to_vec(),
                (IpAddr::V6(address), TYPE_AAAA) => address.octets().to_vec(),
                _ => continue,
            };
            response[7] += 1;
            response.extend([QUESTION_NAME, self.kind.to_be_bytes(), CLASS_IN].as_flattened());
            response.extend(LIFETIME.to_be_bytes());
            response.extend((data.len() as u16).to_be_bytes());
            response.extend(data);
        }
        response
    }
}

/// Whether `message` is a response with the identifier of `query`.
pub fn answers(message: &[u8], query: &[u8]) -> bool {
    message.len() >= HEADER && query.starts_with(&message[..2]) && message[2] & IS_RESPONSE != 0
}

/// Whether a response says that another server should be asked.
pub fn is_failure(response: &[u8]) -> bool {
    [Code::Failure, Code::Refused].into_iter().any(|code| response[3] & 0x0f == code as u8)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const QUERY: &[u8] = b"\xab\xcd\x01\x00\0\x01\0\0\0\0\0\0\x03Web\x06tresse\0\0\x01\0\x01";

    #[test]
    fn a_response_repeats_the_question_and_holds_the_type_asked_for() {
        let query = Query::parse(QUERY).unwrap();
        assert_eq!(query.name, "web.tresse");
        let response = query.respond(Code::Found, &[[10, 99, 0, 1].into(), [1u8; 16].into()]);
        let header = b"\xab\xcd\x81\x80\0\x01\0\x01\0\0\0\0";
        let record = b"\xc0\x0c\0\x01\0\x01\0\0\0\x3c\0\x04\x0a\x63\0\x01";
        assert_eq!(response, [header, &QUERY[HEADER..], record].concat());
        assert!(answers(&response, QUERY) && !is_failure(&response));
        assert!(Query::parse(&response).is_none(), "a response must never be answered");
    }

    proptest! {
        #[test]
        fn a_damaged_query_is_ignored_or_gets_a_response_no_longer_than_itself(
            at in 0..QUERY.len(), byte: u8, length in 0..=QUERY.len(),
        ) {
            let mut message = QUERY.to_vec();
            message[at] = byte;
            message.truncate(length);
            if let Some(query) = Query::parse(&message) {
                let response = query.respond(Code::Refused, &[]);
                prop_assert!(answers(&response, &message) && is_failure(&response));
                prop_assert!(response.len() <= message.len());
            }
        }
    }
}
