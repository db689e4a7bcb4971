//! Cluster link states, and the renewals that they carry.

use std::collections::BTreeSet;

use super::network::{Network, id, ms, secs};
use crate::config::Spread::{Mclsr, Mpr};
use crate::olsr::message::chain::{Renewal, STEPS};
use crate::olsr::message::cluster::{self, Addressing, State};
use crate::olsr::message::flooded::{Key, Topic};
use crate::olsr::message::{kind, packet_header};
use crate::olsr::{Offer, Refusal};
use crate::topology::Channel;
use crate::types::{IfaceId, Limit};

const EXIT: Offer = Offer { exit: true, prefixes: Vec::new() };

fn tc(node: usize) -> Key {
    Key { originator: id(node), topic: Topic::Tc }
}

/// Gives node 2 of a chain a CLUSTER message from node 1.
fn inject(net: &mut Network, addressing: Option<&Addressing>, state: State) -> Result<(), Refusal> {
    let message = cluster::write(id(1), addressing, &[state]).remove(0);
    let (packet, link) = ([packet_header(None, false), message].concat(), net.wires[1].link(1));
    net.nodes[2].handle_packet(net.now, link, &packet, &mut net.notaries[2])
}

#[test]
fn news_goes_between_heads_by_unicast_and_only_heads_broadcast_it() {
    let mut network = Network::field(30, 0.3, 0.0, 1).spreading(Mclsr);
    network.run(secs(30));
    let role = |network: &Network, node: usize| network.nodes[node].role();
    // The field may be in pieces.
    let known_by = |&node: &usize| network.nodes.iter().filter_map(|it| it.offer(id(node))).count();
    let members = (0..30).filter(|&node| role(&network, node) == "member");
    let from = members.max_by_key(known_by).unwrap();
    network.nodes[from].set_offer(network.now, EXIT);
    let sent = network.messages(ms(500));
    let offers: Vec<_> = network.nodes.iter().filter_map(|node| node.offer(id(from))).collect();
    let told = offers.iter().filter(|&&offer| *offer == EXIT).count();
    assert!(told >= 10 && told == offers.len(), "{told} of {}", offers.len());
    assert!(sent.iter().all(|sent| sent.kind != kind::REQUEST));
    let copies = sent.iter().filter(|sent| sent.kind == kind::TC && sent.sender != from);
    let (broadcasts, unicasts): (Vec<_>, Vec<_>) = copies.partition(|sent| sent.broadcast);
    assert!(broadcasts.len() > 2 && unicasts.len() > 2);
    assert!(broadcasts.iter().all(|sent| role(&network, sent.sender) == "head"));
}

#[test]
fn each_head_comes_to_address_all_the_others_however_far() {
    let mut network = Network::chain(11, 0.0, 1).spreading(Mclsr);
    network.run(secs(30));
    let sent = network.messages(secs(10));
    let first = sent.iter().filter(|sent| sent.sender == 0).filter_map(|sent| sent.addressing());
    let addressed: Vec<BTreeSet<_>> = first.map(|addressing| addressing.to).collect();
    assert!(!addressed.is_empty());
    assert!(addressed.iter().all(|to| *to == [2, 4, 6, 8, 10].map(id).into()), "{addressed:?}");
}

#[test]
fn a_quiet_network_checks_signatures_only_when_a_chain_runs_out() {
    let mut network = Network::chain(6, 0.0, 1).spreading(Mclsr);
    network.run(secs(20));
    let (verified, versions) = (network.notaries[5].verified, network.versions());
    network.run(secs(400));
    assert_eq!(network.notaries[5].verified, verified);
    network.run(secs(400));
    assert_eq!(network.notaries[5].verified, verified + 5);
    assert_eq!(network.versions(), versions);
}

#[test]
fn a_large_change_of_bandwidth_crosses_the_network_and_a_small_one_does_not() {
    let mut network = Network::chain(5, 0.0, 1).spreading(Mclsr);
    for (kbit, seen) in [(4000, 4000), (3600, 4000), (2000, 2000)] {
        let channel = Channel { iface: IfaceId(1), reserved: None, available_kbit: Some(kbit) };
        network.nodes[0].set_channels(vec![channel]);
        network.run(secs(10));
        assert_eq!(network.nodes[4].channels().of(id(0))[0].available_kbit, Some(seen));
    }
}

#[test]
fn nobody_but_a_node_can_renew_its_link_state() {
    let mut network = Network::chain(3, 0.0, 1).spreading(Mclsr);
    network.run(secs(20));
    network.set_up(0, false);
    network.run(secs(10));
    let last = network.nodes[2].database.store().state(tc(0)).unwrap();
    let seen = last.renewal.unwrap();
    let next = seen.step + 1;
    let of_another_edition = crate::olsr::message::Edition { boot: 99, ..last.edition };
    let false_ones = [
        seen,
        Renewal { step: next, ..seen },
        Renewal { step: STEPS + 1, ..seen },
        Renewal::reveal(&mut network.notaries[0], id(0), last.edition, seen.step - 1),
        Renewal::reveal(&mut network.notaries[0], id(0), of_another_edition, next),
        Renewal::reveal(&mut network.notaries[1], id(0), last.edition, next),
    ];
    for _ in 0..20 {
        for renewal in false_ones.map(Some) {
            assert_eq!(inject(&mut network, None, State { renewal, ..last }), Ok(()));
        }
        network.run(secs(3));
    }
    assert_eq!(network.nodes[2].offer(id(0)), None);

    let renewal = Some(Renewal::reveal(&mut network.notaries[0], id(0), last.edition, next + 3));
    assert_eq!(inject(&mut network, None, State { renewal, ..last }), Ok(()));
    assert!(network.nodes[2].offer(id(0)).is_some());
}

#[test]
fn a_relay_passes_on_a_link_state_once_it_has_the_signers_certificate() {
    let mut network = Network::chain(5, 0.0, 1).spreading(Mclsr);
    network.run(secs(20));
    network.notaries[1].strangers.insert(id(0));
    network.nodes[0].set_offer(network.now, EXIT);
    network.run(ms(600));
    assert_ne!(network.nodes[2].offer(id(0)), Some(&EXIT));
    network.notaries[1].strangers.clear();
    network.nodes[1].signer_known(network.now, id(0), &mut network.notaries[1]);
    network.within(ms(150), |network| network.nodes[4].offer(id(0)) == Some(&EXIT));
}

#[test]
fn messages_that_name_what_never_comes_hold_up_no_others() {
    let mut network = Network::chain(5, 0.0, 1).spreading(Mclsr);
    network.run(secs(20));
    let (to, told) = (BTreeSet::from([id(4)]), BTreeSet::new());
    let addressing = Addressing { origin: id(7), hops_left: u8::MAX, to, told };
    let state = State { key: tc(7), edition: Default::default(), renewal: None };
    for _ in 0..1000 {
        assert_eq!(inject(&mut network, Some(&addressing), state), Ok(()));
    }
    assert_eq!(network.nodes[2].overflows()[Limit::OlsrClusterStates], 1000 - 256);
    network.nodes[0].set_offer(network.now, EXIT);
    network.within(ms(150), |network| network.nodes[4].offer(id(0)) == Some(&EXIT));
}

#[test]
fn a_cluster_outlives_its_head() {
    let pairs = [(5, 1), (0, 5), (0, 1), (1, 2), (2, 3), (3, 4)];
    let mut network = Network::radio(6, &pairs, 0.0, 1).spreading(Mclsr);
    network.run(secs(20));
    assert_eq!(network.nodes[5].cluster_head(), Some(id(0)));
    for wire in [1, 2] {
        network.set_up(wire, false);
        network.report(wire, false);
    }
    network.nodes[5].set_offer(network.now, EXIT);
    network.within(secs(1), |net| net.converged() && net.nodes[4].offer(id(5)) == Some(&EXIT));
    network.run(secs(100));
    assert!(network.converged());
}

#[test]
fn where_a_broadcast_costs_three_unicasts_it_is_much_cheaper_than_flooding() {
    let cost = |spread| {
        let on_field = |seed| {
            let mut network = Network::field(23, 0.4, 0.0, seed).spreading(spread);
            network.run(secs(30));
            let before = network.bytes + 2 * network.broadcast_bytes;
            network.run(secs(60));
            assert!(network.converged());
            network.bytes + 2 * network.broadcast_bytes - before
        };
        (0..3).map(on_field).sum::<usize>() / 180
    };
    let (mclsr, flooding) = (cost(Mclsr), cost(Mpr));
    println!("{mclsr} B/s against {flooding} B/s");
    assert!(mclsr * 4 < flooding * 3);
}
