//! Names for nodes, interfaces and links.

use std::fmt;
use std::net::Ipv4Addr;

use super::Traffic;

/// A node's one address: its overlay IPv4 address.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub u32);

impl From<Ipv4Addr> for NodeId {
    fn from(address: Ipv4Addr) -> Self {
        Self(address.to_bits())
    }
}

impl From<NodeId> for Ipv4Addr {
    fn from(id: NodeId) -> Self {
        Self::from_bits(id.0)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Ipv4Addr::from(*self).fmt(f)
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The index that a node gives one of its interfaces, from 1. It is not the system's index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct IfaceId(pub u8);

impl IfaceId {
    /// In a route, leaves the choice of link to the relay.
    pub const ANY: Self = Self(0);
}

/// A link, as seen from one of its ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId {
    /// The node at the far end.
    pub neighbour: NodeId,
    /// The interface at this end.
    pub local: IfaceId,
    /// The interface at the far end.
    pub remote: IfaceId,
}

/// One step of a route: the link to take, as seen from the node that the step leaves.
pub type Hop = LinkId;

impl LinkId {
    /// A hop that leaves the choice of link to the node that makes it. In place of the far
    /// interface it names the kind of traffic, which that node cannot see.
    pub fn open(neighbour: NodeId, traffic: Traffic) -> Self {
        Self { neighbour, local: IfaceId::ANY, remote: IfaceId(traffic as u8) }
    }

    /// The kind of traffic that it is for, if it is an open hop.
    pub fn open_to(self) -> Option<Traffic> {
        let real_time = self == Self::open(self.neighbour, Traffic::RealTime);
        let traffic = if real_time { Traffic::RealTime } else { Traffic::BestEffort };
        (self.local == IfaceId::ANY).then_some(traffic)
    }

    /// Whether it is `link`, or an open hop that may take it.
    pub fn covers(self, link: Self) -> bool {
        self == link || self.local == IfaceId::ANY && self.neighbour == link.neighbour
    }

    /// The same link of the node `from`, as its other end names it.
    pub fn reversed(self, from: NodeId) -> Self {
        match self.open_to() {
            Some(traffic) => Self::open(from, traffic),
            None => Self { neighbour: from, local: self.remote, remote: self.local },
        }
    }
}
