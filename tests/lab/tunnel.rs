//! Applications talking through real daemons and real TUN devices, on a mesh.

use std::net::IpAddr;
use std::time::Duration;

use crate::common::*;

const MEGABYTE: u64 = 1_000_000;

/// Two nodes with a link for each model, which can already reach each other.
struct Pair {
    a: Host,
    b: Host,
    /// The overlay address of `b`.
    address: IpAddr,
    links: Vec<Link>,
    daemons: [Process; 2],
}

impl Pair {
    fn start(network: &Network, models: &[LinkModel], flags: [&[&str]; 2]) -> Self {
        let [a, b] = hosts(network, ["a", "b"]);
        let links = (0..).zip(models).map(|(n, model)| join(network, n, &a, &b, model.clone()));
        let links: Vec<_> = links.collect();
        let [_, address] = enrol([&a, &b], &[]);
        let mesh: Vec<_> = (0..links.len()).map(|n| format!("--mesh=m{n}")).collect();
        let mesh: Vec<_> = mesh.iter().map(String::as_str).collect();
        let daemons = [(&a, flags[0]), (&b, flags[1])]
            .map(|(host, flags)| host.up(&[&mesh, flags].concat()).unwrap());
        reach(&a, &b, address);
        status_when(&a, |status| {
            status.links.iter().filter(|link| link.state == "up").count() >= links.len()
        });
        Self { a, b, address, links, daemons }
    }
}

fn video(from: &Host, to: &Host, address: IpAddr) -> RunningCall {
    let call =
        Call { size: 1000, per_second: 200, length: Duration::from_secs(4), ..Call::default() };
    call.start(from, to, address).unwrap()
}

#[test]
fn both_families_and_large_packets_cross_and_the_daemons_stop_cleanly() {
    let Some(network) = network() else { return };
    let Pair { a, b, address, mut daemons, .. } = Pair::start(&network, &[radio(2)], [&[], &[]]);
    let ipv6 = b.status().unwrap().addresses[1];
    assert!(ipv6.is_ipv6());
    for target in [address, ipv6] {
        copy(&a, &b, target, MEGABYTE);
        // IPv6's smallest MTU unfragmented, and then a packet that the kernel has to split.
        let target = target.to_string();
        a.run(&["ping", "-nqc1", "-w30", "-Mdo", "-s1232", &target]).unwrap();
        a.run(&["ping", "-nqc1", "-w30", "-s8000", &target]).unwrap();
    }
    let packets = a.status().unwrap().packets;
    assert!(packets.sent > 1000 && packets.received > 0, "{packets:?}");

    for (daemon, signal) in daemons.iter_mut().zip([Signal::SIGTERM, Signal::SIGINT]) {
        daemon.signal(signal).unwrap();
        assert!(daemon.wait_for(PATIENCE).unwrap().success());
    }
    for host in [&a, &b] {
        assert_eq!(host.run(&["ls", "/sys/class/net"]).unwrap(), "lo\nm0\n");
    }
}

#[test]
fn a_mesh_interfaces_available_bandwidth_falls_while_it_carries_a_call() {
    let Some(network) = network() else { return };
    let pair = Pair::start(&network, &[radio(2)], [&[], &[]]);
    let available = |status: &Status| status.links[0].available_mbit;
    let idle = available(&status_when(&pair.b, |status| available(status).is_some())).unwrap();
    let _call = video(&pair.a, &pair.b, pair.address);
    status_when(&pair.b, |status| available(status).is_some_and(|mbit| mbit < idle - 1.0));
}

#[test]
fn a_mesh_link_needs_no_ipv4_address() {
    let Some(network) = network() else { return };
    let [a, b] = hosts(&network, ["a", "b"]);
    network.link(end(&a, "m0", &[]), end(&b, "m0", &[]), radio(2)).unwrap();
    let [_, address] = enrol([&a, &b], &[]);
    let _daemons = [&a, &b].map(|host| host.up(&["--mesh=m0"]).unwrap());
    reach(&a, &b, address);
    copy(&a, &b, address, MEGABYTE);
    assert!(a.status().unwrap().links[0].endpoint.is_ipv6());
}

#[test]
fn each_codec_rebuilds_losses_at_a_receiver_that_sends_with_the_other() {
    let Some(network) = network() else { return };
    let codecs: [&[&str]; 2] = [&["--codec=mojette"], &["--codec=reed-solomon"]];
    let pair = Pair::start(&network, &[lossy_radio(3, 0.1), lossy_radio(3, 0.1)], codecs);
    let Pair { a, b, address, .. } = &pair;
    let calls = [video(a, b, *address), video(b, a, a.status().unwrap().addresses[0])];
    for (call, receiver) in calls.into_iter().zip([b, a]) {
        let report = call.finish();
        // A bare link would lose 80 of the 800.
        assert!(report.sent > 400 && report.sent - report.received < 40, "{report:?}");
        assert_eq!((report.duplicates, report.corrupt), (0, 0));
        assert!(receiver.status().unwrap().packets.rebuilt > 0);
    }
}

#[test]
fn one_transfer_uses_two_links_and_outlives_either() {
    let Some(network) = network() else { return };
    let pair = Pair::start(&network, &[radio(5), radio(15)], [&[], &[]]);
    let Pair { a, b, address, links, .. } = &pair;
    copy(a, b, *address, 10 * MEGABYTE);
    let carried = links.iter().map(|link| link.bytes(Direction::Forward));
    assert!(carried.clone().all(|bytes| bytes > MEGABYTE / 2), "{:?}", Vec::from_iter(carried));

    for link in links {
        let running = start_copy(a, b, *address, 6 * MEGABYTE);
        eventually(|| {
            anyhow::ensure!(running.progress().bytes > MEGABYTE, "the copy has hardly begun");
            Ok(())
        });
        link.change(|model| model.dead = true);
        finish_copy(running, 6 * MEGABYTE);
        link.change(|model| model.dead = false);
    }
}

#[test]
fn lossy_relays_carry_a_call_and_one_takes_over_from_the_other() {
    let Some(network) = network() else { return };
    let [a, b, north, south] = hosts(&network, ["a", "b", "north", "south"]);
    join(&network, 0, &a, &north, lossy_radio(3, 0.1));
    join(&network, 1, &north, &b, radio(3));
    join(&network, 2, &a, &south, lossy_radio(3, 0.1));
    join(&network, 3, &south, &b, radio(3));
    let [_, address, ..] = enrol([&a, &b, &north, &south], &[]);
    let mut daemons =
        [(&a, [0, 2]), (&b, [1, 3]), (&north, [0, 1]), (&south, [2, 3])].map(|(host, [x, y])| {
            host.up(&[&format!("--mesh=m{x}"), &format!("--mesh=m{y}")]).unwrap()
        });
    eventually(|| {
        reach(&a, &b, address);
        let paths = a.status()?.paths;
        let via = |relay: &str| paths.iter().any(|path| path.to == "b" && path.via == [relay]);
        anyhow::ensure!(via("north") && via("south"), "the paths are {paths:#?}");
        Ok(())
    });

    let report = video(&a, &b, address).finish();
    assert!(report.sent > 400 && report.sent - report.received < 40, "{report:?}");
    assert_eq!((report.duplicates, report.corrupt), (0, 0));
    for relay in [&north, &south] {
        let packets = relay.status().unwrap().packets;
        assert!(packets.relayed > 0 && packets.received == 0, "{packets:?}");
    }

    daemons[2].kill().unwrap();
    copy(&a, &b, address, MEGABYTE);
}

#[test]
fn a_path_narrower_than_the_tunnel_carries_full_packets() {
    let Some(network) = network() else { return };
    let mut narrow = radio(2);
    narrow.mtu = Some(1100);
    let pair = Pair::start(&network, &[narrow], [&[], &[]]);
    copy(&pair.a, &pair.b, pair.address, MEGABYTE);
}

#[test]
fn garbage_on_the_link_is_counted_and_harms_nothing() {
    let Some(network) = network() else { return };
    let pair = Pair::start(&network, &[radio(2)], [&[], &[]]);
    let refused = |status: &Status| {
        status.dropped.malformed + status.dropped.forged + status.dropped.unknown_session
    };
    let before = refused(&pair.b.status().unwrap());
    let socket = pair.a.enter(|| std::net::UdpSocket::bind("10.1.0.1:0")).unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..100 {
        let mut garbage = vec![0; rng.usize(1..1200)];
        rng.fill(&mut garbage);
        socket.send_to(&garbage, "10.1.0.2:7373").unwrap();
    }
    status_when(&pair.b, |status| refused(status) >= before + 50);
    copy(&pair.a, &pair.b, pair.address, MEGABYTE);
}

#[test]
fn a_node_of_another_network_is_no_neighbour() {
    let Some(network) = network() else { return };
    let [a, b, stranger] = hosts(&network, ["a", "b", "stranger"]);
    join(&network, 0, &a, &b, radio(2));
    let exposed = join(&network, 1, &a, &stranger, radio(2));
    let [address, other] = enrol([&a, &b], &[]);
    stranger.found("10.99.0.3/24".parse().unwrap(), &[]).unwrap();
    let _daemons = [
        a.up(&["--mesh=m0", "--mesh=m1"]).unwrap(),
        stranger.up(&["--mesh=m1"]).unwrap(),
        b.up(&["--mesh=m0"]).unwrap(),
    ];
    // By the time a member that started later is in, the stranger has had its chance.
    reach(&a, &b, other);
    assert!(is_cut_off(&stranger, &a, address));
    assert!(exposed.bytes(Direction::Back) > 0);
    let names: Vec<_> = a.status().unwrap().neighbours.into_iter().map(|it| it.name).collect();
    assert_eq!(names, ["b"]);
}
