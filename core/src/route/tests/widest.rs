//! The widest logical path.

use super::*;
use crate::topology::Channel;

/// Links of metric 1 between nodes that have one interface each, with these available bandwidths.
fn mesh(pairs: &[(u32, u32)], kbit: &[u32]) -> Topology {
    weighted(&pairs.iter().map(|&(a, b)| (a, b, 1)).collect::<Vec<_>>(), kbit)
}

fn weighted(links: &[(u32, u32, u32)], kbit: &[u32]) -> Topology {
    let (mut topology, iface) = (Topology::default(), IfaceId(1));
    for &(a, b, metric) in links {
        for (from, to) in [(a, b), (b, a)] {
            let link = Hop { neighbour: NodeId(to), local: iface, remote: iface };
            topology.add(NodeId(from), Edge { link, metric, metered: false });
        }
    }
    for (node, &kbit) in (0..).zip(kbit) {
        let channel = Channel { iface, reserved: None, available_kbit: Some(kbit) };
        topology.channels.set(NodeId(node), vec![channel]);
    }
    topology
}

fn affinity() -> RouteAffinity {
    let mut affinity = RouteAffinity::new(0);
    affinity.begin(true);
    affinity
}

/// The nodes after S on each route, with what it is reserved for.
fn proposed(
    topology: &Topology,
    settings: Routing,
    affinity: &mut RouteAffinity,
) -> Vec<(Vec<u32>, Option<Traffic>)> {
    let proposals =
        Router::new(settings).propose(topology, 0, (NodeId(S), NodeId(D)), &[], affinity);
    let nodes = |route: Route| route.hops.iter().map(|hop| hop.neighbour.0).collect();
    proposals.into_iter().map(|it| (nodes(it.route), it.reserved)).collect()
}

/// The one path of a real-time flow.
fn chosen(
    topology: &Topology,
    logical_hops: usize,
    affinity: &mut RouteAffinity,
) -> Option<Vec<u32>> {
    let mut routes = proposed(topology, Routing { logical_hops, ..up_to(1) }, affinity);
    routes.retain(|&(_, reserved)| Traffic::RealTime.may_use(reserved));
    assert!(routes.len() <= 1, "{routes:?}");
    routes.pop().map(|(nodes, _)| nodes)
}

/// Through A, or through B and C.
const RING: [(u32, u32); 5] = [(S, A), (A, D), (S, B), (B, C), (C, D)];

#[test]
fn a_call_goes_round_a_busy_relay_and_the_rest_does_not() {
    assert_eq!(
        proposed(&mesh(&RING, &[90, 90, 10, 50, 50]), up_to(1), &mut affinity()),
        [(vec![A, D], Some(Traffic::BestEffort)), (vec![B, C, D], Some(Traffic::RealTime))]
    );
}

#[test]
fn of_equally_wide_paths_the_shortest_is_taken_and_offered_once() {
    for kbit in [[90, 90, 50, 50, 50], [5, 90, 10, 50, 50]] {
        assert_eq!(proposed(&mesh(&RING, &kbit), up_to(1), &mut affinity()), [(vec![A, D], None)]);
    }
}

#[test]
fn with_several_paths_the_widest_comes_beside_them() {
    let pairs = [&RING[..], &[(S, 5), (5, D)]].concat();
    let routes = proposed(&mesh(&pairs, &[90, 90, 10, 50, 50, 10]), up_to(2), &mut affinity());
    let widest = (vec![B, C, D], Some(Traffic::RealTime));
    assert_eq!(routes, [(vec![A, D], None), (vec![5, D], None), widest]);
}

#[test]
fn a_detour_that_needs_more_logical_hops_than_allowed_is_not_taken() {
    // A is next to every node, so no shortest path runs further than two hops along the rim.
    let rim = [S, B, C, 5, 6, D];
    let mut pairs: Vec<_> = rim.windows(2).map(|pair| (pair[0], pair[1])).collect();
    pairs.extend(rim.map(|node| (A, node)));
    let topology = mesh(&pairs, &[90, 90, 10, 90, 90, 90, 90]);
    assert_eq!(chosen(&topology, 2, &mut affinity()).unwrap(), [A, D]);
    assert_eq!(chosen(&topology, 3, &mut affinity()).unwrap(), rim[1..]);
}

#[test]
fn an_affinity_keeps_its_path_until_a_review_finds_one_shorter_or_twice_as_wide() {
    let (mut affinity, via_a) = (affinity(), |kbit| mesh(&RING, &[900, 900, kbit, 100, 100]));
    assert_eq!(chosen(&via_a(100), 2, &mut affinity).unwrap(), [A, D]);
    assert!(affinity.review(true));
    assert_eq!(chosen(&via_a(60), 2, &mut affinity).unwrap(), [A, D]);
    assert_eq!(chosen(&via_a(40), 2, &mut affinity).unwrap(), [A, D]);
    assert!(affinity.review(true));
    assert_eq!(chosen(&via_a(40), 2, &mut affinity).unwrap(), [B, C, D]);
    assert_eq!(chosen(&mesh(&RING[..4], &[900; 5]), 2, &mut affinity).unwrap(), [A, D]);

    affinity.begin(true);
    assert_eq!(chosen(&via_a(99), 2, &mut affinity).unwrap(), [B, C, D]);
    assert!(affinity.review(true));
    assert_eq!(chosen(&via_a(100), 2, &mut affinity).unwrap(), [A, D]);
}

#[test]
fn no_width_is_set_against_a_way_that_has_none() {
    let mut topology = mesh(&RING, &[90, 90, 10, 50, 50]);
    topology.channels.set(NodeId(A), Vec::new());
    assert_eq!(proposed(&topology, up_to(1), &mut affinity()), [(vec![A, D], None)]);
}

const NODES: usize = 8;
type Table = [[u32; NODES]; NODES];
const FAR: u32 = u32::MAX / 2;

/// The fewest shortest paths that a walk splits into: each is made as long as it can be.
fn logical_length(walk: &[usize], metrics: &Table, distances: &Table) -> usize {
    let (mut legs, mut start, mut spent) = (1, walk[0], 0);
    for step in walk.windows(2) {
        let metric = metrics[step[0]][step[1]];
        if metric > distances[step[0]][step[1]] {
            return usize::MAX;
        }
        spent += metric;
        if spent > distances[start][step[1]] {
            (legs, start, spent) = (legs + 1, step[0], metric);
        }
    }
    legs
}

fn every_way(walk: Vec<usize>, metrics: &Table) -> Vec<Vec<usize>> {
    let here = walk[walk.len() - 1];
    if here == D as usize {
        return vec![walk];
    }
    let steps = (0..NODES).filter(|next| metrics[here][*next] < FAR && !walk.contains(next));
    steps.flat_map(|next| every_way([&walk[..], &[next]].concat(), metrics)).collect()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(1_000))]

    #[test]
    fn no_logical_path_is_wider_or_as_wide_and_shorter(
        links in prop::collection::btree_map((0..NODES, 0..NODES), 1..4u32, 12..40),
        mut kbit in vec(0..6u32, NODES),
        logical_hops in 1..=4usize,
    ) {
        // Wide ends that are not neighbours, or there would be little to choose.
        (kbit[S as usize], kbit[D as usize]) = (5, 4);
        let links: Vec<_> = links.into_iter().filter(|&((a, b), _)| a < b && b > 1).collect();
        let mut metrics = [[FAR; NODES]; NODES];
        for &((a, b), metric) in &links {
            (metrics[a][b], metrics[b][a]) = (metric, metric);
        }
        let mut distances = metrics;
        (0..NODES).for_each(|node| distances[node][node] = 0);
        for (via, a, b) in (0..NODES.pow(3)).map(|n| (n / NODES / NODES, n / NODES % NODES, n % NODES)) {
            distances[a][b] = distances[a][b].min(distances[a][via] + distances[via][b]);
        }
        let mut ways = every_way(vec![S as usize], &metrics);
        ways.retain(|way| logical_length(way, &metrics, &distances) <= logical_hops);
        let merit = |way: &Vec<usize>| (way.iter().map(|&node| kbit[node]).min(), NODES - way.len());

        let links: Vec<_> = links.iter().map(|&((a, b), metric)| (a as u32, b as u32, metric)).collect();
        let way = chosen(&weighted(&links, &kbit), logical_hops, &mut affinity())
            .map(|nodes| [S].into_iter().chain(nodes).map(|node| node as usize).collect());
        prop_assert!(way.as_ref().is_none_or(|way| ways.contains(way)), "{:?}", way);
        prop_assert_eq!(way.as_ref().map(merit), ways.iter().map(merit).max());
    }
}
