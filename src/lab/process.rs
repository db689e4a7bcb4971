//! A process on a host of the lab.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::{Child, ExitStatus};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::host::namespace::Namespace;

/// How long a process gets to obey SIGTERM, on a machine that may be busy.
const STOP_LIMIT: Duration = Duration::from_secs(15);

/// Short, since most commands take a few milliseconds and a lab runs many.
const POLL_INTERVAL: Duration = Duration::from_millis(2);

/// The end of a log is what explains a failure; the whole could fill the memory.
const LOG_TAIL: u64 = 1 << 20;

/// A running or finished process. Dropping it kills it.
#[derive(Debug)]
#[must_use = "the process is killed when this is dropped"]
pub struct Process {
    child: Child,
    /// The program and its host, for messages.
    name: String,
    log: Option<File>,
    /// Kept until the process has been waited for, since dropping it waits for that.
    _namespace: Arc<Namespace>,
}

impl Process {
    /// Its id, as seen from outside its host.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends it a signal.
    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once it has been waited for, its id may be another's.
        ensure!(self.exit_status()?.is_none(), "{self} has already ended: {}", self.log().trim());
        Ok(kill(Pid::from_raw(self.id().try_into()?), signal)?)
    }

    /// Asks it to end with SIGTERM, and waits.
    pub fn stop(&mut self) -> Result<ExitStatus> {
        self.signal(Signal::SIGTERM)?;
        self.wait_for(STOP_LIMIT)
    }

    /// Ends it with SIGKILL, and waits.
    pub fn kill(&mut self) -> Result<ExitStatus> {
        self.child.kill()?;
        self.wait()
    }

    /// How it ended, if it has.
    pub fn exit_status(&mut self) -> Result<Option<ExitStatus>> {
        Ok(self.child.try_wait()?)
    }

    /// Waits for it to end.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        Ok(self.child.wait()?)
    }

    /// The same, but fails after `limit`.
    pub fn wait_for(&mut self, limit: Duration) -> Result<ExitStatus> {
        let start = Instant::now();
        loop {
            match self.exit_status()? {
                Some(status) => return Ok(status),
                None if start.elapsed() > limit => bail!("{self} did not end within {limit:?}"),
                None => thread::sleep(POLL_INTERVAL),
            }
        }
    }

    /// What it has printed so far, if it was started in the background.
    pub fn log(&self) -> String {
        let Some(log) = &self.log else { return String::new() };
        let end = log.metadata().map_or(0, |file| file.len());
        let start = end.saturating_sub(LOG_TAIL);
        let mut bytes = vec![0; (end - start) as usize];
        match log.read_exact_at(&mut bytes, start) {
            Ok(()) => String::from_utf8_lossy(&bytes).into_owned(),
            Err(error) => format!("(cannot read the log: {error})"),
        }
    }

    pub(super) fn new(namespace: Arc<Namespace>, name: String, child: Child) -> Self {
        Self { child, name, log: None, _namespace: namespace }
    }

    pub(super) fn logging_to(mut self, log: File) -> Self {
        self.log = Some(log);
        self
    }
}

impl std::fmt::Display for Process {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.kill();
        // The log goes with the process, and a failed test is hard to explain without it.
        if thread::panicking() && self.log.is_some() {
            eprintln!("--- the log of {self}\n{}", self.log());
        }
    }
}
