//! Revocation between real daemons, their privileges, and their logs.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use anyhow::{Result, ensure};

use super::world::*;
use crate::common::*;

const NET_ADMIN: u64 = 1 << 12;
const NET_BIND_SERVICE: u64 = 1 << 10;
/// Kept only on Linux before 5.7.
const NET_RAW: u64 = 1 << 13;
const CHOWN_AND_DAC_OVERRIDE: u64 = 0b11;

/// Waits until `tresse members` gives these names and states, in this order.
#[track_caller]
fn wait_for_members(host: &Host, expected: &str) {
    eventually(|| {
        let json = host.tresse("members", &["--json"])?;
        let rows: Vec<serde_json::Value> = serde_json::from_str(&json)?;
        let words = rows.iter().flat_map(|row| [&row["name"], &row["state"]]);
        let found = words.filter_map(|word| word.as_str()).collect::<Vec<_>>().join(" ");
        ensure!(found == expected, "{found}");
        Ok(())
    });
}

/// The distinct values of a line of `/proc/PID/status`, over all the threads of the host's daemon.
fn of_threads(host: &Host, field: &str) -> BTreeSet<u64> {
    let script = format!(
        "engine=$(grep -lx engine /proc/[0-9]*/task/*/comm)
         grep -h '^{field}:' ${{engine%/*/comm}}/*/status | cut -f2"
    );
    sh(host, &script).lines().map(|hex| u64::from_str_radix(hex, 16).unwrap() & !NET_RAW).collect()
}

/// A user namespace may have no user but root.
fn has_other_users(host: &Host) -> bool {
    let all_are_mapped = read(host, "/proc/1/uid_map").contains("4294967295");
    if !all_are_mapped {
        skip("a user namespace has no second user to try; run it as root");
    }
    all_are_mapped
}

#[test]
fn a_revocation_made_offline_spreads_from_any_node_and_outlasts_restarts() {
    let Some(network) = network() else { return };
    let [safe, a, b, thief] = hosts(&network, ["safe", "a", "b", "thief"]);
    join(&network, 0, &a, &b, radio(1));
    join(&network, 1, &b, &thief, radio(1));
    let [_, at_a, at_b, _] = enrol([&safe, &a, &b, &thief], &[]);
    let start_b = || b.up(&["--mesh", "m0", "--mesh", "m1"]).unwrap();
    let start_thief = || thief.up(&["--mesh", "m1"]);
    let (mut on_a, mut on_b) = (a.up(&["--mesh", "m0"]).unwrap(), start_b());
    let mut on_thief = start_thief().unwrap();
    reach(&thief, &a, at_a);
    wait_for_members(&a, "a self b reachable thief reachable");

    safe.tresse("revoke", &["thief"]).unwrap();
    write(&a, "/run/carried", &read(&safe, &format!("{}/revoked.toml", Host::DIR)));
    a.tresse("revoke", &["--from", "/run/carried"]).unwrap();
    wait_for_members(&b, "a reachable b self thief revoked");
    assert!(is_cut_off(&thief, &b, at_b));
    reach(&a, &b, at_b);
    wait_for_log(&on_thief, "this node has been revoked");
    eventually(|| thief.run(&["test", "-e", &format!("{}/revoked.toml", Host::DIR)]));
    stop(&mut on_thief);
    assert!(start_thief().err().unwrap().to_string().contains("has been revoked; join with"));

    // Only `b` is left to remember, and the thief does not.
    stop(&mut on_a);
    on_b.kill().unwrap();
    sh(&thief, &format!("rm {}/revoked.toml", Host::DIR));
    let (_on_b, on_thief) = (start_b(), start_thief().unwrap());
    wait_for_log(&on_thief, "this node has been revoked");
    assert!(is_cut_off(&thief, &b, at_b));
}

#[test]
fn a_node_enrolled_by_its_key_can_revoke_a_stolen_founder_with_the_authoritys_key() {
    let Some(network) = network() else { return };
    let [hub, laptop] = hosts(&network, ["hub", "laptop"]);
    join(&network, 0, &hub, &laptop, radio(1));
    let [at_hub] = enrol([&hub], &[]);
    let key = laptop.tresse("key", &[]).unwrap();
    hub.enrol(&laptop, Ipv4Addr::new(10, 99, 0, 2), &["--key", &key]).unwrap();
    let _daemons = [&hub, &laptop].map(|host| host.up(&["--mesh", "m0"]).unwrap());
    reach(&laptop, &hub, at_hub);

    write(&laptop, "/run/stick", &read(&hub, &format!("{}/authority.toml", Host::DIR)));
    let mistake = laptop.tresse("revoke", &["hub", "--authority", "/run/stick"]).unwrap_err();
    assert!(mistake.to_string().contains("has the founder's rights"), "{mistake}");
    laptop.tresse("revoke", &["hub", "--authority", "/run/stick", "--force"]).unwrap();
    assert!(is_cut_off(&hub, &laptop, ip("10.99.0.2")));
    wait_for_members(&laptop, "laptop self hub revoked");
}

#[test]
fn every_thread_keeps_only_the_capabilities_that_the_folder_calls_for() {
    let Some(world) = World::new() else { return };
    let mut expected = NET_ADMIN | NET_BIND_SERVICE;
    let [_server, mut laptop] = world.start_exit(&[]);
    eventually(|| world.laptop.run(&["tresse", "exec", "--", "true"]));
    for host in [&world.server, &world.laptop] {
        for set in ["CapPrm", "CapEff", "CapBnd"] {
            assert_eq!(of_threads(host, set), [expected].into(), "{set}");
        }
        assert_eq!(of_threads(host, "NoNewPrivs"), [1].into());
    }
    if has_other_users(&world.laptop) {
        stop(&mut laptop);
        sh(&world.laptop, &format!("chown -R 4321 {}", Host::DIR));
        let _laptop = world.laptop.up(&[]).unwrap();
        world.reach_server();
        expected |= CHOWN_AND_DAC_OVERRIDE;
        assert_eq!(of_threads(&world.laptop, "CapPrm"), [expected].into());
        assert_eq!(sh(&world.laptop, &format!("stat -c %u {}/boot.toml", Host::DIR)), "4321\n");
    }
}

#[test]
fn the_control_socket_serves_only_root_and_the_owner_whatever_its_mode() {
    let Some(network) = network() else { return };
    let [node] = hosts(&network, ["node"]);
    if !has_other_users(&node) {
        return;
    }
    enrol([&node], &[]);
    // Where another user can reach it, wherever it was built.
    sh(&node, &format!("cp {TRESSE} /run/program; chown -R 4321 {}", Host::DIR));
    let _daemon = node.up(&[]).unwrap();
    sh(&node, &format!("chmod 755 /run/lab {0}; chmod 666 {0}/control.sock", Host::DIR));
    let status_as = |user| -> Result<String> {
        node.run(&["setpriv", "--reuid", user, "/run/program", "status", "--dir", Host::DIR])
    };
    status_as("4321").unwrap();
    let refusal = status_as("4322").unwrap_err().to_string();
    assert!(refusal.contains("only root and the owner of"), "{refusal}");
}

#[test]
fn the_most_detailed_log_holds_nothing_like_a_key() {
    let Some(network) = network() else { return };
    let [a, b, c] = hosts(&network, ["a", "b", "c"]);
    join(&network, 0, &a, &b, radio(1));
    let [_, at_b, _] = enrol([&a, &b, &c], &[]);
    let command = ["env", "TRESSE_LOG=trace", "tresse", "up", "--mesh", "m0"];
    let mut daemons = [&a, &b].map(|host| host.start(&command).unwrap());
    reach(&a, &b, at_b);
    a.tresse("revoke", &["c"]).unwrap();
    wait_for_members(&b, "a reachable b self c revoked");

    let stored = read(&a, &format!("{}/identity.toml", Host::DIR));
    let secret = stored.lines().find(|line| line.starts_with("secret")).unwrap();
    let samples = [secret.into(), format!("{:?}", [7; 32]), format!("{:?}", "\x07".repeat(32))];
    assert!(samples.iter().all(|sample| is_like_a_key(sample)));
    for daemon in &mut daemons {
        stop(daemon);
        let log = daemon.log();
        assert!(log.contains("TRACE"));
        assert_eq!(log.lines().find(|line| is_like_a_key(line)), None);
    }
}

/// Whether a line could spell 32 bytes: in base 16, 32 or 64, as numbers, or with escapes. The
/// keys of sessions are not known to the test, so it looks for their shape.
fn is_like_a_key(line: &str) -> bool {
    let longest =
        |fits: fn(char) -> bool| line.split(|c| !fits(c)).map(str::len).max().unwrap_or(0);
    longest(|c| c.is_ascii_alphanumeric() || "+/".contains(c)) >= 43
        || longest(|c| c.is_ascii_hexdigit() || ", ".contains(c)) >= 64
        || line.matches('\\').count() >= 12
}
