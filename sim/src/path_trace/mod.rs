//! The transport's trace events from a whole run of the simulator or the lab, as files.

#[cfg(feature = "plots")]
mod plot;

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use tresse_core::types::{TraceBatch, TraceRecord};

/// The format of the file. New events and fields do not change it.
const VERSION: u32 = 1;

/// What each node's transport did on each of its paths.
#[derive(Debug, Default)]
pub struct PathTrace {
    records: Vec<TraceRecord>,
    dropped: u64,
}

impl PathTrace {
    /// Adds a node's events. `taken` is the time of the run at which the node gave them.
    #[doc(hidden)]
    pub fn add(&mut self, taken: Duration, batch: TraceBatch) {
        self.dropped += batch.dropped;
        self.records.extend(batch.records.into_iter().map(|record| {
            let time = taken.as_secs_f64() - (batch.now - record.time);
            TraceRecord { time: (time * 1e6).round() / 1e6, ..record }
        }));
    }

    /// The events, whose type is no part of the public interface. Each node's are in order.
    #[doc(hidden)]
    pub fn records(&self) -> &[TraceRecord] {
        &self.records
    }

    /// Makes `folder`, and writes `trace.jsonl` in it. With the `plots` feature it also writes
    /// `FROM.TO.svg` for each direction that carried anything but feedback.
    pub fn save(&self, folder: impl AsRef<Path>) -> io::Result<()> {
        let folder = folder.as_ref();
        fs::create_dir_all(folder)?;
        let mut file = BufWriter::new(File::create(folder.join("trace.jsonl"))?);
        let dropped = self.dropped;
        writeln!(file, r#"{{"format":"tresse-trace","version":{VERSION},"dropped":{dropped}}}"#)?;
        for record in &self.records {
            serde_json::to_writer(&mut file, record)?;
            writeln!(file)?;
        }
        #[cfg(feature = "plots")]
        for ((from, to), paths) in plot::directions(&self.records) {
            let svg = plot::svg(&format!("{from} to {to}"), &paths).map_err(io::Error::other)?;
            fs::write(folder.join(format!("{from}.{to}.svg")), svg)?;
        }
        file.flush()
    }
}
