//! What passes between the instance and the node that runs it.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;

use crate::types::{IfaceId, Limit, LinkId, NodeId};

/// Signs this node's flooded messages, and checks those of others.
pub trait Notary {
    /// This node's signature of `message`, which is the same each time.
    fn sign(&mut self, message: &[u8]) -> [u8; 64];
    /// Whether `originator` made `signature`.
    fn verify(&mut self, originator: NodeId, message: &[u8], signature: &[u8; 64]) -> Verdict;
}

/// The result of verifying a signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The originator signed it.
    Valid,
    /// It did not.
    Invalid,
    /// Its certificate is missing. The message is held until `Olsr::signer_known` is called.
    UnknownSigner,
}

/// Why a message was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// It breaks the format.
    #[error("the message is malformed")]
    Malformed,
    /// It does not come from the node that it names.
    #[error("the message does not come from its originator")]
    Forged,
    /// It is too large.
    #[error("the message exceeds a limit")]
    OverLimit,
    /// A table or a rate limit has no room for it.
    #[error("there is no room for the message")]
    Full(Limit),
}

/// A node's part in multicast, which its IA announces.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Listening {
    /// The groups that it listens to.
    pub groups: Vec<IpAddr>,
    /// The interfaces on which it takes and passes on floods of multicast.
    pub radios: Vec<IfaceId>,
}

/// A packet to seal and send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outgoing {
    /// Where it goes.
    pub to: Destination,
    /// At most 1,000 bytes.
    pub packet: Vec<u8>,
}

/// Where a packet goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Destination {
    /// To every neighbour on a mesh interface.
    Broadcast(IfaceId),
    /// To one neighbour, over a backbone link or a mesh link.
    Link(LinkId),
}

impl Destination {
    /// The interface that it is sent from.
    pub fn iface(self) -> IfaceId {
        let (Self::Broadcast(iface) | Self::Link(LinkId { local: iface, .. })) = self;
        iface
    }
}

/// What the node has found by probing a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkReport {
    /// Whether it answers. This holds until the next report.
    pub alive: bool,
    /// Its round trip.
    pub rtt: Option<Duration>,
    /// The attempts that a frame takes, in tenths, if a driver tells. Lost packets then do not count.
    pub attempts: Option<u16>,
}

/// How much an interface competes for its medium, from least to most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Contention {
    /// It is an uplink, or it and its one neighbour have the medium to themselves.
    #[default]
    Dedicated,
    /// Several neighbours share its airtime.
    Shared,
    /// Its datagrams also wait in a queue, so repair is suspended on it.
    Congested,
}

/// What a node does for the others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Duty {
    /// It relays between any two of its neighbours.
    #[default]
    Relay,
    /// It does not relay between two neighbours that it reaches only over the Internet.
    NoTransit,
    /// Nor does it have a radio or offer anything, so it needs link state only now and then.
    Stub,
}

/// The networks that a node gives access to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Offer {
    /// The Internet.
    pub exit: bool,
    /// Its LANs.
    pub prefixes: Vec<IpNet>,
}

/// An address at which a node may be reached over the Internet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Access {
    /// The interface behind it.
    pub iface: IfaceId,
    /// The address, as seen from outside.
    pub address: SocketAddr,
    /// It is a configured endpoint, open to anyone, and not a NAT's mapping.
    pub public: bool,
    /// The interface is metered.
    pub metered: bool,
}
