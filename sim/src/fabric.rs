//! The links between simulated machines, and the Internet that uplinks lead to.

use std::net::{Ipv4Addr, SocketAddr};

use rustc_hash::FxHashMap;
use tresse_core::types::{PORT, Time};

use super::agenda::Agenda;
use super::nat::{Mappings, Nat};
use super::parcel::{Parcel, Socket};
use super::radio::{Air, IP_AND_UDP, RadioModel, Tuning};
use crate::emulator::{LinkModel, Pipe};

/// Names a link of a [`Network`](super::Network).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LinkIndex(pub(super) usize);

pub(super) struct Fabric {
    /// Both directions of each link. An uplink's first leads to the Internet.
    pub links: Vec<[Pipe<Parcel>; 2]>,
    pub ports: Vec<Port>,
    pub air: Air,
    pub outlets: FxHashMap<Socket, Outlet>,
    /// Of each direction of each link.
    agenda: Agenda,
}

/// What an interface sends into: a port of the fabric, or of the air.
#[derive(Clone, Copy)]
pub(super) enum Outlet {
    Link(usize),
    Radio(usize),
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

impl Default for Fabric {
    fn default() -> Self {
        let (links, ports, outlets, agenda) = Default::default();
        Self { links, ports, air: Air::new(RadioModel::default(), 0), outlets, agenda }
    }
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
        self.outlets.extend([0, 1].map(|end| (sockets[end], Outlet::Link(first + end))));
        [first, first + 1].map(address)
    }

    /// Joins an interface to the Internet by `link`, and returns its address as seen from there.
    pub fn attach(&mut self, link: LinkIndex, socket: Socket, nat: Option<Nat>) -> SocketAddr {
        self.outlets.insert(socket, Outlet::Link(self.ports.len()));
        self.ports.push(Port {
            socket,
            link,
            direction: 0,
            far: None,
            nat: nat.map(Mappings::new),
        });
        address(self.ports.len() - 1)
    }

    /// Puts an interface on the air, and returns its address.
    pub fn attach_radio(&mut self, socket: Socket, tuning: Tuning) -> SocketAddr {
        let (port, address) = self.air.attach(socket, tuning);
        self.outlets.insert(socket, Outlet::Radio(port));
        address
    }

    pub fn send(&mut self, now: Time, socket: Socket, to: SocketAddr, datagram: &[u8]) {
        let index = match self.outlets.get(&socket) {
            Some(&Outlet::Link(index)) => index,
            Some(&Outlet::Radio(port)) => return self.air.send(now, port, to, datagram),
            None => return,
        };
        let (port, bytes) = (&self.ports[index], datagram.to_vec());
        let parcel = match port.far {
            Some(far) if to.ip().is_multicast() || to == address(far) => {
                Parcel::Datagram { to: self.ports[far].socket, from: address(index), bytes }
            }
            Some(_) => return,
            None => Parcel::Upstream { port: index, to, bytes },
        };
        let size = IP_AND_UDP + datagram.len();
        self.with_pipe(port.link, port.direction, |pipe| pipe.send(now, size, parcel));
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
            let (size, parcel) =
                (IP_AND_UDP + bytes.len(), Parcel::Datagram { to: far.socket, from, bytes });
            self.with_pipe(far.link, 1, |pipe| pipe.send(now, size, parcel));
        }
    }

    pub fn deadline(&self) -> Time {
        self.agenda.deadline().min(self.air.deadline())
    }

    pub fn receive(&mut self, now: Time) -> Option<Parcel> {
        while let Some(due) = self.agenda.due(now, 0) {
            let parcel = self.with_pipe(LinkIndex(due / 2), due % 2, |pipe| pipe.receive(now));
            if parcel.is_some() {
                return parcel;
            }
        }
        self.air.receive(now)
    }

    /// Works on one direction of a link, and notes when it is next due.
    pub fn with_pipe<T>(
        &mut self,
        link: LinkIndex,
        direction: usize,
        work: impl FnOnce(&mut Pipe<Parcel>) -> T,
    ) -> T {
        let pipe = &mut self.links[link.0][direction];
        let outcome = work(pipe);
        self.agenda.set(2 * link.0 + direction, pipe.deadline());
        outcome
    }
}

/// From 198.18.0.0/15, which is set aside for tests (RFC 2544).
fn address(port: usize) -> SocketAddr {
    SocketAddr::from((Ipv4Addr::from_bits(0xc612_0001 + port as u32), PORT))
}
