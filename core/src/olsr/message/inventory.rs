//! Lists of editions: those that a node holds (INVENTORY), or asks a neighbour for (REQUEST).

use super::flooded::{Key, Topic};
use super::{Edition, address_tlv, addresses, array, block_of, bytes, node, one_hop};
use crate::olsr::events::Refusal;
use crate::types::NodeId;
use crate::wire::rfc5444::Message;

/// As many entries of up to 13 bytes as fit a message.
pub const ENTRIES_PER_MESSAGE: usize = 72;

pub type Entry = (Key, Edition);

pub fn write(kind: u8, sender: NodeId, entries: &[Entry]) -> Vec<Vec<u8>> {
    let build = |entries: &[Entry]| {
        let mut block = block_of(entries.iter().map(|(key, _)| key.originator));
        block.attach(address_tlv::EDITION, entries.iter().map(write_entry).map(Some));
        bytes(&Message { blocks: vec![block], ..one_hop(kind, sender) })
    };
    entries.chunks(ENTRIES_PER_MESSAGE).map(build).collect()
}

pub fn read(message: &Message) -> Result<Vec<Entry>, Refusal> {
    let mut entries = Vec::new();
    for (block, index) in addresses(message)? {
        let Some(value) = block.values(index, address_tlv::EDITION).next() else { continue };
        entries.extend(read_entry(node(&block.addresses[index].0)?, value)?);
    }
    Ok(entries)
}

/// The value of an EDITION TLV.
pub fn write_entry((key, edition): &Entry) -> Vec<u8> {
    let numbers = [edition.boot, edition.number].into_iter().flat_map(u32::to_be_bytes);
    [key.topic as u8].into_iter().chain(numbers).collect()
}

/// Gives nothing for an unknown type of message.
pub fn read_entry(originator: NodeId, value: &[u8]) -> Result<Option<Entry>, Refusal> {
    let [kind, numbers @ ..] = array::<9>(value)?;
    let numbers = u64::from_be_bytes(numbers);
    let edition = Edition { boot: (numbers >> 32) as u32, number: numbers as u32 };
    Ok(Topic::of(kind).map(|topic| (Key { originator, topic }, edition)))
}
