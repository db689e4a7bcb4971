//! Signatures, replays, limits and bad input.

use proptest::prelude::*;

use super::network::{Network, SPREADS, id, ms, secs};
use crate::olsr::limits::MAX_LINKS;
use crate::olsr::message::flooded::{Key, Topic};
use crate::olsr::message::packet_header;
use crate::olsr::{Offer, Refusal};
use crate::types::{IfaceId, LinkId};

const EXIT: Offer = Offer { exit: true, prefixes: Vec::new() };

/// A packet with the TC that `node` last made.
fn own_tc(network: &Network, node: usize) -> Vec<u8> {
    let key = Key { originator: id(node), topic: Topic::Tc };
    [
        &packet_header(None, false),
        network.nodes[node].database.store().messages(network.now, key).next().unwrap(),
    ]
    .concat()
}

/// Gives node 1 of a chain a packet from node 0.
fn inject(network: &mut Network, packet: &[u8]) -> Result<(), Refusal> {
    let link = network.wires[0].link(1);
    network.nodes[1].handle_packet(network.now, link, packet, &mut network.notaries[1])
}

fn settled_chain() -> Network {
    let mut network = Network::chain(3, 0.0, 1);
    network.run(secs(2));
    network
}

#[test]
fn no_byte_of_a_tc_but_its_hop_fields_can_be_altered() {
    let mut network = settled_chain();
    network.set_up(0, false);
    network.nodes[0].set_offer(network.now, EXIT);
    network.run(ms(50));
    let (packet, version) = (own_tc(&network, 0), network.nodes[1].version());
    let mut forged = 0;
    for at in (1..packet.len()).filter(|at| ![9, 10].contains(at)) {
        let mut altered = packet.clone();
        altered[at] ^= 0x10;
        forged += usize::from(inject(&mut network, &altered) == Err(Refusal::Forged));
        assert_eq!(network.nodes[1].version(), version, "byte {at}");
    }
    assert!(forged > 64);
    assert_eq!(inject(&mut network, &packet), Ok(()));
    assert_eq!(network.nodes[1].offer(id(0)), Some(&EXIT));
}

#[test]
fn replays_and_older_boots_are_dropped_before_any_signature_is_checked() {
    let mut network = settled_chain();
    network.nodes[0].set_offer(network.now, EXIT);
    network.run(secs(20));
    let old_boot = own_tc(&network, 0);
    network.restart(0);
    network.run(secs(1));
    let old_refresh = own_tc(&network, 0);
    network.run(secs(10));
    network.set_up(0, false);
    let duplicate = own_tc(&network, 0);
    for expected in [Some(&Offer::default()), None] {
        network.run(ms(50));
        let verified = network.notaries[1].verified;
        for packet in [&old_boot, &old_refresh, &duplicate] {
            assert_eq!(inject(&mut network, packet), Ok(()));
            assert_eq!(network.nodes[1].offer(id(0)), expected);
        }
        assert_eq!(network.notaries[1].verified, verified);
        network.run(secs(100));
        network.report(0, true);
    }
}

#[test]
fn a_message_of_an_unknown_signer_waits_for_its_certificate() {
    let mut network = Network::chain(3, 0.0, 1);
    network.notaries[1].strangers.insert(id(0));
    network.run(secs(3));
    assert_eq!(network.nodes[1].offer(id(0)), None);
    assert_eq!(network.nodes[2].offer(id(0)), None);

    network.notaries[1].strangers.clear();
    network.nodes[1].signer_known(network.now, id(0), &mut network.notaries[1]);
    assert!(network.nodes[1].offer(id(0)).is_some());
    network.within(ms(300), Network::converged);
}

#[test]
fn a_link_that_only_one_end_claims_is_no_edge() {
    let mut network = Network::chain(4, 0.0, 1);
    network.run(secs(2));
    let liar = &mut network.nodes[0];
    let (real, mut claim) = (liar.database.own_links()[0], liar.database.own_links()[0]);
    claim.edge.link.neighbour = id(3);
    liar.originator.set_links(network.now, &[real, claim], &mut liar.jitter);
    network.run(secs(10));
    let key = Key { originator: id(0), topic: Topic::Tc };
    assert!(network.nodes[2].database.store().content(key).unwrap().links.contains(&claim.edge));
    assert!(network.converged());
}

#[test]
fn a_hello_must_come_from_the_neighbour_that_it_names() {
    let mut network = Network::chain(3, 0.0, 1);
    network.capture = Some(Vec::new());
    network.run(ms(30));
    let capture = network.capture.take().unwrap();
    let (_, hello) = capture.iter().find(|(sender, _)| *sender == 2).unwrap();
    assert_eq!(inject(&mut network, hello), Err(Refusal::Forged));
}

#[test]
fn the_links_of_a_node_and_those_to_one_neighbour_are_limited() {
    let mut network = Network::chain(2, 0.0, 1);
    network.capture = Some(Vec::new());
    network.run(ms(30));
    let capture = network.capture.take().unwrap();
    let (_, hello) = capture.iter().find(|(sender, _)| *sender == 0).unwrap();
    let (now, olsr, notary) = (network.now, &mut network.nodes[1], &mut network.notaries[1]);
    let link =
        |node, remote| LinkId { neighbour: id(node), local: IfaceId(1), remote: IfaceId(remote) };
    let outcomes: Vec<_> =
        (1..=33).map(|remote| olsr.handle_packet(now, link(0, remote), hello, notary)).collect();
    assert_eq!(outcomes[31..], [Ok(()), Err(Refusal::Full(crate::types::Limit::Links))]);

    for node in 2..2 + MAX_LINKS {
        olsr.add_backbone_link(now, link(node, 1), false);
    }
    assert_eq!(olsr.neighbourhood.links().len(), MAX_LINKS);
}

#[test]
fn a_malformed_message_is_refused_and_those_before_it_count() {
    let mut network = settled_chain();
    network.set_up(0, false);
    network.nodes[0].set_offer(network.now, EXIT);
    network.run(ms(50));
    let packet = [own_tc(&network, 0), vec![1, 0xf3, 0, 200]].concat();
    assert_eq!(inject(&mut network, &packet), Err(Refusal::Malformed));
    assert_eq!(network.nodes[1].offer(id(0)), Some(&EXIT));
}

proptest! {
    #[test]
    fn damaged_packets_cause_no_panic_and_forge_nothing(seed: u64) {
        let mut network = Network::chain(3, 0.2, seed).spreading(SPREADS[seed as usize % 3]);
        network.capture = Some(Vec::new());
        network.run(secs(7));
        for (_, mut packet) in network.capture.take().unwrap() {
            let at = network.rng.usize(..packet.len());
            packet[at] = network.rng.u8(..);
            let _ = inject(&mut network, &packet);
        }
        network.run(secs(5));
        network.within(secs(60), |it| it.converged() && it.nodes[1].offer(id(2)).is_some());
        prop_assert!(network.nodes[1].offer(id(2)) == Some(&Offer::default()));
        prop_assert!(network.nodes[1].topology().nodes().eq([0, 1, 2].map(id)));
    }
}
