//! The calls and transfers that applications run over a simulated network.

use std::net::Ipv4Addr;

use tresse_core::types::Time;
use tresse_core::wire::ip::{TCP, UDP};

use super::agenda::Agenda;
use super::call::{Call, CallReport, Caller};
use super::fabric::{LinkIndex, Parcel};
use super::packet::{self, Route};
use super::tcp::{Transfer, TransferReport};
use super::{Network, NodeIndex};

/// Names a call on a [`Network`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CallIndex(usize);

/// Names a transfer on a [`Network`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TransferIndex(usize);

#[derive(Clone, Copy)]
enum Carriage {
    Tunnel([usize; 2]),
    Bare(LinkIndex),
}

#[derive(Default)]
pub(super) struct Traffic {
    /// A flow's place here is its port.
    calls: Vec<(usize, Caller)>,
    transfers: Vec<(Carriage, Option<Transfer>, TransferReport)>,
    call_agenda: Agenda,
}

impl Traffic {
    pub(super) fn deadline(&self) -> Time {
        let running = self.transfers.iter().filter_map(|(_, transfer, _)| transfer.as_ref());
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
        [from, to]: [Ipv4Addr; 2],
        call: Call,
    ) -> CallIndex {
        let route = Route { from, to, protocol: UDP, port: self.traffic.calls.len() as u16 };
        let caller = Caller::new(self.now, route, call);
        self.traffic.call_agenda.set(self.traffic.calls.len(), caller.deadline());
        self.traffic.calls.push((node.0, caller));
        CallIndex(self.traffic.calls.len() - 1)
    }

    /// What has become of a call so far.
    pub fn call_report(&self, call: CallIndex) -> &CallReport {
        &self.traffic.calls[call.0].1.report
    }

    /// Starts a TCP transfer through the tunnel, which runs until it is stopped.
    pub fn start_transfer(&mut self, from: NodeIndex, to: NodeIndex) -> TransferIndex {
        let mtu = self.machines[from.0].config.mtu.into();
        self.add_transfer(
            Carriage::Tunnel([from.0, to.0]),
            [from, to].map(|node| self.address(node)),
            mtu,
        )
    }

    /// Starts a TCP transfer straight over a link, from the first of its nodes, beside the tunnel.
    pub fn start_bare_transfer(&mut self, link: LinkIndex) -> TransferIndex {
        self.add_transfer(Carriage::Bare(link), [Ipv4Addr::UNSPECIFIED; 2], 1_500)
    }

    /// Ends a transfer.
    pub fn stop_transfer(&mut self, transfer: TransferIndex) {
        let (_, running, last) = &mut self.traffic.transfers[transfer.0];
        *last = running.take().map_or(*last, |transfer| transfer.report);
    }

    /// How a transfer has gone so far.
    pub fn transfer_report(&self, transfer: TransferIndex) -> TransferReport {
        let (_, running, last) = &self.traffic.transfers[transfer.0];
        running.as_ref().map_or(*last, |transfer| transfer.report)
    }

    /// Lets the applications send what is due.
    pub(super) fn drive_traffic(&mut self) {
        let now = self.now;
        while let Some(index) = self.traffic.call_agenda.due(now, 0) {
            while let Some(packet) = self.traffic.calls[index].1.poll(now) {
                self.feed(self.traffic.calls[index].0, |node, now, _| {
                    node.handle_packet(now, &packet)
                });
            }
            self.traffic.call_agenda.set(index, self.traffic.calls[index].1.deadline());
        }
        (0..self.traffic.transfers.len()).for_each(|index| self.drive_transfer(index));
    }

    fn add_transfer(
        &mut self,
        carriage: Carriage,
        [from, to]: [Ipv4Addr; 2],
        mtu: usize,
    ) -> TransferIndex {
        let route = Route { from, to, protocol: TCP, port: self.traffic.transfers.len() as u16 };
        self.traffic.transfers.push((
            carriage,
            Some(Transfer::new(self.now, route, mtu)),
            TransferReport::default(),
        ));
        TransferIndex(self.traffic.transfers.len() - 1)
    }

    /// Hands a packet to the application that it is for.
    pub(super) fn deliver(&mut self, packet: &[u8]) {
        let port = usize::from(packet::port(packet));
        match packet[9] {
            UDP => return self.traffic.calls[port].1.receive(self.now, packet),
            TCP => {}
            _ => return,
        }
        if let Some(ack) = self.traffic.transfers[port]
            .1
            .as_mut()
            .and_then(|transfer| transfer.receive(self.now, packet))
        {
            self.carry(port, 1, ack);
        }
        self.drive_transfer(port);
    }

    fn drive_transfer(&mut self, index: usize) {
        while let Some(transfer) = &mut self.traffic.transfers[index].1 {
            let segment = transfer.poll_segment(self.now).map(|segment| (0, segment));
            let Some((direction, packet)) =
                segment.or_else(|| Some((1, transfer.poll_ack(self.now)?)))
            else {
                return;
            };
            self.carry(index, direction, packet);
        }
    }

    fn carry(&mut self, transfer: usize, direction: usize, packet: Vec<u8>) {
        match self.traffic.transfers[transfer].0 {
            Carriage::Tunnel(ends) => {
                self.feed(ends[direction], |node, now, _| node.handle_packet(now, &packet))
            }
            Carriage::Bare(link) => self.fabric.with_pipe(link, direction, |pipe| {
                pipe.send(self.now, packet.len(), Parcel::Bare(packet))
            }),
        }
    }
}
