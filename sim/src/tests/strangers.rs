//! What can be had from a node with no key: by junk, and by datagrams recorded from its peers.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use tresse_core::session::Gate;
use tresse_core::types::{IfaceId, LinkAddr, Outbox, Time};
use tresse_core::wire::datagram::{Header, Kind, Lane, MAC, Signal};

use super::*;
use crate::parcel::Parcel;

const IFACE: IfaceId = IfaceId(1);

fn stranger(n: usize) -> SocketAddr {
    SocketAddr::from((std::net::Ipv4Addr::from_bits(0x6440_0000 + n as u32), 9))
}

/// The shortest datagram that a node takes for one of this kind.
fn junk(kind: Kind, index: u32) -> Vec<u8> {
    [&Header { kind, phase: 0, index, lane: Lane(1), counter: 0 }.emit()[..], &[0; 16]].concat()
}

fn signal(datagram: &[u8]) -> Option<Signal<'_>> {
    let is_signal = Kind::of(datagram) == Ok(Kind::Signal);
    is_signal.then(|| Signal::parse(&datagram[..datagram.len() - MAC]).unwrap())
}

impl Network {
    /// Restarts `nodes`, and returns what the first of them receives as they meet.
    fn record(&mut self, nodes: &[NodeIndex]) -> Vec<(SocketAddr, Vec<u8>)> {
        self.capture = Some(Vec::new());
        nodes.iter().for_each(|&node| self.restart(node));
        self.run_for(secs(3));
        let received = |parcel| match parcel {
            Parcel::Datagram { to, from, bytes } if to.0 == nodes[0].0 => Some((from, bytes)),
            _ => None,
        };
        self.capture.take().unwrap().into_iter().filter_map(received).collect()
    }

    fn inject(&mut self, node: NodeIndex, from: SocketAddr, datagram: &[u8]) {
        self.feed(node.0, |node, now, out| {
            node.handle_datagram(now, LinkAddr::udp(IFACE, from), &mut datagram.to_vec(), out)
        });
    }

    /// Runs a node alone for `span` after these datagrams, and returns all that it sends. Its
    /// clock is then ahead of the network's by that much.
    fn question(
        &mut self,
        node: NodeIndex,
        questions: &[(SocketAddr, Vec<u8>)],
        span: Duration,
    ) -> Vec<(SocketAddr, Vec<u8>)> {
        let mut out = Outbox::default();
        self.feed(node.0, |node, start: Time, _| {
            for (from, datagram) in questions {
                node.handle_datagram(
                    start,
                    LinkAddr::udp(IFACE, *from),
                    &mut datagram.clone(),
                    &mut out,
                );
                node.poll(start, &mut out);
            }
            let mut now = start;
            while now <= start + span {
                now = node.poll(now, &mut out).max(now + ms(1));
            }
        });
        let sent = out.transmits().iter();
        sent.flat_map(|batch| batch.datagrams().map(|it| (batch.to.address, it.to_vec()))).collect()
    }
}

/// A hub with a public endpoint, and a laptop behind a NAT that dials it.
fn hub_and_laptop(seed: u64) -> (Network, NodeIndex, NodeIndex) {
    let mut net = Network::new(seed);
    let [hub, laptop] = ["hub", "laptop"].map(|name| net.add_node(name));
    net.add_public_uplink(hub, link(10.0, 10, 50));
    net.add_uplink(laptop, link(10.0, 10, 50), Nat::default());
    (net, hub, laptop)
}

#[test]
fn no_answer_to_a_stranger_is_more_than_three_times_its_question() {
    let mesh = Pair::new(1, &[link(10.0, 10, 50)]);
    let mut answered = false;
    for (mut net, node, peer) in [(mesh.net, mesh.a, mesh.b), hub_and_laptop(1)] {
        for (nodes, restarted) in
            [([node, peer], true), ([peer, node], true), ([node, peer], false)]
        {
            let mut questions: Vec<_> = net.record(&nodes).into_iter().map(|it| it.1).collect();
            questions.extend([Kind::Sealed, Kind::Relayed, Kind::Broadcast].map(|it| junk(it, 7)));
            if restarted {
                net.restart(nodes[0]);
            }
            // All from one address; then each from its own, so that one piece names a victim.
            for apart in [0, 1] {
                let addressed =
                    |(n, bytes): (usize, &Vec<u8>)| (stranger(n * apart), bytes.clone());
                let questions: Vec<_> = questions.iter().enumerate().map(addressed).collect();
                let answers = net.question(nodes[0], &questions, secs(12));
                for (address, _) in &questions {
                    let bytes = |list: &[(SocketAddr, Vec<u8>)]| -> usize {
                        list.iter().filter(|it| it.0 == *address).map(|it| it.1.len()).sum()
                    };
                    assert!(bytes(&answers) <= 3 * bytes(&questions), "{address}");
                    let to_it = answers.iter().filter(|it| it.0 == *address);
                    answered |= to_it
                        .filter_map(|it| signal(&it.1))
                        .any(|it| matches!(it, Signal::QuicFragment(_)));
                }
                net.restart(nodes[0]);
            }
        }
    }
    assert!(answered, "no handshake was answered");
}

#[test]
fn a_fresh_answer_to_a_beacon_cannot_aim_a_handshake_at_another_address() {
    let (mut net, hub, laptop) = hub_and_laptop(1);
    let (endpoint, beacon) = net.question(laptop, &[], Duration::ZERO).remove(0);
    let (_, answer) = net.question(hub, &[(stranger(0), beacon)], Duration::ZERO).remove(0);
    let mut pieces_to = |from| {
        let sent = net.question(laptop, &[(from, answer.clone())], Duration::ZERO);
        sent.iter()
            .filter(|(_, bytes)| matches!(signal(bytes), Some(Signal::QuicFragment(_))))
            .count()
    };
    assert_eq!(pieces_to(stranger(1)), 0);
    assert!(pieces_to(endpoint) > 0);
}

#[test]
fn only_the_peer_itself_can_say_that_a_session_is_gone() {
    let Pair { mut net, a, b, .. } = Pair::new(1, &[link(10.0, 10, 50)]);
    let bystander = net.add_node("bystander");
    net.add_public_uplink(bystander, link(10.0, 10, 50));
    let is_sealed = |(_, bytes): &(_, Vec<u8>)| Kind::of(bytes) == Ok(Kind::Sealed);
    let (place_of_b, sealed) = net.record(&[b, a]).into_iter().rfind(is_sealed).unwrap();
    // What `b` received came from `a`, and the two ends of a link have consecutive addresses.
    let SocketAddr::V4(mut place_of_b) = place_of_b else { panic!("the simulator has no IPv6") };
    place_of_b.set_ip((place_of_b.ip().to_bits() + 1).into());
    net.restart(b);
    for (denier, is_believed) in [(bystander, false), (b, true)] {
        let answers = net.question(denier, &[(stranger(0), sealed.clone())], Duration::ZERO);
        let (_, denial) = answers.into_iter().find(|(to, _)| *to == stranger(0)).unwrap();
        assert!(matches!(signal(&denial), Some(Signal::UnknownSession { .. })));
        let sent = net.question(a, &[(place_of_b.into(), denial)], Duration::ZERO);
        let shakes =
            sent.iter().any(|(_, bytes)| matches!(signal(bytes), Some(Signal::QuicFragment(_))));
        assert_eq!(shakes, is_believed);
    }
}

#[test]
fn junk_and_recorded_beacons_do_not_keep_a_peer_from_a_restarted_hub() {
    let (mut net, hub, laptop) = hub_and_laptop(1);
    let is_beacon = |(_, bytes): &(_, Vec<u8>)| matches!(signal(bytes), Some(Signal::Beacon(_)));
    let (_, beacon) = net.record(&[hub, laptop]).into_iter().find(is_beacon).unwrap();
    net.run_for(secs(10));
    net.restart(hub);
    let call = net.start_call(laptop, hub, Call::voice(secs(3)));
    let before = net.link_bytes(LinkIndex(0));
    for step in 0..3_000 {
        for n in 5 * step..5 * (step + 1) {
            net.inject(hub, stranger(n), &junk(Kind::Sealed, n as u32));
            net.inject(hub, stranger(n), &beacon);
        }
        net.run_for(ms(1));
    }
    assert!(net.call_report(call).delays[75..145].iter().all(Option::is_some));
    // An answer to each would be 1.4 MB.
    assert!(net.link_bytes(LinkIndex(0)) - before < 200_000);
}

#[test]
fn junk_on_a_radio_does_not_keep_two_nodes_from_meeting() {
    let mut net = Network::new(1);
    let nodes = ["a", "b"].map(|name| net.add_node(name));
    let radio = net.connect(nodes[0], nodes[1], LinkModel { dead: true, ..link(10.0, 10, 50) });
    net.run_for(secs(10));
    for step in 0..3_000 {
        for n in 5 * step..5 * (step + 1) {
            for node in nodes {
                net.inject(node, stranger(n), &junk(Kind::Broadcast, n as u32));
            }
        }
        net.change_link(radio, |model| model.dead = step < 500);
        net.run_for(ms(1));
    }
    assert_eq!(nodes.map(|node| net.status(node).neighbours.len()), [1, 1]);
}

#[test]
fn junk_on_a_shared_channel_does_not_keep_two_groups_apart() {
    let mut net = Network::with_radio(1, Default::default());
    let nodes = [0, 1, 2, 3, 4, 5].map(|number| net.add_node(&format!("n{number}")));
    for node in nodes {
        net.add_radio(node, crate::radio::Tuning::Fixed(0));
        net.place(node, [(node.0 / 3) as f64 * 5_000.0, 0.0]);
    }
    net.run_for(secs(10));
    for step in 0..8_000 {
        for node in nodes {
            net.inject(node, stranger(step), &junk(Kind::Broadcast, step as u32));
            if step == 3_000 {
                net.place(node, [0.0, 0.0]);
            }
        }
        net.run_for(ms(1));
    }
    assert_eq!(nodes.map(|node| net.status(node).neighbours.len()), [5; 6]);
}

#[test]
fn a_member_of_a_newer_version_is_reported_once_and_junk_is_not() {
    #[derive(Clone, Default)]
    struct Log(Arc<Mutex<Vec<u8>>>);
    impl std::io::Write for Log {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            self.0.lock().unwrap().write(bytes)
        }
        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    let (mut net, hub, _) = hub_and_laptop(1);
    let beacon = |secret, version: u8| {
        let text = [version << 5; 10];
        [&text[..], &Gate::new(secret).stamp::<MAC>(&text)].concat()
    };
    let newer = beacon(net.machines[hub.0].identity.network().secret(), 2);
    let (log, foreign) = (Log::default(), beacon(&[0; 32], 3));
    let writer = log.clone();
    let subscriber = tracing_subscriber::fmt().with_writer(move || writer.clone()).finish();
    tracing::subscriber::with_default(subscriber, || {
        [&foreign, &newer, &newer].into_iter().for_each(|it| net.inject(hub, stranger(1), it));
    });
    let log = String::from_utf8(log.0.lock().unwrap().clone()).unwrap();
    let words = "the member at 100.64.0.1:9 speaks protocol 2, from a newer Tresse; upgrade";
    assert!(log.contains(words) && log.lines().count() == 1, "{log}");
}
