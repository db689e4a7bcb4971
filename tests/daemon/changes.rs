//! Changing a node while it runs, and stopping it.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use super::world::*;
use crate::common::*;

/// One TCP connection from the laptop to the server, which must outlast every change.
struct Connection([TcpStream; 2]);

impl Connection {
    fn open(world: &World) -> Self {
        let listener = world.server.enter(|| TcpListener::bind((SERVER, 0))).unwrap();
        let near = world.laptop.enter(|| TcpStream::connect(listener.local_addr()?)).unwrap();
        Self([near, listener.accept().unwrap().0])
    }

    #[track_caller]
    fn check(&mut self) {
        for _ in 0..2 {
            let (sent, mut received) = ([7; 10_000], [0; 10_000]);
            self.0[0].write_all(&sent).unwrap();
            self.0[1].set_read_timeout(Some(PATIENCE)).unwrap();
            self.0[1].read_exact(&mut received).unwrap();
            assert_eq!(sent, received);
            self.0.reverse();
        }
    }
}

#[track_caller]
fn set(host: &Host, flags: &str) {
    host.tresse("set", &flags.split(' ').collect::<Vec<_>>()).unwrap();
}

#[track_caller]
fn wait_for_states(host: &Host, expected: &[&str]) {
    status_when(host, |status| {
        let mut states: Vec<_> =
            status.links.iter().map(|it| format!("{} {}", it.interface, it.state)).collect();
        states.sort();
        states == expected
    });
}

#[test]
fn links_and_the_codec_change_under_a_connection() {
    let Some(world) = World::with(behind_nat(Family::Ipv4), Family::Ipv4) else { return };
    world.attach("wwan0", behind_nat(Family::Ipv4));
    join(&world.network, 0, &world.laptop, &world.server, radio(1));
    let _daemons = world.start(&["--mesh", "m0"], &["--uplink", "wlan0"]);
    let mut connection = Connection::open(&world);
    for (flags, states) in [
        ("--uplink wlan0 --uplink wwan0", &["wlan0 up", "wwan0 up"][..]),
        ("--metered wwan0 --codec reed-solomon", &["wlan0 up", "wwan0 standby"]),
        ("--unset metered --uplink wwan0", &["wwan0 up"]),
        ("--mesh m0", &["m0 up", "wwan0 up"]),
        ("--metered wwan0=100", &["m0 up"]),
        ("--unset mesh,metered,uplinks", &["wlan0 up", "wwan0 up"]),
    ] {
        set(&world.laptop, flags);
        connection.check();
        wait_for_states(&world.laptop, states);
        connection.check();
    }
    assert_eq!(world.laptop.status().unwrap().codec, "reed-solomon");
}

#[test]
fn an_exit_is_offered_taken_swapped_and_left_without_a_trace() {
    let Some(world) = World::new() else { return };
    let office = world.network.host("office").unwrap();
    let uplink = world.internet.attach(&world.network, &office, "eth0", Access::default()).unwrap();
    world.server.enrol(&office, [10, 99, 0, 3].into(), &["--allow-exit"]).unwrap();
    let _daemons = (world.start(&[], &[]), office.up(&["--offer-exit"]).unwrap());
    let machines = [&world.server, &world.laptop];
    let (before, mut connection) = (machines.map(settings), Connection::open(&world));

    set(&world.server, "--offer-exit");
    for (exit, public) in [("server", world.server_uplink.public[0]), ("office", uplink.public[0])]
    {
        eventually(|| world.laptop.tresse("set", &["--exit", exit, "--kill-switch"]));
        assert_eq!(world.seen_as(0), public);
        connection.check();
    }
    set(&world.laptop, "--unset exit,kill_switch");
    set(&world.server, "--unset offer_exit");
    assert_eq!(world.seen_as(0), world.wifi.public[0]);
    assert_eq!(machines.map(settings), before);
    connection.check();
}

#[test]
fn a_change_with_one_bad_part_is_refused_whole() {
    let Some(world) = World::new() else { return };
    let _server = world.server.up(&[]).unwrap();
    let _laptop = world.laptop.up(&[]).unwrap();
    world.reach_server();
    let _busy = world.laptop.enter(|| TcpListener::bind("127.0.0.1:9373")).unwrap();
    let refused = |host: &Host, flags: &str, words: &str| {
        let before = settings(host);
        let flags: Vec<_> = flags.split(' ').chain(["--codec", "reed-solomon"]).collect();
        let error = host.tresse("set", &flags).unwrap_err().to_string();
        assert!(error.contains("nothing was changed: ") && error.contains(words), "{error}");
        assert_eq!((host.status().unwrap().codec, settings(host)), ("mojette".into(), before));
    };
    for (flags, words) in [
        ("--mesh m7", "called m7; choose from wlan0"),
        ("--kill-switch", "this needs an exit"),
        ("--exit server", "no member in reach offers one"),
        ("--exit laptop", "that is this node"),
        ("--offer-exit", "certificate does not allow it"),
        ("--no-dns", "`dns` cannot change while the node runs"),
        ("--metrics 9373", "cannot serve metrics at 127.0.0.1:9373"),
    ] {
        refused(&world.laptop, flags, words);
    }
    let before = settings(&world.server);
    sh(&world.server, "mount --bind /dev/null $(command -v nft)");
    let error = world.server.tresse("set", &["--offer-exit", "--metrics", "9373"]).unwrap_err();
    assert!(error.to_string().contains("install the nftables package"), "{error}");
    sh(&world.server, "umount /usr/sbin/nft || umount $(command -v nft)");
    assert_eq!(settings(&world.server), before);
    eventually(|| Ok(world.server.enter(|| TcpListener::bind("127.0.0.1:9373"))?));
}

#[test]
fn an_edit_of_the_file_is_taken_on_hangup_under_the_flags_and_beside_what_was_set() {
    let Some(world) = World::with(behind_nat(Family::Ipv4), Family::Ipv4) else { return };
    world.attach("wwan0", behind_nat(Family::Ipv4));
    let peers = read(&world.laptop, &format!("{}/tresse.toml", Host::DIR));
    configure(&world.laptop, "");
    let _server = world.server.up(&[]).unwrap();
    let mut laptop = world.laptop.up(&["--metered", "wwan0"]).unwrap();
    set(&world.laptop, "--codec reed-solomon");

    for (mistake, words) in
        [("mtu = 1400", "`mtu` cannot change"), ("codek = 1", "did you mean `codec`")]
    {
        configure(&world.laptop, &format!("{mistake}\n{peers}"));
        let error = world.laptop.tresse("reload", &[]).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
        laptop.signal(Signal::SIGHUP).unwrap();
        wait_for_log(&laptop, words);
    }
    assert!(world.laptop.status().unwrap().links.is_empty());

    configure(&world.laptop, &format!("metered = 'wlan0'\n{peers}"));
    laptop.signal(Signal::SIGHUP).unwrap();
    wait_for_states(&world.laptop, &["wlan0 up", "wwan0 standby"]);
    assert_eq!(world.laptop.status().unwrap().codec, "reed-solomon");
}

#[test]
fn down_returns_once_everything_is_undone() {
    let Some(world) = World::new() else { return };
    let before = settings(&world.server);
    let mut daemon = world.server.up(&["--offer-exit"]).unwrap();
    assert_eq!(
        sh(&world.server, "tresse down; nft list ruleset; ip -br link | grep -c tresse || :"),
        "0\n"
    );
    assert_eq!(settings(&world.server), before);
    assert!(daemon.wait_for(PATIENCE).unwrap().success());
    assert!(
        world.server.tresse("down", &[]).unwrap_err().to_string().contains("no node is running")
    );
}
