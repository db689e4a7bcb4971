//! Counts the bytes of interfaces that have a monthly cap, across restarts.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tresse_core::config::Config;

use crate::files::write_atomically;
use crate::host::Family;

const VERSION: u32 = 1;
/// The count is saved this many times on the way to the cap, so a crash forgets at most 0.5% of it.
const SAVES_PER_CAP: u64 = 200;

/// The count of one interface, which the engine adds to.
pub struct Meter {
    cap: u64,
    used: AtomicU64,
    alarm_at: AtomicU64,
    alarm: Arc<Notify>,
}

/// Every meter, and the file `usage.json` that keeps their counts.
pub struct Meters {
    path: PathBuf,
    saved: Usage,
    meters: BTreeMap<String, Arc<Meter>>,
    alarm: Arc<Notify>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Usage {
    version: u32,
    /// The year and the month, in UTC.
    month: (i32, u8),
    bytes: BTreeMap<String, u64>,
}

impl Meter {
    /// Counts datagrams as a carrier does, with their IP and UDP headers.
    pub fn count(&self, family: Family, datagrams: usize, payload: usize) {
        let headers = if family == Family::V4 { 28 } else { 48 };
        let bytes = (payload + datagrams * headers) as u64;
        if self.used.fetch_add(bytes, Relaxed) + bytes >= self.alarm_at.load(Relaxed) {
            self.alarm_at.store(u64::MAX, Relaxed);
            self.alarm.notify_one();
        }
    }
}

impl Meters {
    /// Reads the counts so far, if any interface has a cap.
    pub fn load(folder: &Path, config: &Config, unix_seconds: u64) -> anyhow::Result<Self> {
        let path = folder.join("usage.json");
        let caps = config.metered.iter().filter_map(|it| Some((&it.interface, it.monthly_cap?)));
        let saved = match caps.clone().next() {
            None => Usage::default(),
            Some(_) => read(&path).with_context(|| {
                format!("cannot read {}; remove it to count from zero", path.display())
            })?,
        };
        let alarm = Arc::new(Notify::new());
        let meters = caps.map(|(name, cap)| {
            let used = saved.bytes.get(name).copied().unwrap_or(0).into();
            (name.clone(), Arc::new(Meter { cap, used, alarm_at: 0.into(), alarm: alarm.clone() }))
        });
        let mut meters = Self { path, meters: meters.collect(), saved, alarm };
        meters.save(unix_seconds)?;
        Ok(meters)
    }

    /// The meter of an interface that has a cap.
    pub fn meter(&self, interface: &str) -> Option<Arc<Meter>> {
        self.meters.get(interface).cloned()
    }

    /// Whether an interface has reached its cap.
    pub fn is_spent(&self, interface: &str) -> bool {
        self.meters.get(interface).is_some_and(|meter| meter.used.load(Relaxed) >= meter.cap)
    }

    /// The interfaces that have reached their cap.
    pub fn spent(&self) -> impl Iterator<Item = &String> {
        self.meters.keys().filter(|interface| self.is_spent(interface))
    }

    /// Waits until a meter has reached its cap or is due to be saved.
    pub async fn alarm(&self) {
        self.alarm.notified().await;
    }

    /// Saves the counts, which start again from zero in a new month.
    pub fn save(&mut self, unix_seconds: u64) -> anyhow::Result<()> {
        if self.meters.is_empty() {
            return Ok(());
        }
        let mut usage = self.saved.clone();
        // A clock that has stepped back, as at a boot in 1970, starts no new month.
        if let Some(month) = month(unix_seconds).filter(|&month| month > usage.month) {
            usage = Usage { version: VERSION, month, bytes: BTreeMap::new() };
            self.meters.values().for_each(|meter| meter.used.store(0, Relaxed));
        }
        for (interface, meter) in &self.meters {
            let used = meter.used.load(Relaxed);
            let next = used.saturating_add(meter.cap / SAVES_PER_CAP).min(meter.cap);
            meter.alarm_at.store(next, Relaxed);
            usage.bytes.insert(interface.clone(), used);
        }
        if std::mem::replace(&mut self.saved, usage) == self.saved {
            return Ok(());
        }
        write_atomically(&self.path, &serde_json::to_vec_pretty(&self.saved)?)
            .with_context(|| format!("cannot save the metered usage in {}", self.path.display()))
    }
}

fn read(path: &Path) -> anyhow::Result<Usage> {
    let usage: Usage = match std::fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Usage::default()),
        text => serde_json::from_slice(&text?)?,
    };
    ensure!(usage.version == VERSION, "it was written by a newer Tresse");
    Ok(usage)
}

fn month(unix_seconds: u64) -> Option<(i32, u8)> {
    let date = time::OffsetDateTime::from_unix_timestamp(unix_seconds.try_into().ok()?).ok()?;
    Some((date.year(), date.month().into()))
}

#[cfg(test)]
mod tests {
    use tresse_core::config::Metered;

    use super::*;

    /// The last second of January 2025.
    const JANUARY: u64 = 1_738_367_999;

    fn load(folder: &Path, unix_seconds: u64) -> anyhow::Result<Meters> {
        let metered = vec![Metered { interface: "wwan0".into(), monthly_cap: Some(2000) }];
        Meters::load(folder, &Config { metered, ..Config::default() }, unix_seconds)
    }

    #[test]
    fn the_count_outlasts_restarts_and_a_clock_that_steps_back_but_not_the_month() {
        let folder = tempfile::tempdir().unwrap();
        for spent in [false, true] {
            let mut meters = load(folder.path(), JANUARY).unwrap();
            meters.meter("wwan0").unwrap().count(Family::V4, 1, 972);
            assert_eq!(meters.is_spent("wwan0"), spent);
            meters.save(JANUARY).unwrap();
        }
        assert!(load(folder.path(), 0).unwrap().is_spent("wwan0"));
        assert!(load(folder.path(), JANUARY).unwrap().is_spent("wwan0"));
        assert!(!load(folder.path(), JANUARY + 1).unwrap().is_spent("wwan0"));
    }

    #[test]
    fn a_damaged_count_is_an_error_and_is_not_overwritten() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("usage.json");
        std::fs::write(&path, "{").unwrap();
        assert!(load(folder.path(), JANUARY).is_err());
        assert_eq!(std::fs::read_to_string(path).unwrap(), "{");
    }
}
