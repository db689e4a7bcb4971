//! A link's capacity as it was recorded over time.

use std::ops::Range;
use std::time::Duration;

use tresse_core::types::{Rate, Time};

/// What one delivery opportunity carries, as the Mahimahi format defines it.
const OPPORTUNITY_BYTES: u64 = 1500;

/// The format's resolution, and so the shortest recording.
const SHORTEST_PERIOD: Duration = Duration::from_millis(1);

/// The moments at which a link could deliver 1,500 bytes. It repeats after the last one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trace {
    opportunities: Vec<Duration>,
    period: Duration,
}

/// Why a text is not a trace.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TraceError {
    /// The line of this number holds something else than a time.
    #[error("line {0} is not a whole number of milliseconds; a trace has one on each line")]
    NotATime(usize),
    /// The line of this number goes back in time.
    #[error("line {0} is earlier than the line before it; sort the trace")]
    OutOfOrder(usize),
    /// There is no time after zero.
    #[error("the trace has no length; it needs at least one time above 0 ms")]
    Empty,
}

impl Trace {
    /// A trace of these opportunities, in any order. With none, it never delivers.
    pub fn new(mut opportunities: Vec<Duration>) -> Self {
        opportunities.sort_unstable();
        let period = opportunities.last().copied().unwrap_or_default().max(SHORTEST_PERIOD);
        Self { opportunities, period }
    }

    /// Reads the Mahimahi format: one line per opportunity, giving its time in milliseconds.
    pub fn parse(text: &str) -> Result<Self, TraceError> {
        let mut opportunities = Vec::new();
        for (line, number) in text.lines().map(str::trim).zip(1..) {
            if line.is_empty() {
                continue;
            }
            let millis: u32 = line.parse().map_err(|_| TraceError::NotATime(number))?;
            let time = Duration::from_millis(millis.into());
            if opportunities.last().is_some_and(|&last| time < last) {
                return Err(TraceError::OutOfOrder(number));
            }
            opportunities.push(time);
        }
        if opportunities.last().is_none_or(Duration::is_zero) {
            return Err(TraceError::Empty);
        }
        Ok(Self::new(opportunities))
    }

    /// What [`Trace::parse`] reads.
    pub(crate) fn to_text(&self) -> String {
        self.opportunities.iter().map(|time| format!("{}\n", time.as_millis())).collect()
    }

    /// The same, begun so that its start comes at `start`.
    pub(crate) fn starting_at(&self, start: Duration) -> Self {
        let period = self.period.as_nanos();
        let shift =
            |time: &Duration| (time.as_nanos() + start.as_nanos() + period - 1) % period + 1;
        let shifted =
            self.opportunities.iter().map(|time| Duration::from_nanos(shift(time) as u64));
        Self { period: self.period, ..Self::new(shifted.collect()) }
    }

    /// What it can deliver within `span`.
    pub(crate) fn mean_rate(&self, span: Range<Duration>) -> Rate {
        let [from, to] = [span.start, span.end].map(|at| self.capacity_before(Time::ZERO + at));
        Rate::of((to - from) as usize, span.end - span.start)
    }

    /// The bytes that the link could have delivered before `now`.
    pub(super) fn capacity_before(&self, now: Time) -> u64 {
        // A lap's last opportunity falls on the boundary, so a boundary belongs to the lap it ends.
        let laps = now.elapsed().as_nanos().saturating_sub(1) / self.period.as_nanos();
        let offset = now.elapsed().as_nanos() - laps * self.period.as_nanos();
        let passed = self.opportunities.partition_point(|time| time.as_nanos() < offset);
        let count = laps * self.opportunities.len() as u128 + passed as u128;
        u64::try_from(count * u128::from(OPPORTUNITY_BYTES)).unwrap_or(u64::MAX)
    }

    /// The moment at which the capacity since the start reaches `bytes`.
    pub(super) fn time_of(&self, bytes: u64) -> Time {
        let index = bytes.saturating_sub(1) / OPPORTUNITY_BYTES;
        let per_lap = self.opportunities.len() as u64;
        let Some(laps) = index.checked_div(per_lap) else { return Time::NEVER };
        let before = u64::try_from(self.period.as_nanos() * u128::from(laps)).unwrap_or(u64::MAX);
        Time::ZERO + Duration::from_nanos(before) + self.opportunities[(index % per_lap) as usize]
    }
}
