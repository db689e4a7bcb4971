//! The simulated network: its machines, its links, and the loop that runs them.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use tresse_core::config::Config;
use tresse_core::identity::{Authority, Grants};
use tresse_core::node::Node;
use tresse_core::types::{Carrier, Endpoint, LinkAddr, Outbox, PortRange, Status, Time};
#[cfg(test)]
use tresse_core::wire::datagram::Kind;

use super::agenda::Agenda;
use super::fabric::{Fabric, LinkIndex};
use super::machine::Machine;
use super::nat::Nat;
use super::parcel::Parcel;
use super::path_trace::PathTrace;
use super::traffic::{Carriage, Traffic};
use crate::emulator::LinkModel;

/// The first node's address, in a /16.
const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 99, 0, 1);

/// Names a node of a [`Network`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeIndex(pub(super) usize);

/// Nodes of one Tresse network, with the links between them. Its methods panic on an index that
/// another network made.
pub struct Network {
    pub(super) now: Time,
    pub(super) rng: fastrand::Rng,
    pub(super) machines: Vec<Machine>,
    pub(super) fabric: Fabric,
    /// When the machines next read their gauges.
    pub(super) gauges_at: Time,
    machine_agenda: Agenda,
    pub(super) authority: Option<Authority>,
    pub(super) traffic: Traffic,
    trace: Option<PathTrace>,
    /// Every datagram handed to a node, while a test is listening.
    #[cfg(test)]
    pub(super) capture: Option<Vec<Parcel>>,
    /// Every packet that a node has delivered, with its machine, while a test is listening.
    #[cfg(test)]
    pub(super) deliveries: Option<Vec<(usize, Vec<u8>)>>,
    #[cfg(test)]
    pub(super) mangler: Option<super::mangler::Mangler>,
    #[cfg(test)]
    digest: super::replay::Digest,
}

impl Network {
    /// An empty network.
    pub fn new(seed: u64) -> Self {
        #[cfg(test)]
        let seed = tresse_core::seeds::vary(seed);
        Self {
            now: Time::ZERO,
            rng: fastrand::Rng::with_seed(seed),
            machines: Vec::new(),
            fabric: Fabric::default(),
            gauges_at: Time::NEVER,
            machine_agenda: Agenda::default(),
            authority: None,
            traffic: Traffic::default(),
            trace: None,
            #[cfg(test)]
            capture: None,
            #[cfg(test)]
            deliveries: None,
            #[cfg(test)]
            mangler: None,
            #[cfg(test)]
            digest: Default::default(),
        }
    }

    /// Enrols and starts a node with the default settings.
    ///
    /// # Panics
    ///
    /// If `name` is not a DNS label.
    pub fn add_node(&mut self, name: &str) -> NodeIndex {
        self.add_node_with(name, Config::default())
    }

    /// The same with settings, whose type is no part of the public interface.
    #[doc(hidden)]
    pub fn add_node_with(&mut self, name: &str, config: Config) -> NodeIndex {
        let address = Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + self.machines.len() as u32);
        let identity = match &self.authority {
            Some(authority) => authority.enrol(
                name,
                address,
                Grants {
                    exit: config.offer_exit,
                    prefixes: config.offer_prefixes.clone(),
                    ports: Vec::from_iter((!config.publish.is_empty()).then_some(PortRange::ALL)),
                },
            ),
            None => Authority::found(name, ipnet::Ipv4Net::new_assert(address, 16)).map(
                |(authority, identity)| {
                    self.authority = Some(authority);
                    identity
                },
            ),
        };
        self.machines
            .push(Machine::new(identity.unwrap_or_else(|error| panic!("{error}")), config));
        let node = NodeIndex(self.machines.len() - 1);
        self.restart(node);
        node
    }

    /// Stops a node without warning, as a crash does.
    pub fn stop(&mut self, node: NodeIndex) {
        self.machines[node.0].node = None;
        self.fabric.air.set_powered(node.0, false);
    }

    /// Starts a node afresh, whether it is running or not.
    pub fn restart(&mut self, node: NodeIndex) {
        self.machines[node.0].start(self.now, self.rng.u64(..));
        self.fabric.air.set_powered(node.0, true);
    }

    /// Gives two nodes a mesh interface each, joined by a link.
    pub fn connect(&mut self, a: NodeIndex, b: NodeIndex, model: LinkModel) -> LinkIndex {
        let link = self.fabric.add_link(model, &mut self.rng);
        self.connect_through(a, b, link);
        link
    }

    /// The same through a link that exists, whose capacity is then shared.
    pub fn connect_through(&mut self, a: NodeIndex, b: NodeIndex, link: LinkIndex) {
        let addresses =
            self.fabric.join(link, [a, b].map(|node| (node.0, self.machines[node.0].next_iface())));
        for (node, address) in [a, b].into_iter().zip(addresses) {
            self.machines[node.0].add_interface(self.now, address, true);
        }
    }

    /// Gives a node an uplink behind a NAT.
    pub fn add_uplink(&mut self, node: NodeIndex, model: LinkModel, nat: Nat) -> LinkIndex {
        self.attach(node, model, Some(nat)).0
    }

    /// Gives a node an uplink with a public endpoint. If it is the first node, the others so far
    /// know that endpoint, as they would from their invitations.
    pub fn add_public_uplink(&mut self, node: NodeIndex, model: LinkModel) -> LinkIndex {
        let (link, address) = self.attach(node, model, None);
        for (index, machine) in self.machines.iter_mut().enumerate() {
            machine.endpoints.own.extend((index == node.0).then_some(address));
            machine
                .endpoints
                .peers
                .extend((node.0 == 0 && index != 0).then(|| Endpoint::from(address)));
            machine.refresh(self.now);
        }
        link
    }

    /// Changes both directions of a link.
    pub fn change_link(&mut self, link: LinkIndex, change: impl Fn(&mut LinkModel)) {
        (0..2).for_each(|direction| self.change_direction(link, direction, &change));
    }

    /// Direction 0 leaves the first node named, or leads to the Internet.
    pub(super) fn change_direction(
        &mut self,
        link: LinkIndex,
        direction: usize,
        change: impl Fn(&mut LinkModel),
    ) {
        self.fabric.with_pipe(link, direction, |pipe| {
            let mut model = pipe.model().clone();
            change(&mut model);
            pipe.set_model(self.now, model);
        });
    }

    /// The IP bytes offered to a link so far, both ways together.
    pub fn link_bytes(&self, link: LinkIndex) -> u64 {
        self.fabric.links[link.0].iter().map(|pipe| pipe.offered_bytes()).sum()
    }

    /// What `tresse status` would show for a node. A stopped node shows nothing.
    pub fn status(&self, node: NodeIndex) -> Status {
        let machine = &self.machines[node.0];
        machine.node.as_ref().map(|node| node.status(machine.clock(self.now))).unwrap_or_default()
    }

    /// Records what every node's transport does from now on, which changes no event.
    pub fn start_trace(&mut self) {
        self.trace.get_or_insert_default();
        (0..self.machines.len()).for_each(|machine| self.collect_trace(machine));
    }

    /// What has been recorded since [`Network::start_trace`], or since this was last called.
    pub fn take_trace(&mut self) -> PathTrace {
        self.trace.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// Lets virtual time pass.
    pub fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        // Anything may have been done to the machines since the last run.
        (0..self.machines.len()).for_each(|index| self.reschedule(index));
        while self.now < end {
            self.step();
            let deadlines =
                [self.machine_agenda.deadline(), self.traffic.deadline(), self.gauges_at];
            self.now =
                deadlines.into_iter().fold(self.fabric.deadline(), Time::min).clamp(self.now, end);
        }
    }

    pub(super) fn address(&self, node: NodeIndex) -> Ipv4Addr {
        self.machines[node.0].identity.member().id.into()
    }

    pub(super) fn unpack(&mut self, parcel: Parcel) {
        match parcel {
            #[cfg(test)]
            Parcel::Datagram { to: (machine, _), bytes, .. }
                if bytes.len() > self.machines[machine].relays_up_to
                    && Kind::of(&bytes) == Ok(Kind::Relayed) => {}
            Parcel::Datagram { to: (machine, iface), from, mut bytes } => {
                self.feed(machine, |node, now, out| {
                    node.handle_datagram(now, LinkAddr::udp(iface, from), &mut bytes, out)
                });
            }
            Parcel::Upstream { port, to, bytes } => self.fabric.cross(self.now, port, to, bytes),
            Parcel::Bare(packet) => self.deliver(&packet),
        }
    }

    /// Gives a node an input, and has it polled.
    pub(super) fn feed(
        &mut self,
        machine: usize,
        input: impl FnOnce(&mut Node, Time, &mut Outbox),
    ) {
        self.machines[machine].feed(self.now, input);
        self.reschedule(machine);
    }

    /// Hands a packet to the application that it is for.
    fn deliver(&mut self, packet: &[u8]) {
        self.traffic.receive(self.now, packet);
        self.carry();
    }

    /// Takes what the applications have sent.
    fn carry(&mut self) {
        while let Some((carriage, packet)) = self.traffic.sent.pop_front() {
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

    fn collect_trace(&mut self, machine: usize) {
        let machine = &mut self.machines[machine];
        let clock = machine.clock(self.now);
        if let (Some(trace), Some(node)) = (&mut self.trace, &mut machine.node) {
            trace.add(self.now.elapsed(), node.take_trace(clock));
        }
    }

    fn reschedule(&mut self, machine: usize) {
        self.machine_agenda.set(machine, self.machines[machine].deadline());
    }

    fn attach(
        &mut self,
        node: NodeIndex,
        model: LinkModel,
        nat: Option<Nat>,
    ) -> (LinkIndex, SocketAddr) {
        let (link, machine) =
            (self.fabric.add_link(model, &mut self.rng), &mut self.machines[node.0]);
        let address = self.fabric.attach(link, (node.0, machine.next_iface()), nat);
        machine.add_interface(self.now, address, false);
        (link, address)
    }

    /// Does everything that is due now.
    fn step(&mut self) {
        let now = self.now;
        while let Some(parcel) = self.fabric.receive(now) {
            #[cfg(test)]
            if let Some(capture) = &mut self.capture {
                capture.push(parcel.clone());
            }
            #[cfg(test)]
            let Some(parcel) = (match &mut self.mangler {
                Some(mangler) => mangler.mangle(now, &self.machines, parcel),
                None => Some(parcel),
            }) else {
                continue;
            };
            self.unpack(parcel);
        }
        if now >= self.gauges_at {
            self.read_gauges();
        }
        self.traffic.handle_timeout(now);
        self.carry();
        let mut next = 0;
        while let Some(index) = self.machine_agenda.due(now, next) {
            next = index + 1;
            self.machines[index].poll(now);
            self.collect_trace(index);
            self.reschedule(index);
            let mut outbox = std::mem::take(&mut self.machines[index].outbox);
            // A simulated machine has one socket on each interface, and no streams.
            for transmit in outbox.transmits().iter().filter(|it| it.to.carrier == Carrier::Udp) {
                transmit.datagrams().for_each(|datagram| {
                    self.fabric.send(now, (index, transmit.to.iface), transmit.to.address, datagram)
                });
            }
            #[cfg(test)]
            self.digest.add(now, index, &outbox);
            #[cfg(test)]
            if let Some(mangler) = &mut self.mangler {
                outbox.packets().for_each(|packet| mangler.inspect(&self.machines[index], packet));
            }
            #[cfg(test)]
            if let Some(deliveries) = &mut self.deliveries {
                deliveries.extend(outbox.packets().map(|packet| (index, packet.to_vec())));
            }
            outbox.packets().for_each(|packet| self.deliver(packet));
            outbox.clear();
            self.machines[index].outbox = outbox;
        }
    }
}
