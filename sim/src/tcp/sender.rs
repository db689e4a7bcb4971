//! The sending end of the TCP model: CUBIC with HyStart, RACK (RFC 8985) and a retransmission timer.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tresse_core::types::Time;

const INITIAL_WINDOW: f64 = 10.0;
/// About what Linux's default buffers allow, in segments.
const MAX_WINDOW: u32 = 3_000;
const BETA: f64 = 0.7;
const GROWTH: f64 = 0.4;
const MIN_TIMEOUT: Duration = Duration::from_millis(200);

#[derive(Default)]
pub struct Sender {
    /// The segments below this number have been asked for.
    pub wanted: u32,
    pub acknowledged: u32,
    pub retransmitted: u64,
    pub timeouts: u64,
    /// By number of transmission: the segment and when it left.
    in_flight: BTreeMap<u32, (u32, Time)>,
    most_in_flight: usize,
    lost: BTreeSet<u32>,
    transmissions: u32,
    next_segment: u32,
    cubic: Cubic,
    /// The state before the last decrease, and the segments that were taken for lost since, by
    /// transmission. If they all arrive, it is undone.
    undo: Option<(Cubic, BTreeMap<u32, u32>)>,
    /// In quarters of the least round trip. It stays 0 until a loss has turned out to be false.
    reordering_window: u32,
    recovery_until: u32,
    rtt: Duration,
    variation: Duration,
    least_rtt: Duration,
    round_until: u32,
    slow_samples: Option<u32>,
    /// The newest transmission that this acknowledgement confirms in slow start, and its round trip.
    latest_sample: Option<(u32, Duration)>,
    progress_at: Time,
    backoff: u32,
}

#[derive(Clone, Copy, Default)]
struct Cubic {
    window: f64,
    threshold: f64,
    /// The window at the last loss, and when that was.
    plateau: Option<(f64, Time)>,
    reno: f64,
}

impl Sender {
    pub fn new() -> Self {
        let cubic = Cubic { window: INITIAL_WINDOW, threshold: f64::MAX, ..Cubic::default() };
        Self { cubic, least_rtt: Duration::MAX, ..Self::default() }
    }

    pub fn timeout(&self) -> Time {
        let base = match self.rtt {
            _ if self.acknowledged == self.next_segment => return Time::NEVER,
            Duration::ZERO => Duration::from_secs(1),
            rtt => rtt + (4 * self.variation).max(MIN_TIMEOUT),
        };
        self.progress_at + base * (1 << self.backoff)
    }

    /// The next segment and the number of its transmission, if the window allows one.
    pub fn poll(&mut self, now: Time) -> Option<(u32, u32)> {
        if now >= self.timeout() {
            self.decrease(now);
            while let Some((transmission, (segment, _))) = self.in_flight.pop_first() {
                self.declare_lost(transmission, segment);
            }
            self.lost.insert(self.acknowledged);
            (self.cubic.window, self.progress_at) = (1.0, now);
            (self.backoff, self.timeouts) = ((self.backoff + 1).min(6), self.timeouts + 1);
        }
        if self.in_flight.len() as f64 >= self.cubic.window.floor() {
            return None;
        }
        let again = self.lost.pop_first();
        let limit = self.wanted.min(self.acknowledged + MAX_WINDOW);
        let segment = again.or((self.next_segment < limit).then_some(self.next_segment))?;
        if self.acknowledged == self.next_segment {
            self.progress_at = now;
        }
        self.next_segment += u32::from(again.is_none());
        self.retransmitted += u64::from(again.is_some());
        self.transmissions += 1;
        self.in_flight.insert(self.transmissions, (segment, now));
        self.most_in_flight = self.most_in_flight.max(self.in_flight.len());
        Some((segment, self.transmissions))
    }

    /// Takes the news that a transmission has arrived.
    pub fn confirm(&mut self, now: Time, transmission: u32) {
        (self.progress_at, self.backoff) = (now, 0);
        let Some((_, sent)) = self.in_flight.remove(&transmission) else {
            return self.confirm_late(transmission);
        };
        let sample = now - sent;
        self.rtt = if self.rtt.is_zero() { sample } else { self.rtt };
        self.variation = (3 * self.variation + self.rtt.abs_diff(sample)) / 4;
        self.rtt = (7 * self.rtt + sample) / 8;
        self.least_rtt = self.least_rtt.min(sample);
        let patience = (self.least_rtt / 4 * self.reordering_window).min(self.rtt);
        while let Some((&number, &(segment, at))) = self.in_flight.first_key_value()
            && (number + 3 <= transmission && sent - at >= patience)
        {
            self.in_flight.pop_first();
            if number > self.recovery_until {
                self.decrease(now);
            }
            self.declare_lost(number, segment);
        }
        let Cubic { window, threshold, .. } = self.cubic;
        // A window that is not used does not grow.
        if window < threshold && window < 2.0 * self.most_in_flight as f64 {
            self.cubic.window += 1.0;
            self.latest_sample = Some((transmission, sample));
        } else if transmission > self.recovery_until && window < self.most_in_flight as f64 + 2.0 {
            self.cubic.grow(now, self.least_rtt);
        }
    }

    fn declare_lost(&mut self, transmission: u32, segment: u32) {
        self.lost.insert(segment);
        self.undo.as_mut().map(|(_, lost)| lost.insert(transmission, segment));
    }

    fn confirm_late(&mut self, transmission: u32) {
        let Some((before, lost)) = &mut self.undo else { return };
        let Some(segment) = lost.remove(&transmission) else { return };
        self.lost.remove(&segment);
        if lost.is_empty() {
            (self.cubic, self.undo, self.recovery_until) = (*before, None, 0);
            self.reordering_window += 1;
        }
    }

    /// HyStart, after each acknowledgement: slow start ends when the first eight of a round all
    /// show a longer round trip.
    pub fn watch_slow_start(&mut self, now: Time) {
        let Some((transmission, sample)) = self.latest_sample.take() else { return };
        if transmission > self.round_until {
            (self.round_until, self.slow_samples) = (self.transmissions, Some(0));
        }
        let rise = (self.least_rtt / 8).clamp(Duration::from_millis(4), Duration::from_millis(16));
        self.slow_samples =
            self.slow_samples.filter(|_| sample > self.least_rtt + rise).map(|count| count + 1);
        if self.slow_samples == Some(8) && self.cubic.plateau.is_none() {
            let window = self.cubic.window;
            self.cubic =
                Cubic { window, threshold: window, plateau: Some((window, now)), reno: window };
        }
    }

    fn decrease(&mut self, now: Time) {
        let before = self.cubic;
        let losing = before.plateau.is_some_and(|(plateau, _)| before.window < plateau);
        let plateau = if losing { before.window * (1.0 + BETA) / 2.0 } else { before.window };
        let window = (before.window * BETA).max(2.0);
        self.cubic =
            Cubic { window, threshold: window, plateau: Some((plateau, now)), reno: window };
        (self.undo, self.recovery_until) = (Some((before, BTreeMap::new())), self.transmissions);
    }
}

impl Cubic {
    fn grow(&mut self, now: Time, least_rtt: Duration) {
        let Some((plateau, since)) = self.plateau else { return };
        let turn = ((plateau - self.threshold).max(0.0) / GROWTH).cbrt();
        let cubic = plateau + GROWTH * ((now - since + least_rtt).as_secs_f64() - turn).powi(3);
        self.reno += 3.0 * (1.0 - BETA) / (1.0 + BETA) / self.window;
        // Before any loss, Linux grows by at least 5% a round trip.
        let least = if plateau == self.threshold { 0.05 } else { 0.0 };
        self.window += ((cubic.max(self.reno) - self.window) / self.window).clamp(least, 0.5);
    }
}
