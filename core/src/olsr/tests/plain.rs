//! Plain routers, among themselves and beside the overlay.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;
use proptest::collection::{btree_map, vec};
use proptest::option::of;
use proptest::prelude::*;

use super::network::{Network, id, ms, secs};
use crate::config::OlsrSettings;
use crate::olsr::message::links::{MAX_METRIC, representable};
use crate::olsr::message::plain::{Addresses, Attributes, PlainHello, PlainTc};
use crate::olsr::message::{MAX_PACKET, hello::Sender, kind, packet_header};
use crate::olsr::{PlainOlsr, Refusal};
use crate::types::{IfaceId, NodeId, Time};
use crate::wire::rfc5444::{Message, RawMessage, read_packet};

/// Routers on wires that have no delay. Router `n` is `id(n)`, and `10.1.w.n+1` on wire `w`.
struct Mesh {
    now: Time,
    routers: Vec<PlainOlsr>,
    wires: Vec<Vec<usize>>,
    loss: Vec<f64>,
    rng: fastrand::Rng,
    sent: Vec<(usize, Vec<u8>)>,
}

fn on_wire(wire: usize, router: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 1, wire as u8, router as u8 + 1)
}

fn iface(wire: usize) -> IfaceId {
    IfaceId(wire as u8 + 1)
}

fn host(router: usize) -> Ipv4Net {
    Ipv4Addr::from(id(router)).into()
}

fn net(text: &str) -> Ipv4Net {
    text.parse().unwrap()
}

impl Mesh {
    fn new(wires: &[&[usize]], started: Duration) -> Self {
        let mut mesh = Self {
            now: Time::ZERO,
            routers: Vec::new(),
            wires: wires.iter().map(|wire| wire.to_vec()).collect(),
            loss: vec![0.0; wires.len()],
            rng: fastrand::Rng::with_seed(crate::seeds::vary(1)),
            sent: Vec::new(),
        };
        let last = wires.concat().into_iter().max().unwrap();
        mesh.routers = (0..=last).map(|router| mesh.start(router, started)).collect();
        // The first TCs come before MPRs are chosen, and only the next ones go all the way.
        mesh.run(secs(7));
        mesh
    }

    fn chain() -> Self {
        Self::new(&[&[0, 1], &[1, 2], &[2, 3]], Duration::ZERO)
    }

    fn start(&mut self, router: usize, started: Duration) -> PlainOlsr {
        let (timers, seed) = (OlsrSettings::default(), self.rng.u64(..));
        let mut olsr = PlainOlsr::new(id(router).into(), started, timers, seed);
        for wire in (0..self.wires.len()).filter(|&wire| self.wires[wire].contains(&router)) {
            olsr.set_interface(self.now, iface(wire), &[on_wire(wire, router)]);
        }
        olsr
    }

    fn run(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            let (due, from) =
                self.routers.iter().map(PlainOlsr::poll_timeout).zip(0..).min().unwrap();
            self.now = self.now.max(due).min(end);
            while let Some((on, packet)) = self.routers[from].poll_transmit(self.now) {
                assert!(packet.len() <= MAX_PACKET);
                let wire = usize::from(on.0 - 1);
                for &to in self.wires[wire].iter().filter(|&&to| to != from) {
                    if self.rng.f64() >= self.loss[wire] {
                        let source = on_wire(wire, from);
                        self.routers[to].handle_packet(self.now, on, source, &packet).unwrap();
                    }
                }
                self.sent.push((from, packet));
            }
        }
    }

    fn gateway(&mut self, router: usize, to: Ipv4Net) -> Option<Ipv4Addr> {
        self.routers[router].routes().iter().find(|route| route.to == to).map(|it| it.gateway)
    }

    /// Gives router 0 a message from router 1.
    fn inject(&mut self, message: &[u8]) -> Result<(), Refusal> {
        let packet = [&packet_header(None, false), message].concat();
        self.routers[0].handle_packet(self.now, iface(0), on_wire(0, 1), &packet)
    }

    /// The same for a TC in which router 3 announces `networks`.
    fn inject_tc(&mut self, mut sequence: u16, ansn: u16, complete: bool, networks: &[&str]) {
        let said = Attributes { gateway: Some(1), outgoing_neighbour: Some(1), ..<_>::default() };
        let addresses = networks.iter().map(|text| (net(text), said)).collect();
        let tc = PlainTc { validity: secs(300), ansn, complete, addresses };
        self.inject(&tc.write(id(3), &mut sequence)[0]).unwrap();
    }

    fn messages(&self, kind: u8) -> impl Iterator<Item = (usize, Message)> {
        let all = self.sent.iter().flat_map(|(from, packet)| {
            read_packet(packet).unwrap().1.map(|raw| (*from, raw.unwrap().parse().unwrap()))
        });
        all.filter(move |(_, message)| message.header.kind == kind)
    }
}

fn sender(node: NodeId) -> Sender {
    Sender { kind: kind::HELLO, node, iface: iface(0), edition: <_>::default(), interval: secs(2) }
}

#[test]
fn a_chain_routes_to_every_address_and_network_with_standard_types_alone() {
    let mut mesh = Mesh::chain();
    mesh.routers[3].set_networks(mesh.now, &[net("192.168.7.0/24"), net("0.0.0.0/0")]);
    mesh.run(ms(200));
    for to in [host(1), host(3), on_wire(2, 3).into(), net("192.168.7.0/24"), net("0.0.0.0/0")] {
        assert_eq!(mesh.gateway(0, to), Some(on_wire(0, 1)), "{to}");
    }
    assert_eq!(mesh.gateway(3, host(0)), Some(on_wire(2, 2)));
    assert_eq!(mesh.gateway(0, host(0)), None);
    assert_eq!(mesh.gateway(0, on_wire(0, 0).into()), None);

    let versions = |mesh: &Mesh| mesh.routers.iter().map(PlainOlsr::version).collect::<Vec<_>>();
    let before = versions(&mesh);
    mesh.run(secs(120));
    assert_eq!(versions(&mesh), before);
    assert!((224..=227).all(|kind| mesh.messages(kind).next().is_none()));
    assert!([kind::HELLO, kind::TC].iter().all(|&kind| mesh.messages(kind).count() > 20));
    for (_, message) in mesh.messages(kind::HELLO).chain(mesh.messages(kind::TC)) {
        let of_addresses = message.blocks.iter().flat_map(|block| &block.tlvs).map(|run| &run.tlv);
        assert!(message.tlvs.iter().chain(of_addresses).all(|tlv| tlv.kind <= 10), "{message:?}");
    }
}

#[test]
fn routers_that_all_hear_each_other_relay_nothing() {
    let mut mesh = Mesh::new(&[&[0, 1, 2, 3, 4]], Duration::ZERO);
    mesh.sent.clear();
    mesh.run(secs(30));
    let hops: Vec<_> = mesh.messages(kind::TC).map(|(_, tc)| tc.header.hop_count).collect();
    assert!(!hops.is_empty() && hops.iter().all(|&count| count == Some(0)), "{hops:?}");
}

#[test]
fn routes_leave_a_lossy_link_and_a_dead_one_and_a_partition_heals() {
    let mut mesh = Mesh::new(&[&[0, 1], &[0, 1], &[1, 2]], Duration::ZERO);
    assert_eq!(mesh.gateway(0, host(2)), Some(on_wire(0, 1)));
    for (loss, gateway) in [
        ([0.4, 0.0], Some(on_wire(1, 1))),
        ([0.0, 1.0], Some(on_wire(0, 1))),
        ([1.0, 1.0], None),
        ([1.0, 0.0], Some(on_wire(1, 1))),
    ] {
        mesh.loss[..2].copy_from_slice(&loss);
        mesh.run(secs(60));
        assert_eq!(mesh.gateway(0, host(2)), gateway, "{loss:?}");
        assert_eq!(mesh.gateway(2, host(0)).is_some(), gateway.is_some(), "{loss:?}");
    }
}

#[test]
fn a_changed_address_is_announced_at_once() {
    let mut mesh = Mesh::chain();
    let added = Ipv4Addr::new(10, 2, 0, 1);
    for (addresses, known) in [(&[on_wire(2, 3), added][..], true), (&[on_wire(2, 3)], false)] {
        mesh.run(secs(10));
        mesh.routers[3].set_interface(mesh.now, iface(2), addresses);
        mesh.run(ms(200));
        assert_eq!(mesh.gateway(0, added.into()).is_some(), known);
    }
}

#[test]
fn numbers_rise_across_a_restart_and_a_wrap() {
    let started = secs(65_536 / 4 - 20);
    let mut mesh = Mesh::new(&[&[0, 1], &[1, 2]], started);
    for round in 0..4 {
        mesh.run(secs(9));
        mesh.routers[2] = mesh.start(2, started);
        let network = Ipv4Net::new_assert([192, 168, round, 0].into(), 24);
        mesh.routers[2].set_networks(mesh.now, &[network]);
        mesh.run(secs(3));
        assert!(mesh.gateway(0, network).is_some(), "round {round}");
    }
    let own = mesh.messages(kind::TC).filter(|(from, _)| *from == 2);
    let ansns: Vec<_> = own.map(|(_, tc)| PlainTc::read(&tc).unwrap().ansn).collect();
    assert!(ansns.windows(2).all(|two| two[1].wrapping_sub(two[0]).cast_signed() > 0));
    assert!(ansns.last() < ansns.first(), "{ansns:?}");
}

#[test]
fn a_lower_ansn_is_late_at_first_and_a_restart_afterwards() {
    let (mut mesh, [a, b, c]) = (Mesh::chain(), ["10.7.0.0/16", "10.8.0.0/16", "10.9.0.0/16"]);
    let known = |mesh: &mut Mesh| [a, b, c].map(|to| mesh.gateway(0, net(to)).is_some());
    mesh.loss[2] = 1.0;
    mesh.inject_tc(1000, 500, true, &[a]);
    mesh.inject_tc(1001, 499, true, &[b]);
    mesh.inject_tc(1000, 501, true, &[b]);
    assert_eq!(known(&mut mesh), [true, false, false]);
    mesh.inject_tc(1002, 501, false, &[b]);
    assert_eq!(known(&mut mesh), [true, true, false]);
    mesh.run(secs(4));
    mesh.inject_tc(900, 7, true, &[c]);
    assert_eq!(known(&mut mesh), [false, false, true]);
}

#[test]
fn no_route_leads_to_a_special_address_or_to_the_router_itself() {
    let mut mesh = Mesh::chain();
    let before = mesh.routers[0].routes().len();
    let networks =
        ["127.0.0.0/8", "224.0.0.109/32", "169.254.1.0/24", "10.1.0.1/32", "10.7.0.0/16"];
    mesh.inject_tc(1000, 500, true, &networks);
    assert_eq!(mesh.routers[0].routes().len(), before + 1);
}

#[test]
fn a_tc_larger_than_a_packet_is_split_and_arrives_whole() {
    let mut mesh = Mesh::chain();
    let network = |n| Ipv4Net::new_assert([n % 100 + 11, n, n, n].into(), 30 + n % 2).trunc();
    let networks: Vec<_> = (0..=u8::MAX).map(network).collect();
    mesh.routers[3].set_networks(mesh.now, &networks);
    mesh.run(ms(200));
    assert!(mesh.messages(kind::TC).any(|(_, tc)| !PlainTc::read(&tc).unwrap().complete));
    assert!(networks.into_iter().all(|network| mesh.gateway(0, network).is_some()));
}

#[test]
fn nothing_is_routed_through_an_unwilling_neighbour_and_none_may_claim_our_address() {
    let mut mesh = Mesh::chain();
    let (_, last) = (mesh.messages(kind::HELLO))
        .filter(|(from, _)| *from == 1)
        .filter(|(_, hello)| {
            PlainHello::read(hello).unwrap().addresses[&on_wire(0, 1).into()].local_if == Some(0)
        })
        .last()
        .unwrap();
    let mut hello = PlainHello { willingness: (7, 0), ..PlainHello::read(&last).unwrap() };
    mesh.inject(&hello.write(&sender(id(1)))[0]).unwrap();
    assert!(mesh.gateway(0, host(1)).is_some() && mesh.gateway(0, host(2)).is_none());
    hello.addresses.insert(host(0), Attributes { local_if: Some(1), ..<_>::default() });
    assert_eq!(mesh.inject(&hello.write(&sender(id(1)))[0]), Err(Refusal::Forged));
}

#[test]
fn the_overlay_learns_nothing_from_plain_messages_even_of_a_member() {
    let mut overlay = Network::chain(2, 0.0, 1);
    overlay.run(secs(2));
    let (link, before) = (overlay.wires[0].link(0), overlay.nodes[0].topology().clone());
    let packets: Vec<_> = Mesh::chain().sent.into_iter().filter(|(from, _)| *from == 1).collect();
    assert!(!packets.is_empty());
    for (_, packet) in packets {
        // Without its number, which would count as loss on the member's link.
        let packet = [&packet_header(None, false), &packet[3..]].concat();
        let notary = &mut overlay.notaries[0];
        let outcome = overlay.nodes[0].handle_packet(overlay.now, link, &packet, notary);
        assert_eq!(outcome, Err(Refusal::Malformed));
    }
    assert_eq!(*overlay.nodes[0].topology(), before);
}

#[test]
fn a_malformed_copy_of_a_known_tc_is_refused() {
    let mut mesh = Mesh::chain();
    let tc = PlainTc { validity: secs(40), ansn: 1, complete: true, addresses: Addresses::new() };
    let mut message = tc.write(id(9), &mut 0).remove(0);
    assert_eq!(mesh.inject(&message), Ok(()));
    // The length of its TLV block, after a header of 12 bytes.
    message[13] += 1;
    assert_eq!(mesh.inject(&message), Err(Refusal::Malformed));
}

fn addresses() -> impl Strategy<Value = Addresses> {
    let metric = || of((1..=MAX_METRIC).prop_map(representable));
    let said = (of(0..3u8), of(0..2u8), 0..4u8, 0..4u8, [metric(), metric(), metric(), metric()]);
    let said =
        said.prop_map(|(link_status, other_neighb, mpr, nbr_addr_type, [a, b, c, d])| Attributes {
            link_status,
            other_neighb,
            mpr: if link_status == Some(1) { mpr } else { 0 },
            nbr_addr_type,
            incoming_link: a,
            outgoing_link: b,
            incoming_neighbour: c,
            outgoing_neighbour: d,
            ..Attributes::default()
        });
    btree_map((1 << 24..127u32 << 24).prop_map(|bits| Ipv4Addr::from(bits).into()), said, 0..400)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(48))]

    #[test]
    fn plain_messages_of_any_size_read_back(addresses in addresses()) {
        let parse = |bytes: &Vec<u8>| RawMessage::read(bytes).unwrap().parse().unwrap();
        let (validity, us) = (secs(20), NodeId(0));
        let hello = PlainHello { validity, willingness: (3, 9), addresses: addresses.clone() };
        let parts = hello.write(&sender(us));
        let read = parts.iter().flat_map(|part| PlainHello::read(&parse(part)).unwrap().addresses);
        prop_assert_eq!(&read.collect::<Addresses>(), &addresses);
        let parts = PlainTc { validity, ansn: 9, complete: true, addresses }.write(us, &mut 0);
        let read = parts.iter().flat_map(|part| PlainTc::read(&parse(part)).unwrap().addresses);
        prop_assert_eq!(read.collect::<Addresses>(), hello.addresses);
    }

    #[test]
    fn a_router_outlives_damaged_packets(damage in vec(any::<(usize, usize, u8)>(), 200)) {
        let mut mesh = Mesh::chain();
        for (which, at, byte) in damage {
            let mut packet = mesh.sent[which % mesh.sent.len()].1.clone();
            let at = at % packet.len();
            packet[at] = byte;
            mesh.routers[0].handle_packet(mesh.now, iface(0), on_wire(0, 1), &packet).ok();
            while mesh.routers[0].poll_transmit(mesh.now).is_some() {}
            mesh.now += ms(20);
        }
        mesh.loss[0] = 1.0;
        mesh.run(secs(3));
        mesh.routers[0].set_interface(mesh.now, iface(0), &[]);
        prop_assert_eq!(mesh.routers[0].routes(), []);
    }
}
