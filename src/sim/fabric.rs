//! The links between simulated machines, and the Internet that uplinks lead to.

use std::net::{Ipv4Addr, SocketAddr};

use super::nat::{Mappings, Nat};
use crate::emulator::{LinkModel, Pipe};
use crate::types::{IfaceId, PORT, Time};

/// The IPv4 and UDP headers.
const HEADERS: usize = 28;

/// Names a link of a [`Network`](super::Network).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkIndex(pub(super) usize);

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

#[derive(Default)]
pub(super) struct Fabric {
    /// Both directions of each link. An uplink's first leads to the Internet.
    pub links: Vec<[Pipe<Parcel>; 2]>,
    pub ports: Vec<Port>,
}

/// Where an interface meets a link.
pub(super) struct Port {
    pub socket: Socket,
    pub link: LinkIndex,
    direction: usize,
    /// The other end, on a mesh link.
    far: Option<usize>,
    pub nat: Option<Mappings>,
}

impl Fabric {
    pub fn add_link(&mut self, model: LinkModel, rng: &mut fastrand::Rng) -> LinkIndex {
        self.links.push([model.clone(), model].map(|model| Pipe::new(model, rng.u64(..))));
        LinkIndex(self.links.len() - 1)
    }

    /// Joins two interfaces by `link`, and returns their addresses.
    pub fn join(&mut self, link: LinkIndex, sockets: [Socket; 2]) -> [SocketAddr; 2] {
        let first = self.ports.len();
        let port = |direction: usize| Port {
            socket: sockets[direction],
            link,
            direction,
            far: Some(first + 1 - direction),
            nat: None,
        };
        self.ports.extend([0, 1].map(port));
        [first, first + 1].map(address)
    }

    /// Joins an interface to the Internet by `link`, and returns its address as seen from there.
    pub fn attach(&mut self, link: LinkIndex, socket: Socket, nat: Option<Nat>) -> SocketAddr {
        self.ports.push(Port {
            socket,
            link,
            direction: 0,
            far: None,
            nat: nat.map(Mappings::new),
        });
        address(self.ports.len() - 1)
    }

    pub fn send(&mut self, now: Time, socket: Socket, to: SocketAddr, datagram: &[u8]) {
        let Some(index) = self.ports.iter().position(|port| port.socket == socket) else { return };
        let (port, bytes) = (&self.ports[index], datagram.to_vec());
        let parcel = match port.far {
            Some(far) if to.ip().is_multicast() || to == address(far) => {
                Parcel::Datagram { to: self.ports[far].socket, from: address(index), bytes }
            }
            Some(_) => return,
            None => Parcel::Upstream { port: index, to, bytes },
        };
        self.links[port.link.0][port.direction].send(now, HEADERS + datagram.len(), parcel);
    }

    /// Takes a datagram across the Internet, to the far uplink.
    pub fn cross(&mut self, now: Time, port: usize, to: SocketAddr, bytes: Vec<u8>) {
        let mut from = address(port);
        from.set_port(self.ports[port].nat.as_mut().map_or(PORT, |nat| nat.leave(now, to)));
        let found = self
            .ports
            .iter()
            .enumerate()
            .find(|(index, far)| far.far.is_none() && address(*index).ip() == to.ip());
        let Some((_, far)) = found else { return };
        if far.nat.as_ref().map_or(to.port() == PORT, |nat| nat.admits(now, from, to.port())) {
            self.links[far.link.0][1].send(
                now,
                HEADERS + bytes.len(),
                Parcel::Datagram { to: far.socket, from, bytes },
            );
        }
    }

    pub fn deadline(&self) -> Time {
        self.links.iter().flatten().map(Pipe::deadline).min().unwrap_or(Time::NEVER)
    }

    pub fn receive(&mut self, now: Time) -> Option<Parcel> {
        self.links.iter_mut().flatten().find_map(|pipe| pipe.receive(now))
    }
}

/// From 198.18.0.0/15, which is set aside for tests (RFC 2544).
fn address(port: usize) -> SocketAddr {
    SocketAddr::from((Ipv4Addr::from_bits(0xc612_0001 + port as u32), PORT))
}
