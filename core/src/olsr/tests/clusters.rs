//! The election of heads and gateways, and flooding through them.

use std::collections::BTreeSet;

use super::network::{Network, SPREADS, id, ms, secs};
use crate::config::Spread::{self, Mclsr, Mpr, VirtualBackbone};
use crate::olsr::Offer;

fn roles(network: &Network) -> Vec<&'static str> {
    network.nodes.iter().map(|node| node.role()).collect()
}

fn neighbours(network: &Network, node: usize) -> Vec<usize> {
    let wires = network.wires.iter().map(|wire| wire.ends.map(|end| end.0));
    wires.filter(|ends| ends.contains(&node)).map(|[a, b]| a + b - node).collect()
}

/// The nodes that `from` reaches when only those that `relays` accepts pass things on.
fn reached(network: &Network, from: usize, relays: impl Fn(usize) -> bool) -> BTreeSet<usize> {
    let (mut reached, mut pending) = (BTreeSet::from([from]), vec![from]);
    while let Some(node) = pending.pop() {
        let next = neighbours(network, node).into_iter();
        pending.extend(next.filter(|&next| reached.insert(next) && relays(next)));
    }
    reached
}

fn set_batteries(network: &mut Network, levels: &[f64]) {
    for (node, &level) in network.nodes.iter_mut().zip(levels) {
        node.set_battery(network.now, Some(level));
    }
}

#[test]
fn every_node_is_next_to_its_head_and_no_two_heads_are_neighbours() {
    for (spread, seed) in [VirtualBackbone, Mclsr].into_iter().cycle().zip(0..8) {
        let mut network = Network::field(30, 0.3, 0.0, seed).spreading(spread);
        network.run(secs(15));
        let roles = roles(&network);
        for (node, olsr) in network.nodes.iter().enumerate() {
            let near = neighbours(&network, node).into_iter();
            let heads: Vec<_> = near.filter(|&other| roles[other] == "head").map(id).collect();
            let head = olsr.cluster_head().unwrap();
            assert!(if head == id(node) { heads.is_empty() } else { heads.contains(&head) });
        }
    }
}

#[test]
fn heads_and_gateways_join_all_that_the_links_join() {
    let mut members = 0;
    for seed in 0..8 {
        let mut network = Network::field(30, 0.28, 0.0, seed).spreading(VirtualBackbone);
        network.run(secs(15));
        let roles = roles(&network);
        for node in 0..30 {
            let through_backbone = reached(&network, node, |relay| roles[relay] != "member");
            assert_eq!(through_backbone, reached(&network, node, |_| true));
        }
        members += roles.iter().filter(|&&role| role == "member").count();
    }
    assert!(members >= 8 * 10, "{members}");
}

#[test]
fn the_heaviest_node_heads_its_cluster_until_its_battery_runs_down() {
    let mut network = Network::field(4, 2.0, 0.0, 1).spreading(VirtualBackbone);
    set_batteries(&mut network, &[0.7, 0.9, 0.8, 0.6]);
    network.run(secs(10));
    assert_eq!(roles(&network), ["member", "head", "member", "member"]);
    set_batteries(&mut network, &[0.7, 0.5, 0.8, 0.6]);
    network.run(secs(5));
    assert_eq!(roles(&network), ["member", "member", "head", "member"]);
    assert!(network.nodes.iter().all(|node| node.cluster_head() == Some(id(2))));
}

#[test]
fn two_heads_choose_the_same_gateways_and_the_heaviest() {
    let mut diamond = Network::radio(4, &[(0, 1), (0, 2), (1, 3), (2, 3)], 0.0, 1);
    diamond = diamond.spreading(VirtualBackbone);
    set_batteries(&mut diamond, &[1.0, 0.5, 0.4, 1.0]);
    diamond.run(secs(10));
    assert_eq!(roles(&diamond), ["head", "gateway", "member", "head"]);

    // The heaviest single node, 1, is in the lighter pair.
    let pairs = [(0, 1), (1, 2), (2, 5), (0, 3), (3, 4), (4, 5)];
    let mut ring = Network::radio(6, &pairs, 0.0, 1).spreading(VirtualBackbone);
    set_batteries(&mut ring, &[1.0, 0.7, 0.1, 0.5, 0.5, 1.0]);
    ring.run(secs(10));
    assert_eq!(roles(&ring), ["head", "member", "member", "gateway", "gateway", "head"]);
}

#[test]
fn only_heads_and_gateways_forward_and_that_alone_keeps_every_tc_alive() {
    let mut network = Network::field(30, 0.3, 0.0, 1).spreading(VirtualBackbone);
    network.run(secs(30));
    let (roles, sent) = (roles(&network), network.messages(secs(60)));
    let forwarded = sent.iter().filter(|sent| sent.originator != id(sent.sender));
    // Each node sends 12 TCs in that time. How often each is forwarded depends on the field.
    assert!(forwarded.clone().count() > 30 * 12);
    assert!(forwarded.clone().all(|sent| roles[sent.sender] != "member" && sent.broadcast));
    assert!(network.converged());
}

#[test]
fn a_loose_neighbour_can_serve_as_a_head_but_only_a_tight_one_unseats_one() {
    // What counts is the product of the deliveries both ways. The middle cases lie between the two
    // thresholds, far enough from the one under test that the estimate's noise does not cross it.
    for (loss, when_met) in [([0.0, 0.0], "member"), ([0.5, 0.0], "head"), ([0.5, 0.5], "head")] {
        // Node 1 is kept from being a head by node 0 while the link to 2 is measured.
        let mut network = Network::chain(3, 0.0, 1).spreading(Mclsr);
        network.wires[1].loss = loss;
        network.run(secs(300));
        assert_eq!(roles(&network), ["head", "member", "head"]);
        network.set_up(0, false);
        network.report(0, false);
        network.run(secs(15));
        assert_eq!(roles(&network)[1..], ["head", when_met], "{loss:?}");
    }
    for (loss, when_served) in
        [([0.0, 0.0], "member"), ([0.35, 0.0], "member"), ([0.5, 0.5], "head")]
    {
        let mut network = Network::chain(2, 0.0, 1).spreading(Mclsr);
        network.run(secs(5));
        network.wires[0].loss = loss;
        network.run(secs(300));
        assert_eq!(roles(&network), ["head", when_served], "{loss:?}");
    }
}

#[test]
fn a_member_moves_to_the_head_with_the_better_link() {
    for (poor, better) in [(0, 1), (1, 0)] {
        let mut network = Network::radio(3, &[(0, 2), (1, 2)], 0.0, 1).spreading(Mclsr);
        network.wires[poor].loss = [0.2; 2];
        network.run(secs(200));
        assert_eq!(network.nodes[2].cluster_head(), Some(id(better)));
    }
}

#[test]
fn roles_hold_still_at_10_percent_loss() {
    for spread in [VirtualBackbone, Mclsr] {
        let mut network = Network::field(22, 0.4, 0.1, 1).spreading(spread);
        network.run(secs(30));
        let settled = roles(&network);
        for _ in 0..40 {
            network.run(secs(3));
            assert_eq!(roles(&network), settled);
        }
    }
}

#[test]
fn nodes_that_differ_fall_back_on_mprs_until_they_agree() {
    let in_force = |network: &Network, spread: Spread| {
        network.nodes.iter().all(|node| node.spread() == spread)
    };
    for (most, odd) in SPREADS.into_iter().flat_map(|most| SPREADS.map(|odd| (most, odd))) {
        let mut network = Network::chain(9, 0.0, 1).spreading(most);
        network.run(secs(20));
        network.settings.spread = odd;
        network.restart(4);
        let expected = if most == odd { most } else { Mpr };
        network.within(secs(2), |network| network.converged() && in_force(network, expected));
        network.run(secs(100));
        let offer = Offer { exit: true, prefixes: Vec::new() };
        network.nodes[0].set_offer(network.now, offer.clone());
        network.within(ms(500), |network| network.nodes[8].offer(id(0)) == Some(&offer));

        network.settings.spread = most;
        network.restart(4);
        network.within(secs(5), |network| network.converged() && in_force(network, most));
        network.run(secs(100));
        assert!(network.converged());
    }
}
