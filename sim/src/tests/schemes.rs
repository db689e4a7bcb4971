//! The settings that turn a node into one of the published schemes.

use tresse_core::config::Config;

use super::*;

/// What the papers' schemes have in common.
pub const PLAIN: &str =
    "routing.metric = 'hops'\ntransport.scheduler = 'round-robin'\nolsr.hold = '6 s'\n";

pub fn settings(text: &str) -> Config {
    let config: Config = toml::from_str(text).unwrap();
    config.validate().unwrap();
    config
}

/// Nodes with the same settings, which have found each other. Calls go from the first to the second.
struct Mesh {
    net: Network,
    nodes: Vec<NodeIndex>,
    links: Vec<LinkIndex>,
}

impl Mesh {
    fn new(text: &str, pairs: &[(usize, usize)]) -> Self {
        let mut net = Network::new(1);
        let count = pairs.iter().map(|&(a, b)| a.max(b) + 1).max().unwrap();
        let nodes: Vec<_> =
            (0..count).map(|n| net.add_node_with(&format!("n{n}"), settings(text))).collect();
        let connect = |&(a, b): &(usize, usize)| net.connect(nodes[a], nodes[b], link(10.0, 4, 50));
        let links = pairs.iter().map(connect).collect();
        net.run_for(secs(3));
        Self { net, nodes, links }
    }

    fn call(&mut self, length: Duration) -> CallIndex {
        self.net.start_call(self.nodes[0], self.nodes[1], Call::voice(length))
    }

    fn cut(&mut self, link: usize) {
        self.net.change_link(self.links[link], |model| model.dead = true);
    }

    fn counts(&self, node: usize) -> PacketCounts {
        self.net.status(self.nodes[node]).packets
    }
}

/// Two hops through node 2, or three through nodes 3 and 4.
const TWO_WAYS: [(usize, usize); 5] = [(0, 2), (2, 1), (0, 3), (3, 4), (4, 1)];
/// Two hops through each of four relays.
const FOUR_WAYS: [(usize, usize); 8] =
    [(0, 2), (2, 1), (0, 3), (3, 1), (0, 4), (4, 1), (0, 5), (5, 1)];

#[test]
fn counting_hops_takes_the_fewest_however_slow_they_are() {
    for (metric, via) in [("hops", vec!["n2"]), ("measured", vec!["n3", "n4"])] {
        let mut mesh =
            Mesh::new(&format!("routing = {{ paths = 1, metric = '{metric}' }}"), &TWO_WAYS);
        mesh.net.change_link(mesh.links[1], |model| model.loss = 0.4);
        mesh.net.change_link(mesh.links[0], |model| model.loss = 0.4);
        // An idle link takes minutes to send the packets that its loss is estimated from.
        mesh.net.run_for(secs(180));
        mesh.call(secs(1));
        mesh.net.run_for(ms(200));
        let paths = mesh.net.status(mesh.nodes[0]).paths;
        assert_eq!(paths.iter().map(|path| path.via.clone()).collect::<Vec<_>>(), [via]);
    }
}

#[test]
fn without_feedback_a_dead_link_is_used_until_its_hellos_time_out() {
    for (feedback, silences) in [(true, ms(300)..secs(1)), (false, secs(4)..secs(8))] {
        let text = format!("{PLAIN}routing.paths = 1\nrouting.feedback = {feedback}");
        let mut mesh = Mesh::new(&text, &TWO_WAYS);
        let call = mesh.call(secs(12));
        mesh.net.run_for(secs(2));
        mesh.cut(1);
        mesh.net.run_for(secs(10));
        let silence = mesh.net.call_report(call).longest_silence;
        assert!(mesh.net.call_report(call).delays[550..].iter().any(Option::is_some));
        assert!(silences.contains(&silence), "{silence:?} with feedback = {feedback}");
    }
}

#[test]
fn only_a_relay_that_may_recover_saves_what_a_distant_source_still_sends_it() {
    let lost = ["source", "recover", "hop-by-hop"].map(|forwarding| {
        let text = format!("{PLAIN}routing.paths = 1\nrouting.forwarding = '{forwarding}'");
        let mut mesh = Mesh::new(&text, &[(0, 2), (2, 1), (2, 3), (3, 1)]);
        mesh.net.change_link(mesh.links[0], |model| model.delay = ms(150));
        mesh.net.run_for(secs(3));
        let call = mesh.call(secs(8));
        mesh.net.run_for(secs(5));
        let before = mesh.net.call_report(call).delays.len();
        mesh.cut(1);
        mesh.net.run_for(secs(4));
        assert_eq!(mesh.counts(2).rerouted > 0, forwarding != "source");
        mesh.net.call_report(call).delays[before..].iter().filter(|it| it.is_none()).count()
    });
    assert!(lost[0] >= lost[1].max(lost[2]) + 10, "{lost:?}");
}

#[test]
fn round_robin_shares_packets_evenly_and_sends_nothing_else() {
    let mut mesh = Mesh::new(&format!("{PLAIN}routing.paths = 4"), &FOUR_WAYS);
    mesh.call(secs(1));
    mesh.net.run_for(secs(2));
    let before = [2, 3, 4, 5].map(|relay| mesh.counts(relay).relayed);
    let call = mesh.call(secs(4));
    mesh.net.run_for(secs(5));
    assert_eq!(mesh.net.call_report(call).missed(PLAYOUT), 0);
    assert_eq!([2, 3, 4, 5].map(|relay| mesh.counts(relay).relayed), before.map(|n| n + 50));
}

#[test]
fn two_of_four_outlives_any_two_paths_with_either_code() {
    for (codec, cuts) in [("mojette", [1, 3]), ("mojette", [3, 7]), ("reed-solomon", [1, 3])] {
        let code = format!("codec = '{codec}'\nredundancy = 1\ntransport.block = 2");
        let mut mesh = Mesh::new(&format!("{PLAIN}{code}\nrouting.feedback = false"), &FOUR_WAYS);
        let call = mesh.call(secs(3));
        mesh.net.run_for(secs(1));
        cuts.into_iter().for_each(|link| mesh.cut(link));
        mesh.net.run_for(secs(3));
        assert_eq!(mesh.net.call_report(call).missed(PLAYOUT), 0);
        let sender = mesh.counts(0);
        assert_eq!((sender.sent, sender.repairs, sender.resent), (150, 150, 0));
        assert!(mesh.counts(1).rebuilt >= 45, "{:?}", mesh.counts(1));
    }
}

#[test]
fn with_neither_code_nor_resending_a_call_loses_what_its_link_does() {
    let config = settings("redundancy = 0\ntransport.resend = false");
    let mut pair = Pair::with(1, &[lossy(0.1, link(10.0, 20, 50))], config);
    let call = pair.call(Call::voice(secs(10)));
    pair.net.run_for(secs(13));
    let (lost, sender) = (pair.net.call_report(call).missed(secs(3)), pair.net.status(pair.a));
    assert!((30..70).contains(&lost), "{lost}");
    assert_eq!((sender.packets.repairs, sender.packets.resent), (0, 0));
}

#[test]
fn a_round_robin_node_and_an_adaptive_one_carry_each_others_traffic_of_any_size() {
    let config = settings(&format!("{PLAIN}mtu = 4000"));
    let mut pair = Pair::with(1, &[link(10.0, 20, 50)], config);
    let large = pair.call(Call { size: 3_000, ..Call::voice(secs(1)) });
    pair.net.run_for(secs(2));
    assert_eq!(pair.net.call_report(large).missed(PLAYOUT), 0);
    let transfer = pair.net.start_transfer(pair.b, pair.a);
    pair.net.run_for(secs(2));
    let goodput = pair.net.goodput(transfer, secs(2));
    assert!(goodput > 7.0, "{goodput}");
}
