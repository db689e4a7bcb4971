//! The Tresse node of a host, driven through the command line as a user would drive it.

use std::fs::OpenOptions;
use std::net::Ipv4Addr;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use ipnet::Ipv4Net;
use tresse_core::types::Status;

use super::host::{STATE_DIR, scratch_file};
use super::{Host, Process};

/// How long a daemon gets to open its control socket, on a machine that may be busy.
const START_LIMIT: Duration = Duration::from_secs(30);

/// Each look at a starting daemon costs a process, so they are spaced.
const START_POLL: Duration = Duration::from_millis(20);

impl Host {
    /// The directory of a host's node, as that host sees it.
    pub const DIR: &str = STATE_DIR;

    /// Runs a verb of `tresse` for this host's node, and gives its standard output.
    pub fn tresse(&self, verb: &str, words: &[&str]) -> Result<String> {
        self.run(&command_line(verb, words))
    }

    /// Founds a network with this host as its first node. `flags` go to `init`.
    pub fn found(&self, address: Ipv4Net, flags: &[&str]) -> Result<()> {
        let address = address.to_string();
        self.tresse("init", &[&[self.name(), "--address", &address], flags].concat()).map(drop)
    }

    /// Invites another host into this one's network, and has it join. `flags` go to `invite`.
    pub fn enrol(&self, member: &Self, address: Ipv4Addr, flags: &[&str]) -> Result<()> {
        let address = address.to_string();
        let words = [&[member.name(), "--address", &address], flags].concat();
        let invitation = self.tresse("invite", &words)?;
        member.run_with_input(&command_line("join", &["-"]), &invitation).map(drop)
    }

    /// Starts the daemon, and waits until it answers `status`.
    pub fn up(&self, flags: &[&str]) -> Result<Process> {
        let log = match self.log_path() {
            Some(path) => (OpenOptions::new().read(true).write(true).create(true).truncate(true))
                .open(path)
                .with_context(|| format!("cannot write {}", path.display()))?,
            None => scratch_file()?,
        };
        let mut daemon = self.start_logging(&command_line("up", flags), log)?;
        let start = Instant::now();
        loop {
            let answer = self.status();
            if let Some(status) = daemon.exit_status()? {
                bail!("{daemon} ended at once ({status}): {}", daemon.log().trim());
            }
            match answer {
                Ok(_) => return Ok(daemon),
                Err(error) if start.elapsed() > START_LIMIT => return Err(error),
                Err(_) => thread::sleep(START_POLL),
            }
        }
    }

    /// What the running daemon says of itself.
    pub fn status(&self) -> Result<Status> {
        serde_json::from_str(&self.tresse("status", &["--json"])?)
            .with_context(|| format!("cannot understand the status of {}", self.name()))
    }
}

fn command_line<'a>(verb: &'a str, words: &[&'a str]) -> Vec<&'a str> {
    [&["tresse", verb, "--dir", STATE_DIR], words].concat()
}
