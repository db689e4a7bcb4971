//! A few nodes on wires that a test can delay or cut. The simulator has the tests of behaviour at large.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use super::{Node, Setup};
use crate::config::Config;
use crate::identity::{Authority, Grants};
use crate::types::{
    Carrier, Endpoints, IfaceId, Interface, LinkAddr, Medium, NodeId, Outbox, PORT, Time,
};
use crate::wire::control::Capabilities;

const RADIO: IfaceId = IfaceId(1);
const UPLINK: IfaceId = IfaceId(2);
const STEP: Duration = Duration::from_millis(5);

/// Interfaces of the same number are on the same wire.
struct Wires {
    now: Time,
    nodes: Vec<(Node, Outbox)>,
    /// When each datagram arrives, at which node, and from where.
    in_flight: Vec<(Time, usize, LinkAddr, Vec<u8>)>,
    delivered: Vec<Vec<u8>>,
}

fn id(node: usize) -> NodeId {
    Ipv4Addr::new(10, 99, 0, node as u8 + 1).into()
}

fn address(node: usize, iface: IfaceId) -> SocketAddr {
    ([192, 0, iface.0, node as u8 + 1], PORT).into()
}

impl Wires {
    fn new(offers: &[Capabilities]) -> Self {
        let (authority, founder) = Authority::found("n0", "10.99.0.1/24".parse().unwrap()).unwrap();
        let enrol = |node| {
            authority.enrol(&format!("n{node}"), id(node).into(), Grants::default()).unwrap()
        };
        let identities = [founder].into_iter().chain((1..offers.len()).map(enrol));
        let nodes = identities.zip(offers).zip(1..).map(|((identity, &capabilities), seed)| {
            let (config, epoch) = (Config::default(), Instant::now());
            let node = Node::new(Setup { identity, config, boot: 1, seed, epoch, capabilities });
            (node.unwrap(), Outbox::default())
        });
        Self {
            now: Time::ZERO,
            nodes: nodes.collect(),
            in_flight: Vec::new(),
            delivered: Vec::new(),
        }
    }

    /// Node 0 is a server, which has exchanged a packet with each of its clients.
    fn star(clients: usize) -> Self {
        let mut wires = Self::new(&vec![Capabilities::ALL; 1 + clients]);
        (0..=clients).for_each(|node| wires.plug(node, UPLINK));
        for (client, _) in &mut wires.nodes[1..] {
            client.set_endpoints(
                Time::ZERO,
                Endpoints { peers: vec![address(0, UPLINK).into()], ..Endpoints::default() },
            );
        }
        wires.run(Duration::from_secs(5), |_, _, _| Some(STEP));
        (1..=clients).for_each(|client| _ = wires.send_between(0, client, 100));
        wires.run(Duration::from_secs(1), |_, _, _| Some(STEP));
        assert_eq!(wires.delivered.len(), clients);
        wires
    }

    fn plug(&mut self, node: usize, id: IfaceId) {
        let (name, addresses, mesh) =
            (format!("if{}", id.0), vec![address(node, id).ip()], id == RADIO);
        let interface =
            Interface { id, name, addresses, mtu: 1_500, mesh, uplink: !mesh, metered: false };
        self.nodes[node].0.interface_up(self.now, interface);
    }

    /// `delay` is given the sender of each datagram and where it goes, and loses it with `None`.
    fn run(
        &mut self,
        span: Duration,
        mut delay: impl FnMut(usize, LinkAddr, &[u8]) -> Option<Duration>,
    ) {
        let (end, count) = (self.now + span, self.nodes.len());
        while self.now < end {
            self.now += STEP;
            for (_, to, from, mut bytes) in self.in_flight.extract_if(.., |it| it.0 <= self.now) {
                let (node, out) = &mut self.nodes[to];
                node.handle_datagram(self.now, from, &mut bytes, out);
            }
            for (from, (node, out)) in self.nodes.iter_mut().enumerate() {
                node.poll(self.now, out);
                for (to, datagram) in
                    out.transmits().iter().flat_map(|it| it.datagrams().map(|one| (it.to, one)))
                {
                    let Some(delay) = delay(from, to, datagram) else { continue };
                    let hears = |&other: &usize| {
                        to.address.ip().is_multicast() || to.address == address(other, to.iface)
                    };
                    let source = LinkAddr { address: address(from, to.iface), ..to };
                    let copies = (0..count)
                        .filter(hears)
                        .map(|it| (self.now + delay, it, source, datagram.to_vec()));
                    self.in_flight.extend(copies);
                }
                self.delivered.extend(out.packets().map(<[u8]>::to_vec));
                out.clear();
            }
        }
    }

    /// Has node 1 send a UDP packet of `len` bytes to node 0, and returns it.
    fn send(&mut self, len: usize) -> Vec<u8> {
        self.send_between(1, 0, len)
    }

    fn send_between(&mut self, from: usize, to: usize, len: usize) -> Vec<u8> {
        let mut packet = vec![0; len];
        (packet[0], packet[9]) = (0x45, 17);
        packet[2..4].copy_from_slice(&(len as u16).to_be_bytes());
        packet[12..20].copy_from_slice(&[10, 99, 0, from as u8 + 1, 10, 99, 0, to as u8 + 1]);
        self.nodes[from].0.handle_packet(self.now, &packet);
        packet
    }
}

#[test]
fn a_session_has_the_capabilities_that_both_ends_offered() {
    let mut wires =
        Wires::new(&[Capabilities(0b0110 << 24), Capabilities(0b1100 << 24), Capabilities::NONE]);
    (0..3).for_each(|node| wires.plug(node, RADIO));
    wires.run(Duration::from_secs(5), |_, _, _| Some(STEP));
    let agreed =
        |node: usize, peer| wires.nodes[node].0.parts.sessions.get(id(peer)).unwrap().capabilities;
    assert_eq!([agreed(0, 1), agreed(1, 0)], [Capabilities(0b0100 << 24); 2]);
    assert_eq!([agreed(0, 2), agreed(2, 0)], [Capabilities::NONE; 2]);
}

#[test]
fn a_link_is_made_over_a_stream_and_moves_to_udp_once_that_passes() {
    let mut wires = Wires::new(&[Capabilities::ALL; 2]);
    (0..2).for_each(|node| wires.plug(node, UPLINK));
    let endpoints = Endpoints { peers: vec![address(0, UPLINK).into()], ..Endpoints::default() };
    wires.nodes[1].0.set_endpoints(Time::ZERO, endpoints);
    let profiles =
        |wires: &Wires| Vec::from_iter(wires.nodes[1].0.parts.links.iter().map(|it| it.profile()));

    let only_streams = |_, to: LinkAddr, _: &[u8]| (to.carrier == Carrier::Stream).then_some(STEP);
    wires.run(Duration::from_secs(3), only_streams);
    let packet = wires.send(1_300);
    wires.run(Duration::from_secs(1), only_streams);
    assert_eq!(wires.delivered, [packet]);
    assert!(matches!(profiles(&wires)[..], [only] if only.reliable && only.overhead == 54));

    wires.run(Duration::from_secs(8), |_, _, _| Some(STEP));
    assert!(matches!(profiles(&wires)[..], [only] if !only.reliable && only.overhead == 28));
}

#[test]
fn a_call_moves_within_two_seconds_each_time_that_its_carrier_is_cut() {
    let mut wires = Wires::new(&[Capabilities::ALL; 2]);
    (0..2).for_each(|node| wires.plug(node, UPLINK));
    let endpoints = Endpoints { peers: vec![address(0, UPLINK).into()], ..Endpoints::default() };
    wires.nodes[1].0.set_endpoints(Time::ZERO, endpoints);
    let mut cut = Vec::new();
    for round in 0..5 {
        // Until the last round, only other ports can help.
        let passes = |to: Carrier| !cut.contains(&to) && to.is_stream() == (round == 4);
        for tick in 0..150 {
            if tick == 100 {
                wires.delivered.clear();
            }
            wires.send(200);
            wires.run(4 * STEP, |_, to, _| passes(to.carrier).then_some(10 * STEP));
        }
        assert!(wires.delivered.len() >= 48, "round {round}: {}", wires.delivered.len());
        cut.extend(wires.nodes[1].0.link_addresses().map(|addr| addr.carrier));
    }
}

#[test]
fn a_congested_radio_does_not_hold_up_a_handshake_on_an_uplink() {
    let mut wires = Wires::new(&[Capabilities::ALL; 4]);
    (0..3).for_each(|node| wires.plug(node, RADIO));
    wires.run(Duration::from_secs(5), |_, _, _| Some(STEP));
    let links = |wires: &Wires| {
        let links = &wires.nodes[0].0.parts.links;
        (
            links.medium(RADIO),
            links.congested_until(wires.now, RADIO).is_some(),
            links.to(id(3)).len(),
        )
    };
    assert_eq!(links(&wires), (Medium::Shared, false, 0));

    // The radio's queue grows to a second, and the uplink loses the first flight of the handshake.
    let mut to_lose = 3;
    let mut delay = |from, to: LinkAddr, datagram: &[u8]| match to.iface {
        RADIO => Some(Duration::from_secs(1)),
        _ if from == 0 && datagram.len() > 100 && to_lose > 0 => {
            to_lose -= 1;
            None
        }
        _ => Some(STEP),
    };
    let echo = wires.nodes[0].0.parts.links.to(id(1))[0].id;
    wires.nodes[0].0.parts.links.request_echo(echo, wires.now);
    wires.run(Duration::from_millis(2_100), &mut delay);
    assert_eq!(links(&wires), (Medium::Shared, true, 0));
    [0, 3].into_iter().for_each(|node| wires.plug(node, UPLINK));
    let endpoints = Endpoints { peers: vec![address(3, UPLINK).into()], ..Endpoints::default() };
    wires.nodes[0].0.set_endpoints(wires.now, endpoints);
    wires.run(Duration::from_millis(800), &mut delay);
    assert_eq!((links(&wires), to_lose), ((Medium::Shared, true, 1), 0));
}

#[test]
fn a_server_hands_over_what_it_has_for_many_peers_in_parts_and_at_once() {
    let mut wires = Wires::star(40);
    (1..=40).for_each(|client| _ = wires.send_between(0, client, 1_000));
    let ((server, out), mut parts) = (&mut wires.nodes[0], Vec::new());
    while parts.iter().sum::<usize>() < 40 {
        let deadline = server.poll(wires.now, out);
        parts.push(out.transmits().iter().filter(|it| it.contents.len() > 1_000).count());
        assert!(deadline <= wires.now || parts.iter().sum::<usize>() == 40, "{parts:?}");
        out.clear();
    }
    assert!(parts.iter().all(|part| (1..=20).contains(part)), "{parts:?}");
}

#[test]
fn the_links_of_a_server_rest_between_two_looks_only_if_they_are_many() {
    for (clients, rests) in [(10, false), (40, true)] {
        let Wires { now, mut nodes, .. } = Wires::star(clients);
        let (server, out) = &mut nodes[0];
        server.parts.run_upkeep(now, out);
        let link = server.parts.links.to(id(1))[0].id;
        server.parts.links.request_echo(link, now);
        let wait = server.parts.links.poll_timeout() - now;
        assert!(wait.is_zero() != rests && wait < STEP, "{wait:?}");
    }
}

#[test]
fn feedback_goes_early_with_a_burst_of_full_datagrams() {
    let reports_after = |burst: usize| {
        let mut wires = Wires::star(1);

        wires.send(100);
        wires.run(STEP, |_, _, _| Some(STEP));
        (0..burst).for_each(|_| _ = wires.send_between(0, 1, 1_350));
        let mut lengths = Vec::new();
        wires.run(STEP, |from, _, datagram| {
            lengths.extend((from == 0).then_some(datagram.len()));
            None
        });
        lengths.last() != lengths.first()
    };
    assert!(reports_after(20) && !reports_after(2));
}
