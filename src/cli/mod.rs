//! The command line, with one file per verb.

mod completions;
mod demo;
mod doctor;
mod down;
#[cfg(target_os = "linux")]
mod exec;
mod init;
mod invite;
mod join;
mod key;
#[cfg(target_os = "linux")]
mod lab;
#[cfg(not(target_os = "linux"))]
mod linux_only;
mod log;
mod man;
mod members;
#[cfg(target_os = "linux")]
mod olsr;
mod ping;
mod progress;
mod qr;
mod reload;
mod revoke;
mod set;
mod sim;
mod status;
mod table;
mod top;
mod topology;
mod up;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::Context;
use clap::{Parser, Subcommand};
#[cfg(unix)]
use nix::unistd::{Uid, User};
#[cfg(not(target_os = "linux"))]
use {linux_only as exec, linux_only as lab, linux_only as olsr};

/// The default node folder of root, and so of a system service.
const SYSTEM_DIR: &str = "/var/lib/tresse";

/// The default node folder of anyone else, under their home.
const USER_DIR: &str = ".config/tresse";

/// Runs the verb named by the process's arguments.
pub fn main() -> ExitCode {
    let outcome = match Cli::parse().verb {
        Verb::Init(args) => init::run(args),
        Verb::Invite(args) => invite::run(args),
        Verb::Join(args) => join::run(args),
        Verb::Key(args) => key::run(args),
        Verb::Members(args) => members::run(args),
        Verb::Revoke(args) => revoke::run(args),
        Verb::Demo => demo::run(),
        Verb::Lab(args) => lab::run(args),
        Verb::Sim(args) => sim::run(args),
        Verb::Status(args) => status::run(args),
        Verb::Top(args) => top::run(args),
        Verb::Topology(args) => topology::run(args),
        Verb::Ping(args) => ping::run(args),
        Verb::Doctor(args) => doctor::run(args),
        Verb::Up(args) => up::run(args),
        Verb::Down(args) => down::run(args),
        Verb::Set(args) => set::run(args),
        Verb::Reload(args) => reload::run(args),
        Verb::Exec(args) => exec::run(args),
        Verb::Olsr(args) => olsr::run(args),
        Verb::Completions(args) => completions::run(args),
        Verb::Man(args) => man::run(args),
    };
    outcome.unwrap_or_else(|error| {
        tell(format!("tresse: {error:#}"));
        ExitCode::FAILURE
    })
}

/// Weaves every link of a machine into one connection that does not drop.
///
/// Tresse is an encrypted overlay tunnel. It spreads packets over Wi-Fi, cellular, mesh radios and
/// the Internet at once, and rebuilds what a link loses. Found a network with `tresse init` on one
/// machine, enrol the others with `tresse invite` and `tresse join`, and run `tresse up` on each.
///
/// A node's keys and its settings, tresse.toml, are in its folder: --dir or TRESSE_DIR, or else
/// ~/.config/tresse, or /var/lib/tresse for root. TRESSE_LOG=debug logs more.
#[derive(Parser)]
#[command(name = "tresse", version)]
struct Cli {
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Found a network, with this machine as its first node
    Init(init::Args),
    /// Enrol a new node, and print its invitation
    Invite(invite::Args),
    /// Become the node that an invitation names
    Join(join::Args),
    /// Print this node's public key; before joining, make one to be invited with
    Key(key::Args),
    /// List the nodes of the network
    Members(members::Args),
    /// Put a node out of the network
    Revoke(revoke::Args),
    /// Watch a call survive loss and the death of a link, in under 30 seconds
    Demo,
    /// Run real daemons on an emulated network, and measure their traffic
    Lab(lab::Args),
    /// Run experiments on simulated radios, and plot the results
    Sim(sim::Args),
    /// Show the running node's neighbours, links, paths and counts
    Status(status::Args),
    /// Watch each link and path, with graphs
    Top(top::Args),
    /// Draw the network, with the paths in use marked
    Topology(topology::Args),
    /// Probe each path to a member apart
    Ping(ping::Args),
    /// Look for the usual causes of trouble, and say what to do
    Doctor(doctor::Args),
    /// Run the node, until Ctrl-C
    Up(up::Args),
    /// Stop the running node
    Down(down::Args),
    /// Change the running node's links, exit or codec
    Set(set::Args),
    /// Have the running node take what has been edited in tresse.toml
    Reload(reload::Args),
    /// Run one application through the exit
    Exec(exec::Args),
    /// Be a standard OLSRv2 router, with no tunnel, and print the topology as NetJSON
    Olsr(olsr::Args),
    /// Print a shell's completion script
    Completions(completions::Args),
    /// Write the manual pages
    Man(man::Args),
}

/// Prints a line on standard error. Unlike `eprintln!`, it does not panic if that is full or closed.
fn tell(line: impl AsRef<str>) {
    for line in line.as_ref().split('\n') {
        let _ = writeln!(io::stderr(), "{}", table::plain(line));
    }
}

/// Prints on standard output, and returns whether anyone is still reading.
fn print(text: &str) -> anyhow::Result<bool> {
    match io::stdout().write_all(text.as_bytes()) {
        // The reader has seen enough, as `head` does.
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        written => written.map(|()| true).context("cannot write to standard output"),
    }
}

// The `--authority` flag of the verbs that sign.
#[derive(clap::Args)]
struct AuthorityArg {
    /// Where authority.toml is, if it is kept outside the node's folder
    #[arg(long, value_name = "PATH")]
    authority: Option<PathBuf>,
}

impl AuthorityArg {
    fn path(&self) -> Option<&Path> {
        self.authority.as_deref()
    }
}

// The `--dir` flag of every verb that belongs to a node.
#[derive(clap::Args, Clone, Debug)]
struct DirArg {
    /// The node's folder [default: ~/.config/tresse, or /var/lib/tresse for root]
    #[arg(long, env = "TRESSE_DIR", value_name = "DIR")]
    dir: Option<PathBuf>,
}

impl DirArg {
    fn path(&self) -> PathBuf {
        self.dir.clone().unwrap_or_else(usual_dir)
    }
}

#[cfg(unix)]
fn usual_dir() -> PathBuf {
    let own = callers_home().map(|home| home.join(USER_DIR));
    default_dir(own, Path::new(SYSTEM_DIR), Uid::effective().is_root())
}

/// An administrator's prompt has the same home as the user's own.
#[cfg(windows)]
fn usual_dir() -> PathBuf {
    std::env::home_dir().unwrap_or_default().join(USER_DIR)
}

/// Prefers a folder that exists, so that a node is found both with and without `sudo`.
fn default_dir(own: Option<PathBuf>, system: &Path, root: bool) -> PathBuf {
    own.filter(|own| own.exists() || !(root || system.exists())).unwrap_or_else(|| system.into())
}

/// The home of the person at the keyboard, even under `sudo`.
#[cfg(unix)]
fn callers_home() -> Option<PathBuf> {
    let sudoer = std::env::var("SUDO_UID").ok().and_then(|uid| uid.parse().ok());
    match sudoer {
        Some(uid) if Uid::effective().is_root() => {
            Some(User::from_uid(Uid::from_raw(uid)).ok()??.dir)
        }
        _ => std::env::home_dir(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_folder_is_the_same_with_and_without_sudo() {
        for made_as_root in [false, true] {
            let machine = tempfile::tempdir().unwrap();
            let (own, system) = (machine.path().join("own"), machine.path().join("system"));
            let made = default_dir(Some(own.clone()), &system, made_as_root);
            assert_eq!(&made, if made_as_root { &system } else { &own });
            std::fs::create_dir(&made).unwrap();
            assert_eq!(default_dir(Some(own), &system, !made_as_root), made);
        }
    }
}
