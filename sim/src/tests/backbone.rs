//! Links across the Internet: NATs, metered uplinks, sleep, and meshes joined by them.

use super::*;

const SHORT_NAT: Nat = Nat { timeout: Duration::from_secs(15), symmetric: false };

/// A server, and a laptop behind two NATs.
pub(super) fn laptop(seed: u64, metered: bool) -> Pair {
    let mut net = Network::new(seed);
    let (b, a) = (net.add_node("server"), net.add_node("laptop"));
    net.add_public_uplink(b, LinkModel { delay: ms(1), ..LinkModel::default() });
    let links = [link(25.0, 18, 40), link(15.0, 56, 80)]
        .map(|model| net.add_uplink(a, model, SHORT_NAT))
        .to_vec();
    net.machines[a.0].interfaces[1].metered = metered;
    net.restart(a);
    net.run_for(secs(3));
    Pair { net, a, b, links }
}

impl Pair {
    fn conversation(&mut self, length: Duration) -> [CallIndex; 2] {
        [(self.a, self.b), (self.b, self.a)]
            .map(|(from, to)| self.net.start_call(from, to, Call::voice(length)))
    }

    fn rebind(&mut self, link: usize) {
        let ports = self.net.fabric.ports.iter_mut().filter(|port| port.link == self.links[link]);
        ports.filter_map(|port| port.nat.as_mut()).for_each(|nat| nat.forget());
    }

    fn missed(&self, calls: [CallIndex; 2]) -> usize {
        calls.iter().map(|&call| self.net.call_report(call).missed(PLAYOUT)).sum()
    }
}

#[test]
fn both_uplinks_carry_a_download_after_minutes_of_silence() {
    let mut pair = laptop(1, false);
    pair.net.run_for(secs(200));
    let transfer = pair.net.start_transfer(pair.b, pair.a);
    pair.net.run_for(secs(3));
    assert!(pair.net.goodput(transfer, secs(4)) > 0.88 * 40.0 * 1_448.0 / 1_500.0);
}

#[test]
fn a_call_outlives_rebinding_and_an_uplink_that_goes_and_returns() {
    for seed in 0..4 {
        let mut pair = laptop(seed, false);
        let calls = pair.conversation(secs(12));
        pair.net.run_for(secs(2));
        pair.rebind(0);
        pair.net.run_for(secs(1));
        let (now, machine) = (pair.net.now, &mut pair.net.machines[pair.a.0]);
        let cell = machine.interfaces[1].id;
        machine.feed(now, |node, now, _| node.interface_down(now, cell));
        pair.net.run_for(secs(3));
        pair.rebind(1);
        pair.net.machines[pair.a.0].refresh(pair.net.now);
        pair.net.run_for(secs(1));
        pair.set_dead(0, true);
        pair.net.run_for(secs(6));
        assert_eq!(pair.missed(calls), 0, "{seed}");
    }
}

#[test]
fn a_handshake_that_loses_its_last_datagrams_and_then_its_address_is_soon_replaced() {
    for seed in 0..150 {
        let mut net = Network::new(seed);
        let (b, a) = (net.add_node("server"), net.add_node("laptop"));
        net.add_public_uplink(b, LinkModel::default());
        let links = vec![net.add_uplink(a, link(5.0, 40, 80), SHORT_NAT)];
        let mut pair = Pair { net, a, b, links };
        pair.net.run_for(ms(70));
        pair.net.change_direction(pair.links[0], 0, |model| model.loss = 0.5);
        pair.net.run_for(ms(100 + 4 * seed));
        pair.net.change_link(pair.links[0], |model| model.loss = 0.0);
        pair.rebind(0);
        pair.net.run_for(secs(5));
        let calls = pair.conversation(ms(100));
        pair.net.run_for(secs(1));
        assert_eq!(pair.missed(calls), 0, "seed {seed}");
    }
}

#[test]
fn traffic_resumes_within_two_seconds_of_waking_or_of_a_restart() {
    for (seed, sleep) in [(1, 20), (2, 50), (3, 300), (4, 5_000), (5, 0), (6, 0)] {
        let mut pair = laptop(seed, seed % 2 == 0);
        pair.conversation(secs(1));
        pair.net.run_for(secs(2));
        pair.net.machines[pair.a.0].asleep_until = pair.net.now + secs(sleep);
        pair.net.run_for(secs(sleep));
        if sleep == 0 {
            pair.net.restart(pair.b);
        }
        pair.call(Call::voice(secs(2)));
        pair.net.run_for(secs(2));
        let calls = pair.conversation(secs(1));
        pair.net.run_for(secs(2));
        assert_eq!(pair.missed(calls), 0, "{seed}");
    }
}

#[test]
fn a_metered_link_idles_on_two_megabytes_a_day_and_stays_ready() {
    let mut pair = laptop(1, true);
    pair.net.run_for(secs(30));
    // The margin is for IPv6 and Ethernet headers, which the simulator does not count.
    assert!(24 * pair.net.usage(pair.links[1], secs(3_600)) < 1_250_000);
    let calls = pair.conversation(secs(4));
    pair.net.run_for(secs(2));
    pair.set_dead(0, true);
    pair.net.run_for(secs(3));
    for call in calls {
        let report = pair.net.call_report(call);
        assert!(
            report.longest_silence < ms(170) && report.missed(ms(300)) == 0,
            "{:?}",
            report.longest_silence
        );
    }
}

#[test]
fn a_metered_link_carries_traffic_only_while_the_other_fails() {
    let faults: [fn(&mut LinkModel); 2] = [|model| model.dead = true, |model| model.loss = 0.5];
    for (seed, fault) in (1..).zip(faults) {
        for download in [false, true] {
            let mut pair = laptop(seed, true);
            let (from, to) = if download { (pair.b, pair.a) } else { (pair.a, pair.b) };
            let transfer = pair.net.start_transfer(from, to);
            pair.net.change_link(pair.links[0], |model| model.loss = 0.05);
            assert!(pair.net.usage(pair.links[1], secs(5)) < 50_000, "{seed} {download}");
            pair.net.change_link(pair.links[0], fault);
            pair.net.run_for(secs(3));
            assert!(pair.net.goodput(transfer, secs(3)) > 10.0, "{seed} {download}");
            pair.net.change_link(pair.links[0], |model| (model.dead, model.loss) = (false, 0.0));
            pair.net.run_for(secs(3));
            assert!(pair.net.usage(pair.links[1], secs(3)) < 1_000, "{seed} {download}");
        }
    }
}

#[test]
fn nodes_behind_nats_meet_through_a_server_and_punch_a_link_if_they_can() {
    for symmetric in [false, true] {
        let mut net = Network::new(1);
        let [server, a, b] = ["server", "a", "b"].map(|name| net.add_node(name));
        let through_server = net.add_public_uplink(server, link(100.0, 60, 40));
        for node in [a, b] {
            net.add_uplink(node, link(20.0, 10, 40), Nat { symmetric, ..SHORT_NAT });
        }
        net.run_for(secs(5));
        assert_eq!(net.status(a).links.len(), 1, "a link is made on demand");
        net.start_call(a, b, Call::voice(secs(5)));
        net.start_call(b, a, Call::voice(secs(5)));
        net.run_for(secs(5));
        let call = net.start_call(a, b, Call::voice(secs(2)));
        assert!(net.usage(through_server, secs(3)) > 0);
        let report = net.call_report(call);
        assert_eq!((report.missed(PLAYOUT), report.delay_of(0.5) > ms(50)), (0, symmetric));
        net.run_for(secs(200));
        assert_eq!(net.status(a).links.len(), 1, "and given up when it is no longer needed");
    }
}

#[test]
fn many_public_nodes_do_not_make_a_full_mesh() {
    let mut net = Network::new(1);
    let nodes: Vec<_> = (0..12).map(|index| net.add_node(&format!("n{index}"))).collect();
    for &node in &nodes {
        net.add_public_uplink(node, link(50.0, 10, 40));
    }
    net.run_for(secs(10));
    assert_eq!(net.status(nodes[11]).links.len(), 3);
    net.start_call(nodes[11], nodes[10], Call::voice(secs(3)));
    net.run_for(secs(3));
    assert!(net.status(nodes[11]).paths.iter().any(|path| path.via.is_empty()));
}

#[test]
fn radio_islands_join_through_the_backbone_from_endpoints_learnt_on_the_air() {
    let mut net = Network::new(1);
    let [west, west_gate, east_gate, east] =
        ["west", "west-gate", "east-gate", "east"].map(|name| net.add_node(name));
    let [_, bridge, _] = [(west, west_gate), (west, east), (east_gate, east)]
        .map(|(a, b)| net.connect(a, b, link(10.0, 6, 40)));
    net.add_public_uplink(east_gate, link(10.0, 20, 40));
    net.add_uplink(west_gate, link(10.0, 20, 40), SHORT_NAT);
    net.run_for(secs(5));
    let transfer = net.start_transfer(west, east);
    net.run_for(secs(5));
    assert!(net.goodput(transfer, secs(3)) > 16.0, "one flow uses radio and backbone together");
    net.change_link(bridge, |model| model.dead = true);
    net.run_for(secs(2));
    assert!(net.goodput(transfer, secs(3)) > 8.0);
}

#[test]
fn scattered_loss_in_a_call_seldom_wakes_a_metered_link() {
    let mut pair = laptop(1, true);
    pair.net.change_link(pair.links[0], |model| model.loss = 0.03);
    let calls = pair.conversation(secs(60));
    assert!(pair.net.usage(pair.links[1], secs(61)) < 10_000);
    assert_eq!(pair.missed(calls), 0);
}

#[test]
fn repairs_avoid_the_uplink_of_their_rows_when_the_server_has_two() {
    let mut pair = laptop(1, false);
    pair.net.add_public_uplink(pair.b, LinkModel { delay: ms(2), ..LinkModel::default() });
    // With no time to resend, the call has copies.
    pair.net.change_link(pair.links[0], |model| model.delay = ms(24));
    pair.net.run_for(secs(3));
    let call = pair.call(Call::voice(secs(4)));
    pair.net.run_for(secs(1));
    assert_eq!(pair.net.status(pair.a).paths.len(), 4);
    assert!(pair.net.usage(pair.links[1], secs(1)) > 50 * 200);
    pair.set_dead(0, true);
    pair.net.run_for(secs(3));
    assert_eq!(pair.net.call_report(call).missed(ms(80)), 0);
}
