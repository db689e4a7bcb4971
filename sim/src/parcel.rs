//! What the simulated links and radios carry.

use std::net::SocketAddr;

use tresse_core::types::IfaceId;

/// An interface of a machine.
pub(super) type Socket = (usize, IfaceId);

/// What comes out of a link.
#[derive(Clone)]
pub(super) enum Parcel {
    /// A datagram for a node.
    Datagram { to: Socket, from: SocketAddr, bytes: Vec<u8> },
    /// A datagram that has crossed the uplink at this port and goes on through the Internet.
    Upstream { port: usize, to: SocketAddr, bytes: Vec<u8> },
    /// A packet of a flow that does not use the tunnel.
    Bare(Vec<u8>),
}
