//! Settings that change under traffic, and what a node shows of itself.

use tresse_core::config::{CodecKind, Config};
use tresse_core::node::Node;
use tresse_core::types::{Interface, Outbox, Time};

use super::backbone::laptop;
use super::*;

impl Network {
    fn on_node<T>(
        &mut self,
        node: NodeIndex,
        act: impl FnOnce(&mut Node, Time, &mut Outbox) -> T,
    ) -> T {
        let mut result = None;
        self.machines[node.0].feed(self.now, |node, now, out| result = Some(act(node, now, out)));
        result.unwrap()
    }
}

impl Pair {
    fn change_interface(&mut self, index: usize, change: impl FnOnce(&mut Interface)) {
        let machine = &mut self.net.machines[self.a.0];
        change(&mut machine.interfaces[index]);
        machine.refresh(self.net.now);
    }

    /// Video both ways, so that datagrams are always under way on every link.
    fn video(&mut self, length: Duration) -> [CallIndex; 2] {
        let call = Call { size: 1_000, per_second: 400.0, ..Call::voice(length) };
        [(self.a, self.b), (self.b, self.a)].map(|(from, to)| self.net.start_call(from, to, call))
    }

    #[track_caller]
    fn assert_whole(&self, calls: [CallIndex; 2]) {
        assert_eq!(calls.map(|call| self.net.call_report(call).missed(PLAYOUT)), [0, 0]);
    }

    /// The states of the links, at each end.
    fn states(&self) -> [Vec<String>; 2] {
        [self.a, self.b].map(|node| {
            let mut states: Vec<_> =
                self.net.status(node).links.into_iter().map(|it| it.state).collect();
            states.sort();
            states
        })
    }
}

/// The receiver of a call checks every byte, and would see a repair read with the wrong codec.
#[test]
fn the_codec_changes_while_repairs_are_waiting() {
    let config = |codec| Config { codec, redundancy: Some(0.5), ..Config::default() };
    let model = lossy(0.1, link(4.0, 20, 100));
    let mut pair = Pair::with(1, &[model.clone(), model], config(CodecKind::Mojette));
    let call = pair.call(Call { size: 1_200, per_second: 600.0, ..Call::voice(secs(3)) });
    for codec in [CodecKind::ReedSolomon, CodecKind::Mojette].repeat(200) {
        pair.net.on_node(pair.a, |node, now, _| node.change_settings(now, config(codec)));
        pair.net.run_for(ms(7));
        assert_eq!(pair.net.status(pair.a).codec, codec.to_string());
    }
    let status = pair.net.status(pair.b);
    assert!(status.packets.rebuilt > 20 && status.dropped.malformed == 0, "{status:?}");
    assert_eq!(pair.net.call_report(call).duplicates, 0);
}

#[test]
fn an_uplink_goes_on_standby_and_back_and_no_packet_is_late() {
    let mut pair = laptop(1, false);
    let calls = pair.video(secs(9));
    pair.net.run_for(secs(1));
    for (index, metered) in [(1, true), (0, true), (1, false), (0, false)] {
        pair.change_interface(index, |interface| interface.metered = metered);
        pair.net.run_for(secs(1));
        let used = pair.net.usage(pair.links[index], secs(1));
        let rests = metered && !pair.net.machines[pair.a.0].interfaces[1 - index].metered;
        assert!(!rests || used < 1_000, "{used} bytes on standby");
        if !metered {
            let expected = [if index == 1 { "standby" } else { "up" }, "up"];
            assert_eq!(pair.states(), [expected; 2]);
        }
    }
    pair.net.run_for(secs(1));
    pair.assert_whole(calls);
}

#[test]
fn an_interface_that_is_given_up_under_traffic_falls_silent_until_it_is_taken_back() {
    let radios = Pair::new(1, &[link(25.0, 18, 40), link(15.0, 56, 80)]);
    for (mut pair, mesh) in [(laptop(1, false), false), (radios, true)] {
        let calls = pair.video(secs(18));
        pair.net.run_for(secs(1));
        pair.change_interface(0, |interface| (interface.mesh, interface.uplink) = (false, false));
        pair.net.run_for(secs(13));
        assert_eq!(pair.states(), [["up"]; 2], "mesh: {mesh}");
        // The neighbour's HELLOs go on.
        assert!(pair.net.usage(pair.links[0], secs(1)) < 1_000);

        pair.change_interface(0, |interface| (interface.mesh, interface.uplink) = (mesh, !mesh));
        pair.net.run_for(secs(4));
        assert_eq!(pair.states(), [["up", "up"]; 2]);
        pair.assert_whole(calls);
    }
}

/// `a` reaches `b` over two direct links and through `relay`.
fn triangle() -> Pair {
    let mut pair = Pair::new(1, &[link(20.0, 10, 50), link(20.0, 30, 50)]);
    let relay = pair.net.add_node("relay");
    for end in [pair.a, pair.b] {
        pair.net.connect(end, relay, link(20.0, 8, 50));
    }
    pair.net.run_for(secs(8));
    pair
}

#[test]
fn a_probe_takes_its_own_path_both_ways_and_no_other() {
    let mut pair = triangle();
    let b = pair.net.address(pair.b).into();
    let paths = pair.net.on_node(pair.a, |node, now, _| node.probe_paths(now, b));
    let round_trips = |pair: &mut Pair, size| {
        let tokens = pair.net.on_node(pair.a, |node, now, out| {
            Vec::from_iter(paths.iter().map(|path| node.probe(now, &path.hops, size, out).unwrap()))
        });
        pair.net.run_for(ms(100));
        let rtts = pair.net.on_node(pair.a, |node, _, _| {
            Vec::from_iter(tokens.iter().map(|&it| node.probe_rtt(it)))
        });
        let mut named: Vec<_> = paths
            .iter()
            .zip(rtts)
            .map(|(path, rtt)| (&*path.interface, rtt.map(|it| it.as_millis() / 4 * 4)))
            .collect();
        named.sort();
        named
    };
    assert_eq!(
        round_trips(&mut pair, 0),
        [("radio1", Some(8)), ("radio2", Some(28)), ("radio3", Some(16))]
    );
    pair.net.change_link(pair.links[1], |model| model.mtu = Some(1_000));
    assert!(round_trips(&mut pair, 1_000)[1].1.is_some());
    assert!(round_trips(&mut pair, 1_001)[1].1.is_none());
    pair.set_dead(0, true);
    assert_eq!(
        round_trips(&mut pair, 0),
        [("radio1", None), ("radio2", Some(28)), ("radio3", Some(16))]
    );
}

#[test]
fn the_graph_marks_each_hop_of_the_paths_in_use_in_their_direction() {
    let mut pair = triangle();
    let marked = |pair: &mut Pair| {
        let graph = pair.net.on_node(pair.a, |node, now, _| node.graph(now));
        assert_eq!((graph.nodes.len(), graph.links.len()), (3, 8));
        let links =
            graph.links.iter().filter(|it| it.properties.as_ref().unwrap().paths_to == ["b"]);
        Vec::from_iter(links.map(|link| [link.source, link.target].map(|it| it.octets()[3])))
    };
    assert!(marked(&mut pair).is_empty());
    pair.call(Call::voice(secs(2)));
    pair.net.run_for(secs(1));
    assert_eq!(marked(&mut pair), [[1, 2], [1, 2], [1, 3], [3, 2]]);
}

#[test]
fn the_counts_of_links_paths_and_destinations_agree_with_the_wire() {
    let mut pair = Pair::new(1, &[lossy(0.05, link(20.0, 20, 50))]);
    pair.call(Call { size: 1_000, per_second: 200.0, ..Call::voice(secs(3)) });
    let wire = pair.net.usage(pair.links[0], secs(6)) as f64;
    let [a, b] = [pair.a, pair.b].map(|node| pair.net.status(node));
    let counted = (a.links[0].sent_bytes + b.links[0].sent_bytes) as f64;
    assert!((0.85..1.0).contains(&(counted / wire)), "{counted} of {wire}");
    let arrived = b.links[0].received_bytes as f64 / a.links[0].sent_bytes as f64;
    assert!((0.9..0.99).contains(&arrived), "{arrived}");
    assert_eq!(a.paths[0].link, Some(a.links[0].id));
    assert_eq!(a.paths[0].redundant, a.packets.repairs + a.packets.resent);
    assert_eq!(a.paths[0].sent - a.paths[0].redundant, 600);
    assert_eq!(a.destinations[0].confirmed + a.destinations[0].expired, 600);
}
