//! `tresse olsr` on real devices: among its own kind, beside a node, and among olsrd2 routers.

use std::{env, fs};

use anyhow::ensure;
use serde_json::Value;

use crate::common::*;

/// Names an olsrd2 program.
const OLSRD2: &str = "TRESSE_OLSRD2";

/// Hosts in a row. Host `n`, from 1, has `10.0.0.n` on `lo`, and `mn` leads to the next.
fn chain<const N: usize>(network: &Network, names: [&str; N]) -> [Host; N] {
    let hosts = hosts(network, names);
    for (host, n) in hosts.iter().zip(1..) {
        host.run(&["ip", "address", "add", &format!("10.0.0.{n}/32"), "dev", "lo"]).unwrap();
    }
    for (pair, n) in hosts.windows(2).zip(1..) {
        join(network, n, &pair[0], &pair[1], radio(1));
    }
    hosts
}

fn router(host: &Host, flags: &[&str]) -> Process {
    host.start(&[&["tresse", "olsr", "--mesh"], flags].concat()).unwrap()
}

#[track_caller]
fn ping(from: &Host, to: &str) {
    eventually(|| from.run(&["ping", "-c1", "-W1", to]));
}

fn routes(host: &Host) -> String {
    host.run(&["ip", "-4", "route"]).unwrap()
}

#[track_caller]
fn await_route(host: &Host, route: &str, present: bool) {
    eventually(|| {
        let routes = routes(host);
        ensure!(routes.contains(route) == present, "{} has {routes}", host.name());
        Ok(())
    });
}

fn settings(host: &Host) -> String {
    host.run(&["grep", "-r", "", "/proc/sys/net/ipv4/conf"]).unwrap()
}

/// Waits until the last graph that a router has printed has so many nodes, and gives it.
#[track_caller]
fn graph_of(router: &Process, nodes: usize) -> Value {
    eventually(|| {
        let log = router.log();
        let line = log.lines().rfind(|line| line.starts_with('{')).unwrap_or_default();
        let graph: Value = serde_json::from_str(line)?;
        ensure!(graph["nodes"].as_array().map(Vec::len) == Some(nodes), "the graph is {graph}");
        Ok(graph)
    })
}

#[test]
fn three_routers_carry_a_ping_print_their_graph_and_leave_nothing_behind() {
    let Some(network) = network() else { return };
    let [a, b, c] = chain(&network, ["a", "b", "c"]);
    c.run(&["ip", "address", "add", "192.168.7.1/24", "dev", "lo"]).unwrap();
    let before = (routes(&b), settings(&b));
    let first = router(&a, &["m1"]);
    let mut middle = router(&b, &["m1", "m2"]);
    let _last = router(&c, &["m2", "--address", "10.0.0.3", "--offer-prefix", "192.168.7.0/24"]);
    for to in ["10.0.0.3", "10.1.2.2", "192.168.7.1"] {
        ping(&a, to);
    }
    await_route(&a, "10.0.0.3 via 10.1.1.2 dev m1", true);

    let graph = graph_of(&first, 3);
    assert_eq!([&graph["type"], &graph["router_id"]], ["NetworkGraph", "10.0.0.1"]);
    let far = |link: &Value| link["source"] == "10.0.0.2" && link["target"] == "10.0.0.3";
    let links = graph["links"].as_array().unwrap();
    assert!(links.iter().any(|link| far(link) && link["cost"].is_u64()), "{graph}");

    b.run(&["ip", "link", "set", "m2", "down"]).unwrap();
    await_route(&a, "10.0.0.3", false);
    graph_of(&first, 2);
    b.run(&["ip", "link", "set", "m2", "up"]).unwrap();
    ping(&a, "10.0.0.3");

    a.run(&["ip", "route", "del", "10.0.0.3"]).unwrap();
    await_route(&a, "10.0.0.3", true);
    assert!(middle.stop().unwrap().success());
    assert_eq!((routes(&b), settings(&b)), before);
}

#[test]
fn the_routes_of_a_killed_router_go_at_its_next_start() {
    let Some(network) = network() else { return };
    let [a, b] = chain(&network, ["a", "b"]);
    let routers = [&a, &b].map(|host| router(host, &["m1"]));
    ping(&a, "10.0.0.2");
    drop(routers);
    assert!(routes(&a).contains("10.0.0.2"));
    let _again = router(&a, &["m1"]);
    await_route(&a, "10.0.0.2", false);
}

#[test]
fn a_router_draws_no_traffic_out_of_a_tunnel_on_its_machine() {
    let Some(network) = network() else { return };
    let [a, b] = chain(&network, ["a", "b"]);
    let _near = router(&a, &["m1"]);
    let _far = router(&b, &["m1", "--offer-prefix", "10.99.0.0/25"]);
    await_route(&a, "10.99.0.0/25", true);
    enrol([&a], &[]);
    let mut node = a.up(&["--no-dns"]).unwrap();
    await_route(&a, "10.99.0.0/25", false);
    assert!(a.run(&["ip", "route", "get", "10.99.0.2"]).unwrap().contains("dev tresse"));
    ping(&a, "10.0.0.2");
    node.stop().unwrap();
    await_route(&a, "10.99.0.0/25", true);
}

#[test]
fn a_router_that_cannot_start_says_why() {
    let Some(network) = network() else { return };
    let [a, _] = chain(&network, ["a", "b"]);
    let fails = |flags: &[&str], why: &str| {
        let error = a.run(&[&["tresse", "olsr", "--mesh"], flags].concat()).unwrap_err();
        assert!(error.to_string().contains(why), "{error}");
    };
    fails(&["m9"], "there is no interface m9");
    fails(&["lo"], "loopback");
    fails(&["m1", "--address", "10.0.0.9"], "not a routable address of this machine");
    let taken = a.enter(|| std::net::UdpSocket::bind("0.0.0.0:269")).unwrap();
    fails(&["m1"], "the port is in use");
    drop(taken);
    let running = router(&a, &["m1"]);
    graph_of(&running, 1);
    fails(&["m1"], "already running");
}

#[test]
fn olsrd2_and_tresse_learn_routes_through_each_other() {
    let Ok(program) = env::var(OLSRD2) else {
        return skip(&format!("set {OLSRD2} to the olsrd2 program"));
    };
    let Some(network) = network() else { return };
    let [a, b, c, d, e] = chain(&network, ["a", "b", "c", "d", "e"]);
    a.run(&["ip", "address", "add", "192.168.1.1/24", "dev", "lo"]).unwrap();
    e.run(&["ip", "address", "add", "192.168.5.1/24", "dev", "lo"]).unwrap();
    // Otherwise it sends its TCs over IPv6, where it chooses no MPR to reach an IPv4-only router.
    a.sysctl("net.ipv6.conf.m1.disable_ipv6", "1").ok();
    let olsrd2 = |host: &Host, words: &[&str]| {
        host.sysctl("net.ipv4.ip_forward", "1").unwrap();
        host.start(&[&[&program, "--set", "global.lockfile=-", "lo"], words].concat()).unwrap()
    };
    let own = [
        "--set",
        "olsrv2.originator=10.0.0.1",
        "--set",
        "olsrv2_lan[a].prefix=192.168.1.0/24",
        "m1",
    ];
    let _others = [olsrd2(&a, &own), olsrd2(&b, &["m1", "m2"]), olsrd2(&d, &["m3", "m4"])];
    let mut middle = router(&c, &["m2", "m3"]);
    let last = router(&e, &["m4", "--offer-prefix", "192.168.5.0/24"]);

    await_route(&b, "10.0.0.4 via 10.1.2.2", true);
    await_route(&d, "10.0.0.2 via 10.1.3.1", true);
    for (from, to) in [(&a, "10.0.0.5"), (&a, "192.168.5.1"), (&e, "10.0.0.1"), (&e, "192.168.1.1")]
    {
        ping(from, to);
    }
    graph_of(&last, 5);

    assert!(middle.stop().unwrap().success());
    let _middle = router(&c, &["m2", "m3", "--offer-prefix", "192.168.3.0/24"]);
    await_route(&a, "192.168.3.0/24", true);
    ping(&a, "10.0.0.5");
}

#[test]
fn tshark_dissects_every_packet_with_no_complaint() {
    if !installed("tshark") {
        return;
    }
    let Some(network) = network() else { return };
    let [a, b, c] = chain(&network, ["a", "b", "c"]);
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("olsr.pcapng").display().to_string();
    let words = ["dumpcap", "-q", "-i", "m1", "-f", "udp port 269", "-c", "30", "-w", &file];
    let mut capture = a.start(&words).unwrap();
    eventually(|| Ok(fs::metadata(&file)?));
    let offers = ["m2", "--offer-prefix", "192.168.7.0/24", "--offer-prefix", "0.0.0.0/0"];
    let _routers = [router(&a, &["m1"]), router(&b, &["m1", "m2"]), router(&c, &offers)];
    assert!(capture.wait_for(PATIENCE).unwrap().success());

    let count =
        |filter| a.run(&["tshark", "-n", "-r", &file, "-Y", filter]).unwrap().lines().count();
    assert_eq!(count("packetbb && !(_ws.malformed || _ws.expert.severity >= warning)"), 30);
    for kind in ["packetbb.msg.type == 0", "packetbb.msg.type == 1 && packetbb.msg.hopcount == 1"] {
        assert!(count(kind) > 0, "no packet has {kind}");
    }
}
