//! What a running node shows: its log, its metrics, its paths and its topology.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpStream};
use std::os::unix::net::UnixDatagram;

use serde_json::{Value, json};

use super::world::*;
use crate::common::*;

const LOOPBACK: [u8; 4] = [127, 0, 0, 1];

fn two_uplinks(second: &str) -> Option<(World, Uplink)> {
    let world = World::with(behind_nat(Family::Ipv4), Family::Ipv4)?;
    let cell = world.attach(second, behind_nat(Family::Ipv4));
    Some((world, cell))
}

fn connect(host: &Host, address: impl Into<IpAddr>) -> std::io::Result<TcpStream> {
    let address = address.into();
    let stream = host.enter(|| TcpStream::connect((address, 9373)))?;
    stream.set_read_timeout(Some(PATIENCE)).map(|()| stream)
}

fn ask(mut stream: TcpStream, request: &str) -> String {
    let mut response = String::new();
    stream.write_all(request.as_bytes()).ok();
    stream.read_to_string(&mut response).ok();
    response
}

#[test]
fn the_log_of_an_outage_tells_its_story_and_a_name_cannot_steer_it() {
    let Some((world, cell)) = two_uplinks("w\x1b[2J") else { return };
    join(&world.network, 0, &world.laptop, &world.web, radio(1));
    let [mut server, laptop] = world.start(&[], &[]);
    let _call =
        Call { length: PATIENCE, ..Call::default() }.start(&world.laptop, &world.server, SERVER);
    wait_for_log(&laptop, "link to server on wlan0 is up");
    wait_for_log(&laptop, "link to server on w?[2J is up");
    let start = laptop.log();
    assert!(
        !start.contains(['\x1b']) && !start.contains("m0") && start.lines().count() <= 6,
        "{start}"
    );

    let story = || {
        Vec::from_iter(
            laptop.log()[start.len()..]
                .lines()
                .map(|line| line.split_once("INFO ").map_or(line, |it| it.1).to_owned()),
        )
    };
    let mut expected = Vec::new();
    let mut expect = |lines: &[&'static str]| {
        expected.extend_from_slice(lines);
        eventually(|| {
            anyhow::ensure!(story() == expected, "{:#?}", story());
            Ok(())
        });
    };
    set_dead(&cell, true);
    expect(&["link to server on w?[2J lost: it stopped answering"]);
    set_dead(&cell, false);
    expect(&["link to server on w?[2J is up"]);
    sh(&world.laptop, "ip link set wlan0 down");
    expect(&["wlan0 is down", "link to server on wlan0 lost: its interface went down"]);
    stop(&mut server);
    expect(&["link to server on w?[2J lost: the neighbour gave it up"]);
}

#[test]
fn metrics_are_off_then_on_loopback_and_outlast_clients_that_misbehave() {
    let Some(world) = World::new() else { return };
    let (laptop, _daemons) = (&world.laptop, world.start(&[], &[]));
    assert!(connect(laptop, LOOPBACK).is_err());
    laptop.tresse("set", &["--metrics", "9373"]).unwrap();
    assert!(connect(&world.server, LAPTOP).is_err());

    let request = |text: &str| ask(connect(laptop, LOOPBACK).unwrap(), text);
    assert!(request("GET / HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 404"));
    assert!(request("PUT /metrics HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 405"));
    assert_eq!(request(&format!("GET /metrics HTTP/1.1\r\nA: {}\r\n\r\n", "a".repeat(20_000))), "");
    // Those beyond the bound wait until the idle ones are cut off.
    let mut idle: Vec<_> = (0..8).map(|_| connect(laptop, LOOPBACK).unwrap()).collect();
    let page = request("GET /metrics HTTP/1.1\r\nHost: laptop\r\n\r\n");
    idle[0].set_nonblocking(true).unwrap();
    assert_eq!(idle[0].read(&mut [0]).unwrap(), 0);
    assert!(
        page.contains("\ntresse_link_up{neighbour=\"server\",interface=\"wlan0\",id=\"1\"} 1\n"),
        "{page}"
    );

    laptop.tresse("set", &["--metrics", &format!("{LAPTOP}:9373")]).unwrap();
    assert!(
        ask(connect(&world.server, LAPTOP).unwrap(), "GET /metrics HTTP/1.0\r\n\r\n")
            .contains("tresse_info")
    );
    assert!(connect(laptop, LOOPBACK).is_err());
}

#[test]
fn ping_and_topology_show_each_path_apart() {
    let Some((world, cell)) = two_uplinks("wwan0") else { return };
    let (laptop, _daemons) = (&world.laptop, world.start(&[], &["--metered", "wwan0"]));
    status_when(laptop, |status| status.links.iter().any(|link| link.state == "standby"));
    world.reach_server();
    let graph: Value =
        serde_json::from_str(&laptop.tresse("topology", &["--format", "netjson"]).unwrap())
            .unwrap();
    assert_eq!(
        (&graph["type"], &graph["nodes"][0]["label"]),
        (&json!("NetworkGraph"), &json!("server"))
    );
    let outward =
        graph["links"].as_array().unwrap().iter().filter(|it| it["source"] == graph["router_id"]);
    let outward = outward
        .map(|link| ["interface", "metered", "paths_to"].map(|key| &link["properties"][key]));
    assert_eq!(
        json!(Vec::from_iter(outward)),
        json!([["wlan0", false, ["server"]], ["wwan0", true, []]])
    );
    assert!(sh(laptop, "tresse topology -o /run/t.svg; cat /run/t.svg").contains(">wwan0</text>"));

    let lost = || {
        let report = laptop.tresse("ping", &["server", "-c", "2", "-i", "0", "-w", "2s"]).unwrap();
        ["wlan0", "wwan0"].map(|name| {
            let row = report.lines().find(|line| line.starts_with(name)).expect(&report);
            row.split_whitespace().nth(4).unwrap().to_owned()
        })
    };
    assert_eq!(lost(), ["0", "0"]);
    set_dead(&cell, true);
    assert_eq!(lost(), ["0", "2"]);
    set_dead(&world.wifi, true);
    for (name, words) in [
        ("server", "has not answered"),
        ("sever", "knows are server, laptop"),
        ("laptop", "is this node"),
    ] {
        let error =
            laptop.tresse("ping", &[name, "-c", "1", "-w", "100ms"]).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}

#[test]
fn the_service_manager_hears_of_a_node_that_is_ready_and_not_of_one_that_fails() {
    let Some(world) = World::new() else { return };
    let manager = world.server.enter(|| UnixDatagram::bind("/run/notify")).unwrap();
    let unit = include_str!("../../packaging/tresse.service");
    let granted =
        unit.lines().find_map(|line| line.strip_prefix("CapabilityBoundingSet=")).unwrap();
    let granted = granted.to_lowercase().replace("cap_", ",+").replace(' ', "");
    let bound = format!("--bounding-set=-all{granted}");
    let up =
        ["setpriv", &bound, "env", "NOTIFY_SOCKET=/run/notify", "tresse", "up", "--offer-exit"];
    assert!(world.server.run(&[&up[..], &["--metrics", "192.0.2.77:9373"]].concat()).is_err());
    manager.set_nonblocking(true).unwrap();
    let mut message = [0; 64];
    assert!(manager.recv(&mut message).is_err());

    let _daemon = world.server.start(&up).unwrap();
    let length = eventually(|| Ok(manager.recv(&mut message)?));
    assert_eq!(&message[..length], b"READY=1\n");
    world.server.status().unwrap();
}
