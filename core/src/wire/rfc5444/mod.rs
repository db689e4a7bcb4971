//! The packet format of RFC 5444, with the time values of RFC 5497.
//!
//! A packet is read in two steps, so that a message can be recognised as a duplicate, or be
//! forwarded, without its body being parsed: [`read_packet`], then [`RawMessage::parse`].

mod read;
#[cfg(test)]
mod tests;
pub mod time;
mod write;

use arrayvec::ArrayVec;

pub use read::{Malformed, RawMessage, read_packet};

/// An address of 1 to 16 bytes.
pub type Address = ArrayVec<u8, 16>;

/// What comes before the messages of a packet (section 5.1).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct PacketHeader {
    /// Counts the packets sent on one interface.
    pub sequence: Option<u16>,
    /// The attributes of the packet.
    pub tlvs: Vec<Tlv>,
}

/// A message (section 5.2).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    /// What forwarding needs to know.
    pub header: MessageHeader,
    /// The attributes of the message.
    pub tlvs: Vec<Tlv>,
    /// Addresses and their attributes.
    pub blocks: Vec<AddressBlock>,
}

/// The start of a message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MessageHeader {
    /// The message type.
    pub kind: u8,
    /// The length of every address in the message.
    pub address_len: usize,
    /// The router that made the message.
    pub originator: Option<Address>,
    /// How many more hops it may make.
    pub hop_limit: Option<u8>,
    /// How many it has made.
    pub hop_count: Option<u8>,
    /// Counts the originator's messages.
    pub sequence: Option<u16>,
}

/// An attribute (section 5.4.1). An absent extension is 0, and an absent value is empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tlv {
    /// The type.
    pub kind: u8,
    /// The type extension.
    pub extension: u8,
    /// The value.
    pub value: Vec<u8>,
}

/// From 1 to 255 addresses, with their attributes (section 5.3).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AddressBlock {
    /// Each address, with its prefix length in bits.
    pub addresses: Vec<(Address, u8)>,
    /// The attributes.
    pub tlvs: Vec<AddressTlv>,
}

/// An attribute of a run of addresses.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AddressTlv {
    /// The attribute.
    pub tlv: Tlv,
    /// The index of the first address of the run.
    pub first: usize,
    /// The index of the last.
    pub last: usize,
    /// The value is cut into equal shares, one for each address.
    pub multivalue: bool,
}

impl Message {
    /// The values of the message TLVs of type `kind` and extension 0.
    pub fn values(&self, kind: u8) -> impl Iterator<Item = &[u8]> {
        self.tlvs.iter().filter(move |tlv| tlv.is(kind)).map(|tlv| tlv.value.as_slice())
    }
}

impl Tlv {
    /// A TLV of extension 0.
    pub fn new(kind: u8, value: impl Into<Vec<u8>>) -> Self {
        Self { kind, extension: 0, value: value.into() }
    }

    /// Whether it has type `kind` and extension 0.
    pub fn is(&self, kind: u8) -> bool {
        self.kind == kind && self.extension == 0
    }
}

impl AddressBlock {
    /// The values that TLVs of type `kind` and extension 0 give to the address at `index`.
    pub fn values(&self, index: usize, kind: u8) -> impl Iterator<Item = &[u8]> {
        let applies =
            move |run: &&AddressTlv| run.tlv.is(kind) && (run.first..=run.last).contains(&index);
        self.tlvs.iter().filter(applies).map(move |run| {
            if !run.multivalue {
                return run.tlv.value.as_slice();
            }
            let share = run.tlv.value.len() / (run.last - run.first + 1);
            &run.tlv.value[(index - run.first) * share..][..share]
        })
    }

    /// Gives each address in turn a value of type `kind`, or none, with one TLV for each run.
    pub fn attach(&mut self, kind: u8, values: impl IntoIterator<Item = Option<Vec<u8>>>) {
        let values: Vec<_> = values.into_iter().collect();
        let mut first = 0;
        for run in values.chunk_by(|a, b| a.as_ref().map(Vec::len) == b.as_ref().map(Vec::len)) {
            if let Some(value) = &run[0] {
                let multivalue = run.iter().any(|other| *other != run[0]);
                let value = match multivalue {
                    true => run.iter().flatten().flatten().copied().collect(),
                    false => value.clone(),
                };
                let (tlv, last) = (Tlv::new(kind, value), first + run.len() - 1);
                self.tlvs.push(AddressTlv { tlv, first, last, multivalue });
            }
            first += run.len();
        }
    }
}

/// The flag bits of sections 5.1 to 5.4.
mod flag {
    pub const PACKET_SEQUENCE: u8 = 0x08;
    pub const PACKET_TLVS: u8 = 0x04;

    pub const ORIGINATOR: u8 = 0x80;
    pub const HOP_LIMIT: u8 = 0x40;
    pub const HOP_COUNT: u8 = 0x20;
    pub const SEQUENCE: u8 = 0x10;

    pub const HEAD: u8 = 0x80;
    pub const FULL_TAIL: u8 = 0x40;
    pub const ZERO_TAIL: u8 = 0x20;
    pub const ONE_PREFIX: u8 = 0x10;
    pub const MANY_PREFIXES: u8 = 0x08;

    pub const EXTENSION: u8 = 0x80;
    pub const ONE_INDEX: u8 = 0x40;
    pub const TWO_INDICES: u8 = 0x20;
    pub const VALUE: u8 = 0x10;
    pub const LONG_VALUE: u8 = 0x08;
    pub const MULTIVALUE: u8 = 0x04;
}
