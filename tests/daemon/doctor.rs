//! Each usual cause of trouble, provoked, named by `tresse doctor`, and mended.

use anyhow::ensure;

use super::world::*;
use crate::common::*;

/// Waits until `command`, which runs the doctor, finds nothing amiss but lines that start so.
#[track_caller]
fn expect_of(host: &Host, command: &str, expected: &[&str]) -> String {
    eventually(|| {
        let report = sh(host, &format!("{command} 2>&1 || echo failed"));
        let amiss = report
            .lines()
            .filter(|line| line.starts_with("PROBLEM") || line.starts_with("warning"));
        let amiss: Vec<_> = amiss.collect();
        let as_expected = amiss.iter().zip(expected).all(|(line, start)| line.starts_with(start));
        ensure!(
            as_expected && amiss.len() == expected.len() && report.contains("ok  "),
            "{report}"
        );
        assert_eq!(report.ends_with("failed\n"), report.contains("PROBLEM"), "{report}");
        Ok(report.split_whitespace().collect::<Vec<_>>().join(" "))
    })
}

#[track_caller]
pub fn expect(host: &Host, expected: &[&str]) -> String {
    expect_of(host, "tresse doctor", expected)
}

fn world() -> Option<World> {
    World::with(behind_nat(Family::Ipv4), Family::Ipv4)
}

/// Gives a host a chain, in place of the one before.
pub fn filter(host: &Host, chain: &str) {
    let rules = format!(
        "table inet other\ndelete table inet other\ntable inet other {{\nchain c {{\n{chain}\n}}\n}}"
    );
    host.run_with_input(&["nft", "-f", "-"], &rules).unwrap();
}

#[test]
fn no_tun_device_no_privilege_and_a_port_in_use() {
    let Some(world) = world() else { return };
    let (host, stopped) = (&world.laptop, "warning  the node is not running");
    let before = settings(host);
    expect(host, &[stopped]);
    let unprivileged = "setpriv --bounding-set=-net_admin tresse doctor";
    let denied = "PROBLEM  cannot create the TUN device: permission denied";
    assert!(
        expect_of(host, unprivileged, &[denied, stopped])
            .contains("-> run as root or grant CAP_NET_ADMIN")
    );
    let without_tun = "unshare -m sh -c 'mount -t tmpfs -o ro none /dev/net; exec tresse doctor'";
    let missing = "PROBLEM  cannot create the TUN device: there is no /dev/net/tun";
    assert!(expect_of(host, without_tun, &[missing, stopped]).contains("-> load the `tun` module"));
    let _busy = host.enter(|| std::net::UdpSocket::bind("0.0.0.0:7373")).unwrap();
    expect(host, &["PROBLEM  cannot listen on UDP port 7373 of wlan0", stopped]);
    assert_eq!(settings(host), before);
}

#[test]
fn udp_blocked_on_one_uplink_and_no_one_else_is_contacted() {
    let Some(world) = world() else { return };
    let cell = world.attach("wwan0", behind_nat(Family::Ipv4));
    let _daemons = world.start_exit(&[]);
    let server = world.server_uplink.public[0];
    // A late probe from the set-up draws an ICMP error to the server's address in the tunnel.
    let others = format!("meta nfproto ipv4 ip daddr != {{ {server}, 10.99.0.1 }} counter");
    filter(&world.laptop, &format!("type filter hook output priority 0\n{others}"));
    assert!(expect(&world.laptop, &[]).contains(&format!("wwan0 reaches {server}:7373")));

    let router = cell.router.as_ref().unwrap();
    filter(router, "type filter hook forward priority 0\nmeta l4proto udp drop");
    expect(&world.laptop, &["warning  the link to server on wwan0 uses tcp"]);
    filter(router, "type filter hook forward priority 0; policy drop");
    let blocked =
        format!("PROBLEM  UDP and TCP seem blocked on wwan0: {server}:7373 answers only on wlan0");
    expect(&world.laptop, &[&blocked]);
    assert!(sh(&world.laptop, "nft list table inet other").contains("counter packets 0 "));
}

#[test]
fn an_endpoint_that_does_not_resolve_or_is_behind_a_closed_port() {
    let Some(world) = world() else { return };
    let server = world.server_uplink.public[0];
    configure(&world.laptop, &format!("peers = ['{server}', 'gone.tresse']"));
    let closed = "type filter hook input priority 0; policy drop\nct state established accept\niif lo accept";
    filter(&world.server, &format!("{closed}\ntcp dport 22 accept\nudp dport 53 accept"));
    let _daemons = [&world.server, &world.laptop].map(|host| host.up(&[]).unwrap());
    let unresolved = "PROBLEM  the endpoint gone.tresse:7373 does not resolve";
    let silent = format!("PROBLEM  the endpoint {server}:7373 does not answer on wlan0");
    expect(&world.laptop, &[unresolved, &silent]);
    expect(
        &world.server,
        &[
            "PROBLEM  the firewall drops UDP port 7373 on eth0, in the chain c of the table inet other",
        ],
    );

    filter(&world.server, &format!("{closed}\nudp dport {{ 53, 7000-8000 }} accept"));
    expect(&world.server, &[]);
    expect(&world.laptop, &[unresolved]);
}

#[test]
fn a_firewall_on_the_exit_is_suspected_by_its_user_and_found_by_the_exit() {
    let Some(world) = world() else { return };
    let closed =
        "type filter hook forward priority 0; policy drop\nct state established,related accept";
    filter(&world.server, &format!("{closed}\niifname docker0 accept"));
    let _daemons = world.start_exit(&[]);
    eventually(|| {
        assert!(world.web_is_cut_off(0));
        let report = sh(&world.laptop, "tresse doctor || :");
        ensure!(report.contains("PROBLEM  the exit server is in reach, but the last"), "{report}");
        Ok(())
    });
    let found =
        "PROBLEM  the firewall drops what members send from tresse0 to eth0, in the chain c";
    assert!(expect(&world.server, &[found]).contains("accept what comes from tresse0"));

    filter(&world.server, &format!("{closed}\niifname vmap {{ docker0: drop, tresse0: accept }}"));
    assert_eq!(world.seen_as(0), world.server_uplink.public[0]);
    expect(&world.server, &[]);
    expect(&world.laptop, &[]);
}

#[test]
fn subnets_that_overlap_the_overlay_or_an_offered_prefix() {
    let Some(world) = world() else { return };
    let lan = world.wifi.addresses[0].trunc().to_string();
    sh(&world.laptop, "ip route add 10.99.0.128/25 dev wlan0");
    let overlay = "PROBLEM  the overlay's subnet 10.99.0.0/24 overlaps 10.99.0.128/25 on wlan0";
    expect(&world.laptop, &[overlay, "warning  the node is not running"]);
    let _daemons = world.start(&["--offer-prefix", &lan], &[]);
    expect(
        &world.laptop,
        &[overlay, &format!("warning  {lan}, which server offers, overlaps {lan} on wlan0")],
    );
}

#[test]
fn a_narrow_mtu_is_measured_and_an_ordinary_one_passes() {
    let Some(world) = world() else { return };
    let narrow = |mtu| world.wifi.link.as_ref().unwrap().change(|model| model.mtu = Some(mtu));
    let _nodes = world.start(&[], &[]);
    let number_after = |report: &str, words| -> usize {
        let rest = report.split_once(words).unwrap_or_else(|| panic!("{report}")).1;
        rest.split([' ', '`']).next().unwrap().parse().unwrap()
    };
    narrow(900);
    let report = expect(&world.laptop, &["warning  the MTU from wlan0"]);
    assert!((860..=900).contains(&number_after(&report, "about ")), "{report}");

    narrow(1_400);
    assert!(expect(&world.laptop, &[]).contains("large datagrams cross"));
}
