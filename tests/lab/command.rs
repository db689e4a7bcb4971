//! `tresse lab` as a user runs it.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Command, Output, Stdio};

use anyhow::ensure;
use nix::sys::signal::kill;
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use crate::common::*;

const PAIR: &str = r#"
version = 1
length = "4 s"
node = [{ name = "a" }, { name = "b" }]
[[link]]
name = "radio"
between = ["a", "b"]
both = { rate = "10 Mbit/s", delay = "5 ms" }
back = { delay = "30 ms" }
"#;

/// The command for a lab file of `PAIR` and more, and the folder that holds the file.
fn lab(more: &str, flags: &[&str]) -> (Command, TempDir) {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("lab.toml"), format!("{PAIR}{more}")).unwrap();
    // A shell that runs the tests in the background has them, and so the lab, ignore Ctrl-C.
    let mut command = Command::new("env");
    command.args(["--default-signal=INT", TRESSE]);
    command.args(["lab", "lab.toml"]).args(flags).current_dir(&folder).env("TMPDIR", folder.path());
    (command, folder)
}

fn run(more: &str, flags: &[&str]) -> Output {
    let (mut command, _folder) = lab(more, flags);
    command.output().unwrap()
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap()
}

#[track_caller]
fn report(more: &str, flags: &[&str]) -> Value {
    let output = run(more, &[flags, &["--json"]].concat());
    assert!(output.status.success(), "{}", text(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[track_caller]
fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

/// The processes that are in the network namespace with this name, as /proc spells it.
fn processes_in(namespace: &str) -> usize {
    let all = fs::read_dir("/proc").unwrap().flatten();
    let theirs = all.filter_map(|process| fs::read_link(process.path().join("ns/net")).ok());
    theirs.filter(|name| name.as_os_str() == namespace).count()
}

#[test]
fn a_trace_accounts_for_what_a_transfer_delivered() {
    if !privileged() {
        return;
    }
    let transfer = "[[transfer]]\nclient = 'a'\nserver = 'b'\ndirection = 'up'";
    let (mut command, folder) = lab(transfer, &["--trace", "out", "--json"]);
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", text(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();

    let trace = fs::read_to_string(folder.path().join("out/trace.jsonl")).unwrap();
    let lines: Vec<Value> = trace.lines().map(|it| serde_json::from_str(it).unwrap()).collect();
    assert_eq!((&lines[0]["version"], &lines[0]["dropped"]), (&1.into(), &0.into()));
    let samples: Vec<_> =
        lines.iter().filter(|it| it["node"] == "a" && it["event"] == "sample").collect();
    assert!(samples.iter().all(|it| it["to"] == "b" && it["interface"] == "radio"));
    assert!(samples.is_sorted_by_key(|it| number(&it["time"])));
    let delivered = number(&samples.last().unwrap()["delivered_bytes"]);
    let ratio = delivered / number(&report["transfers"][0]["bytes"]);
    assert!((1.0..1.5).contains(&ratio), "{ratio}");
    assert_eq!(folder.path().join("out/a.b.svg").exists(), cfg!(feature = "plots"));
}

#[test]
fn an_outage_in_one_direction_shows_in_that_call_alone() {
    if !privileged() {
        return;
    }
    let traffic = r#"
        [[call]]
        from = "a"
        to = "b"
        [[call]]
        from = "b"
        to = "a"
        [[event]]
        at = "1 s"
        link = "radio"
        forward = { dead = true }
        [[event]]
        at = "3 s"
        link = "radio"
        forward = { dead = false }
    "#;
    let report = report(traffic, &["--bare", "radio"]);
    let (there, back) = (&report["calls"][0], &report["calls"][1]);
    assert_eq!([&there["sent"], &back["sent"], &back["received"]], [200; 3]);
    assert!((50.0..150.0).contains(&number(&there["received"])), "{there}");
    assert!(number(&there["longest_silence_ms"]) > 1000.0, "{there}");
    assert!(number(&back["p50_ms"]) >= 30.0, "{back}");
}

#[test]
fn the_table_shows_a_download_and_what_a_command_printed() {
    if !privileged() {
        return;
    }
    let traffic = r#"
        [[transfer]]
        client = "a"
        server = "b"
        direction = "down"
        [[command]]
        node = "b"
        run = "ip -brief address show radio"
        [[command]]
        node = "a"
        run = "sleep 600"
    "#;
    let output = run(traffic, &["--bare", "radio"]);
    let table = text(&output.stdout);
    assert!(output.status.success(), "{table}{}", text(&output.stderr));
    for expected in ["b > a", "Mbit/s", "yes", "10.1.0.2/24", "still running"] {
        assert!(table.contains(expected), "{table}");
    }
}

#[test]
fn a_failed_command_fails_the_lab() {
    if !privileged() {
        return;
    }
    let output = run("[[command]]\nnode = 'a'\nrun = 'exit 3'", &["--bare", "radio"]);
    assert_eq!(output.status.code(), Some(1));
    assert_eq!(text(&output.stderr), "tresse: `exit 3` on a ended with status 3\n");

    let script = "ls lab.toml /sys/class/net/radio/mtu && exit 7";
    let output = run("", &["--bare", "radio", "--node", "b", "--", "sh", "-c", script]);
    assert_eq!(output.status.code(), Some(7), "{}", text(&output.stderr));
}

#[test]
fn a_bad_file_or_flag_gives_one_line_and_needs_no_privilege() {
    for (more, flags, complaint) in [
        ("rat = 1", &[][..], "lab.toml, line 10: unknown key `rat`"),
        ("", &["--node", "c", "--", "true"], "there is no node `c`"),
        ("[[call]]\nfrom = 'a'\nto = 'b'", &["--bare", "wifi"], "there is no link `wifi`"),
    ] {
        let output = run(more, flags);
        let said = text(&output.stderr);
        assert!(!output.status.success() && output.stdout.is_empty());
        assert!(said.contains(complaint) && said.lines().count() == 1, "{said}");
    }
}

#[test]
fn nothing_is_left_after_ctrl_c_or_kill_9() {
    if !privileged() {
        return;
    }
    // The background process is in a session of its own and deaf to polite signals.
    let script = "trap '' INT TERM HUP; setsid sleep 600 & readlink /proc/self/ns/net; wait";
    for signal in [Signal::SIGINT, Signal::SIGKILL] {
        let (mut command, folder) = lab("", &["--node", "a", "--", "sh", "-c", script]);
        let mut child = command.stdout(Stdio::piped()).process_group(0).spawn().unwrap();
        let mut namespace = String::new();
        BufReader::new(child.stdout.take().unwrap()).read_line(&mut namespace).unwrap();
        let before = processes_in(namespace.trim());

        kill(Pid::from_raw(child.id() as i32), signal).unwrap();
        assert!(!child.wait().unwrap().success());
        assert!(before >= 3, "the daemon, the shell and its child should be there");
        eventually(|| {
            ensure!(processes_in(namespace.trim()) == 0, "processes are left in {namespace}");
            Ok(())
        });
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 1, "only the lab file should be left");
    }
}

#[test]
fn the_report_of_a_tunnel_has_each_daemons_counts() {
    if !privileged() {
        return;
    }
    let traffic = r#"
        [[transfer]]
        client = "a"
        server = "b"
        direction = "up"
        warm_up = "1 s"
        [[call]]
        from = "b"
        to = "a"
        [[command]]
        node = "a"
        run = "getent hosts b && tresse status --json"
    "#;
    let report = report(traffic, &["--codec", "reed-solomon"]);
    let (transfer, a, b) = (&report["transfers"][0], &report["nodes"][0], &report["nodes"][1]);
    assert_eq!((&transfer["over"], &transfer["intact"]), (&"tunnel".into(), &true.into()));
    assert!(number(&report["calls"][0]["received"]) > 0.0);
    assert_eq!(a["status"]["codec"], "reed-solomon");
    assert!(number(&b["status"]["packets"]["sent"]) >= 200.0, "{b}");
    assert_eq!(a["wire_bytes_out"], b["wire_bytes_in"]);
    assert!(number(&a["wire_bytes_out"]) > number(&transfer["bytes"]), "{report}");
    assert!(report["commands"][0]["output"].as_str().unwrap().starts_with("10.99.0.2"));
}
