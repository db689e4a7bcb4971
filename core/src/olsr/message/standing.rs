//! What a HELLO says of clusters, where its sender takes part in them.

use std::collections::BTreeMap;

use super::hello::Listed;
use super::{address_tlv, addresses, array, at_most_one, message_tlv, node, require};
use crate::olsr::Refusal;
use crate::olsr::weight::Weight;
use crate::types::NodeId;
use crate::wire::rfc5444::{AddressBlock, Message, Tlv};

/// The most heads that a HELLO names. In a plane, about twenty fit within two hops.
pub const MAX_NEAR: usize = 32;
/// The delivery of a link that loses nothing.
pub const PERFECT: u8 = 0x7f;

const GATEWAY: u8 = 0x80;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    /// The head of the sender's cluster, which may be the sender.
    pub head: NodeId,
    /// The heads within two hops of a sender that is not one, the nearer first.
    pub near: Vec<Near>,
    pub regards: BTreeMap<NodeId, Regard>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Near {
    pub head: NodeId,
    /// The heaviest node in between, if the head is two hops away.
    pub relay: Option<(Weight, NodeId)>,
}

/// What the sender makes of one neighbour.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Regard {
    /// The share of its packets that arrive, up to [`PERFECT`].
    pub delivery: u8,
    /// The sender is a head, and has chosen it as a gateway.
    pub gateway: bool,
}

impl Standing {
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

    /// Adds the regards to the block that lists `neighbours`.
    pub fn attach(&self, block: &mut AddressBlock, neighbours: &[Listed]) {
        let value = |listed: &Listed| {
            let regard = self.regards.get(&listed.node)?;
            Some(vec![regard.delivery | if regard.gateway { GATEWAY } else { 0 }])
        };
        block.attach(address_tlv::REGARD, neighbours.iter().map(value));
    }

    pub fn read(message: &Message) -> Result<Option<Self>, Refusal> {
        let value = |kind| at_most_one(message.values(kind));
        let Some(head) = value(message_tlv::HEAD)? else { return Ok(None) };
        let mut standing = Self { head: node(head)?, ..Self::default() };
        for entry in value(message_tlv::HEADS_AT_ONE)?.unwrap_or_default().chunks(4) {
            standing.near.push(Near { head: node(entry)?, relay: None });
        }
        for entry in value(message_tlv::HEADS_AT_TWO)?.unwrap_or_default().chunks(10) {
            let [nodes @ .., high, low] = array::<10>(entry)?;
            let relay = (Weight(u16::from_be_bytes([high, low])), node(&nodes[4..])?);
            standing.near.push(Near { head: node(&nodes[..4])?, relay: Some(relay) });
        }
        require(standing.near.len() <= MAX_NEAR, Refusal::OverLimit)?;
        for (block, index) in addresses(message)? {
            if let Some(value) = at_most_one(block.values(index, address_tlv::REGARD))? {
                let [byte] = array(value)?;
                let regard = Regard { delivery: byte & PERFECT, gateway: byte & GATEWAY != 0 };
                standing.regards.insert(node(&block.addresses[index].0)?, regard);
            }
        }
        Ok(Some(standing))
    }
}
