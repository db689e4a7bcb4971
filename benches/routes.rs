//! Times routing in meshes of up to 1,000 nodes, beside one textbook run of Dijkstra's algorithm.
//!
//!     cargo bench --bench routes

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};
use std::hint::black_box;
use std::time::{Duration, Instant};

use tresse::routing::{
    Channel, Edge, IfaceId, LinkId, NodeId, RouteAffinity, Router, Routing, Topology,
};

/// The mean number of neighbours: enough that a random field is connected.
const DEGREE: f64 = 12.0;
/// The pairs of nodes that are timed.
const PAIRS: usize = 500;
const IFACE: IfaceId = IfaceId(1);

fn main() {
    println!("Microseconds: the median, the 99th percentile, and the median over Dijkstra's.");
    let mut rng = fastrand::Rng::with_seed(1);
    let fields = [10, 100, 1_000].map(|nodes| ("at random", nodes, field(nodes, &mut rng)));
    for (layout, nodes, topology) in fields.into_iter().chain([("on a grid", 1_000, grid(1_000))]) {
        let topology = &topology;
        let mut draw = || NodeId(rng.u32(..nodes));
        let pairs = std::iter::repeat_with(|| (draw(), draw())).filter(|(from, to)| from != to);
        let pairs: Vec<_> = pairs.take(PAIRS).collect();
        let settings = Routing { paths: 3, ..Routing::default() };
        let (mut router, mut version) = (Router::new(settings), 0);

        let reference = time(&pairs, |from, _| timed(|| dijkstra(topology, from)));
        let changed = time(&pairs, |from, to| {
            version += 1;
            timed(|| router.paths(topology, version, from, to, &[]).len())
        });
        // Asking for a route to nowhere lays out the graph, and caches nothing of use.
        let mut in_laid_out_graph = |widest: bool| {
            time(&pairs, |from, to| {
                let (mut affinity, ends) = (RouteAffinity::new(0), (from, to));
                version += 1;
                affinity.begin(widest);
                router.paths(topology, version, from, from, &[]);
                timed(|| router.propose(topology, version, ends, &[], &mut affinity))
            })
        };
        let rows = [
            ("Dijkstra", reference),
            ("three paths", in_laid_out_graph(false)),
            ("three paths, first after a change", changed),
            ("three paths and the widest", in_laid_out_graph(true)),
        ];
        println!("\n{nodes} nodes {layout}");
        for (what, [median, worst]) in rows {
            println!("  {what:34}{median:8.1}{worst:8.1}{:7.2}", median / reference[0]);
        }
    }
}

/// Nodes at random in a square, with links of random quality and channels of random load.
fn field(nodes: u32, rng: &mut fastrand::Rng) -> Topology {
    let places: Vec<_> = (0..nodes).map(|node| (NodeId(node), rng.f64(), rng.f64())).collect();
    let range = (DEGREE / std::f64::consts::PI / f64::from(nodes)).sqrt();
    join(&places, range, || (rng.u32(1_000..2_000), rng.u32(27_000..54_000)))
}

/// The graph of `configs/sim/scale.toml`, in which each node reaches the eight around it.
fn grid(nodes: u32) -> Topology {
    let columns = (nodes - 1).isqrt() + 1;
    let place = |node| (NodeId(node), f64::from(node % columns), f64::from(node / columns));
    join(&(0..nodes).map(place).collect::<Vec<_>>(), 1.5, || (1_000, 54_000))
}

/// Links the nodes that are in range. `quality` gives a link's metric, and a channel's kbit/s.
fn join(
    places: &[(NodeId, f64, f64)],
    range: f64,
    mut quality: impl FnMut() -> (u32, u32),
) -> Topology {
    let mut topology = Topology::default();
    for &(from, x, y) in places {
        let near = places.iter().filter(|it| it.0 != from && (it.1 - x).hypot(it.2 - y) < range);
        for &(neighbour, ..) in near {
            let link = LinkId { neighbour, local: IFACE, remote: IFACE };
            topology.add(from, Edge { link, metric: quality().0, metered: false });
        }
        let available_kbit = Some(quality().1);
        topology.channels.set(from, vec![Channel { iface: IFACE, reserved: None, available_kbit }]);
    }
    topology
}

fn dijkstra(topology: &Topology, from: NodeId) -> usize {
    let (mut settled, mut frontier) = (BTreeSet::new(), BinaryHeap::from([Reverse((0, from))]));
    while let Some(Reverse((distance, node))) = frontier.pop() {
        if settled.insert(node) {
            let onward = topology.edges(node).iter();
            let onward = onward.filter(|edge| !settled.contains(&edge.link.neighbour));
            frontier.extend(onward.map(|it| Reverse((distance + it.metric, it.link.neighbour))));
        }
    }
    settled.len()
}

fn timed<T>(work: impl FnOnce() -> T) -> Duration {
    let start = Instant::now();
    black_box(work());
    start.elapsed()
}

/// The median and the 99th percentile over the pairs, in microseconds.
fn time(pairs: &[(NodeId, NodeId)], mut run: impl FnMut(NodeId, NodeId) -> Duration) -> [f64; 2] {
    let mut times: Vec<_> = pairs.iter().map(|&(from, to)| run(from, to)).collect();
    times.sort_unstable();
    [50, 99].map(|percent| times[times.len() * percent / 100].as_secs_f64() * 1e6)
}
