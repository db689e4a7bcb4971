//! The signed messages that cross the whole network: TC (RFC 7181, section 16) and IA.
//!
//! Both start with a full header, the stamp and the signature, at fixed offsets, so that a
//! duplicate is dropped before anything is parsed or verified.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Range;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::bandwidth;
use super::chain::Token;
use super::links::{self, Status};
use super::{
    Edition, MAX_MESSAGE, Stamp, address_tlv, addresses, array, at_most_one, block_of, bytes, kind,
    message_tlv, node, one, one_hop, originator, require, split, time_tlv, validity,
};
use crate::config::{Spread, parse_endpoint};
use crate::olsr::events::{Access, Listening, Notary, Offer, Refusal, Verdict};
use crate::olsr::limits::{MAX_ACCESSES, MAX_ENDPOINTS, MAX_GROUPS, MAX_LINKS, MAX_PREFIXES};
use crate::topology::{Channel, Edge};
use crate::types::{IfaceId, NodeId};
use crate::wire::rfc5444::{AddressBlock, Message, RawMessage, Tlv};

const HOP_LIMIT_AT: usize = 8;
const HOP_COUNT_AT: usize = 9;
/// After the header, the length of the TLV block, and the TLV's own type, flags and length.
const STAMP_AT: Range<usize> = 17..17 + Stamp::LEN;
const SIGNATURE_AT: Range<usize> = STAMP_AT.end + 3..STAMP_AT.end + 3 + 64;
/// Starts what is signed, so that the signature is good for nothing else that the key signs.
const CONTEXT: &[u8] = b"tresse olsr message\0";

const ROUTABLE_ORIG: u8 = 3;
const PUBLIC: u8 = 1;
const METERED: u8 = 2;
/// The values of SPREAD. A TC without it, or with another, counts as asking for MPRs.
const SPREADS: [(u8, Spread); 2] = [(1, Spread::VirtualBackbone), (2, Spread::Mclsr)];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(u8)]
pub enum Topic {
    Tc = kind::TC,
    Ia = kind::IA,
}

impl Topic {
    pub const ALL: [Self; 2] = [Self::Tc, Self::Ia];

    pub fn of(kind: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|&topic| topic as u8 == kind)
    }
}

/// Names a series of messages, in which each edition replaces the last.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub originator: NodeId,
    pub topic: Topic,
}

/// What a TC (links and offer) or an IA (accesses and endpoints) says.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Content {
    /// In order, with their outgoing metrics.
    pub links: Vec<Edge>,
    /// The neighbours, in order, between any two of which the originator does not relay.
    pub no_transit: Vec<NodeId>,
    pub offer: Offer,
    pub accesses: Vec<Access>,
    /// The configured endpoints that are more than an address: names and URLs.
    pub endpoints: Vec<String>,
    pub listening: Listening,
    /// It is seldom refreshed, and holds for as long as its originator is in reach.
    pub lasting: bool,
    /// Its originator takes handshakes by Noise.
    pub noise: bool,
    /// Said by each message of a TC, and no part of its edition.
    pub channels: Vec<Channel>,
    /// How the originator is set to spread link state.
    pub spread: Spread,
}

/// What a message says beside its [`Content`].
#[derive(Clone, Copy)]
pub struct Header {
    pub key: Key,
    pub edition: Edition,
    pub refresh: u32,
    pub validity: Duration,
    /// The end of the chain that renews the edition.
    pub anchor: Option<Token>,
}

/// A received message, as far as it is read before its signature is checked.
pub struct Envelope<'a> {
    pub key: Key,
    pub stamp: Stamp,
    pub raw: RawMessage<'a>,
}

/// The units in which a [`Content`] is split.
enum Item<'a> {
    Neighbour(&'a [Edge]),
    Prefix(IpNet),
    Access(&'a Access),
    Endpoint(&'a str),
    Group(IpAddr),
    Radio(IfaceId),
}

impl Content {
    /// The signed parts, numbered from `sequence`.
    pub fn write(
        &self,
        header: &Header,
        sequence: &mut u16,
        notary: &mut impl Notary,
    ) -> Vec<Vec<u8>> {
        let neighbours = self.links.chunk_by(|a, b| a.link.neighbour == b.link.neighbour);
        let items: Vec<_> = (neighbours.map(Item::Neighbour))
            .chain(self.offer.prefixes.iter().copied().map(Item::Prefix))
            .chain(self.accesses.iter().map(Item::Access))
            .chain(self.endpoints.iter().map(|text| Item::Endpoint(text)))
            .chain(self.listening.groups.iter().copied().map(Item::Group))
            .chain(self.listening.radios.iter().copied().map(Item::Radio))
            .collect();
        let parts =
            split(&items, header.edition, header.refresh, |items| self.build(header, items));
        let incomplete = parts.len() > 1;
        let finish = |mut message: Message| {
            *sequence = sequence.wrapping_add(1);
            message.header.hop_limit = Some(u8::MAX);
            message.header.hop_count = Some(0);
            message.header.sequence = Some(*sequence);
            message.tlvs.insert(1, Tlv::new(message_tlv::SIGNATURE, [0; 64]));
            if header.key.topic == Topic::Tc {
                let ansn = (header.edition.number as u16).to_be_bytes();
                let tlv = Tlv::new(message_tlv::CONT_SEQ_NUM, ansn);
                message.tlvs.push(Tlv { extension: incomplete.into(), ..tlv });
            }
            let mut bytes = bytes(&message);
            let signature = notary.sign(&signed_form(&bytes));
            bytes[SIGNATURE_AT].copy_from_slice(&signature);
            bytes
        };
        parts.into_iter().map(finish).collect()
    }

    /// Joins the parts of an edition.
    pub fn join<'a>(parts: impl Iterator<Item = &'a Self>) -> Result<Self, Refusal> {
        let mut whole = Self::default();
        for part in parts {
            whole.links.extend(&part.links);
            whole.spread = part.spread;
            (whole.lasting, whole.noise) = (part.lasting, part.noise);
            whole.no_transit.extend(&part.no_transit);
            whole.endpoints.extend_from_slice(&part.endpoints);
            whole.offer.exit |= part.offer.exit;
            whole.offer.prefixes.extend(&part.offer.prefixes);
            whole.accesses.extend(&part.accesses);
            whole.listening.groups.extend(&part.listening.groups);
            whole.listening.radios.extend(&part.listening.radios);
            whole.check_limits()?;
        }
        whole.links.sort_by_key(|edge| edge.link);
        whole.links.dedup_by_key(|edge| edge.link);
        whole.offer.prefixes.sort();
        whole.no_transit.sort();
        Ok(whole)
    }

    fn check_limits(&self) -> Result<(), Refusal> {
        let within = self.links.len() <= MAX_LINKS
            && self.offer.prefixes.len() <= MAX_PREFIXES
            && self.endpoints.len() <= MAX_ENDPOINTS
            && self.listening.groups.len() <= MAX_GROUPS
            && self.listening.radios.len() <= u8::MAX.into()
            && self.accesses.len() <= MAX_ACCESSES;
        require(within, Refusal::OverLimit)
    }

    fn build(&self, header: &Header, items: &[Item]) -> Message {
        let mut message = one_hop(header.key.topic as u8, header.key.originator);
        message.tlvs.push(time_tlv(message_tlv::VALIDITY_TIME, header.validity));
        message.tlvs.extend(self.offer.exit.then(|| Tlv::new(message_tlv::EXIT, [])));
        message.tlvs.extend(self.lasting.then(|| Tlv::new(message_tlv::LASTING, [])));
        message.tlvs.extend(self.noise.then(|| Tlv::new(message_tlv::NOISE, [])));
        message.tlvs.extend(bandwidth::write(&self.channels));
        let spread = SPREADS.iter().find(|(_, spread)| *spread == self.spread);
        message.tlvs.extend(spread.map(|&(code, _)| Tlv::new(message_tlv::SPREAD, [code])));
        message.tlvs.extend(header.anchor.map(|token| Tlv::new(message_tlv::ANCHOR, token)));
        let (mut neighbours, mut networks) = (Vec::new(), Vec::new());
        for item in items {
            match *item {
                Item::Neighbour(edges) => neighbours.push(edges),
                Item::Prefix(IpNet::V4(net)) => networks.push(net),
                // All the addresses of a message have one length, which is that of IPv4 here.
                Item::Prefix(IpNet::V6(net)) => {
                    let value = [&[net.prefix_len()], &net.addr().octets()[..]].concat();
                    message.tlvs.push(Tlv::new(message_tlv::PREFIX6, value));
                }
                Item::Group(IpAddr::V4(it)) => {
                    message.tlvs.push(Tlv::new(message_tlv::GROUP, it.octets()))
                }
                Item::Group(IpAddr::V6(it)) => {
                    message.tlvs.push(Tlv::new(message_tlv::GROUP, it.octets()))
                }
                Item::Radio(iface) => message.tlvs.push(Tlv::new(message_tlv::RADIO, [iface.0])),
                Item::Access(access) => message.tlvs.push(access_tlv(access)),
                Item::Endpoint(text) => {
                    message.tlvs.push(Tlv::new(message_tlv::ENDPOINT, text.as_bytes()))
                }
            }
        }
        message.blocks =
            vec![neighbour_block(&neighbours, &self.no_transit), network_block(&networks)];
        message.blocks.retain(|block| !block.addresses.is_empty());
        message
    }
}

impl<'a> Envelope<'a> {
    pub fn read(bytes: &'a [u8]) -> Result<Self, Refusal> {
        require(bytes.len() <= MAX_MESSAGE, Refusal::OverLimit)?;
        let raw = RawMessage::read(bytes)?;
        let (header, bytes) = (&raw.header, raw.bytes);
        let holds = |kind, at: Range<usize>| {
            bytes
                .get(at.start - 3..at.end)
                .is_some_and(|tlv| tlv[..3] == [kind, 0x10, at.len() as u8])
        };
        let laid_out = header.hop_limit.and(header.hop_count).and(header.sequence).is_some()
            && holds(message_tlv::STAMP, STAMP_AT)
            && holds(message_tlv::SIGNATURE, SIGNATURE_AT);
        require(laid_out, Refusal::Malformed)?;
        let topic = Topic::of(header.kind).ok_or(Refusal::Malformed)?;
        let key = Key { originator: originator(header)?, topic };
        Ok(Self { key, stamp: Stamp::read(&bytes[STAMP_AT])?, raw })
    }

    pub fn verify(&self, notary: &mut impl Notary) -> Verdict {
        let mut signature = [0; 64];
        signature.copy_from_slice(&self.raw.bytes[SIGNATURE_AT]);
        notary.verify(self.key.originator, &signed_form(self.raw.bytes), &signature)
    }

    /// Whether it was sent to this node alone, on request.
    pub fn is_handed_over(&self) -> bool {
        self.raw.bytes[HOP_LIMIT_AT] == 1
    }

    /// The hop limit and the hop count for the next hop, if the message may go on.
    pub fn onward(&self) -> Option<(u8, u8)> {
        let (limit, count) = (self.raw.bytes[HOP_LIMIT_AT], self.raw.bytes[HOP_COUNT_AT]);
        let limit = if self.is_handed_over() { u8::MAX - count } else { limit };
        Some((limit.checked_sub(1).filter(|&limit| limit > 0)?, count.checked_add(1)?))
    }

    pub fn anchor(&self) -> Result<Option<Token>, Refusal> {
        at_most_one(self.raw.parse()?.values(message_tlv::ANCHOR))?.map(array).transpose()
    }

    /// What this part says, and for how long.
    pub fn open(&self) -> Result<(Content, Duration), Refusal> {
        let message = self.raw.parse()?;
        let lasting = message.values(message_tlv::LASTING).next().is_some();
        let mut content = Content { lasting, ..Content::default() };
        match self.key.topic {
            Topic::Tc => read_tc(&message, &mut content)?,
            Topic::Ia => {
                let accesses = message.values(message_tlv::ACCESS).map(read_access);
                content.accesses = accesses.collect::<Result<_, _>>()?;
                let group = |value| {
                    array::<4>(value).map(IpAddr::from).or(array::<16>(value).map(IpAddr::from))
                };
                let radio = |value| array(value).map(|[iface]| IfaceId(iface));
                content.listening = Listening {
                    groups: message
                        .values(message_tlv::GROUP)
                        .map(group)
                        .collect::<Result<_, _>>()?,
                    radios: message
                        .values(message_tlv::RADIO)
                        .map(radio)
                        .collect::<Result<_, _>>()?,
                };
                // One of a kind that came with a later release is passed over.
                let read = |value| parse_endpoint(str::from_utf8(value).ok()?).ok();
                content.endpoints =
                    message.values(message_tlv::ENDPOINT).filter_map(read).collect();
            }
        }
        require(
            content.links.iter().all(|edge| edge.link.neighbour != self.key.originator),
            Refusal::Malformed,
        )?;
        Ok((content, validity(&message)?))
    }
}

/// A copy of a stored message, with a new hop limit and hop count.
pub fn relayed(stored: &[u8], (hop_limit, hop_count): (u8, u8)) -> Vec<u8> {
    let mut bytes = stored.to_vec();
    bytes[HOP_LIMIT_AT] = hop_limit;
    bytes[HOP_COUNT_AT] = hop_count;
    bytes
}

/// A copy of a stored message for the neighbour that asked for it.
pub fn handed_over(stored: &[u8]) -> Vec<u8> {
    relayed(stored, (1, stored[HOP_COUNT_AT].saturating_add(1)))
}

fn signed_form(message: &[u8]) -> Vec<u8> {
    let mut bytes = relayed(message, (0, 0));
    bytes[SIGNATURE_AT].fill(0);
    [CONTEXT, &bytes].concat()
}

fn neighbour_block(neighbours: &[&[Edge]], no_transit: &[NodeId]) -> AddressBlock {
    let mut block = block_of(neighbours.iter().map(|edges| edges[0].link.neighbour));
    let best = |edges: &&[Edge]| {
        let metric = edges.iter().map(|edge| edge.metric).min()?;
        Some(links::metric_value(links::OUTGOING_NEIGHBOUR, metric))
    };
    let each =
        |edges: &&[Edge]| Some(links::write(edges.iter().map(|&edge| (edge, Status::Symmetric))));
    block.attach(address_tlv::NBR_ADDR_TYPE, neighbours.iter().map(|_| Some(vec![ROUTABLE_ORIG])));
    block.attach(address_tlv::LINK_METRIC, neighbours.iter().map(best));
    block.attach(address_tlv::LINKS, neighbours.iter().map(each));
    let closed = |edges: &&[Edge]| no_transit.contains(&edges[0].link.neighbour).then(|| vec![1]);
    block.attach(address_tlv::NO_TRANSIT, neighbours.iter().map(closed));
    block
}

fn network_block(networks: &[Ipv4Net]) -> AddressBlock {
    let entry = |net: &Ipv4Net| (net.addr().octets().into_iter().collect(), net.prefix_len());
    let mut block = AddressBlock { addresses: networks.iter().map(entry).collect(), tlvs: vec![] };
    let metric = links::metric_value(links::OUTGOING_NEIGHBOUR, 1);
    block.attach(address_tlv::GATEWAY, networks.iter().map(|_| Some(vec![1])));
    block.attach(address_tlv::LINK_METRIC, networks.iter().map(|_| Some(metric.clone())));
    block
}

fn read_tc(message: &Message, content: &mut Content) -> Result<(), Refusal> {
    let is_ansn = |tlv: &&Tlv| tlv.kind == message_tlv::CONT_SEQ_NUM && tlv.extension <= 1;
    one(message.tlvs.iter().filter(is_ansn))?;
    content.offer.exit = message.values(message_tlv::EXIT).next().is_some();
    content.noise = message.values(message_tlv::NOISE).next().is_some();
    content.channels = bandwidth::read(message)?;
    let asked = at_most_one(message.values(message_tlv::SPREAD))?;
    let spread = SPREADS.iter().find(|(code, _)| asked == Some(&[*code]));
    content.spread = spread.map_or(Spread::Mpr, |&(_, spread)| spread);
    for value in message.values(message_tlv::PREFIX6) {
        let [len, address @ ..] = array::<17>(value)?;
        let net = Ipv6Net::new(Ipv6Addr::from(address), len).or(Err(Refusal::Malformed))?;
        content.offer.prefixes.push(net.into());
    }
    for (block, index) in addresses(message)? {
        let (address, len) = &block.addresses[index];
        let gateway = at_most_one(block.values(index, address_tlv::GATEWAY))?.is_some();
        if let Some(value) = at_most_one(block.values(index, address_tlv::LINKS))? {
            require(!gateway && *len == 32, Refusal::Malformed)?;
            let listed = links::read(node(address)?, value)?.into_iter();
            let symmetric = listed.filter(|&(_, status)| status == Status::Symmetric);
            content.links.extend(symmetric.map(|(edge, _)| edge));
            if block.values(index, address_tlv::NO_TRANSIT).next().is_some() {
                content.no_transit.push(node(address)?);
            }
        } else if gateway {
            let net = Ipv4Net::new(Ipv4Addr::from(array(address)?), *len);
            content.offer.prefixes.push(net.or(Err(Refusal::Malformed))?.into());
        }
        content.check_limits()?;
    }
    Ok(())
}

fn access_tlv(access: &Access) -> Tlv {
    let flags = u8::from(access.public) * PUBLIC + u8::from(access.metered) * METERED;
    let mut value = vec![access.iface.0, flags];
    value.extend(access.address.port().to_be_bytes());
    match access.address.ip() {
        IpAddr::V4(ip) => value.extend(ip.octets()),
        IpAddr::V6(ip) => value.extend(ip.octets()),
    }
    Tlv::new(message_tlv::ACCESS, value)
}

fn read_access(value: &[u8]) -> Result<Access, Refusal> {
    let &[iface, flags, high, low, ref ip @ ..] = value else { return Err(Refusal::Malformed) };
    let ip = array::<4>(ip).map(IpAddr::from).or(array::<16>(ip).map(IpAddr::from))?;
    Ok(Access {
        iface: IfaceId(iface),
        address: SocketAddr::new(ip, u16::from_be_bytes([high, low])),
        public: flags & PUBLIC != 0,
        metered: flags & METERED != 0,
    })
}
