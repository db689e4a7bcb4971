//! HELLO and TC with nothing added to RFC 6130 and RFC 7181. They speak of addresses, not of nodes.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::hello::{FLOODING_MPR, OTHER_IF, ROUTING_MPR, SYMMETRIC, Sender};
use super::links::{
    self, INCOMING_LINK, INCOMING_NEIGHBOUR, OUTGOING_LINK, OUTGOING_NEIGHBOUR, Status,
};
use super::{
    address_tlv, addresses, array, at_most_one, bytes, halve, kind, message_tlv, one_hop, require,
    time_tlv, validity,
};
use crate::olsr::events::Refusal;
use crate::types::NodeId;
use crate::wire::rfc5444::{AddressBlock, Message, Tlv};

/// The bits of NBR_ADDR_TYPE.
pub const ORIGINATOR: u8 = 1;
pub const ROUTABLE: u8 = 2;

const INCOMPLETE: u8 = 1;
/// "This network", loopback, link-local, and multicast with all that lies above it.
const UNROUTABLE: [Ipv4Net; 4] = [
    Ipv4Net::new_assert(Ipv4Addr::UNSPECIFIED, 8),
    Ipv4Net::new_assert(Ipv4Addr::new(127, 0, 0, 0), 8),
    Ipv4Net::new_assert(Ipv4Addr::new(169, 254, 0, 0), 16),
    Ipv4Net::new_assert(Ipv4Addr::new(224, 0, 0, 0), 3),
];

/// Whether a route may lead to `net`.
pub fn is_routable(net: Ipv4Net) -> bool {
    !UNROUTABLE.iter().any(|range| range.contains(&net))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PlainHello {
    pub validity: Duration,
    /// To be a flooding MPR, and a routing MPR.
    pub willingness: (u8, u8),
    pub addresses: Addresses,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PlainTc {
    pub validity: Duration,
    pub ansn: u16,
    /// It lists all that its originator advertises.
    pub complete: bool,
    pub addresses: Addresses,
}

pub type Addresses = BTreeMap<Ipv4Net, Attributes>;

/// The values of the TLVs of one address, wherever in a message it appears.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Attributes {
    pub local_if: Option<u8>,
    pub link_status: Option<u8>,
    pub other_neighb: Option<u8>,
    pub gateway: Option<u8>,
    pub mpr: u8,
    pub nbr_addr_type: u8,
    pub incoming_link: Option<u32>,
    pub outgoing_link: Option<u32>,
    pub incoming_neighbour: Option<u32>,
    pub outgoing_neighbour: Option<u32>,
}

impl PlainHello {
    /// Each part lists all of the sender's own addresses (RFC 6130, section 11.1).
    pub fn write(&self, sender: &Sender) -> Vec<Vec<u8>> {
        let (own, others): (Vec<_>, Vec<_>) =
            self.addresses.iter().partition(|(_, attributes)| attributes.local_if.is_some());
        let (flooding, routing) = self.willingness;
        let build = |others: &[_]| {
            let mut message = one_hop(kind::HELLO, sender.node);
            message.tlvs = vec![
                time_tlv(message_tlv::INTERVAL_TIME, sender.interval),
                time_tlv(message_tlv::VALIDITY_TIME, self.validity),
                Tlv::new(message_tlv::MPR_WILLING, [flooding << 4 | routing]),
            ];
            message.blocks = [&own, others].into_iter().filter_map(block).collect();
            message
        };
        halve(&others, build).iter().map(bytes).collect()
    }

    /// After the checks of RFC 6130 (12.1) and RFC 7181 (15.3.1).
    pub fn read(message: &Message) -> Result<Self, Refusal> {
        let header = &message.header;
        let direct = header.hop_limit.unwrap_or(1) == 1 && header.hop_count.unwrap_or(0) == 0;
        let addresses = read_addresses(message)?;
        let sender = super::originator(header).ok().map(Ipv4Addr::from);
        let consistent = addresses.iter().all(|(net, said)| {
            let own = said.local_if.is_some() || sender.is_some_and(|it| net.contains(&it));
            (!own || said.link_status.or(said.other_neighb).is_none())
                && (said.mpr == 0 || said.link_status == Some(SYMMETRIC))
        });
        require(direct && consistent, Refusal::Malformed)?;
        let willing = at_most_one(message.values(message_tlv::MPR_WILLING))?;
        let both = willing.and_then(<[u8]>::first).copied().unwrap_or(0);
        Ok(Self { validity: validity(message)?, willingness: (both >> 4, both & 0x0f), addresses })
    }
}

impl PlainTc {
    /// The parts, numbered from after `sequence`.
    pub fn write(&self, originator: NodeId, sequence: &mut u16) -> Vec<Vec<u8>> {
        let build = |entries: &[_]| {
            let mut message = one_hop(kind::TC, originator);
            message.tlvs.push(time_tlv(message_tlv::VALIDITY_TIME, self.validity));
            message.blocks.extend(block(entries));
            message
        };
        let parts = halve(&self.addresses.iter().collect::<Vec<_>>(), build);
        let extension = if self.complete && parts.len() == 1 { 0 } else { INCOMPLETE };
        let finish = |mut message: Message| {
            *sequence = sequence.wrapping_add(1);
            message.header.hop_limit = Some(u8::MAX);
            message.header.hop_count = Some(0);
            message.header.sequence = Some(*sequence);
            let ansn = Tlv::new(message_tlv::CONT_SEQ_NUM, self.ansn.to_be_bytes());
            message.tlvs.push(Tlv { extension, ..ansn });
            bytes(&message)
        };
        parts.into_iter().map(finish).collect()
    }

    /// After the checks of RFC 7181 (16.3.1).
    pub fn read(message: &Message) -> Result<Self, Refusal> {
        let is_ansn = |tlv: &&Tlv| tlv.kind == message_tlv::CONT_SEQ_NUM && tlv.extension <= 1;
        let number = at_most_one(message.tlvs.iter().filter(is_ansn))?;
        let times = [message_tlv::VALIDITY_TIME, message_tlv::INTERVAL_TIME];
        let by_distance = times.iter().any(|&kind| message.values(kind).any(|it| it.len() > 1));
        require(!by_distance || message.header.hop_count.is_some(), Refusal::Malformed)?;
        let sender = Ipv4Net::from(Ipv4Addr::from(super::originator(&message.header)?));
        let addresses = read_addresses(message)?;
        for (&address, said) in &addresses {
            let (neighbour, network) = (said.nbr_addr_type != 0, said.gateway.is_some());
            let invalid = neighbour && network
                || (neighbour || network) && (address == sender || number.is_none())
                || said.nbr_addr_type & ROUTABLE != 0 && !is_routable(address)
                || said.nbr_addr_type & ORIGINATOR != 0 && address.prefix_len() != 32;
            require(!invalid, Refusal::Malformed)?;
        }
        // One that advertises nothing may go without a number, and then withdraws nothing.
        let ansn = number.map_or(Some(&[0; 2]), |tlv| tlv.value.first_chunk());
        Ok(Self {
            validity: validity(message)?,
            ansn: u16::from_be_bytes(*ansn.ok_or(Refusal::Malformed)?),
            complete: number.is_some_and(|tlv| tlv.extension != INCOMPLETE),
            addresses,
        })
    }
}

impl Attributes {
    fn codes(&mut self) -> [(u8, &mut Option<u8>); 4] {
        [
            (address_tlv::LOCAL_IF, &mut self.local_if),
            (address_tlv::LINK_STATUS, &mut self.link_status),
            (address_tlv::OTHER_NEIGHB, &mut self.other_neighb),
            (address_tlv::GATEWAY, &mut self.gateway),
        ]
    }

    fn bits(&mut self) -> [(u8, &mut u8); 2] {
        [(address_tlv::MPR, &mut self.mpr), (address_tlv::NBR_ADDR_TYPE, &mut self.nbr_addr_type)]
    }

    fn metrics(&mut self) -> [(u16, &mut Option<u32>); 4] {
        [
            (INCOMING_LINK, &mut self.incoming_link),
            (OUTGOING_LINK, &mut self.outgoing_link),
            (INCOMING_NEIGHBOUR, &mut self.incoming_neighbour),
            (OUTGOING_NEIGHBOUR, &mut self.outgoing_neighbour),
        ]
    }

    /// The type and the value of every TLV that an address may have, always in the same order.
    fn tlvs(mut self) -> Vec<(u8, Option<Vec<u8>>)> {
        let mut tlvs = Vec::new();
        tlvs.extend(self.codes().map(|(kind, code)| (kind, code.map(|code| vec![code]))));
        tlvs.extend(self.bits().map(|(kind, bits)| (kind, (*bits != 0).then(|| vec![*bits]))));
        tlvs.extend(self.metrics().map(|(flag, metric)| {
            (address_tlv::LINK_METRIC, metric.map(|metric| links::metric_value(flag, metric)))
        }));
        tlvs
    }
}

fn block(entries: &[(&Ipv4Net, &Attributes)]) -> Option<AddressBlock> {
    let address = |net: &Ipv4Net| (net.addr().octets().into_iter().collect(), net.prefix_len());
    let addresses = entries.iter().map(|(net, _)| address(net)).collect();
    let mut block = AddressBlock { addresses, tlvs: Vec::new() };
    let rows: Vec<_> = entries.iter().map(|(_, attributes)| attributes.tlvs()).collect();
    for (column, &(kind, _)) in rows.first()?.iter().enumerate() {
        block.attach(kind, rows.iter().map(|row| row[column].1.clone()));
    }
    Some(block)
}

fn read_addresses(message: &Message) -> Result<Addresses, Refusal> {
    let mut all = Addresses::new();
    for (block, index) in addresses(message)? {
        let (address, len) = &block.addresses[index];
        let net = Ipv4Net::new(array(address)?.into(), *len).or(Err(Refusal::Malformed))?;
        let attributes = all.entry(net).or_default();
        let codes = |kind| block.values(index, kind).filter_map(move |value| code(kind, value));
        for (kind, slot) in attributes.codes() {
            codes(kind).try_for_each(|code| agree(slot, code))?;
        }
        for (kind, bits) in attributes.bits() {
            codes(kind).for_each(|code| *bits |= code);
        }
        for value in block.values(index, address_tlv::LINK_METRIC) {
            let word = u16::from_be_bytes(fitted(value));
            for (_, slot) in attributes.metrics().into_iter().filter(|(flag, _)| word & flag != 0) {
                agree(slot, links::expand(word))?;
            }
        }
    }
    Ok(all)
}

/// What is understood of a TLV of one byte, if anything (RFC 7188, section 4.3).
fn code(kind: u8, value: &[u8]) -> Option<u8> {
    let [code] = fitted(value);
    match kind {
        address_tlv::LOCAL_IF => (code <= OTHER_IF).then_some(code),
        address_tlv::LINK_STATUS => Status::of(code).map(Status::code),
        address_tlv::OTHER_NEIGHB => (code <= SYMMETRIC).then_some(code),
        address_tlv::MPR => Some(code & (FLOODING_MPR | ROUTING_MPR)),
        address_tlv::NBR_ADDR_TYPE => Some(code & (ORIGINATOR | ROUTABLE)),
        _ => Some(code),
    }
}

/// A value cut to the length that is expected, or filled up with zeros (RFC 7188, section 4.2).
fn fitted<const N: usize>(value: &[u8]) -> [u8; N] {
    std::array::from_fn(|at| value.get(at).copied().unwrap_or(0))
}

/// A message may repeat itself, but not contradict itself.
fn agree<T: Copy + PartialEq>(slot: &mut Option<T>, value: T) -> Result<(), Refusal> {
    require(*slot.get_or_insert(value) == value, Refusal::Malformed)
}
