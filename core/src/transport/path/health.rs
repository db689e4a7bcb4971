//! Whether a path answers, and whether it can be trusted to go on answering.

use std::time::Duration;

use crate::types::Time;

/// A shorter silence is a burst of loss, which the estimates already cover.
const OUTAGE: Duration = Duration::from_millis(300);
/// Outages are forgiven with this half-life.
const FORGIVENESS: Duration = Duration::from_secs(20);
/// This many recent outages bring no probation, since two can happen by chance.
const FREE_OUTAGES: f64 = 2.0;
/// The probation for each outage beyond those.
const PROBATION: Duration = Duration::from_secs(2);
/// Silence is probed at a quarter of its length so far, within these bounds. The upper one lets a
/// path that returns be found in well under a second.
const PING_INTERVALS: (Duration, Duration) =
    (Duration::from_millis(20), Duration::from_millis(400));

#[derive(Debug, Default)]
pub struct Health {
    silent_since: Option<Time>,
    /// When feedback last showed that the path works.
    pub heard_at: Time,
    outages: f64,
    /// When the latest outage ended. What was sent before then says nothing about the path's loss.
    pub returned_at: Time,
    trusted_at: Time,
}

impl Health {
    pub fn is_silent(&self) -> bool {
        self.silent_since.is_some()
    }

    /// Whether it had already fallen silent at `time`.
    pub fn was_silent_at(&self, time: Time) -> bool {
        self.silent_since.is_some_and(|since| since <= time)
    }

    /// Whether it has been silent for longer than a burst of loss.
    pub fn is_out(&self, now: Time) -> bool {
        self.silent_since.is_some_and(|since| now - since > OUTAGE)
    }

    /// Whether it has been silent for longer than one lost datagram explains.
    pub fn is_failing(&self, now: Time) -> bool {
        self.silent_since.is_some_and(|since| now - since >= 3 * PING_INTERVALS.0)
    }

    pub fn is_on_probation(&self, now: Time) -> bool {
        now < self.trusted_at
    }

    pub fn fall_silent(&mut self, now: Time) {
        self.silent_since.get_or_insert(now);
    }

    /// Notes the arrival of a datagram that was sent at `sent`. That ends an outage, unless it
    /// is an old one that a stall has held up.
    pub fn hear(&mut self, now: Time, sent: Time) {
        let was_out = self.is_out(sent);
        (self.silent_since, self.heard_at) = (None, now);
        if was_out {
            let half_lives = (now - self.returned_at).as_secs_f64() / FORGIVENESS.as_secs_f64();
            self.outages = self.outages * 0.5f64.powf(half_lives) + 1.0;
            self.trusted_at = now + PROBATION.mul_f64((self.outages - FREE_OUTAGES).max(0.0));
            self.returned_at = sent;
        }
    }

    /// How often to ask a silent path for an answer.
    pub fn ping_interval(&self, now: Time) -> Option<Duration> {
        self.silent_since.map(|since| ((now - since) / 4).clamp(PING_INTERVALS.0, PING_INTERVALS.1))
    }
}
