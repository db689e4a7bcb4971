//! Starting calls and transfers on a network, and reading how they went.

use std::net::Ipv4Addr;

use super::call::{Call, CallReport};
use super::fabric::LinkIndex;
use super::network::{Network, NodeIndex};
use super::tcp::TransferReport;
use super::traffic::{CallIndex, Carriage, ENDLESS, TransferIndex};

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
        self.traffic.add_call(self.now, Carriage::Tunnel([node.0; 2]), addresses, call)
    }

    /// Starts a call, through the tunnel or not.
    pub(super) fn stream(&mut self, carriage: Carriage, call: Call) -> CallIndex {
        self.traffic.add_call(self.now, carriage, self.addresses(carriage), call)
    }

    /// What has become of a call so far.
    pub fn call_report(&self, call: CallIndex) -> &CallReport {
        self.traffic.call_report(call)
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
        let (addresses, mtu) = (self.addresses(carriage), mtu.unwrap_or(1_500).into());
        self.traffic.add_transfer(self.now, carriage, addresses, mtu, objects)
    }

    /// Ends a transfer.
    pub fn stop_transfer(&mut self, transfer: TransferIndex) {
        self.traffic.stop_transfer(transfer);
    }

    /// How a transfer has gone so far.
    pub fn transfer_report(&self, transfer: TransferIndex) -> TransferReport {
        self.traffic.transfer_report(transfer)
    }

    fn addresses(&self, carriage: Carriage) -> [Ipv4Addr; 2] {
        match carriage {
            Carriage::Tunnel(ends) => ends.map(|end| self.address(NodeIndex(end))),
            Carriage::Bare(..) => [Ipv4Addr::UNSPECIFIED; 2],
        }
    }
}
