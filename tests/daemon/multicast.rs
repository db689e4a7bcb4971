//! Multicast and broadcast between real sockets, and mDNS between real responders.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use anyhow::ensure;
use socket2::SockRef;

use super::doctor::expect;
use super::world::*;
use crate::common::*;

const REPORTS: Ipv4Addr = Ipv4Addr::new(239, 2, 3, 1);

/// Three nodes in a row, each with a radio to the next.
fn row(network: &Network) -> ([Host; 3], [Process; 3]) {
    let [a, b, c] = hosts(network, ["a", "b", "c"]);
    join(network, 0, &a, &b, radio(1));
    join(network, 1, &b, &c, radio(1));
    let [.., far] = enrol([&a, &b, &c], &[]);
    let up = |host: &Host, flags: &str| host.up(&Vec::from_iter(flags.split(' '))).unwrap();
    let daemons = [up(&a, "--mesh m0"), up(&b, "--mesh m0 --mesh m1"), up(&c, "--mesh m1")];
    reach(&a, &c, far);
    ([a, b, c], daemons)
}

/// A socket that uses only the overlay.
fn socket(host: &Host, any: IpAddr, port: u16) -> UdpSocket {
    let socket = host.enter(|| UdpSocket::bind((any, port))).unwrap();
    SockRef::from(&socket).bind_device(Some(b"tresse0")).unwrap();
    socket.set_broadcast(true).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    socket
}

#[test]
fn groups_of_both_families_and_broadcasts_cross_a_relay() {
    let Some(network) = network() else { return };
    let ([a, _, c], _daemons) = row(&network);
    let arrives = |sender: &UdpSocket, to: SocketAddr, listener: &UdpSocket| {
        eventually(|| {
            sender.send_to(b"here", to)?;
            Ok(listener.recv_from(&mut [0; 9])?.1.ip())
        })
    };
    let (sender, listener) = (socket(&a, ip("0.0.0.0"), 0), socket(&c, ip("0.0.0.0"), 6_969));
    listener.join_multicast_v4(&REPORTS, &[10, 99, 0, 3].into()).unwrap();
    assert_eq!(arrives(&sender, (REPORTS, 6_969).into(), &listener), ip("10.99.0.1"));

    let astray = a.enter(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
    astray.join_multicast_v4(&REPORTS, &[10, 1, 0, 1].into()).unwrap();
    let report =
        expect(&a, &["warning  a program listens to 239.2.3.1 on m0, and not on the overlay"]);
    assert!(report.contains("what is sent to 239.2.3.1 on tresse0 is for c"), "{report}");
    drop(listener);
    status_when(&a, |status| status.groups.is_empty());

    let (group, listener) =
        ("ff05::1234".parse::<Ipv6Addr>().unwrap(), socket(&c, ip("::"), 6_969));
    let index = c.enter(|| Ok(nix::net::if_::if_nametoindex("tresse0")?)).unwrap();
    listener.join_multicast_v6(&group, index).unwrap();
    arrives(&socket(&a, ip("::"), 0), (group, 6_969).into(), &listener);

    // Nothing listens yet, so the copies stop. They start again with the socket.
    let sent = || a.status().unwrap().packets.sent;
    eventually(|| {
        let before = sent();
        sender.send_to(b"anyone?", ("10.99.0.255", 7_000))?;
        ensure!(sent() == before && c.status()?.packets.received > 0);
        Ok(())
    });
    for (address, port) in [("10.99.0.255", 7_000), ("255.255.255.255", 7_001)] {
        arrives(&sender, (ip(address), port).into(), &socket(&c, ip("0.0.0.0"), port));
    }
}

#[test]
fn avahi_finds_a_name_across_a_relay_once_it_is_let_use_the_overlay() {
    let Some(network) = network().filter(|_| installed("avahi-daemon")) else { return };
    let ([a, _, c], _daemons) = row(&network);
    let start = |host: &Host, allowed: &str| {
        let settings = format!(
            "[server]\nhost-name={}\nenable-dbus=no\nallow-point-to-point={allowed}\n",
            host.name()
        );
        write(host, "/run/avahi.conf", &settings);
        let flags = "avahi-daemon --no-drop-root --no-chroot --no-rlimits -f /run/avahi.conf";
        host.start(&Vec::from_iter(flags.split(' '))).unwrap()
    };
    let (mut unaware, _far) = (start(&a, "no"), start(&c, "yes"));
    let astray = "warning  a program listens to";
    assert!(expect(&a, &[astray, astray]).contains("allow-point-to-point=yes"));
    unaware.stop().unwrap();

    let _near = start(&a, "yes");
    eventually(|| {
        let mut avahi =
            a.enter(|| std::os::unix::net::UnixStream::connect("/run/avahi-daemon/socket"))?;
        std::io::Write::write_all(&mut avahi, b"RESOLVE-HOSTNAME-IPV4 c.local\n")?;
        let answer = std::io::read_to_string(avahi)?;
        ensure!(answer.trim().ends_with("c.local 10.99.0.3"), "{answer}");
        Ok(())
    });
}
