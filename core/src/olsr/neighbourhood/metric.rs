//! A link's incoming metric, from its loss and its round trip.

use std::time::Duration;

use crate::olsr::message::links::representable;
use crate::topology::METRIC_UNIT;
use crate::types::Time;

/// What a hop costs beyond its delay, so that a relay has to save this much to be preferred.
const HOP_COST: Duration = Duration::from_millis(10);
/// The packets that the loss estimate remembers: the queue length of RFC 7779.
const MEMORY: f64 = 64.0;
/// Clean packets credited to a new link, so that an early loss does not swing its metric.
const PRIOR: f64 = 16.0;
/// A longer gap is an outage, which says little of the link once it is back.
const MAX_GAP: u16 = 8;
/// A packet this far behind is late. Any further, the sender has started counting afresh.
const MAX_LATENESS: u16 = 64;
/// The round trip is the least of one to two such windows, so that queues do not move routes.
const RTT_WINDOW: Duration = Duration::from_secs(10);
/// The ratio from which a change is advertised: three times the estimate's noise at 30% loss.
const HYSTERESIS: f64 = 1.4;
/// The least time between two changes, each of which is flooded.
const HOLD: Duration = Duration::from_secs(10);

pub struct MetricEstimator {
    /// What a driver tells, in place of the estimate from lost packets.
    attempts: Option<f64>,
    metric: u32,
    held_until: Time,
    sequence: Option<u16>,
    sent: f64,
    received: f64,
    /// The least round trips of the last window and of this one.
    rtt: Option<[Duration; 2]>,
    window_ends: Time,
}

impl MetricEstimator {
    pub fn new() -> Self {
        Self {
            attempts: None,
            metric: HOP_COST.div_duration_f64(METRIC_UNIT).round() as u32,
            held_until: Time::ZERO,
            sequence: None,
            sent: PRIOR,
            received: PRIOR,
            rtt: None,
            window_ends: Time::ZERO,
        }
    }

    pub fn metric(&self) -> u32 {
        self.metric
    }

    /// The share of recent packets that arrived.
    pub fn delivery(&self) -> f64 {
        self.received / self.sent
    }

    /// Takes the next packet as the start of a new count.
    pub fn resynchronise(&mut self) {
        self.sequence = None;
    }

    pub fn count_packet(&mut self, sequence: u16) {
        match self.sequence {
            Some(last) if last == sequence => return,
            Some(last) if last.wrapping_sub(sequence) <= MAX_LATENESS => {}
            last => {
                let gap = last.map_or(1, |last| sequence.wrapping_sub(last).min(MAX_GAP));
                for _ in 0..gap {
                    self.received *= 1.0 - 1.0 / MEMORY;
                    self.sent = self.sent * (1.0 - 1.0 / MEMORY) + 1.0;
                }
                self.sequence = Some(sequence);
            }
        }
        self.received = (self.received + 1.0).min(self.sent);
    }

    pub fn count_rtt(&mut self, now: Time, rtt: Duration) {
        if self.rtt.is_none() {
            self.held_until = now;
        }
        let [last, this] = self.rtt.get_or_insert([rtt; 2]);
        if now >= self.window_ends {
            (*last, *this) = (*this, rtt);
            self.window_ends = now + RTT_WINDOW;
        }
        *this = rtt.min(*this);
    }

    /// The first figure starts the metric afresh. Links then mostly have the same, which shortens TCs.
    pub fn count_attempts(&mut self, attempts: Option<f64>) {
        if std::mem::replace(&mut self.attempts, attempts).is_none() && attempts.is_some() {
            (self.metric, self.held_until) = (Self::new().metric, Time::ZERO);
        }
    }

    /// Sets the metric to the measured value if the two differ enough, and returns whether it did.
    pub fn update(&mut self, now: Time) -> bool {
        let rtt = self.rtt.map_or(Duration::ZERO, |[last, this]| last.min(this));
        // Squared, as an exchange needs both directions and the node measures only this one.
        let tries = self.attempts.unwrap_or((self.sent / self.received).powi(2));
        let measured = HOP_COST.saturating_add(rtt).div_duration_f64(METRIC_UNIT) * tries;
        let measured = representable(measured.round() as u32);
        let ratio = f64::from(measured.max(self.metric)) / f64::from(measured.min(self.metric));
        let moves = now >= self.held_until && ratio >= HYSTERESIS;
        if moves {
            self.metric = measured;
            self.held_until = now + HOLD;
        }
        moves
    }
}
