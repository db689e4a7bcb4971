//! Collects the trace events of a lab's daemons while its traffic runs.

use std::path::PathBuf;
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tresse_core::types::TraceBatch;
use tresse_sim::PathTrace;

use super::host::Host;
use super::task::Task;

/// Each collection costs a process, and a daemon has room for many times this long.
const COLLECT_EVERY: Duration = Duration::from_secs(1);

pub struct Recorder {
    folder: PathBuf,
    task: Task,
    trace: Receiver<PathTrace>,
}

impl Recorder {
    /// Turns tracing on in the daemons of `hosts`. The trace's time starts when this returns.
    pub fn start(hosts: impl Iterator<Item = Host>, folder: PathBuf) -> Result<Self> {
        let first_reading = |host: Host| Ok((take(&host)?.now, Instant::now(), host));
        let daemons: Vec<_> = hosts.map(first_reading).collect::<Result<_>>()?;
        let (start, (sender, trace)) = (Instant::now(), channel());
        let task = Task::start("trace", move |stop| {
            let (mut trace, mut running) = (PathTrace::default(), true);
            while running {
                running = stop.sleep_until(Instant::now() + COLLECT_EVERY);
                for (clock, read_at, host) in &daemons {
                    // The report tells of a daemon that has died, and its trace ends there.
                    let Ok(batch) = take(host) else { continue };
                    let since = Duration::from_secs_f64((batch.now - clock).max(0.0));
                    trace.add(*read_at + since - start, batch);
                }
            }
            sender.send(trace).ok();
        })?;
        Ok(Self { folder, task, trace })
    }

    /// Collects the last events, and writes the files.
    pub fn finish(self) -> Result<()> {
        drop(self.task);
        (self.trace.recv()?.save(&self.folder))
            .with_context(|| format!("cannot write the trace in {}", self.folder.display()))
    }
}

fn take(host: &Host) -> Result<TraceBatch> {
    serde_json::from_str(&host.tresse("trace", &[])?)
        .with_context(|| format!("cannot understand the trace of {}", host.name()))
}
