//! A multicast packet that is flooded over the radios. It is the one message of an RFC 5444 packet,
//! of a type that the first release passes over.

use super::Malformed;
use super::reader::Reader;
use super::rfc5444::{Message, MessageHeader, Tlv, read_packet};
use crate::types::NodeId;

/// With this many relays named and a packet this long, it is within the 1,000 bytes of OLSR's packets.
pub const MAX_RELAYS: usize = 8;
pub const MAX_PACKET: usize = 880;

const MESSAGE: u8 = 240;
const CONTENTS: u8 = 224;
/// Stands in place of the count of relays.
const EVERYONE: u8 = u8::MAX;
/// Keeps the signature apart from the others of its key.
const CONTEXT: &[u8] = b"tresse multicast\0";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Flood {
    pub originator: NodeId,
    /// The originator's boot counter, and the number of the packet since then.
    pub boot: u32,
    pub number: u32,
    pub signature: [u8; 64],
    /// The neighbours of the last sender that are to pass it on, unless all are.
    pub relays: Option<Vec<NodeId>>,
    pub packet: Vec<u8>,
}

impl Flood {
    /// Reads an RFC 5444 packet, or gives `None` for one of OLSR itself.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, Malformed> {
        if !bytes.starts_with(&[0, MESSAGE]) {
            return Ok(None);
        }
        let message =
            read_packet(bytes).ok().and_then(|(_, mut all)| all.next()?.ok()?.parse().ok());
        let mut reader =
            Reader(message.as_ref().and_then(|it| it.values(CONTENTS).next()).ok_or(Malformed)?);
        let flood = Self {
            originator: NodeId(reader.u32()?),
            boot: reader.u32()?,
            number: reader.u32()?,
            signature: reader.array()?,
            relays: match reader.u8()? {
                EVERYONE => None,
                count => {
                    Some((0..count).map(|_| reader.u32().map(NodeId)).collect::<Result<_, _>>()?)
                }
            },
            packet: reader.rest().to_vec(),
        };
        (flood.packet.len() <= MAX_PACKET).then_some(Some(flood)).ok_or(Malformed)
    }

    /// The RFC 5444 packet.
    pub fn emit(&self) -> Vec<u8> {
        let mut value = [&self.name()[..], &self.signature].concat();
        value.push(self.relays.as_ref().map_or(EVERYONE, |relays| relays.len() as u8));
        value.extend(self.relays.iter().flatten().flat_map(|relay| relay.0.to_be_bytes()));
        value.extend(&self.packet);
        let header = MessageHeader {
            kind: MESSAGE,
            address_len: 4,
            originator: None,
            hop_limit: None,
            hop_count: None,
            sequence: None,
        };
        let message = Message { header, tlvs: vec![Tlv::new(CONTENTS, value)], blocks: Vec::new() };
        [vec![0], message.to_bytes().expect("it is far below the limits of RFC 5444")].concat()
    }

    /// What the originator signs.
    pub fn signed_form(&self) -> Vec<u8> {
        [CONTEXT, &self.name(), &self.packet].concat()
    }

    fn name(&self) -> Vec<u8> {
        [self.originator.0, self.boot, self.number].map(u32::to_be_bytes).concat()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_flood_reads_back_fits_a_packet_and_is_refused_when_cut(
            numbers: [u32; 3],
            relays in prop::option::of(prop::collection::vec(any::<u32>().prop_map(NodeId), 0..=MAX_RELAYS)),
            len in prop_oneof![0..MAX_PACKET, Just(MAX_PACKET)],
            cut: prop::sample::Index,
        ) {
            let [originator, boot, number] = numbers;
            let flood = Flood { originator: NodeId(originator), boot, number, signature: [7; 64], relays, packet: vec![9; len] };
            let bytes = flood.emit();
            prop_assert!(bytes.len() <= 1_000);
            prop_assert_eq!(Flood::parse(&bytes), Ok(Some(flood)));
            prop_assert!(!matches!(Flood::parse(&bytes[..cut.index(bytes.len())]), Ok(Some(_))));
        }
    }
}
