//! What a HELLO says of clusters, where its sender takes part in them.

use std::collections::BTreeMap;

use super::weight::Weight;
use super::{address_tlv, addresses, array, at_most_one, message_tlv, node, require};
use crate::olsr::events::Refusal;
use crate::types::NodeId;
use crate::wire::rfc5444::{AddressBlock, Message, Tlv};

/// The most heads that a HELLO names. In a plane, about twenty fit within two hops.
pub const MAX_NEAR: usize = 32;
/// The delivery of a link that loses nothing.
pub const PERFECT: u8 = 0x7f;

const GATEWAY: u8 = 0x80;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ClusterInfo {
    /// The head of the sender's cluster, which may be the sender.
    pub head: NodeId,
    /// The heads within two hops of a sender that is not one, the nearer first.
    pub near: Vec<NearHead>,
    pub neighbours: BTreeMap<NodeId, NeighbourInfo>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NearHead {
    pub head: NodeId,
    /// The heaviest node in between, if the head is two hops away.
    pub relay: Option<(Weight, NodeId)>,
}

/// What the sender reports of one neighbour.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NeighbourInfo {
    /// The share of its packets that arrive, up to [`PERFECT`].
    pub delivery: u8,
    /// The sender is a head, and has chosen it as a gateway.
    pub gateway: bool,
}

impl ClusterInfo {
    pub fn tlvs(&self) -> Vec<Tlv> {
        let (mut one_hop, mut two_hops) = (Vec::new(), Vec::new());
        for near in &self.near {
            let head = near.head.0.to_be_bytes();
            match near.relay {
                None => one_hop.extend(head),
                Some((weight, relay)) => {
                    two_hops.extend(head.into_iter().chain(relay.0.to_be_bytes()));
                    two_hops.extend(weight.0.to_be_bytes());
                }
            }
        }
        let mut tlvs = vec![
            Tlv::new(message_tlv::HEAD, self.head.0.to_be_bytes()),
            Tlv::new(message_tlv::HEADS_AT_ONE, one_hop),
            Tlv::new(message_tlv::HEADS_AT_TWO, two_hops),
        ];
        tlvs.retain(|tlv| !tlv.value.is_empty());
        tlvs
    }

    /// Adds the REGARD TLVs to the block that lists `neighbours`.
    pub fn attach(&self, block: &mut AddressBlock, neighbours: impl Iterator<Item = NodeId>) {
        let value = |node| {
            let info = self.neighbours.get(&node)?;
            Some(vec![info.delivery | if info.gateway { GATEWAY } else { 0 }])
        };
        block.attach(address_tlv::REGARD, neighbours.map(value));
    }

    pub fn read(message: &Message) -> Result<Option<Self>, Refusal> {
        let value = |kind| at_most_one(message.values(kind));
        let Some(head) = value(message_tlv::HEAD)? else { return Ok(None) };
        let mut whole = Self { head: node(head)?, ..Self::default() };
        for entry in value(message_tlv::HEADS_AT_ONE)?.unwrap_or_default().chunks(4) {
            whole.near.push(NearHead { head: node(entry)?, relay: None });
        }
        for entry in value(message_tlv::HEADS_AT_TWO)?.unwrap_or_default().chunks(10) {
            let [nodes @ .., high, low] = array::<10>(entry)?;
            let relay = (Weight(u16::from_be_bytes([high, low])), node(&nodes[4..])?);
            whole.near.push(NearHead { head: node(&nodes[..4])?, relay: Some(relay) });
        }
        require(whole.near.len() <= MAX_NEAR, Refusal::OverLimit)?;
        for (block, index) in addresses(message)? {
            if let Some(value) = at_most_one(block.values(index, address_tlv::REGARD))? {
                let [byte] = array(value)?;
                let info = NeighbourInfo { delivery: byte & PERFECT, gateway: byte & GATEWAY != 0 };
                whole.neighbours.insert(node(&block.addresses[index].0)?, info);
            }
        }
        Ok(Some(whole))
    }
}
