//! What a host tells a node about the networks around it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use ipnet::Ipv6Net;

use super::{Carrier, IfaceId, NodeId, Rate};

/// The UDP port that a node listens on unless it is told otherwise.
pub const PORT: u16 = 7373;

/// The default MTU of the TUN device, which is Ethernet's, so that no application needs to know it.
/// TCP is told a segment size that fits a datagram, and whatever does not fit is fragmented.
pub const TUN_MTU: u16 = 1500;
/// The largest that it can be given: a jumbo frame.
pub const MAX_TUN_MTU: u16 = 9000;

/// Where mesh broadcasts go over IPv4: LL-MANET-Routers (RFC 5498).
pub const MESH_GROUP_V4: Ipv4Addr = Ipv4Addr::new(224, 0, 0, 109);

/// Where mesh broadcasts go over IPv6: LL-MANET-Routers (RFC 5498).
pub const MESH_GROUP_V6: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 0x6d);

/// An interface that is up and has sockets. One that is neither `mesh` nor `uplink` only answers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Interface {
    /// Stays the same when an interface of this name goes and comes back.
    pub id: IfaceId,
    /// The system's name for it.
    pub name: String,
    /// Its usable addresses, IPv6 link-local ones included.
    pub addresses: Vec<IpAddr>,
    /// The largest IP packet that it sends.
    pub mtu: u16,
    /// Neighbours are found on it by multicast.
    pub mesh: bool,
    /// Other nodes' endpoints are reached through it.
    pub uplink: bool,
    /// Its links stay on standby while others work.
    pub metered: bool,
}

/// What a host can tell of the channel that a mesh interface is on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ChannelReading {
    /// The rate at which the interface sends, if its driver says.
    pub capacity: Option<Rate>,
    /// The bytes that the interface has sent and received so far, the tunnel's or not.
    pub bytes: u64,
    /// It is a wire of full duplex, so its neighbours take no time from each other.
    pub switched: bool,
}

impl ChannelReading {
    /// How often a host takes one: often enough to follow calls as they come and go.
    pub const INTERVAL: Duration = Duration::from_secs(1);
}

/// The endpoints that a host knows of, with their names resolved.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Endpoints {
    /// Where others can reach this node over UDP.
    pub own: Vec<SocketAddr>,
    /// Where this node is set to reach others.
    pub peers: Vec<Endpoint>,
    /// Those that members have announced, in this run or an earlier one.
    pub learned: Vec<(NodeId, Endpoint)>,
    /// The prefixes under which an uplink without IPv4 may reach IPv4 addresses.
    pub nat64: Vec<Ipv6Net>,
}

/// An address to dial.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoint {
    /// That of the node, or of a proxy.
    pub address: SocketAddr,
    /// [`Carrier::Web`], or else [`Carrier::Udp`], in whose place the others are tried too.
    pub carrier: Carrier,
}

impl From<SocketAddr> for Endpoint {
    fn from(address: SocketAddr) -> Self {
        Self { address, carrier: Carrier::Udp }
    }
}
