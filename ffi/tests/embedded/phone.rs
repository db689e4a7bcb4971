//! A phone with two uplinks and an invitation, and ways to build what runs on it.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::common::*;
use crate::world::*;

/// The node's folder, in the phone's private `/run`.
pub const FOLDER: &str = "/run/lab/application";
pub const SETTINGS: &str = "exit = 'server'";
pub const PHONE: &str = "10.99.0.9";

/// Starts a program with no capability, and no way to get one.
pub const UNPRIVILEGED: [&str; 4] =
    ["setpriv", "--bounding-set=-all", "--inh-caps=-all", "--no-new-privs"];

/// The world's laptop plays the phone, and the server is its exit.
pub struct Phone {
    _server: Process,
    pub invitation: String,
    pub cellular: Uplink,
    pub world: World,
}

impl Phone {
    pub fn new() -> Option<Self> {
        assert!(
            Path::new(TRESSE).exists(),
            "build {TRESSE} first, as `cargo test --workspace` does"
        );
        let world = World::with(behind_nat(Family::Ipv4), Family::Dual)?;
        let cellular = world.attach("wwan0", behind_nat(Family::Ipv6));
        let invitation = world.server.tresse("invite", &["phone", "--address", PHONE]).unwrap();
        let _server = world.server.up(&["--offer-exit"]).unwrap();
        Some(Self { _server, invitation, cellular, world })
    }

    pub fn host(&self) -> &Host {
        &self.world.laptop
    }
}

/// Whether the node has a link in `state` on this interface.
pub fn has_link(status: &Status, interface: &str, state: &str) -> bool {
    status.links.iter().any(|link| link.interface == interface && link.state == state)
}

/// A path in the repository.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// Where Cargo has put this crate's libraries, which is beside the test.
pub fn libraries() -> PathBuf {
    std::env::current_exe().unwrap().parent().unwrap().into()
}

/// A C compiler that finds the header and is strict.
pub fn cc(output: &Path) -> Command {
    let mut cc = Command::new("cc");
    cc.args(["-Wall", "-Wextra", "-Werror", "-I"]).arg(source("ffi/include")).arg("-o").arg(output);
    cc
}

#[track_caller]
pub fn build(compiler: &mut Command) {
    let name = compiler.get_program().to_owned();
    let missing = |error| panic!("cannot run {name:?}: {error}; .ci/test installs it");
    let output = compiler.output().unwrap_or_else(missing);
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

pub fn word(path: &impl AsRef<OsStr>) -> &str {
    path.as_ref().to_str().unwrap()
}
