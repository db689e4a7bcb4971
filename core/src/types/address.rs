//! Where a datagram came from, or is to go.

use std::net::SocketAddr;

use super::id::{Hop, IfaceId, NodeId};

/// What takes a link's datagrams across the network below the tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Carrier {
    /// One UDP datagram for each.
    Udp,
    /// A TCP connection that the host keeps, in which each is preceded by its length.
    Stream,
}

/// The far end of a link, as seen from one interface.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkAddr {
    /// The interface at this end.
    pub iface: IfaceId,
    /// The far end, which may be a mesh group. An IPv6 scope is implied by `iface` and left 0.
    pub address: SocketAddr,
    /// What carries datagrams there.
    pub carrier: Carrier,
}

impl LinkAddr {
    /// A UDP address.
    pub fn udp(iface: IfaceId, address: SocketAddr) -> Self {
        Self { iface, address, carrier: Carrier::Udp }
    }

    /// The bytes of the headers before a datagram to it.
    pub fn overhead(self) -> usize {
        let ip = if self.address.is_ipv4() { 20 } else { 40 };
        match self.carrier {
            Carrier::Udp => ip + 8,
            // TCP with timestamps, and the length.
            Carrier::Stream => ip + 32 + 2,
        }
    }
}

/// How to reach a node that there may be no session with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ReplyPath {
    /// Straight to an address.
    Direct(LinkAddr),
    /// Along a route of at least one hop.
    Routed(Vec<Hop>),
}

impl ReplyPath {
    /// The node at the end of a route.
    pub fn destination(&self) -> Option<NodeId> {
        match self {
            Self::Direct(_) => None,
            Self::Routed(hops) => hops.last().map(|hop| hop.neighbour),
        }
    }
}
