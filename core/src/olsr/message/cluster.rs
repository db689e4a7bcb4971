//! CLUSTER, the cluster link state of MCLSR. It names its members' link states, which only they
//! can sign: a new one goes just ahead of it, and one that still holds is renewed in it.

use std::collections::BTreeSet;

use super::chain::Renewal;
use super::flooded::Key;
use super::{
    Edition, address_tlv, addresses, array, at_most_one, block_of, bytes, halve, inventory, kind,
    message_tlv, node, one_hop, require,
};
use crate::olsr::events::Refusal;
use crate::types::NodeId;
use crate::wire::rfc5444::{Message, Tlv};

/// The most heads that one message names, which leaves half of it for link states.
pub const MAX_HEADS: usize = 80;

const TOLD: u8 = 0;
const ADDRESSED: u8 = 1;

/// Names one node's TC or IA.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct State {
    pub key: Key,
    pub edition: Edition,
    pub renewal: Option<Renewal>,
}

/// Where a message between heads comes from, and where it goes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Addressing {
    /// The head of the cluster.
    pub origin: NodeId,
    pub hops_left: u8,
    /// The heads that this copy is for. There are at most [`MAX_HEADS`].
    pub to: BTreeSet<NodeId>,
    /// The heads that are sent other copies. As many are named as there is room for.
    pub told: BTreeSet<NodeId>,
}

/// Without addressing, the messages are for the neighbours that hear them.
pub fn write(sender: NodeId, addressing: Option<&Addressing>, states: &[State]) -> Vec<Vec<u8>> {
    let build = |states: &[State]| {
        let mut message = one_hop(kind::CLUSTER, sender);
        let mut block = block_of(states.iter().map(|state| state.key.originator));
        let edition = |state: &State| Some(inventory::write_entry(&(state.key, state.edition)));
        let renewal = |state: &State| state.renewal.map(|it| [&[it.step], &it.token[..]].concat());
        block.attach(address_tlv::EDITION, states.iter().map(edition));
        block.attach(address_tlv::RENEWAL, states.iter().map(renewal));
        message.blocks.push(block);
        if let Some(Addressing { origin, hops_left, to, told }) = addressing {
            let value = [&origin.0.to_be_bytes()[..], &[*hops_left]].concat();
            message.tlvs.push(Tlv::new(message_tlv::ORIGIN, value));
            let heads = || to.iter().chain(told.difference(to)).take(MAX_HEADS);
            let mut block = block_of(heads().copied());
            let role = |head| Some(vec![if to.contains(head) { ADDRESSED } else { TOLD }]);
            block.attach(address_tlv::RECIPIENT, heads().map(role));
            message.blocks.extend((!block.addresses.is_empty()).then_some(block));
        }
        message
    };
    let messages =
        states.chunks(inventory::ENTRIES_PER_MESSAGE).flat_map(|some| halve(some, build));
    messages.map(|message| bytes(&message)).collect()
}

pub fn read(message: &Message) -> Result<(Option<Addressing>, Vec<State>), Refusal> {
    let (mut states, mut to, mut told) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    for (block, index) in addresses(message)? {
        let value = |kind| at_most_one(block.values(index, kind));
        let named = node(&block.addresses[index].0)?;
        if let Some(role) = value(address_tlv::RECIPIENT)? {
            if array(role)? == [ADDRESSED] { &mut to } else { &mut told }.insert(named);
        }
        let Some(entry) = value(address_tlv::EDITION)? else { continue };
        let renewal = value(address_tlv::RENEWAL)?.map(array::<17>).transpose()?;
        let renewal = renewal.map(|[step, token @ ..]| Renewal { step, token });
        let entry = inventory::read_entry(named, entry)?;
        states.extend(entry.map(|(key, edition)| State { key, edition, renewal }));
    }
    require(to.len() + told.len() <= MAX_HEADS, Refusal::OverLimit)?;
    require(states.len() <= inventory::ENTRIES_PER_MESSAGE, Refusal::OverLimit)?;
    let origin = at_most_one(message.values(message_tlv::ORIGIN))?.map(array::<5>).transpose()?;
    let addressing = origin.map(|[origin @ .., hops_left]| Addressing {
        origin: NodeId(u32::from_be_bytes(origin)),
        hops_left,
        to,
        told,
    });
    Ok((addressing, states))
}
