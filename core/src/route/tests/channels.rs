//! Routes among nodes that have several channels.

use super::*;
use crate::topology::Channel;

const CHAIN: [(u32, u32); 4] = [(S, A), (A, B), (B, C), (C, D)];

/// Every pair has a link on each channel. Node `n` has channel `c` on interface `10 n + c`.
fn radios(pairs: &[(u32, u32)], channels: &[(u32, Option<Traffic>)]) -> Topology {
    let mut topology = Topology::default();
    let iface = |node: u32, channel: u32| IfaceId((10 * node + channel) as u8);
    for (from, to) in pairs.iter().flat_map(|&(a, b)| [(a, b), (b, a)]) {
        let mut described = Vec::new();
        for (channel, &(metric, reserved)) in (1..).zip(channels) {
            let (local, remote) = (iface(from, channel), iface(to, channel));
            let link = Hop { neighbour: NodeId(to), local, remote };
            topology.add(NodeId(from), Edge { link, metric, metered: false });
            described.push(Channel { iface: local, reserved, available_kbit: Some(1_000) });
        }
        topology.channels.set(NodeId(from), described);
    }
    topology
}

/// The channel of each hop, or 0 if it is open.
fn channels(hops: &[Hop]) -> Vec<u8> {
    hops.iter().map(|hop| hop.local.0 % 10).collect()
}

fn proposed(topology: &Topology, settings: Routing, seed: u64) -> Vec<(Vec<u8>, Option<Traffic>)> {
    let (mut router, mut affinity) = (Router::new(settings), RouteAffinity::new(seed));
    affinity.begin(settings.widest == Some(true));
    let proposals = router.propose(topology, 0, (NodeId(S), NodeId(D)), &[], &mut affinity);
    proposals.iter().map(|it| (channels(&it.route.hops), it.reserved)).collect()
}

const PLAIN: (u32, Option<Traffic>) = (10, None);
const FOR_CALLS: (u32, Option<Traffic>) = (10, Some(Traffic::RealTime));
const FOR_THE_REST: (u32, Option<Traffic>) = (10, Some(Traffic::BestEffort));

#[test]
fn a_chain_takes_its_channels_in_turn() {
    let two = proposed(&radios(&CHAIN, &[PLAIN, (14, None)]), up_to(4), 0);
    assert_eq!(two, [(vec![1, 2, 1, 2], None), (vec![2, 1, 2, 1], None)]);
    assert_eq!(proposed(&radios(&CHAIN, &[PLAIN; 3]), up_to(1), 0), [(vec![1, 2, 3, 1], None)]);
}

#[test]
fn a_much_worse_channel_gets_no_turn() {
    let topology = radios(&CHAIN, &[PLAIN, (20, None)]);
    for channel in [ChannelChoice::Alternate, ChannelChoice::LeastLoaded] {
        assert_eq!(proposed(&topology, Routing { channel, ..up_to(1) }, 0), [(vec![1; 4], None)]);
    }
}

#[test]
fn a_second_path_takes_other_relays_before_it_takes_other_channels() {
    let topology = radios(&[(S, A), (A, D), (S, B), (B, D)], &[PLAIN; 3]);
    let routes = routes(&topology, up_to(3), &[]);
    let relays: BTreeSet<_> = routes.iter().map(|route| route.hops[0].neighbour.0).collect();
    assert_eq!(relays, BTreeSet::from([A, B]));
}

#[test]
fn a_recovered_route_keeps_to_its_kind_and_leaves_by_another_channel() {
    let topology = radios(&CHAIN, &[FOR_THE_REST, FOR_CALLS, FOR_CALLS]);
    let mut router = Router::new(up_to(1));
    let mut rest = |traffic, channel: u8| {
        let detour = Detour { traffic, arrival: Some(IfaceId(channel)), visited: Vec::new() };
        router.recover(&topology, 0, NodeId(S), NodeId(D), detour).map(channels).unwrap()
    };
    assert_eq!(rest(Traffic::RealTime, 2), [3, 2, 3, 2]);
    assert_eq!(rest(Traffic::BestEffort, 1), [1; 4]);
}

#[test]
fn each_kind_of_traffic_gets_routes_on_its_own_channels() {
    let (calls, rest) = (Some(Traffic::RealTime), Some(Traffic::BestEffort));
    let topology = radios(&CHAIN, &[FOR_THE_REST, FOR_CALLS, FOR_CALLS]);
    assert_eq!(proposed(&topology, up_to(1), 0), [(vec![1; 4], rest), (vec![2, 3, 2, 3], calls)]);
    for open in [
        Routing { channel: ChannelChoice::LeastLoaded, ..up_to(1) },
        Routing { widest: Some(true), ..up_to(1) },
    ] {
        assert_eq!(proposed(&topology, open, 0), [(vec![1; 4], rest), (vec![0; 4], calls)]);
    }
}

#[test]
fn a_reservation_gives_way_where_it_would_leave_no_route() {
    for only in [FOR_CALLS, FOR_THE_REST] {
        assert_eq!(proposed(&radios(&CHAIN, &[only]), up_to(4), 0), [(vec![1; 4], None)]);
    }
}

#[test]
fn a_channel_drawn_at_the_source_holds_for_the_whole_route() {
    let topology = radios(&CHAIN, &[FOR_THE_REST, FOR_CALLS, FOR_CALLS, FOR_CALLS]);
    let random = Routing { channel: ChannelChoice::Random, ..up_to(1) };
    let drawn: BTreeSet<_> =
        (0..30).map(|seed| proposed(&topology, random, seed).remove(1).0).collect();
    assert_eq!(drawn, BTreeSet::from([2, 3, 4].map(|channel| vec![channel; 4])));
}
