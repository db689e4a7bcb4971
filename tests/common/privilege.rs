//! Finds the privilege that a test with namespaces needs, or says why it is skipped.

use std::io::{self, Write};
use std::process::Command;
use std::{env, thread};

use anyhow::{Result, ensure};

/// What the tests run in their hosts, besides `tresse` and the base system.
const PROGRAMS: [&str; 3] = ["nft", "ip", "ping"];

/// Set for a test that is being run again in a user namespace.
const AGAIN: &str = "TRESSE_TEST_IN_USER_NAMESPACE";

/// Whether the calling test can make namespaces. If not, it should return at once.
///
/// A process with several threads cannot enter a user namespace, so for an ordinary user the test
/// is run again in a child that has one, and fails here if it failed there. Where that cannot be
/// done the test is skipped, or with `TRESSE_REQUIRE_LAB=1` fails.
pub fn privileged() -> bool {
    let Err(obstacle) = tresse::lab::check_privilege()
        .and_then(|()| PROGRAMS.into_iter().try_for_each(check_program))
    else {
        return true;
    };
    let test = thread::current().name().expect("a test's thread has its name").to_owned();
    if env::var_os(AGAIN).is_none()
        && in_user_namespace().arg("true").output().is_ok_and(|probe| probe.status.success())
    {
        run_again(&test);
        return false;
    }
    skip_unless_required(&obstacle);
    false
}

/// Whether a program that `.ci/test` installs is there. If not, the test should return at once: it
/// is skipped, or with `TRESSE_REQUIRE_LAB=1` fails.
pub fn installed(program: &str) -> bool {
    check_program(program).inspect_err(skip_unless_required).is_ok()
}

/// Says that the calling test, or the rest of it, lacks something that CI cannot provide.
pub fn skip(reason: &str) {
    announce(&format!("SKIPPED {}: {reason}", thread::current().name().unwrap_or_default()));
}

fn skip_unless_required(obstacle: &anyhow::Error) {
    let required = env::var_os("TRESSE_REQUIRE_LAB").is_some_and(|value| value == "1");
    assert!(!required, "TRESSE_REQUIRE_LAB is set, but {obstacle:#}");
    skip(&format!("{obstacle:#}"));
}

fn check_program(program: &str) -> Result<()> {
    let path = env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin";
    let found = env::split_paths(&path).any(|directory| directory.join(program).exists());
    ensure!(found, "{program} is not installed; .ci/test installs it");
    Ok(())
}

fn in_user_namespace() -> Command {
    let mut command = Command::new("unshare");
    command.args(["--user", "--map-root-user", "--"]);
    command
}

fn run_again(test: &str) {
    let output = in_user_namespace()
        .arg(env::current_exe().unwrap())
        .args([test, "--exact", "--include-ignored", "--color=never"])
        .env(AGAIN, "1")
        .output()
        .unwrap();
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|out| String::from_utf8_lossy(out));
    assert!(output.status.success() && stdout.contains(" 1 passed"), "{stdout}{stderr}");
    stderr.lines().filter(|line| line.starts_with("SKIPPED")).for_each(announce);
}

/// Writes past the test harness, which hides what a passing test prints.
fn announce(line: &str) {
    io::stderr().write_all(format!("{line}\n").as_bytes()).unwrap();
}
