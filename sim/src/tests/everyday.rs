//! Ordinary links and applications, on which the tunnel must not be worse than no tunnel.

use tresse_core::seeds::vary;
use tresse_core::wire::control::Capabilities;

use super::*;
use crate::survey::{self, Draw, DrawnLink, MEASURED, Outcome, WARM_UP, Workload};

fn symmetric(model: LinkModel) -> DrawnLink {
    DrawnLink::new("link", model.clone(), model)
}

fn download(links: Vec<DrawnLink>) -> Outcome {
    Outcome::of(Draw { seed: 1, links, workload: Workload { downloads: 1, ..Workload::default() } })
}

#[test]
fn most_drawn_networks_do_as_well_as_their_best_bare_link() {
    let is_slow =
        |draw: &Draw| draw.links.iter().map(|it| it.capacity(false).mbit()).sum::<f64>() < 60.0;
    let seeds = (vary(1) % 1_000_000..).filter(|&seed| is_slow(&Draw::new(seed, &[]))).take(12);
    let outcomes: Vec<_> =
        seeds.flat_map(|seed| survey::run(seed..seed + 1, &[], 1, || ())).collect();
    let poor = outcomes.iter().filter(|it| it.beside_best_bare() < 0.85);
    let poor: Vec<_> = poor.map(|it| (it.draw.seed, it.beside_best_bare())).collect();
    assert!(poor.len() <= 2, "{poor:?}");
}

#[test]
fn a_download_fills_a_link_that_is_policed_reorders_or_has_a_thin_way_back() {
    let policed =
        LinkModel { police: Some(Rate::from_mbit(9.0)), bucket: 60_000, ..link(80.0, 40, 50) };
    let reordering = LinkModel { reorder: ms(8), ..link(30.0, 30, 150) };
    let thin = DrawnLink::new("link", link(30.0, 36, 80), link(0.35, 36, 200));
    for link in [symmetric(policed), symmetric(reordering), thin] {
        let share = download(vec![link.clone()]).beside_capacity().unwrap();
        assert!(share > 0.88, "{share:.2} of {link:?}");
    }
}

#[test]
fn a_download_that_starts_on_a_near_link_soon_fills_a_satellite_too() {
    for (near, far) in [(3.0, 25.0), (12.0, 12.0), (6.0, 35.0)] {
        let links = vec![symmetric(link(near, 30, 200)), symmetric(link(far, 560, 600))];
        let share = download(links).beside_capacity().unwrap();
        assert!(share > 0.85, "{share:.2} of {near} and {far} Mbit/s");
    }
}

#[test]
fn a_policer_is_not_offered_much_more_than_it_passes() {
    let model =
        LinkModel { police: Some(Rate::from_mbit(4.0)), bucket: 200_000, ..link(60.0, 50, 50) };
    let mut pair = Pair::new(1, &[model]);
    let transfer = pair.transfer(secs(15));
    let offered = pair.net.link_bytes(pair.links[0]) as f64;
    let cost = offered / pair.net.transfer_report(transfer).bytes as f64;
    assert!(cost < 1.35, "{cost:.2}");
}

#[test]
fn every_direct_link_is_used() {
    let links = (0..9).map(|index| symmetric(link(3.0, 20 + 8 * index, 120))).collect();
    let share = download(links).beside_capacity().unwrap();
    assert!(share > 0.92, "{share:.2}");
}

#[test]
fn compression_fills_datagrams_and_is_left_out_for_a_node_without_it() {
    let shares = [Capabilities::ALL, Capabilities::NONE].map(|capabilities| {
        let model = link(20.0, 30, 100);
        let mut pair = Pair::new(1, std::slice::from_ref(&model));
        pair.net.machines[pair.b.0].capabilities = capabilities;
        pair.net.restart(pair.b);
        pair.net.run_for(secs(5));
        let transfer = pair.transfer(secs(3));
        let before = pair.net.transfer_report(transfer).bytes;
        pair.net.run_for(secs(8));
        let bytes = pair.net.transfer_report(transfer).bytes - before;
        Rate::of(bytes as usize, secs(8)).mbit() / capacity(&[model])
    });
    assert!(shares[0] > 0.96 && (0.93..0.955).contains(&shares[1]), "{shares:?}");
}

#[test]
fn packets_of_1500_bytes_cross_by_default() {
    let mut pair = Pair::new(1, &[link(10.0, 20, 100)]);
    let call = pair.net.start_call(pair.a, pair.b, Call { size: 1_472, ..Call::voice(secs(2)) });
    pair.net.run_for(secs(3));
    assert_eq!(pair.net.call_report(call).delays.iter().flatten().count(), 100);
}

#[test]
fn copies_never_crowd_out_the_calls_themselves() {
    let links = [25, 70].map(|rtt| symmetric(lossy(0.02, link(0.9, rtt, 500)))).to_vec();
    let workload =
        Workload { calls: vec![Call::voice(WARM_UP + MEASURED); 10], ..Workload::default() };
    let in_time = Outcome::of(Draw { seed: 1, links, workload }).tunnel.in_time.unwrap();
    assert!(in_time > 0.98, "{in_time:.3}");
}

#[test]
fn a_call_on_clean_links_is_sent_once() {
    let mut pair = Pair::new(1, &[link(20.0, 20, 100), link(10.0, 50, 200)]);
    pair.net.start_call(pair.a, pair.b, Call::voice(secs(10)));
    pair.net.run_for(secs(11));
    let packets = pair.net.status(pair.a).packets;
    assert!(packets.sent == 500 && packets.repairs + packets.resent < 25, "{packets:?}");
}

#[test]
fn a_call_is_in_time_again_soon_after_the_only_link_collapses() {
    let mut pair = Pair::new(1, &[link(40.0, 30, 100)]);
    pair.transfer(secs(4));
    pair.net.change_link(pair.links[0], |link| link.rate = Some(Rate::from_mbit(1.0)));
    pair.net.run_for(secs(5));
    let call = pair.net.start_call(pair.a, pair.b, Call::voice(secs(5)));
    pair.net.run_for(secs(6));
    let delays = &pair.net.call_report(call).delays;
    assert!(delays.iter().all(|delay| delay.is_some_and(|it| it < PLAYOUT)), "{delays:?}");
}

/// The part of a call that is in time beside a download.
fn call_beside_download(links: Vec<DrawnLink>) -> f64 {
    let calls = vec![Call::voice(WARM_UP + MEASURED)];
    let workload = Workload { downloads: 1, calls, ..Workload::default() };
    Outcome::of(Draw { seed: 1, links, workload }).tunnel.in_time.unwrap()
}

#[test]
fn the_packets_of_a_call_take_no_bulk_past_the_window() {
    for mbit in [0.4, 0.55] {
        let in_time = call_beside_download(vec![symmetric(link(mbit, 20, 1_000))]);
        assert!(in_time > 0.9, "{in_time:.3} at {mbit} Mbit/s");
    }
}

#[test]
fn a_call_beside_a_download_bears_a_link_that_fades() {
    let mut dice = fastrand::Rng::with_seed(vary(1));
    let mut fading = || {
        // Every 200 ms, a new rate of 1.5 to 12 Mbit/s.
        let spells = (0..80).flat_map(|spell| {
            let gaps = (0..200).step_by(dice.usize(1..=8));
            gaps.map(move |at| ms(200 * spell + at))
        });
        let trace = Some(Trace::new(spells.collect()).into());
        DrawnLink::new("link", LinkModel { trace, ..link(5.0, 50, 800) }, link(5.0, 50, 800))
    };
    let in_time = (0..8).map(|_| call_beside_download(vec![fading()])).sum::<f64>() / 8.0;
    assert!(in_time > 0.81, "{in_time:.3}");
}

#[test]
fn the_peers_of_a_server_share_its_uplink_evenly_and_leave_room_for_a_call() {
    let (mut net, uplink) = (Network::new(1), link(15.0, 16, 120));
    let server = net.add_node("server");
    let clients: Vec<_> = (0..11).map(|index| net.add_node(&format!("c{index}"))).collect();
    net.add_public_uplink(server, uplink.clone());
    for (index, &client) in (0..).zip(&clients) {
        net.add_uplink(client, link(100.0, 4 + 4 * index, 50), Nat::default());
    }
    net.run_for(secs(8));
    let transfers: Vec<_> =
        clients[1..].iter().map(|&client| net.start_transfer(server, client)).collect();
    net.run_for(secs(5));
    let bytes = |net: &Network| {
        transfers.iter().map(|&it| net.transfer_report(it).bytes).collect::<Vec<_>>()
    };
    let (before, call) = (bytes(&net), net.start_call(server, clients[0], Call::voice(secs(10))));
    net.run_for(secs(10));
    let rate = |(after, before): (u64, u64)| Rate::of((after - before) as usize, secs(10)).mbit();
    let rates: Vec<f64> = bytes(&net).into_iter().zip(before).map(rate).collect();
    let total: f64 = rates.iter().sum();
    assert!(total > 0.9 * capacity(&[uplink]), "{rates:.2?}");
    assert!(rates.iter().all(|&rate| rate > 0.6 * total / 10.0), "{rates:.2?}");
    let slow =
        net.call_report(call).delays.iter().filter(|it| it.is_none_or(|delay| delay > ms(55)));
    assert!(slow.clone().count() < 25, "{:?}", slow.collect::<Vec<_>>());
}

#[test]
fn a_path_whose_interface_is_gone_is_not_shown() {
    let mut pair = Pair::new(1, &[link(10.0, 20, 100)]);
    pair.net.start_call(pair.a, pair.b, Call::voice(secs(3)));
    pair.net.run_for(secs(1));
    assert_eq!(pair.net.status(pair.a).paths.len(), 1);
    let (now, node) = (pair.net.now, pair.net.machines[pair.a.0].node.as_mut().unwrap());
    node.interface_down(now, tresse_core::types::IfaceId(1));
    assert_eq!(node.status(now).paths, []);
}
