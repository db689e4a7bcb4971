//! A seeded network of wires with delay and loss.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::time::Duration;

use ring::digest;

use crate::config::{OlsrSettings, Spread};
use crate::olsr::message::cluster::{self, Addressing};
use crate::olsr::message::{kind, originator};
use crate::olsr::{Destination, LinkReport, Notary, Olsr, Verdict};
use crate::seeds;
use crate::types::{IfaceId, LinkId, NodeId, Time};
use crate::wire::rfc5444::{Message, read_packet};

/// What the node and the underlay add to a packet.
const FRAMING: usize = 70;

pub const SPREADS: [Spread; 3] = [Spread::Mpr, Spread::VirtualBackbone, Spread::Mclsr];

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub fn id(node: usize) -> NodeId {
    NodeId(0x0a63_0001 + node as u32)
}

/// Signs with a hash of the signer and the message.
#[derive(Default)]
pub struct TestNotary {
    pub id: NodeId,
    pub strangers: BTreeSet<NodeId>,
    pub verified: usize,
}

impl Notary for TestNotary {
    fn sign(&mut self, message: &[u8]) -> [u8; 64] {
        signature(self.id, message)
    }

    fn verify(&mut self, originator: NodeId, message: &[u8], claimed: &[u8; 64]) -> Verdict {
        self.verified += 1;
        if self.strangers.contains(&originator) {
            Verdict::UnknownSigner
        } else if signature(originator, message) == *claimed {
            Verdict::Valid
        } else {
            Verdict::Invalid
        }
    }
}

fn signature(signer: NodeId, message: &[u8]) -> [u8; 64] {
    let hash = digest::digest(&digest::SHA512, &[&signer.0.to_be_bytes(), message].concat());
    hash.as_ref().try_into().unwrap()
}

pub struct Wire {
    pub ends: [(usize, IfaceId); 2],
    /// Whether it is metered, if it is a backbone link.
    pub backbone: Option<bool>,
    /// Of what each end sends.
    pub loss: [f64; 2],
    pub delay: Duration,
    /// Offered to it by both ends, framing included.
    pub bytes: usize,
}

impl Wire {
    /// The wire as one of its ends names it.
    pub fn link(&self, end: usize) -> LinkId {
        let ((_, local), (far, remote)) = (self.ends[end], self.ends[1 - end]);
        LinkId { neighbour: id(far), local, remote }
    }
}

/// One message, as it left a node.
pub struct Sent {
    pub sender: usize,
    pub broadcast: bool,
    pub kind: u8,
    pub originator: NodeId,
    pub len: usize,
    message: Message,
}

impl Sent {
    pub fn addressing(&self) -> Option<Addressing> {
        (self.kind == kind::CLUSTER).then(|| cluster::read(&self.message).unwrap().0)?
    }
}

pub struct Network {
    pub now: Time,
    pub nodes: Vec<Olsr>,
    pub notaries: Vec<TestNotary>,
    pub wires: Vec<Wire>,
    /// Sent by all, framing included. A broadcast counts once.
    pub bytes: usize,
    /// The part of that which was broadcast.
    pub broadcast_bytes: usize,
    /// How often a node's deadline has come.
    pub wakeups: usize,
    /// If set, gathers each packet with its sender.
    pub capture: Option<Vec<(usize, Vec<u8>)>>,
    pub rng: fastrand::Rng,
    /// What a node is started with.
    pub settings: OlsrSettings,
    /// The wires of each node.
    attached: Vec<Vec<usize>>,
    boots: u32,
    in_flight: BTreeMap<(Time, usize), (usize, LinkId, Vec<u8>)>,
    flights: usize,
}

impl Network {
    pub fn new(nodes: usize, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seeds::vary(seed));
        let start = |node| Olsr::new(id(node), 1, OlsrSettings::default(), rng.u64(..));
        let notary = |node| TestNotary { id: id(node), ..TestNotary::default() };
        Self {
            now: Time::ZERO,
            nodes: (0..nodes).map(start).collect(),
            notaries: (0..nodes).map(notary).collect(),
            wires: Vec::new(),
            bytes: 0,
            broadcast_bytes: 0,
            wakeups: 0,
            capture: None,
            rng,
            settings: OlsrSettings::default(),
            attached: vec![Vec::new(); nodes],
            boots: 1,
            in_flight: BTreeMap::new(),
            flights: 0,
        }
    }

    /// Nodes with one radio each, of which `pairs` are in range.
    pub fn radio(nodes: usize, pairs: &[(usize, usize)], loss: f64, seed: u64) -> Self {
        let mut network = Self::new(nodes, seed);
        for &(a, b) in pairs {
            let wire = network.connect((a, 1), (b, 1), None);
            network.wires[wire].loss = [loss; 2];
        }
        network
    }

    pub fn chain(nodes: usize, loss: f64, seed: u64) -> Self {
        let pairs: Vec<_> = (1..nodes).map(|node| (node - 1, node)).collect();
        Self::radio(nodes, &pairs, loss, seed)
    }

    /// Nodes strewn over a unit square, and linked within `range`.
    pub fn field(nodes: usize, range: f64, loss: f64, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seeds::vary(seed));
        let at: Vec<_> = (0..nodes).map(|_| (rng.f64(), rng.f64())).collect();
        let near = |&(a, b): &(usize, usize)| (at[a].0 - at[b].0).hypot(at[a].1 - at[b].1) < range;
        let pairs = (0..nodes).flat_map(|a| (0..a).map(move |b| (a, b))).filter(near);
        Self::radio(nodes, &pairs.collect::<Vec<_>>(), loss, seed)
    }

    /// The same network, with every node started afresh.
    pub fn with(mut self, settings: OlsrSettings) -> Self {
        self.settings = settings;
        (0..self.nodes.len()).for_each(|node| self.restart(node));
        self
    }

    pub fn spreading(self, spread: Spread) -> Self {
        self.with(OlsrSettings { spread, ..OlsrSettings::default() })
    }

    pub fn connect(&mut self, a: (usize, u8), b: (usize, u8), backbone: Option<bool>) -> usize {
        let ends = [a, b].map(|(node, iface)| (node, IfaceId(iface)));
        self.wires.push(Wire { ends, backbone, loss: [0.0; 2], delay: ms(5), bytes: 0 });
        [a.0, b.0].into_iter().for_each(|node| self.attached[node].push(self.wires.len() - 1));
        self.plug(self.wires.len() - 1);
        self.wires.len() - 1
    }

    /// Tells both ends what their probes would find.
    pub fn report(&mut self, wire: usize, alive: bool) {
        for end in 0..2 {
            self.report_at(wire, end, alive);
        }
    }

    pub fn report_at(&mut self, wire: usize, end: usize, alive: bool) {
        let wire = &self.wires[wire];
        let report = LinkReport { alive, rtt: alive.then_some(wire.delay * 2), attempts: None };
        self.nodes[wire.ends[end].0].report_link(self.now, wire.link(end), report);
    }

    pub fn set_up(&mut self, wire: usize, up: bool) {
        self.wires[wire].loss = [if up { 0.0 } else { 1.0 }; 2];
    }

    pub fn restart(&mut self, node: usize) {
        self.boots += 1;
        self.nodes[node] = Olsr::new(id(node), self.boots, self.settings, self.rng.u64(..));
        self.attached[node].clone().into_iter().for_each(|wire| self.plug(wire));
    }

    pub fn run(&mut self, span: Duration) {
        let end = self.now + span;
        let mut timers: BinaryHeap<_> =
            self.nodes.iter().map(Olsr::poll_timeout).zip(0usize..).map(Reverse).collect();
        loop {
            let Reverse(timer) = *timers.peek().unwrap();
            if timer.0 != self.nodes[timer.1].poll_timeout() {
                timers.pop();
                continue;
            }
            let arrival = self.in_flight.first_key_value().map_or(Time::NEVER, |(key, _)| key.0);
            self.now = self.now.max(timer.0.min(arrival)).min(end);
            let node = if timer.0 <= self.now {
                self.wakeups += 1;
                timer.1
            } else if arrival <= self.now {
                let (_, (node, link, packet)) = self.in_flight.pop_first().unwrap();
                let notary = &mut self.notaries[node];
                self.nodes[node].handle_packet(self.now, link, &packet, notary).unwrap();
                node
            } else {
                return;
            };
            self.drain(node);
            timers.push(Reverse((self.nodes[node].poll_timeout(), node)));
        }
    }

    /// Runs until `done`, and says how long that took. Panics after `limit`.
    #[track_caller]
    pub fn within(&mut self, limit: Duration, mut done: impl FnMut(&mut Self) -> bool) -> Duration {
        let start = self.now;
        while !done(self) {
            assert!(self.now - start < limit, "not done within {limit:?}");
            self.run((limit / 50).min(ms(20)));
        }
        self.now - start
    }

    /// Whether each node sees just the wires that work both ways, as far as it can reach.
    pub fn converged(&mut self) -> bool {
        let mut truth = BTreeMap::<NodeId, BTreeSet<LinkId>>::new();
        for wire in self.wires.iter().filter(|wire| !wire.loss.contains(&1.0)) {
            for end in 0..2 {
                truth.entry(id(wire.ends[end].0)).or_default().insert(wire.link(end));
            }
        }
        self.nodes.iter_mut().enumerate().all(|(node, olsr)| {
            let (mut reached, mut pending) = (BTreeSet::from([id(node)]), vec![id(node)]);
            while let Some(next) = pending.pop() {
                let seen: BTreeSet<_> =
                    olsr.topology().edges(next).iter().map(|e| e.link).collect();
                if seen != *truth.entry(next).or_default() {
                    return false;
                }
                pending
                    .extend(seen.iter().map(|link| link.neighbour).filter(|&n| reached.insert(n)));
            }
            true
        })
    }

    pub fn versions(&self) -> Vec<u64> {
        self.nodes.iter().map(Olsr::version).collect()
    }

    /// The bytes sent in each second of the next `span`.
    pub fn rate(&mut self, span: Duration) -> usize {
        let before = self.bytes;
        self.run(span);
        (self.bytes - before) / span.as_secs() as usize
    }

    /// The messages sent in the next `span`.
    pub fn messages(&mut self, span: Duration) -> Vec<Sent> {
        self.capture = Some(Vec::new());
        self.run(span);
        let mut sent = Vec::new();
        for (sender, packet) in self.capture.take().unwrap() {
            let (header, messages) = read_packet(&packet).unwrap();
            let broadcast = header.sequence.is_some() && header.tlvs.is_empty();
            for raw in messages.map(Result::unwrap) {
                let (kind, originator) = (raw.header.kind, originator(&raw.header).unwrap());
                sent.push(Sent {
                    sender,
                    broadcast,
                    kind,
                    originator,
                    len: raw.bytes.len(),
                    message: raw.parse().unwrap(),
                });
            }
        }
        sent
    }

    fn plug(&mut self, wire: usize) {
        let wire = &self.wires[wire];
        for (end, (node, iface)) in wire.ends.into_iter().enumerate() {
            let (olsr, link) = (&mut self.nodes[node], wire.link(end));
            match wire.backbone {
                Some(metered) => olsr.add_backbone_link(self.now, link, metered),
                None => olsr.add_interface(self.now, iface),
            }
            olsr.neighbour_joined(self.now, link.neighbour);
        }
    }

    fn drain(&mut self, node: usize) {
        while let Some(out) = self.nodes[node].poll_transmit(self.now, &mut self.notaries[node]) {
            assert!(out.packet.len() <= 1000);
            self.bytes += out.packet.len() + FRAMING;
            if matches!(out.to, Destination::Broadcast(_)) {
                self.broadcast_bytes += out.packet.len() + FRAMING;
            }
            for &wire in &self.attached[node] {
                let wire = &mut self.wires[wire];
                let Some(end) = wire.ends.iter().position(|end| end.0 == node) else { continue };
                let crosses = match out.to {
                    Destination::Broadcast(on) => wire.backbone.is_none() && wire.ends[end].1 == on,
                    Destination::Link(link) => wire.link(end) == link,
                };
                wire.bytes += usize::from(crosses) * (out.packet.len() + FRAMING);
                if crosses && self.rng.f64() >= wire.loss[end] {
                    self.flights += 1;
                    let flight = (wire.ends[1 - end].0, wire.link(1 - end), out.packet.clone());
                    self.in_flight.insert((self.now + wire.delay, self.flights), flight);
                }
            }
            if let Some(capture) = &mut self.capture {
                capture.push((node, out.packet));
            }
        }
        assert!(self.nodes[node].poll_timeout() > self.now, "the node would spin");
    }
}
