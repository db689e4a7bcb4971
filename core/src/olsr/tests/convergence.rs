//! How soon every node knows the network, and the faults that deployed meshes have met.

use std::time::Duration;

use ipnet::IpNet;

use super::network::{Network, SPREADS, id, ms, secs};
use crate::config::Spread;
use crate::olsr::Offer;
use crate::olsr::limits::MAX_PREFIXES;
use crate::olsr::message::flooded::{Key, Topic};

const DIAMOND: [(usize, usize); 4] = [(0, 1), (0, 2), (1, 3), (2, 3)];

/// The time that 95 of 100 seeds keep to.
fn nearly_always(time: impl Fn(u64) -> Duration) -> Duration {
    let mut times: Vec<_> = (0..100).map(time).collect();
    times.sort();
    println!("median {:?}, 95% {:?}, worst {:?}", times[50], times[94], times[99]);
    times[94]
}

/// Each way of spreading link state, with each of so many seeds.
fn each_way(seeds: u64) -> impl Iterator<Item = (Spread, u64)> {
    let cases =
        SPREADS.into_iter().flat_map(move |spread| (0..seeds).map(move |seed| (spread, seed)));
    cases.inspect(|case| println!("{case:?}"))
}

#[test]
fn a_fresh_diamond_converges_well_within_a_second() {
    let time = |loss| {
        nearly_always(|seed| {
            Network::radio(4, &DIAMOND, loss, seed).within(secs(1), Network::converged)
        })
    };
    assert!(time(0.0) <= ms(300));
    assert!(time(0.1) <= ms(600));
}

#[test]
fn a_late_node_is_given_what_the_others_hold() {
    let time = nearly_always(|seed| {
        let mut network = Network::radio(7, &[(0, 1), (1, 2), (2, 3), (3, 4), (4, 5)], 0.0, seed);
        network.run(secs(30));
        network.connect((5, 1), (6, 1), None);
        network.within(secs(1), Network::converged)
    });
    assert!(time <= ms(400));
}

#[test]
fn a_restarted_node_is_accepted_at_once_and_starts_no_flood() {
    for (spread, seed) in each_way(10) {
        let mut network = Network::chain(12, 0.0, seed).spreading(spread);
        network.run(secs(60));
        let key = |node| Key { originator: id(node), topic: Topic::Tc };
        let editions = |network: &Network| -> Vec<_> {
            (1..12).map(|node| network.nodes[11].database.store().edition(key(node))).collect()
        };
        let (before, idle) = (editions(&network), network.rate(secs(20)));

        network.restart(0);
        let offer = Offer { exit: true, prefixes: Vec::new() };
        network.nodes[0].set_offer(network.now, offer.clone());
        let bytes = network.bytes;
        network
            .within(secs(1), |net| net.converged() && net.nodes[11].offer(id(0)) == Some(&offer));
        network.run(secs(9));
        assert_eq!(editions(&network), before);
        assert!(network.bytes - bytes < 16 * idle, "{} against {idle}/s", network.bytes - bytes);
    }
}

#[test]
fn news_that_lossy_links_drop_is_made_up_for_quickly() {
    let time = nearly_always(|seed| {
        let mut network = Network::chain(6, 0.1, seed);
        network.run(secs(20));
        let offer = Offer { exit: true, prefixes: Vec::new() };
        network.nodes[0].set_offer(network.now, offer.clone());
        network.within(secs(5), |network| network.nodes[5].offer(id(0)) == Some(&offer))
    });
    assert!(time <= ms(700));
}

#[test]
fn sequence_numbers_wrap() {
    let mut network = Network::chain(3, 0.0, 1);
    *network.nodes[0].originator.sequence_mut() = u16::MAX - 5;
    network.run(secs(10));
    let versions = network.versions();
    // Long enough for every counter of packets to go round.
    network.run(secs(2 * 65_536));
    assert_eq!(network.versions(), versions);
    assert!(network.converged());
}

#[test]
fn message_numbers_wrap_and_chains_run_out_unnoticed() {
    for (spread, seed) in each_way(1) {
        let mut network = Network::chain(5, 0.0, seed).spreading(spread);
        network.run(secs(10));
        network.nodes.iter_mut().for_each(|node| *node.originator.sequence_mut() = u16::MAX - 1);
        let versions = network.versions();
        network.run(secs(2000));
        assert!(network.nodes.iter_mut().all(|node| *node.originator.sequence_mut() < 1000));
        assert_eq!(network.versions(), versions);
    }
}

#[test]
fn more_editions_than_an_ansn_can_count_are_accepted() {
    let mut network = Network::chain(2, 0.0, 1);
    for round in 0..66_000 {
        let offer = Offer { exit: round % 2 == 0, prefixes: Vec::new() };
        network.nodes[0].set_offer(network.now, offer.clone());
        network.run(ms(1300));
        assert_eq!(network.nodes[1].offer(id(0)), Some(&offer));
    }
}

#[test]
fn hellos_and_tcs_larger_than_a_packet_are_split() {
    [Spread::Mpr, Spread::Mclsr].into_iter().for_each(split_on_a_star);
}

fn split_on_a_star(spread: Spread) {
    let leaves = 130;
    let mut network = Network::new(leaves + 1, 1).spreading(spread);
    for leaf in 1..=leaves {
        // Metrics that differ do not compress.
        let wire = network.connect((0, 1), (leaf, 1), None);
        network.wires[wire].delay = ms(5 + leaf as u64 % 10);
        network.report(wire, true);
    }
    network.within(secs(5), Network::converged);
    network.run(secs(3));
    let key = Key { originator: id(0), topic: Topic::Tc };
    assert!(network.nodes[1].database.store().messages(network.now, key).count() > 1);
    assert!(network.nodes[1..].iter().all(|leaf| leaf.is_mpr(id(0))));
}

#[test]
fn a_split_tc_takes_effect_whole_despite_loss() {
    for (spread, seed) in each_way(10) {
        let mut network = Network::chain(4, 0.2, seed).spreading(spread);
        network.run(secs(10));
        let prefix = |n: usize| match n % 2 {
            0 => format!("172.{}.{n}.0/24", 16 + n % 16).parse::<IpNet>().unwrap(),
            _ => format!("fd00:{n:x}::/48").parse().unwrap(),
        };
        let mut offer = Offer { exit: true, prefixes: (0..MAX_PREFIXES).map(prefix).collect() };
        network.nodes[0].set_offer(network.now, offer.clone());
        offer.prefixes.sort();
        network.within(secs(10), |network| {
            assert!(network.converged());
            let seen = network.nodes[3].offer(id(0)).unwrap();
            assert!(*seen == offer || *seen == Offer::default());
            *seen == offer
        });
    }
}

#[test]
fn partitions_heal_however_long_they_last() {
    for (spread, seed) in each_way(4) {
        let apart = [3, 30, 300, 5000][seed as usize];
        let mut network = Network::chain(8, 0.0, seed).spreading(spread);
        network.run(secs(20));
        network.set_up(3, false);
        network.report(3, false);
        network.within(secs(1), Network::converged);
        network.connect((0, 1), (2, 1), None);
        network.connect((5, 1), (7, 1), None);
        network.run(secs(apart));
        network.set_up(3, true);
        network.report(3, true);
        network.within(secs(1), Network::converged);
    }
}

#[test]
fn a_partition_that_heals_just_as_its_tcs_expire_needs_one_more_refresh() {
    for (spread, seed) in each_way(12) {
        let mut network = Network::chain(8, 0.0, seed).spreading(spread);
        network.run(secs(20));
        for (up, span) in [(false, 30 + seed), (true, 12)] {
            network.set_up(3, up);
            network.report(3, up);
            network.run(secs(span));
            assert!(network.converged());
        }
    }
}

#[test]
fn a_node_that_was_alone_for_long_is_known_again_at_once() {
    for (spread, seed) in each_way(10) {
        let mut network = Network::chain(4, 0.0, seed).spreading(spread);
        network.run(secs(10));
        network.set_up(0, false);
        network.report(0, false);
        network.run(secs(100));
        network.set_up(0, true);
        network.report(0, true);
        // Its return has new heads elected, which first keep quiet for half a second.
        network.within(ms(if spread == Spread::Mclsr { 1000 } else { 500 }), Network::converged);
    }
}

#[test]
fn a_partition_heals_without_link_reports() {
    for (spread, seed) in each_way(1) {
        let mut network = Network::chain(8, 0.0, seed).spreading(spread);
        network.run(secs(10));
        network.set_up(3, false);
        network.within(secs(25), Network::converged);
        network.run(secs(100));
        assert_eq!(network.nodes[0].offer(id(7)), None);
        network.set_up(3, true);
        network.within(secs(4), Network::converged);
    }
}

#[test]
fn the_network_settles_after_random_faults() {
    for (spread, seed) in each_way(5) {
        let mut network = Network::field(20, 0.4, 0.1, seed).spreading(spread);
        for _ in 0..60 {
            let (wire, node) = (network.rng.usize(..network.wires.len()), network.rng.usize(..20));
            match network.rng.u8(..5) {
                0 => network.restart(node),
                choice => {
                    network.set_up(wire, choice > 2);
                    network.report(wire, choice > 2);
                }
            }
            let pause = ms(network.rng.u64(..1000));
            network.run(pause);
        }
        // A restarted node has lost its reports, and probes again.
        for wire in 0..network.wires.len() {
            network.report(wire, network.wires[wire].loss[0] < 1.0);
        }
        network.within(secs(5), Network::converged);
    }
}

#[test]
fn a_seed_replays_the_same_packets() {
    let packets = |seed| {
        let mut network = Network::radio(4, &DIAMOND, 0.1, seed);
        network.capture = Some(Vec::new());
        network.run(secs(20));
        network.capture
    };
    assert_eq!(packets(1), packets(1));
    assert_ne!(packets(1), packets(2));
}
