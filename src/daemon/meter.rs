//! Counts the bytes of interfaces that have a cap, across restarts.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tresse_core::config::{Config, Period};
use tresse_core::types::CapStatus;

use crate::files::write_atomically;

const VERSION: u32 = 1;
/// A clock that shows an earlier year was never set, and starts no period.
const FIRST_YEAR: i32 = 2025;
/// The counts of so many other periods are kept, in case the clock that ended them was wrong.
const OTHER_PERIODS: usize = 3;
/// The count is saved this many times on the way to the cap, so a crash forgets at most 0.5% of it.
const SAVES_PER_CAP: u64 = 200;

/// The count of one interface, which the engine adds to.
pub struct Meter {
    cap: u64,
    period: Period,
    /// Under a lock, since many routers have no atomics of 64 bits.
    count: Mutex<Count>,
    alarm: Arc<Notify>,
}

struct Count {
    used: u64,
    alarm_at: u64,
}

/// Every meter, and the file `usage.json` that keeps their counts.
pub struct Meters {
    path: PathBuf,
    usage: Usage,
    /// What the file holds.
    saved: Option<Usage>,
    meters: BTreeMap<String, Arc<Meter>>,
    alarm: Arc<Notify>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Usage {
    version: u32,
    /// Of the caps that are for a calendar month.
    #[serde(flatten)]
    monthly: Tally,
    /// Of the others, by their period as it is written in the settings.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    others: BTreeMap<String, Tally>,
}

/// The counts of the caps that have one kind of period.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Tally {
    #[serde(rename = "month")]
    current: Start,
    bytes: Counts,
    /// The latest first.
    #[serde(default, rename = "other_months")]
    earlier: Vec<(Start, Counts)>,
}

/// The year in which a period starts, and its month or its day of that year, in UTC.
pub type Start = (i32, u16);
type Counts = BTreeMap<String, u64>;

impl Meter {
    /// Counts bytes, which include their headers as they do for a carrier.
    pub fn count(&self, bytes: usize) {
        let mut count = self.lock();
        count.used += bytes as u64;
        if count.used >= count.alarm_at {
            count.alarm_at = u64::MAX;
            self.alarm.notify_one();
        }
    }

    /// The count, for the status of the interface of this name.
    pub fn status(&self, interface: &str) -> CapStatus {
        let mut status = CapStatus::default();
        (status.interface, status.used_bytes, status.cap_bytes) =
            (interface.into(), self.lock().used, self.cap);
        status.period = self.period.to_string();
        status
    }

    fn lock(&self) -> MutexGuard<'_, Count> {
        self.count.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Meters {
    /// Reads the counts so far, if any interface has a cap. A file that cannot be read is set aside.
    pub fn load(folder: &Path, config: &Config, unix_seconds: u64) -> Self {
        Self::open(folder.join("usage.json"), Arc::default(), config, unix_seconds)
    }

    /// Takes the caps of `config`. The counts go on.
    pub fn change_caps(&mut self, config: &Config, unix_seconds: u64) {
        self.save(unix_seconds);
        *self = Self::open(self.path.clone(), self.alarm.clone(), config, unix_seconds);
    }

    fn open(path: PathBuf, alarm: Arc<Notify>, config: &Config, unix_seconds: u64) -> Self {
        let caps = config.paid().filter_map(|it| Some((&it.interface, it.cap?, it.period)));
        let set_aside = |error| {
            let aside = path.with_extension("json.unread");
            std::fs::rename(&path, &aside).ok();
            tracing::warn!(
                "the metered usage is counted from zero, since {} cannot be read: {error:#}",
                aside.display()
            );
            Usage::default()
        };
        let mut usage =
            caps.clone().next().map(|_| read(&path).unwrap_or_else(set_aside)).unwrap_or_default();
        let meters = caps.map(|(name, cap, period)| {
            let count = Mutex::new(Count {
                used: usage.tally(period).bytes.get(name).copied().unwrap_or(0),
                alarm_at: 0,
            });
            (name.clone(), Arc::new(Meter { cap, period, count, alarm: alarm.clone() }))
        });
        let meters = meters.collect();
        let mut meters = Self { path, meters, saved: Some(usage.clone()), usage, alarm };
        meters.save(unix_seconds);
        meters
    }

    /// The meter of each interface that has a cap.
    pub fn all(&self) -> BTreeMap<String, Arc<Meter>> {
        self.meters.clone()
    }

    /// Whether an interface has reached its cap.
    pub fn is_spent(&self, interface: &str) -> bool {
        self.meters.get(interface).is_some_and(|meter| meter.lock().used >= meter.cap)
    }

    /// A warning for each interface that has reached its cap.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.meters.iter().filter(|(name, _)| self.is_spent(name)).map(|(name, meter)| {
            let kind = if meter.period == Period::Day { "daily" } else { "monthly" };
            format!("{name} has used up its {kind} cap")
        })
    }

    /// Waits until a meter has reached its cap or is due to be saved.
    pub fn alarm(&self) -> impl Future<Output = ()> + use<> {
        let alarm = self.alarm.clone();
        async move { alarm.notified().await }
    }

    /// Saves the counts, which start again from zero in a new period. If that fails they still hold
    /// until the node stops.
    pub fn save(&mut self, unix_seconds: u64) {
        if self.meters.is_empty() {
            return;
        }
        let mut counts: Vec<_> =
            self.meters.iter().map(|(name, it)| (name, it, it.lock())).collect();
        self.usage.version = VERSION;
        for (name, meter, count) in &counts {
            self.usage.tally(meter.period).bytes.insert((*name).clone(), count.used);
        }
        for (name, meter, count) in &mut counts {
            let tally = self.usage.tally(meter.period);
            if let Some(start) = start_of(meter.period, unix_seconds) {
                tally.turn_to(start);
            }
            count.used = tally.bytes.get(*name).copied().unwrap_or(0);
            count.alarm_at = count.used.saturating_add(meter.cap / SAVES_PER_CAP).min(meter.cap);
        }
        drop(counts);
        if self.saved.as_ref() != Some(&self.usage) {
            let write = || {
                anyhow::Ok(write_atomically(&self.path, &serde_json::to_vec_pretty(&self.usage)?)?)
            };
            let written = write().with_context(|| {
                format!("cannot save the metered usage in {}", self.path.display())
            });
            if let (Err(error), Some(_)) = (&written, &self.saved) {
                tracing::warn!("{error:#}");
            }
            self.saved = written.ok().map(|()| self.usage.clone());
        }
    }
}

impl Usage {
    fn tally(&mut self, period: Period) -> &mut Tally {
        if period == Period::default() {
            &mut self.monthly
        } else {
            self.others.entry(period.to_string()).or_default()
        }
    }
}

impl Tally {
    /// A clock that goes back has been wrong, then or now, so the higher of the two counts holds.
    fn turn_to(&mut self, start: Start) {
        if start == self.current {
            return;
        }
        let resumed = self.earlier.extract_if(.., |it| it.0 == start).next().unwrap_or_default();
        let left = (
            std::mem::replace(&mut self.current, start),
            std::mem::replace(&mut self.bytes, resumed.1),
        );
        for (name, &bytes) in left.1.iter().filter(|_| start < left.0 || left.0 == Start::default())
        {
            let count = self.bytes.entry(name.clone()).or_default();
            *count = bytes.max(*count);
        }
        self.earlier.insert(0, left);
        self.earlier.truncate(OTHER_PERIODS);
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

/// The start of the period that a time is in, unless the clock was never set.
pub fn start_of(period: Period, unix_seconds: u64) -> Option<Start> {
    let date = time::OffsetDateTime::from_unix_timestamp(unix_seconds.try_into().ok()?).ok()?;
    let (year, month) = (date.year(), u16::from(u8::from(date.month())));
    (year >= FIRST_YEAR).then(|| match period {
        Period::Day => (year, date.ordinal()),
        Period::Month(day) if date.day() >= day.min(date.month().length(year)) => (year, month),
        Period::Month(_) if month == 1 => (year - 1, 12),
        Period::Month(_) => (year, month - 1),
    })
}

#[cfg(test)]
mod tests {
    use tresse_core::config::Metered;

    use super::*;

    /// The last second of January 2025.
    const JANUARY: u64 = 1_738_367_999;

    fn load(folder: &Path, unix_seconds: u64) -> Meters {
        let metered = vec![Metered::monthly("wwan0", Some(2000))];
        Meters::load(folder, &Config { metered, ..Config::default() }, unix_seconds)
    }

    #[test]
    fn the_count_outlasts_restarts_and_a_wrong_clock_but_not_the_month() {
        const YEAR: u64 = 365 * 86_400;
        let now = JANUARY + YEAR;
        let last_month = now - 40 * 86_400;
        for wrong in [0, last_month, now - YEAR, now + 1, now + 50 * YEAR] {
            let folder = tempfile::tempdir().unwrap();
            for (clock, bytes) in [(last_month, 1_500), (now, 1_000), (wrong, 0), (now, 1_000)] {
                let mut meters = load(folder.path(), clock);
                assert!(!meters.is_spent("wwan0"));
                meters.all()["wwan0"].count(bytes);
                meters.save(clock);
            }
            assert!(load(folder.path(), now).is_spent("wwan0"), "{wrong}");
            assert!(!load(folder.path(), now + 1).is_spent("wwan0"), "{wrong}");
        }
    }

    #[test]
    fn each_cap_starts_again_on_its_own_day() {
        let folder = tempfile::tempdir().unwrap();
        let metered = ["a=1kB/day", "b=1kB", "c=1kB/month@15"].map(|it| it.parse().unwrap()).into();
        let overflow = vec!["d=1kB/month@31".parse().unwrap()];
        let config = Config { metered, overflow, ..Config::default() };
        let mut renewals = BTreeMap::<_, Vec<_>>::new();
        // The first second of each day from the 31st of January, which is day 0, to the 1st of March.
        for day in 0..30 {
            let now = JANUARY + 1 - 86_400 + day * 86_400;
            let mut meters = Meters::load(folder.path(), &config, now);
            for (name, meter) in meters.all() {
                renewals
                    .entry(name.clone())
                    .or_default()
                    .extend((!meters.is_spent(&name)).then_some(day));
                meter.count(1_000);
            }
            meters.save(now + 86_399);
        }
        assert_eq!(renewals["a"], Vec::from_iter(0..30));
        assert_eq!(
            ["b", "c", "d"].map(|it| &renewals[it][..]),
            [&[0, 1, 29][..], &[0, 15], &[0, 28]]
        );
    }

    #[test]
    fn the_count_of_the_first_release_is_taken_over() {
        let folder = tempfile::tempdir().unwrap();
        let stored = r#"{"version": 1, "month": [2025, 1], "bytes": {"wwan0": 2000}}"#;
        std::fs::write(folder.path().join("usage.json"), stored).unwrap();
        assert!(load(folder.path(), JANUARY).is_spent("wwan0"));
    }

    #[test]
    fn a_damaged_count_is_set_aside() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("usage.json"), "{").unwrap();
        assert!(load(folder.path(), JANUARY).all().contains_key("wwan0"));
        assert_eq!(std::fs::read_to_string(folder.path().join("usage.json.unread")).unwrap(), "{");
    }
}
