//! One application through the exit.

use std::net::TcpListener;

use super::world::*;
use crate::common::*;

fn exec(world: &World, script: &str) -> anyhow::Result<String> {
    world.laptop.run(&["tresse", "exec", "--", "bash", "-ec", script])
}

#[test]
fn only_the_application_and_its_dns_take_the_exit() {
    let Some(world) = World::new() else { return };
    let resolver = world.web_uplink.public[0];
    let _names = NameServer::start(&world.web, resolver, ip("192.0.2.2"));
    write(&world.server, RESOLV_CONF, &format!("nameserver {resolver}\n"));
    let _daemons = world.start_exit(&["--exec-only"]);
    let before = settings(&world.laptop);
    eventually(|| exec(&world, "true"));

    for (family, &site) in world.web_uplink.public.iter().enumerate() {
        let listener = world.web.enter(|| TcpListener::bind((site, 80))).unwrap();
        exec(&world, &format!("echo > /dev/tcp/{site}/80; ping -c1 -w30 -s3000 {site}")).unwrap();
        assert_eq!(listener.accept().unwrap().1.ip(), world.server_uplink.public[family]);
        assert_eq!(world.seen_as(family), world.wifi.public[family]);
    }
    assert!(exec(&world, "getent ahosts web.example").unwrap().contains("192.0.2.2"));
    exec(&world, "ping -c1 -w30 server.tresse").unwrap();
    world.reach_server();
    assert_eq!(settings(&world.laptop), before);
}

#[test]
fn the_application_runs_as_the_caller_and_its_failure_is_passed_on() {
    let Some(world) = World::new() else { return };
    let [_server, mut laptop] = world.start_exit(&[]);
    eventually(|| exec(&world, "true"));
    assert_eq!(sh(&world.laptop, "tresse exec -- sh -c 'exit 7' || echo $?"), "7\n");
    let missing = world.laptop.run(&["tresse", "exec", "--", "no-such-program"]).unwrap_err();
    assert!(missing.to_string().contains("cannot run no-such-program"), "{missing}");

    let as_user = [
        "env",
        "SUDO_UID=4321",
        "SUDO_GID=4322",
        "tresse",
        "exec",
        "--",
        "sh",
        "-c",
        "id -u; id -G",
    ];
    match world.laptop.run(&as_user) {
        Ok(ids) => assert_eq!(ids, "4321\n4322\n"),
        // A user namespace may have no other user, and the command must then not run as root.
        Err(error) => {
            assert!(!read(&world.laptop, "/proc/1/uid_map").contains("4294967295"), "{error}");
            assert!(error.to_string().contains("cannot return to the user"), "{error}");
        }
    }

    stop(&mut laptop);
    let _laptop = world.laptop.up(&[]).unwrap();
    assert!(exec(&world, "true").unwrap_err().to_string().contains("the node has no exit"));
}
