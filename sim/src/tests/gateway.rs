//! A router's links that only help, and the ports that members publish at an exit.

use tresse_core::config::Config;
use tresse_core::wire::control::Capabilities;

use super::backbone::laptop;
use super::*;

/// A router with 25 Mbit/s that are free, and 15 on an overflow link.
fn with_overflow(seed: u64) -> Pair {
    let mut pair = laptop(seed, true);
    pair.net.machines[pair.a.0].config.overflow = vec!["uplink2".parse().unwrap()];
    pair.net.restart(pair.a);
    pair.net.run_for(secs(5));
    pair
}

#[test]
fn an_overflow_link_adds_its_speed_to_a_transfer_and_rests_beside_lighter_traffic() {
    for download in [false, true] {
        let mut pair = with_overflow(1);
        let (from, to) = if download { (pair.b, pair.a) } else { (pair.a, pair.b) };
        let video = Call { size: 1_200, per_second: 1_500.0, ..Call::voice(secs(30)) };
        pair.net.start_call(from, to, Call { length: secs(6), ..video });
        assert!(pair.net.usage(pair.links[1], secs(7)) < 5_000, "{download}");

        let transfer = pair.net.start_transfer(from, to);
        pair.net.run_for(secs(5));
        let goodput = pair.net.goodput(transfer, secs(5));
        assert!(goodput > 33.0, "{download}: {goodput}");
        pair.net.stop_transfer(transfer);
        pair.net.start_call(from, to, video);
        pair.net.run_for(secs(3));
        assert!(pair.net.usage(pair.links[1], secs(3)) < 1_000, "{download}");
    }
}

#[test]
fn every_overflow_link_helps_and_one_on_standby_does_not() {
    let mut pair = laptop(1, true);
    for _ in 0..3 {
        pair.links.push(pair.net.add_uplink(pair.a, link(10.0, 60, 80), Nat::default()));
    }
    let router = &mut pair.net.machines[pair.a.0];
    router.interfaces[1..].iter_mut().for_each(|it| it.metered = true);
    router.config.overflow = ["uplink3", "uplink4", "uplink5"].map(|it| it.parse().unwrap()).into();
    pair.net.restart(pair.a);
    pair.net.run_for(secs(5));
    pair.net.start_transfer(pair.b, pair.a);
    pair.net.run_for(secs(10));
    let megabytes =
        Vec::from_iter(pair.links.iter().map(|&it| pair.net.link_bytes(it) / 1_000_000));
    assert!(matches!(megabytes[..], [20..=40, 0, 3..=15, 3..=15, 3..=15]), "{megabytes:?}");
}

#[test]
fn a_stream_that_needs_a_little_more_than_the_free_link_gets_it_steadily() {
    let mut pair = with_overflow(2);
    let stream = |length| Call { size: 1_250, per_second: 2_800.0, ..Call::voice(length) };
    pair.call(stream(secs(5)));
    pair.net.run_for(secs(5));
    let call = pair.call(stream(secs(5)));
    let paid = pair.net.usage(pair.links[1], secs(6));
    let missed = pair.net.call_report(call).missed(PLAYOUT);
    assert!(missed < 140 && paid < 7_000_000, "{missed} late, for {paid} bytes");
}

/// An exit, a relay, and two members beyond that which both ask for port 80.
fn rivals(exit_offers: Capabilities) -> (Network, [NodeIndex; 3]) {
    let mut net = Network::new(1);
    let exit = net.add_node_with("exit", Config { offer_exit: true, ..Config::default() });
    net.machines[exit.0].capabilities = exit_offers;
    net.restart(exit);
    let relay = net.add_node("relay");
    net.connect(exit, relay, link(10.0, 10, 50));
    let publish = vec!["80=80".parse().unwrap()];
    let config = Config { exit: vec!["exit".into()], publish, ..Config::default() };
    let [first, second] = ["first", "second"].map(|name| {
        let node = net.add_node_with(name, config.clone());
        net.connect(relay, node, link(10.0, 10, 50));
        net.run_for(secs(8));
        node
    });
    (net, [exit, first, second])
}

impl Network {
    /// Plays the exit's host, which gets every port.
    fn open_leases(&mut self, exit: NodeIndex) {
        self.feed(exit.0, |node, _, _| {
            node.leases().into_iter().for_each(|lease| node.confirm_lease(lease, true))
        });
        self.run_for(secs(1));
    }

    fn outcome(&self, node: NodeIndex) -> String {
        let port = self.status(node).published.remove(0);
        port.reason.unwrap_or(port.state)
    }
}

#[test]
fn a_port_stays_with_its_holder_while_that_is_in_reach_and_outlasts_the_exits_restart() {
    let (mut net, [exit, first, second]) = rivals(Capabilities::ALL);
    assert_eq!(net.outcome(first), "waiting");
    net.open_leases(exit);
    assert_eq!(net.outcome(first), "open");
    assert!(net.outcome(second).contains("TCP port 80: it is taken at exit by another member"));

    net.stop(first);
    net.run_for(secs(25));
    net.open_leases(exit);
    assert_eq!(net.outcome(second), "open");

    net.restart(exit);
    net.run_for(secs(12));
    let leases = net.machines[exit.0].node.as_ref().unwrap().leases();
    assert_eq!(Vec::from_iter(leases.iter().map(|it| it.member)), [net.address(second).into()]);
}

#[test]
fn an_exit_refuses_a_port_that_the_certificate_lacks_whatever_the_member_believes() {
    let (mut net, [exit, _, second]) = rivals(Capabilities::ALL);
    let rogue = net.add_node("rogue");
    let config =
        Config { publish: vec!["81=80".parse().unwrap()], ..net.machines[second.0].config.clone() };
    let machine = &mut net.machines[rogue.0];
    machine.identity =
        machine.identity.clone().claiming(|own| own.ports = vec!["81".parse().unwrap()]);
    machine.config = config;
    net.restart(rogue);
    net.connect(exit, rogue, link(10.0, 10, 50));
    net.run_for(secs(8));
    net.open_leases(exit);
    assert!(net.outcome(rogue).contains("certificate does not allow it"));
}

#[test]
fn an_exit_of_the_first_release_is_named_as_the_reason() {
    let (net, [_, first, _]) = rivals(Capabilities::NONE);
    assert!(net.outcome(first).contains("the exit exit runs a release that is too old"));
}
