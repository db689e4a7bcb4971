//! Link sensing, feedback, metrics and MPRs.

use super::network::{Network, id, ms, secs};
use crate::types::IfaceId;

#[test]
fn parallel_links_are_separate_edges_with_their_own_metrics() {
    let mut network = Network::chain(3, 0.0, 1);
    let satellite = network.connect((0, 2), (1, 3), None);
    network.wires[satellite].delay = ms(300);
    network.report(satellite, true);
    network.run(secs(3));
    assert!(network.converged());
    let own = network.nodes[0].topology().edges(id(0)).to_vec();
    assert_eq!(network.nodes[2].topology().edges(id(0)), own);
    assert!(own[1].metric > 50 * own[0].metric);
    assert_eq!(network.nodes[0].link_metric(own[1].link), Some(own[1].metric));
}

#[test]
fn a_link_that_loses_up_to_30_percent_does_not_flap() {
    for (seed, loss) in [0.1, 0.2, 0.3, 0.3].into_iter().enumerate() {
        let mut network = Network::chain(4, loss, seed as u64);
        network.run(secs(300));
        let version = network.nodes[0].version();
        for _ in 0..1800 {
            network.run(secs(1));
            assert!(network.converged());
        }
        let changes = network.nodes[0].version() - version;
        assert!(changes < 30, "{changes} changes of metric in half an hour");
    }
}

#[test]
fn loss_raises_the_metric_of_its_own_direction_until_it_ends() {
    let mut network = Network::chain(2, 0.0, 1);
    let metric = |network: &Network, end: usize| {
        network.nodes[end].link_metric(network.wires[0].link(end)).unwrap()
    };
    network.wires[0].loss = [0.3, 0.0];
    network.run(secs(300));
    assert!(metric(&network, 0) >= 1400);
    assert_eq!(metric(&network, 1), 1000);
    network.wires[0].loss = [0.0; 2];
    network.run(secs(600));
    assert!(metric(&network, 0) < 1400);
}

#[test]
fn a_passing_queue_does_not_move_the_metric() {
    let mut network = Network::chain(2, 0.0, 1);
    network.report(0, true);
    network.run(secs(30));
    let versions = network.versions();
    for second in 0..120 {
        network.wires[0].delay = ms(if second % 8 == 0 { 5 } else { 200 });
        network.report(0, true);
        network.run(secs(1));
    }
    assert_eq!(network.versions(), versions);
}

#[test]
fn a_one_way_link_never_counts() {
    for backbone in [None, Some(false)] {
        let mut network = Network::chain(3, 0.0, 1);
        let wire = network.connect((0, 2), (2, 2), backbone);
        network.wires[wire].loss = [0.0, 1.0];
        network.report(wire, true);
        network.run(secs(1));
        for _ in 0..600 {
            assert!(network.converged());
            network.run(ms(100));
        }
    }
}

#[test]
fn a_report_at_one_end_takes_a_link_out_everywhere_and_another_brings_it_back() {
    for seed in 0..20 {
        let mut network = Network::radio(4, &[(0, 1), (0, 2), (1, 3), (2, 3)], 0.0, seed);
        network.run(secs(10));
        let link = network.wires[0].link(0);
        network.set_up(0, false);
        network.report_at(0, 0, false);
        assert_eq!(network.nodes[0].link_metric(link), None);
        network.within(ms(200), |network| network.nodes[3].topology().edges(id(1)).len() == 1);

        network.set_up(0, true);
        network.report_at(0, 0, true);
        assert!(network.nodes[0].link_metric(link).is_some());
        network.within(ms(200), Network::converged);
    }
}

#[test]
fn a_link_that_was_long_dead_is_back_within_a_few_round_trips() {
    for backbone in [None, Some(false)] {
        let mut network = Network::new(2, 1);
        network.connect((0, 1), (1, 1), backbone);
        network.run(secs(10));
        network.set_up(0, false);
        network.report(0, false);
        network.run(secs(100));
        network.set_up(0, true);
        network.report(0, true);
        network.within(ms(100), Network::converged);
    }
}

#[test]
fn the_far_end_hears_of_a_removed_interface_over_another_link() {
    let mut network = Network::chain(2, 0.0, 1);
    let second = network.connect((0, 2), (1, 2), Some(false));
    network.run(secs(10));
    network.set_up(second, false);
    network.nodes[0].remove_interface(network.now, IfaceId(2));
    assert_eq!(network.nodes[0].topology().edges(id(0)).len(), 1);
    network.within(ms(100), Network::converged);

    network.nodes[1].remove_link(network.now, network.wires[second].link(1));
    let bytes = network.wires[second].bytes;
    network.run(secs(60));
    assert_eq!(network.wires[second].bytes, bytes);
}

#[test]
fn mprs_are_few_and_cover_every_two_hop_neighbour() {
    let mut network = Network::field(40, 0.35, 0.0, 1);
    network.run(secs(10));
    let (mut mprs, mut neighbours) = (0, 0);
    for node in 0..40 {
        let topology = network.nodes[node].topology().clone();
        let around = |node| topology.edges(node).iter().map(|edge| edge.link.neighbour);
        let near: Vec<_> = around(id(node)).collect();
        let chosen: Vec<_> = near.iter().filter(|&&n| network.nodes[node].is_mpr(n)).collect();
        for far in near.iter().flat_map(|&n| around(n)) {
            let covered = chosen.iter().any(|&&mpr| around(mpr).any(|n| n == far));
            assert!(covered || far == id(node) || near.contains(&far));
        }
        (mprs, neighbours) = (mprs + chosen.len(), neighbours + near.len());
    }
    assert!(mprs * 3 < neighbours, "{mprs} of {neighbours}");
}
