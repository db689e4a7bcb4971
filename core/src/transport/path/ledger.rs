//! The datagrams in flight on a path, and what feedback says became of them.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use arrayvec::ArrayVec;

use crate::transport::sender::Cargo;
use crate::types::Time;
use crate::wire::frame::{Feedback, MAX_RUNS};

/// A path seldom reorders, so a gap is at first taken for a loss after this long.
const MIN_PATIENCE: Duration = Duration::from_micros(500);
/// A datagram with no news for this long is forgotten, whatever the path does.
const MAX_AGE: Duration = Duration::from_secs(5);

/// A datagram that wants feedback, or the fragments of one frame.
#[derive(Clone, Debug)]
pub struct Sent {
    pub numbers: Range<u64>,
    pub at: Time,
    /// The same, plus how long it lets its feedback wait.
    pub report_by: Time,
    /// What it took on the wire.
    pub bytes: usize,
    /// The length of its text, or of its longest fragment's.
    pub text: usize,
    /// The bytes sent on the path so far, its own included.
    pub offered: u64,
    pub is_mtu_probe: bool,
    /// The path was being pushed above its estimated rate.
    pub pushing: bool,
    /// The path was looking for its limit by filling the buffer: in start-up, or beside a rival.
    pub filling: bool,
    /// Enough was being sent to fill a buffer.
    pub pressed: bool,
    /// The path had been left idle just before it.
    pub after_idle: bool,
}

/// What became of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Arrived,
    Lost,
    /// The reports that covered it were lost, or never came.
    Unknown,
}

/// What became of a description.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Arrived,
    /// It is no longer counted on.
    WrittenOff,
    /// It arrived after it had been written off.
    ArrivedAfterAll,
}

struct Entry {
    sent: Sent,
    /// Its places in `cargo`, counted from the first description ever sent.
    cargo: Range<usize>,
    arrived: bool,
    written_off: bool,
    /// Set when a later datagram is reported and this one is not.
    overtaken: Option<(Time, Fate)>,
}

#[derive(Default)]
pub struct Ledger {
    entries: VecDeque<Entry>,
    cargo: VecDeque<Cargo>,
    first_cargo: usize,
    /// Where the cargo of the next entry starts.
    loaded_from: usize,
    /// One more than the highest number reported.
    reported: u64,
    /// Added to [`MIN_PATIENCE`] once the path is seen to reorder.
    patience: Duration,
    last_lost: Option<(u64, Time)>,
    pub in_flight: usize,
    /// The bytes known to have arrived so far.
    pub delivered: u64,
}

/// What one feedback frame adds.
#[derive(Default)]
pub struct News {
    /// The newest datagram that it reports for the first time, and whether its arrival time is given.
    pub newest: Option<(Sent, bool)>,
    pub pushing_bytes: usize,
    pub after_idle: bool,
}

impl Ledger {
    /// Adds a description to the datagram that is being filled.
    pub fn load(&mut self, cargo: Cargo) {
        self.cargo.push_back(cargo);
    }

    /// Records that datagram.
    pub fn push(&mut self, sent: Sent) {
        let cargo = self.loaded_from..self.first_cargo + self.cargo.len();
        self.loaded_from = cargo.end;
        self.in_flight += sent.bytes;
        self.entries.push_back(Entry {
            sent,
            cargo,
            arrived: false,
            written_off: false,
            overtaken: None,
        });
    }

    pub fn handle_feedback(
        &mut self,
        now: Time,
        feedback: &Feedback,
        rtt: Duration,
        tell: &mut impl FnMut(Cargo, Outcome),
    ) -> News {
        let mut news = News::default();
        let Some(highest) = self.entries.back().map(|entry| entry.sent.numbers.end - 1) else {
            return news;
        };
        let Some(newest) =
            highest.checked_sub((highest as u32).wrapping_sub(feedback.newest).into())
        else {
            return news;
        };
        let (mut runs, mut floor) = (ArrayVec::<Range<u64>, MAX_RUNS>::new(), newest + 1);
        for &(arrived, missing) in &feedback.runs {
            runs.push(floor.saturating_sub(arrived.into())..floor);
            floor = floor.saturating_sub(u64::from(arrived) + u64::from(missing));
        }
        if let Some((_, when)) =
            self.last_lost.take_if(|(number, _)| runs.iter().any(|run| run.contains(number)))
        {
            self.patience = (2 * self.patience + (now - when)).min(rtt);
        }
        self.reported = self.reported.max(newest + 1);
        for entry in
            self.entries.iter_mut().take_while(|entry| entry.sent.numbers.end <= newest + 1)
        {
            let Range { start, end } = entry.sent.numbers;
            if entry.arrived {
                continue;
            }
            if !runs.iter().any(|run| run.start <= start && end <= run.end) {
                // The pause before it was a pause even if it is lost.
                news.after_idle |= entry.sent.after_idle && entry.overtaken.is_none();
                entry
                    .overtaken
                    .get_or_insert((now, if end <= floor { Fate::Unknown } else { Fate::Lost }));
                continue;
            }
            entry.arrived = true;
            self.in_flight -= entry.sent.bytes;
            self.delivered += entry.sent.bytes as u64;
            let outcome =
                if entry.written_off { Outcome::ArrivedAfterAll } else { Outcome::Arrived };
            entry
                .cargo
                .clone()
                .for_each(|place| tell(self.cargo[place - self.first_cargo], outcome));
            news.pushing_bytes += if entry.sent.pushing { entry.sent.bytes } else { 0 };
            news.after_idle |= entry.sent.after_idle;
            news.newest = Some((entry.sent.clone(), end == newest + 1));
        }
        news
    }

    /// Removes the oldest datagram if its fate is settled. Returns how many descriptions it held too.
    pub fn retire(
        &mut self,
        now: Time,
        tell: &mut impl FnMut(Cargo, Outcome),
    ) -> Option<(Sent, Fate, usize)> {
        if now < self.retire_deadline() {
            return None;
        }
        let entry = self.entries.pop_front()?;
        let fate = if entry.arrived {
            Fate::Arrived
        } else {
            entry.overtaken.map_or(Fate::Unknown, |(_, fate)| fate)
        };
        for cargo in
            self.cargo.drain(..entry.cargo.len()).filter(|_| !entry.arrived && !entry.written_off)
        {
            tell(cargo, Outcome::WrittenOff);
        }
        self.first_cargo = entry.cargo.end;
        if !entry.arrived {
            self.in_flight -= entry.sent.bytes;
        }
        if fate == Fate::Lost && entry.sent.numbers.end - entry.sent.numbers.start == 1 {
            self.last_lost = Some((entry.sent.numbers.start, now));
            self.patience -= self.patience / 64;
        }
        Some((entry.sent, fate, entry.cargo.len()))
    }

    pub fn retire_deadline(&self) -> Time {
        match self.entries.front() {
            None => Time::NEVER,
            Some(Entry { arrived: true, .. }) => Time::ZERO,
            Some(Entry { overtaken: Some((since, _)), .. }) => {
                *since + MIN_PATIENCE + self.patience
            }
            Some(entry) => entry.sent.at + MAX_AGE,
        }
    }

    /// Since when a datagram that is newer than all reported has been owed a report. A probe that
    /// is too large for the path is not expected to get one.
    pub fn unanswered_since(&self) -> Option<Time> {
        let first = self.entries.partition_point(|entry| entry.sent.numbers.end <= self.reported);
        let mut owed =
            self.entries.range(first..).map(|entry| &entry.sent).filter(|it| !it.is_mtu_probe);
        let oldest = owed.next()?.report_by;
        Some(
            owed.take_while(|sent| sent.at < oldest)
                .map(|sent| sent.report_by)
                .fold(oldest, Time::min),
        )
    }

    /// Stops counting on everything in flight, which may yet arrive.
    pub fn write_off(&mut self, tell: &mut impl FnMut(Cargo, Outcome)) {
        let fresh = self.entries.iter().rev().take_while(|entry| !entry.written_off).count();
        for entry in self.entries.range_mut(self.entries.len() - fresh..) {
            entry.written_off = true;
            for place in entry.cargo.clone().filter(|_| !entry.arrived) {
                tell(self.cargo[place - self.first_cargo], Outcome::WrittenOff);
            }
        }
    }
}
