//! A router: the LAN that it shares or offers, and the ports that it publishes.

use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use anyhow::{Result, ensure};
use tresse_core::types::port_block;

use super::doctor::{expect, filter};
use super::world::*;
use crate::common::*;

const FAMILIES: [usize; 2] = [0, 1];
const TRY: Duration = Duration::from_secs(1);

/// A machine at 192.168.N.2 and fd00:N::2, whose gateway is the router's `lan0`.
pub fn behind(world: &World, router: &Host, name: &str, n: u8) -> Host {
    let host = world.network.host(name).unwrap();
    let at = |host, interface, last| {
        end(host, interface, &[&format!("192.168.{n}.{last}/24"), &format!("fd00:{n}::{last}/64")])
    };
    world.network.cable(at(router, "lan0", 1), at(&host, "eth0", 2)).unwrap();
    sh(
        &host,
        &format!("ip route add default via 192.168.{n}.1; ip route add default via fd00:{n}::1"),
    );
    host
}

/// Where a connection to `address` is seen to come from, at `port` of `target`.
pub fn visit(from: &Host, address: (IpAddr, u16), target: &Host, port: u16) -> Result<SocketAddr> {
    let listener = target.enter(|| TcpListener::bind((ip("::"), port)))?;
    let _stream = from.enter(|| TcpStream::connect_timeout(&address.into(), TRY))?;
    listener.set_nonblocking(true)?;
    let seen = eventually(|| Ok(listener.accept()?.1));
    Ok(SocketAddr::new(seen.ip().to_canonical(), seen.port()))
}

/// Has the Internet count the packets that reach it from private addresses.
fn watch_for_leaks(world: &World) -> impl Fn() -> bool {
    let core = world.internet.core();
    filter(
        core,
        "type filter hook prerouting priority raw
         ip saddr { 10.0.0.0/8, 192.168.0.0/16 } counter
         ip6 saddr fc00::/7 counter",
    );
    || sh(core, "nft list table inet other").matches("packets 0 ").count() != 2
}

#[test]
fn a_shared_lan_gets_the_members_the_exit_and_dns_and_all_is_undone() {
    let Some(world) = World::new() else { return };
    let (router, public) = (&world.laptop, &world.web_uplink.public);
    let (pc, has_leaked) = (behind(&world, router, "pc", 50), watch_for_leaks(&world));
    strict_filter(router);
    write(&world.server, RESOLV_CONF, &format!("nameserver {}\n", public[0]));
    let _name_server = NameServer::start(&world.web, public[0], ip("192.0.2.80"));
    let before = settings(router);
    let [_server, mut daemon] = world.start_exit(&[]);
    expect(router, &["warning  lan0 is not shared"]);

    router.tresse("set", &["--share", "lan0"]).unwrap();
    assert_eq!(reach(&pc, &world.server, SERVER), LAPTOP);
    for (family, gateway) in [(0, "192.168.50.1"), (1, "fd00:50::1")] {
        assert_eq!(reach(&pc, &world.web, public[family]), world.server_uplink.public[family]);
        let seen = eventually(|| visit(&pc, (public[family], 80), &world.web, 80));
        assert!(port_block(2).contains(&seen.port()), "{seen}");
        for options in ["", "options use-vc"] {
            write(&pc, RESOLV_CONF, &format!("nameserver {gateway}\n{options}\n"));
            assert!(eventually(|| look_up(&pc, "server.tresse")).contains(&SERVER));
            assert_eq!(eventually(|| look_up(&pc, "web.example")), [ip("192.0.2.80")]);
        }
    }
    assert!(expect(router, &[]).contains("lan0 is shared, over IPv4 and IPv6"));
    let nat = world.wifi.router.as_ref().unwrap();
    sh(nat, &format!("ip route add 192.168.50.0/24 via {}", world.wifi.addresses[0].addr()));
    assert!(is_cut_off(nat, &pc, ip("192.168.50.2")));

    filter(router, "type filter hook forward priority 0; policy drop");
    expect(router, &["PROBLEM  the firewall drops what is forwarded from lan0 to tresse0"]);
    sh(router, "nft delete table inet other");
    stop(&mut daemon);
    assert_eq!(settings(router), before);
    assert!(!has_leaked());
}

#[test]
fn a_small_mtu_does_not_stall_a_download_from_a_site_that_ignores_icmp() {
    let Some(world) = World::new() else { return };
    let pc = behind(&world, &world.laptop, "pc", 50);
    sh(&world.server, &format!("echo 'mtu = 1280' >> {}/tresse.toml", Host::DIR));
    filter(&world.web, "type filter hook input priority 0; icmp type destination-unreachable drop");
    let _daemons = world.start_exit(&["--share", "lan0"]);
    let site = SocketAddr::new(world.web_uplink.public[0], 80);
    let listener = world.web.enter(|| TcpListener::bind(site)).unwrap();
    let mut client = eventually(|| Ok(pc.enter(|| TcpStream::connect_timeout(&site, TRY))?));
    std::io::Write::write_all(&mut listener.accept().unwrap().0, &[7; 10_000]).unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(std::io::copy(&mut client, &mut std::io::sink()).unwrap(), 10_000);
}

#[test]
fn exclusions_and_the_kill_switch_cover_a_shared_lan() {
    let Some(world) = World::new() else { return };
    let (pc, public) = (behind(&world, &world.laptop, "pc", 50), &world.web_uplink.public);
    let excluded = format!("{}/128", public[1]);
    let [_server, mut router] =
        world.start_exit(&["--share", "lan0", "--kill-switch", "--exclude", &excluded]);
    let seen = || FAMILIES.map(|family| reach(&pc, &world.web, public[family]));
    assert_eq!(seen(), [world.server_uplink.public[0], world.wifi.public[1]]);
    world.laptop.tresse("set", &["--unset", "exclude", "--include", &excluded]).unwrap();
    assert_eq!(seen(), [world.wifi.public[0], world.server_uplink.public[1]]);
    router.kill().unwrap();
    assert!(is_cut_off(&pc, &world.web, public[1]));
    assert_eq!(reach(&pc, &world.web, public[0]), world.wifi.public[0]);
}

#[test]
fn dnsmasq_keeps_serving_a_shared_lan_even_after_a_crash() {
    let Some(world) = World::new().filter(|_| installed("dnsmasq")) else { return };
    let pc = behind(&world, &world.laptop, "pc", 50);
    write(&pc, RESOLV_CONF, "nameserver 192.168.50.1\n");
    let flags =
        "dnsmasq --no-daemon --conf-file=/dev/null --no-resolv --address=/printer.lan/192.168.50.9";
    let _dnsmasq = world.laptop.start(&Vec::from_iter(flags.split(' '))).unwrap();
    let finds_printer = || eventually(|| look_up(&pc, "printer.lan")) == [ip("192.168.50.9")];
    assert!(finds_printer());
    let [_server, mut router] = world.start_exit(&["--share", "lan0"]);
    assert!(eventually(|| look_up(&pc, "server.tresse")).contains(&SERVER) && finds_printer());
    router.kill().unwrap();
    assert!(finds_printer());
}

#[test]
fn offered_lans_reach_each_other_and_no_private_address_leaves_the_exit() {
    for was_router in ["0", "1"] {
        let Some(world) = World::new() else { return };
        let access = Access { family: Family::Dual, ..Access::default() };
        let grants = ["--allow-prefix", "192.168.50.0/24", "--allow-prefix", "fd00:50::/64"];
        let (van, _uplink) = world.member("van", 3, access, &grants);
        let (pc, nas) = (behind(&world, &van, "pc", 50), behind(&world, &world.server, "nas", 60));
        let has_leaked = watch_for_leaks(&world);
        for host in [&van, &world.server] {
            host.sysctl("net.ipv4.ip_forward", was_router).unwrap();
            host.sysctl("net.ipv6.conf.all.forwarding", was_router).unwrap();
        }
        let up = |host: &Host, n: u8, more: &str| {
            let flags =
                format!("--offer-prefix 192.168.{n}.0/24 --offer-prefix fd00:{n}::/64 {more}");
            host.up(&Vec::from_iter(flags.split(' '))).unwrap()
        };
        let _daemons = [up(&world.server, 60, "--offer-exit"), up(&van, 50, "--exit server")];
        for [near, far] in [["192.168.50.2", "192.168.60.2"], ["fd00:50::2", "fd00:60::2"]] {
            // A flow that starts before the far LAN is known takes the exit, and is translated.
            eventually(|| {
                ensure!(reach(&pc, &nas, ip(far)) == ip(near));
                Ok(())
            });
            assert_eq!(reach(&nas, &pc, ip(near)), ip(far));
        }
        expect(&world.server, &[]);
        if was_router == "1" {
            let web = world.web_uplink.public[0];
            assert_eq!(reach(&pc, &world.web, web), world.server_uplink.public[0]);
            // A router of the first release leaves the translation to the exit.
            sh(&van, "ip address add 192.168.50.7/32 dev lan0");
            sh(&van, &format!("ping -c1 -w30 -I 192.168.50.7 {web}"));
            // What conntrack does not follow is never translated.
            filter(
                &world.server,
                "type filter hook prerouting priority raw; ip protocol icmp notrack",
            );
            sh(&van, &format!("! ping -c1 -w1 -I 192.168.50.7 {web}"));
        }
        assert!(!has_leaked(), "with forwarding at {was_router}");
    }
}

#[test]
fn a_published_port_shows_the_visitor_and_one_that_is_taken_is_refused() {
    let Some(world) = World::new() else { return };
    let (van, _uplink) =
        world.member("van", 3, behind_nat(Family::Dual), &["--allow-port", "8080-8089"]);
    let (camera, exit) = (behind(&world, &van, "camera", 50), &world.server_uplink.public);
    strict_filter(&van);
    let refusal = van.up(&["--exit", "server", "--publish", "80=80"]).unwrap_err().to_string();
    assert!(refusal.contains("cannot publish port 80: this node's certificate"), "{refusal}");

    let _server = world.server.up(&["--offer-exit"]).unwrap();
    let before = settings(&world.server);
    // The visitors' addresses do not take the exit, and their answers must all the same.
    let flags = "--exit server --include 192.0.2.0/32 --publish 8080=192.168.50.2:80 8081=81 udp:8082=[fd00:50::2]:82";
    let mut daemon = van.up(&Vec::from_iter(flags.split(' '))).unwrap();
    for (family, target, port) in [(0, &camera, 80), (0, &van, 81), (1, &van, 81)] {
        let seen = eventually(|| visit(&world.web, (exit[family], 8_000 + port), target, port));
        assert_eq!(seen.ip(), world.web_uplink.public[family]);
    }
    let bind = |host: &Host, port| host.enter(|| UdpSocket::bind((ip("::"), port))).unwrap();
    let (visitor, service) = (bind(&world.web, 0), bind(&camera, 82));
    [&visitor, &service].into_iter().for_each(|it| it.set_read_timeout(Some(TRY)).unwrap());
    eventually(|| {
        visitor.send_to(b"?", (exit[1], 8_082))?;
        service.send_to(b"!", service.recv_from(&mut [0])?.1)?;
        ensure!(visitor.recv_from(&mut [0])?.1.ip() == exit[1]);
        Ok(())
    });
    assert!(expect(&world.server, &[]).contains("to drop what is forwarded from eth0 to tresse0"));
    let _laptop = world.laptop.up(&["--exit", "server"]).unwrap();
    assert_eq!(eventually(|| visit(&world.laptop, (exit[0], 8_080), &camera, 80)).ip(), exit[0]);
    let silent = ["8080 leads to 192.168.50.2:80", "8081 leads to 10.99.0.3:81"];
    let silent = silent.map(|it| format!("PROBLEM  TCP port {it}, where nothing listens"));
    expect(&van, &["warning  lan0 is not shared", &silent[0], &silent[1]]);

    assert!(world.server.enter(|| TcpListener::bind("0.0.0.0:8080")).is_err());
    let _web_server = world.server.enter(|| TcpListener::bind("0.0.0.0:8083")).unwrap();
    let refusal = van.tresse("set", &["--publish", "8083=80"]).unwrap_err().to_string();
    assert!(refusal.contains("cannot publish TCP port 8083: it is taken"), "{refusal}");
    status_when(&van, |it| it.published.iter().filter(|it| it.state == "open").count() == 3);
    stop(&mut daemon);
    eventually(|| {
        ensure!(settings(&world.server) == before);
        Ok(world.server.enter(|| TcpListener::bind("0.0.0.0:8080"))?)
    });
}
