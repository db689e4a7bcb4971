//! The calls and transfers that applications run over a simulated network.

use std::net::Ipv4Addr;

use tresse_core::types::Time;
use tresse_core::wire::ip::{TCP, UDP};

use super::agenda::Agenda;
use super::call::{Call, CallReport, Caller};
use super::fabric::{LinkIndex, Parcel};
use super::packet::{self, Route};
use super::tcp::{End, Transfer, TransferReport};
use super::{Network, NodeIndex};

/// Names a call on a [`Network`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallIndex(usize);

/// Names a transfer on a [`Network`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransferIndex(usize);

/// The objects of a transfer that never ends.
pub(super) const ENDLESS: [u64; 1] = [u64::MAX];

/// What a flow's packets take.
#[derive(Clone, Copy)]
pub(super) enum Carriage {
    /// The tunnel, from the first of these machines to the second.
    Tunnel([usize; 2]),
    /// One direction of a link.
    Bare(LinkIndex, usize),
}

impl Carriage {
    pub fn reversed(self) -> Self {
        match self {
            Self::Tunnel([from, to]) => Self::Tunnel([to, from]),
            Self::Bare(link, direction) => Self::Bare(link, 1 - direction),
        }
    }
}

#[derive(Default)]
pub(super) struct Traffic {
    /// A flow's place here is its port.
    calls: Vec<(Carriage, Caller)>,
    transfers: Vec<(Carriage, Option<Transfer>, TransferReport)>,
    /// The transfers that have not been stopped.
    running: Vec<usize>,
    call_agenda: Agenda,
}

impl Traffic {
    pub(super) fn deadline(&self) -> Time {
        let running = self.running.iter().filter_map(|&index| self.transfers[index].1.as_ref());
        running.map(Transfer::deadline).fold(self.call_agenda.deadline(), Time::min)
    }
}

impl Network {
    /// Starts a call through the tunnel. A packet longer than the tunnel's MTU is lost.
    pub fn start_call(&mut self, from: NodeIndex, to: NodeIndex, call: Call) -> CallIndex {
        self.start_call_between(from, [from, to].map(|node| self.address(node)), call)
    }

    pub(super) fn start_call_between(
        &mut self,
        node: NodeIndex,
        addresses: [Ipv4Addr; 2],
        call: Call,
    ) -> CallIndex {
        self.add_call(Carriage::Tunnel([node.0; 2]), addresses, call)
    }

    /// Starts a call, through the tunnel or not.
    pub(super) fn stream(&mut self, carriage: Carriage, call: Call) -> CallIndex {
        self.add_call(carriage, self.addresses(carriage), call)
    }

    /// What has become of a call so far.
    pub fn call_report(&self, call: CallIndex) -> &CallReport {
        &self.traffic.calls[call.0].1.report
    }

    /// Starts a TCP transfer through the tunnel, which runs until it is stopped.
    pub fn start_transfer(&mut self, from: NodeIndex, to: NodeIndex) -> TransferIndex {
        self.fetch(Carriage::Tunnel([from.0, to.0]), &ENDLESS)
    }

    /// Starts a TCP transfer straight over a link, from the first of its nodes, beside the tunnel.
    pub fn start_bare_transfer(&mut self, link: LinkIndex) -> TransferIndex {
        self.fetch(Carriage::Bare(link, 0), &ENDLESS)
    }

    /// Opens a TCP connection, on which objects of these sizes are fetched in turn.
    pub(super) fn fetch(&mut self, carriage: Carriage, objects: &[u64]) -> TransferIndex {
        let mtu = match carriage {
            Carriage::Tunnel(ends) => {
                ends.map(|end| self.machines[end].config.mtu).into_iter().min()
            }
            Carriage::Bare(..) => None,
        };
        let ([from, to], index) = (self.addresses(carriage), self.traffic.transfers.len());
        let route = Route { from, to, protocol: TCP, port: index as u16 };
        let transfer = Transfer::new(self.now, route, mtu.unwrap_or(1_500).into(), objects);
        self.traffic.transfers.push((carriage, Some(transfer), TransferReport::default()));
        self.traffic.running.push(index);
        TransferIndex(index)
    }

    /// When the last object of a connection had arrived.
    pub(super) fn finished_at(&self, transfer: TransferIndex) -> Option<Time> {
        self.traffic.transfers[transfer.0].1.as_ref()?.finished_at
    }

    /// Ends a transfer.
    pub fn stop_transfer(&mut self, transfer: TransferIndex) {
        let (_, running, last) = &mut self.traffic.transfers[transfer.0];
        *last = running.take().map_or(*last, |transfer| transfer.report());
        self.traffic.running.retain(|&index| index != transfer.0);
    }

    /// How a transfer has gone so far.
    pub fn transfer_report(&self, transfer: TransferIndex) -> TransferReport {
        let (_, running, last) = &self.traffic.transfers[transfer.0];
        running.as_ref().map_or(*last, Transfer::report)
    }

    /// Lets the applications send what is due.
    pub(super) fn drive_traffic(&mut self) {
        let now = self.now;
        while let Some(index) = self.traffic.call_agenda.due(now, 0) {
            while let Some(packet) = self.traffic.calls[index].1.poll(now) {
                self.carry(self.traffic.calls[index].0, packet);
            }
            self.traffic.call_agenda.set(index, self.traffic.calls[index].1.deadline());
        }
        (0..self.traffic.running.len())
            .for_each(|at| self.drive_transfer(self.traffic.running[at]));
    }

    /// Hands a packet to the application that it is for.
    pub(super) fn deliver(&mut self, packet: &[u8]) {
        let port = usize::from(packet::port(packet));
        match packet[9] {
            UDP => return self.traffic.calls[port].1.receive(self.now, packet),
            TCP => {}
            _ => return,
        }
        let transfer = self.traffic.transfers[port].1.as_mut();
        if let Some(answer) = transfer.and_then(|transfer| transfer.receive(self.now, packet)) {
            self.carry_segment(port, answer);
        }
        self.drive_transfer(port);
    }

    fn add_call(&mut self, carriage: Carriage, [from, to]: [Ipv4Addr; 2], call: Call) -> CallIndex {
        let index = self.traffic.calls.len();
        let caller =
            Caller::new(self.now, Route { from, to, protocol: UDP, port: index as u16 }, call);
        self.traffic.call_agenda.set(index, caller.deadline());
        self.traffic.calls.push((carriage, caller));
        CallIndex(index)
    }

    fn addresses(&self, carriage: Carriage) -> [Ipv4Addr; 2] {
        match carriage {
            Carriage::Tunnel(ends) => ends.map(|end| self.address(NodeIndex(end))),
            Carriage::Bare(..) => [Ipv4Addr::UNSPECIFIED; 2],
        }
    }

    fn drive_transfer(&mut self, index: usize) {
        while let Some(segment) =
            self.traffic.transfers[index].1.as_mut().and_then(|it| it.poll(self.now))
        {
            self.carry_segment(index, segment);
        }
    }

    fn carry_segment(&mut self, transfer: usize, (from, packet): (End, Vec<u8>)) {
        let carriage = self.traffic.transfers[transfer].0;
        match from {
            End::Server => self.carry(carriage, packet),
            End::Client => self.carry(carriage.reversed(), packet),
        }
    }

    fn carry(&mut self, carriage: Carriage, packet: Vec<u8>) {
        match carriage {
            Carriage::Tunnel([from, _]) => {
                self.feed(from, |node, now, _| node.handle_packet(now, &packet))
            }
            Carriage::Bare(link, direction) => self.fabric.with_pipe(link, direction, |pipe| {
                pipe.send(self.now, packet.len(), Parcel::Bare(packet))
            }),
        }
    }
}
