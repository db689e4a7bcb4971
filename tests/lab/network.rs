//! The lab's hosts, links and NATs, with bare traffic.

use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use crate::common::*;

fn short_call() -> Call {
    Call { per_second: 500, length: Duration::from_secs(1), ..Call::default() }
}

fn udp(host: &Host, port: u16) -> UdpSocket {
    let socket = host.enter(|| UdpSocket::bind(("0.0.0.0", port))).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

/// Sends a datagram, and gives the source that the receiver sees.
fn source_seen(from: &UdpSocket, to: &UdpSocket, target: SocketAddr) -> SocketAddr {
    from.send_to(b"?", target).unwrap();
    to.recv_from(&mut [0]).unwrap().1
}

fn is_silent(socket: &UdpSocket) -> bool {
    socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
    let silent = socket.recv(&mut [0]).is_err();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    silent
}

fn behind(nat: Nat) -> Access {
    Access { nat: Some(nat), ..Access::default() }
}

#[test]
fn a_link_delays_and_loses_what_its_model_says() {
    let Some(network) = network() else { return };
    let [a, b] = hosts(&network, ["a", "b"]);
    let link = join(&network, 0, &a, &b, lossy_radio(40, 0.2));
    let report = short_call().start(&a, &b, ip("10.1.0.2")).unwrap().finish();
    assert_eq!((report.sent, report.duplicates, report.corrupt), (500, 0, 0));
    assert!((350..450).contains(&report.received), "{report:?}");
    assert!(report.p50_ms.is_some_and(|ms| ms >= 40.0), "{report:?}");
    assert!((100_000..102_000).contains(&link.bytes(Direction::Forward)));
}

#[test]
fn tcp_crosses_a_link_intact_and_no_faster_than_its_rate() {
    let Some(network) = network() else { return };
    let [a, b] = hosts(&network, ["a", "b"]);
    let link = join(&network, 0, &a, &b, radio(2));
    let bytes = 3_000_000;
    let download = Transfer {
        download: true,
        bytes: Some(bytes),
        length: PATIENCE,
        warm_up: Duration::ZERO,
        ..Transfer::default()
    };
    let report = download.start(&a, &b, ip("10.1.0.2")).unwrap().finish();
    assert!(report.intact && report.bytes == bytes && report.goodput_mbit < 20.0, "{report:?}");
    assert!(link.bytes(Direction::Back) > bytes && link.bytes(Direction::Forward) < bytes / 10);
}

#[test]
fn a_transfer_that_never_connects_says_so() {
    let Some(network) = network() else { return };
    let [a, b] = hosts(&network, ["a", "b"]);
    join(&network, 0, &a, &b, lossy_radio(1, 1.0));
    let (length, warm_up) = (Duration::from_millis(300), Duration::ZERO);
    let transfer = Transfer { length, warm_up, ..Transfer::default() };
    let report = transfer.start(&a, &b, ip("10.1.0.2")).unwrap().finish();
    assert!(!report.intact && report.error.is_some(), "{report:?}");
}

#[test]
fn a_link_dies_one_way_comes_back_and_is_unplugged() {
    let Some(network) = network() else { return };
    let [a, b] = hosts(&network, ["a", "b"]);
    let link = join(&network, 0, &a, &b, radio(1));
    link.change_one_way(Direction::Back, |model| model.dead = true);
    source_seen(&udp(&a, 0), &udp(&b, 9), "10.1.0.2:9".parse().unwrap());
    assert!(is_cut_off(&a, &b, ip("10.1.0.2")));
    link.change(|model| model.dead = false);
    assert_eq!(reach(&a, &b, ip("10.1.0.2")), ip("10.1.0.1"));
    link.unplug();
    eventually(|| {
        anyhow::ensure!(!a.run(&["cat", "/proc/net/dev"])?.contains("m0"), "m0 is still there");
        Ok(())
    });
    join(&network, 0, &a, &b, radio(1));
    reach(&a, &b, ip("10.1.0.2"));
}

#[test]
fn a_cable_carries_both_families() {
    let Some(network) = network() else { return };
    let [a, b] = hosts(&network, ["a", "b"]);
    let near = end(&a, "eth0", &["10.1.0.1/24", "fd01::1/64"]);
    network.cable(near, end(&b, "eth0", &["10.1.0.2/24", "fd01::2/64"])).unwrap();
    copy(&a, &b, ip("10.1.0.2"), 5_000_000);
    copy(&b, &a, ip("fd01::1"), 5_000_000);
}

#[test]
fn a_host_shares_neither_resolver_nor_services_with_the_machine() {
    let Some(network) = network() else { return };
    let [a, b] = hosts(&network, ["a", "b"]);
    let before = fs::read("/etc/resolv.conf").ok();
    assert_eq!(a.run(&["ls", "/run"]).unwrap(), "lab\n");
    // Looked at before anything is written, so that a fault here cannot damage the machine.
    assert_eq!(a.run(&["stat", "-fc%T", "/etc", "/etc/resolv.conf"]).unwrap(), "tmpfs\ntmpfs\n");
    a.run(&["sh", "-c", "echo '# mine' > /etc/new && mv /etc/new /etc/resolv.conf"]).unwrap();
    assert_eq!(a.enter(|| fs::read_to_string("/etc/resolv.conf")).unwrap(), "# mine\n");
    assert_eq!(b.run(&["cat", "/etc/resolv.conf"]).unwrap(), "nameserver 127.0.0.1\n");
    assert_eq!(fs::read("/etc/resolv.conf").ok(), before);
    assert!(a.sysctl("kernel.no_such_setting", "1").unwrap_err().to_string().contains("only net."));
}

#[test]
fn a_failed_command_tells_what_it_said() {
    let Some(network) = network() else { return };
    let [a] = hosts(&network, ["a"]);
    let error = a.run(&["sh", "-c", "echo $((6 * 7)) >&2; exit 3"]).unwrap_err().to_string();
    assert!(error.contains("exit status: 3") && error.ends_with("42"), "{error}");
    assert!(a.run(&["no-such-program"]).unwrap_err().to_string().contains("install it"));
}

#[test]
fn two_modems_with_one_address_reach_a_server_each_by_its_own_nat() {
    let Some(network) = network() else { return };
    let [laptop, server] = hosts(&network, ["laptop", "server"]);
    let internet = Internet::new(&network).unwrap();
    let public = internet.attach(&network, &server, "eth0", Access::default()).unwrap().public[0];
    let nat = Nat { lan: Some("192.168.8.0/24".parse().unwrap()), ..Nat::default() };
    let modems = ["usb0", "usb1"].map(|name| {
        let access = Access { model: Some(radio(1)), ..behind(nat) };
        internet.attach(&network, &laptop, name, access).unwrap()
    });
    assert_eq!(modems[0].addresses, modems[1].addresses);
    assert_eq!(reach(&laptop, &server, public), modems[0].public[0]);

    let call = Call { interface: Some("usb1".into()), ..short_call() };
    assert!(call.start(&laptop, &server, public).unwrap().finish().received > 0);
    assert!(modems[1].link.as_ref().unwrap().bytes(Direction::Forward) >= 100_000);
}

#[test]
fn a_nat_lets_in_replies_alone_and_forgets_them_when_it_rebinds() {
    let Some(network) = network() else { return };
    let [laptop, server] = hosts(&network, ["laptop", "server"]);
    let internet = Internet::new(&network).unwrap();
    let public = internet.attach(&network, &server, "eth0", Access::default()).unwrap().public[0];
    let uplink = internet.attach(&network, &laptop, "wlan0", behind(Nat::default())).unwrap();
    let (inside, outside, target) = (udp(&laptop, 7373), udp(&server, 9), (public, 9).into());

    outside.send_to(b"?", (uplink.public[0], 7373)).unwrap();
    assert!(is_silent(&inside));
    let mapping = source_seen(&inside, &outside, target);
    assert_eq!(mapping, (uplink.public[0], 7373).into());
    source_seen(&outside, &inside, mapping);

    uplink.rebind().unwrap();
    outside.send_to(b"?", mapping).unwrap();
    assert!(is_silent(&inside));
    let fresh = source_seen(&inside, &outside, target);
    assert_ne!(fresh, mapping);
    source_seen(&outside, &inside, fresh);
}

#[test]
fn a_symmetric_nat_changes_port_by_destination_and_a_forgetful_one_closes() {
    let Some(network) = network() else { return };
    let [laptop, server] = hosts(&network, ["laptop", "server"]);
    let internet = Internet::new(&network).unwrap();
    let public = internet.attach(&network, &server, "eth0", Access::default()).unwrap().public[0];
    let nat = Nat { symmetric: true, timeout: Some(Duration::from_secs(1)), lan: None };
    let _uplink = internet.attach(&network, &laptop, "wwan0", behind(nat)).unwrap();
    let inside = udp(&laptop, 7373);
    let seen =
        [7, 8, 9].map(|port| source_seen(&inside, &udp(&server, port), (public, port).into()));
    assert!(seen[0] != seen[1] || seen[1] != seen[2], "{seen:?}");

    std::thread::sleep(Duration::from_millis(1500));
    udp(&server, 9).send_to(b"?", seen[2]).unwrap();
    assert!(is_silent(&inside));
}

#[test]
fn an_ipv6_only_uplink_reaches_out_through_its_firewall() {
    let Some(network) = network() else { return };
    let [phone, server] = hosts(&network, ["phone", "server"]);
    let internet = Internet::new(&network).unwrap();
    let dual = Access { family: Family::Dual, ..Access::default() };
    let public = internet.attach(&network, &server, "eth0", dual).unwrap().public;
    let access = Access { family: Family::Ipv6, model: Some(radio(1)), ..behind(Nat::default()) };
    let uplink = internet.attach(&network, &phone, "wwan0", access).unwrap();
    assert_eq!(reach(&phone, &server, public[1]), uplink.public[0]);
    assert!(is_cut_off(&phone, &server, public[0]));
    assert!(is_cut_off(&server, &phone, uplink.public[0]));
}
