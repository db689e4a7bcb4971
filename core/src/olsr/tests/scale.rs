//! Hubs and large networks.

use super::network::{Network, id, ms, secs};
use crate::olsr::Offer;
use crate::olsr::message::kind;

const EXIT: Offer = Offer { exit: true, prefixes: Vec::new() };

/// Each leaf has a backbone link to each hub. The hubs come first.
fn hubs(hubs: usize, leaves: usize) -> Network {
    let mut network = Network::new(hubs + leaves, 1);
    for hub in 0..hubs {
        for other in hub + 1..hubs + leaves {
            network.connect((hub, 1), (other, 1), Some(false));
        }
    }
    network.within(secs(5), Network::converged);
    network.run(secs(5));
    network
}

#[test]
fn a_hubs_ihellos_do_not_grow_with_its_links() {
    let longest = |leaves| {
        let sent = hubs(1, leaves).messages(secs(2));
        sent.iter().filter(|sent| sent.kind == kind::IHELLO).map(|sent| sent.len).max().unwrap()
    };
    let (small, large) = (longest(3), longest(80));
    assert!(large <= small, "{large} bytes against {small}");
}

#[test]
fn one_of_several_hubs_forwards_a_leafs_news_to_all() {
    let mut network = hubs(3, 20);
    network.nodes[10].set_offer(network.now, EXIT);
    let sent = network.messages(ms(60));
    assert!(network.nodes.iter().all(|node| node.offer(id(10)) == Some(&EXIT)));
    let copies = sent.iter().filter(|sent| sent.kind == kind::TC && sent.originator == id(10));
    // The leaf tells its three hubs, and one of them tells its other neighbours.
    assert!((3 + 21..=3 + 22).contains(&copies.count()));
}

#[test]
fn floods_reach_a_node_that_only_one_hub_reaches_and_by_a_metered_link() {
    for hub in 0..2 {
        let mut network = Network::new(21, 1);
        for leaf in 2..20 {
            network.connect((0, 1), (leaf, 1), Some(false));
            network.connect((1, 1), (leaf, 1), Some(false));
        }
        let metered = network.connect((hub, 1), (20, 1), Some(true));
        network.report(metered, true);
        network.run(secs(10));
        network.nodes[10].set_offer(network.now, EXIT);
        network.run(ms(60));
        assert_eq!(network.nodes[20].offer(id(10)), Some(&EXIT));
    }
}

#[test]
fn a_large_network_batches_its_versions_and_refreshes_less_often() {
    const SIDE: usize = 13;
    const NODES: usize = SIDE * SIDE;
    let across = (0..NODES).filter(|node| node % SIDE > 0).map(|node| (node - 1, node));
    let pairs: Vec<_> = across.chain((SIDE..NODES).map(|node| (node - SIDE, node))).collect();
    let mut network = Network::radio(NODES, &pairs, 0.0, 1);
    network.run(secs(2));
    assert!(network.converged());
    network.run(secs(15));

    let (verified, versions) = (network.notaries[0].verified, network.versions());
    network.run(secs(20));
    let each_second = (network.notaries[0].verified - verified) / 20;
    assert!((10..=128 / 5).contains(&each_second), "{each_second}");
    assert_eq!(network.versions(), versions);

    network.nodes.iter_mut().for_each(|node| node.set_offer(network.now, EXIT));
    network.run(secs(1));
    assert!(network.nodes[0].version() - versions[0] < 50);
    network.set_up(100, false);
    network.report(100, false);
    network.run(ms(500));
    assert!(network.converged());
}
