//! Jitter (RFC 5148) and rate limits for what is sent out of turn.

use std::time::Duration;

use crate::types::{Budget, Time};

/// The most that news is delayed: enough to part the neighbours that heard the same packet.
const NEWS_JITTER: Duration = Duration::from_millis(20);
/// Before the first repeat, and doubled for each next one, so that they outlast a burst of loss.
const REPEAT_GAP: Duration = Duration::from_millis(60);
/// Repeats of what must not wait for its period. At 30% loss, 99% get through.
pub const REPEATS: u8 = 3;
/// At the slowest a triggered message costs four tokens, and so comes no oftener than the periodic one.
const TOKENS_PER_SLOWNESS: f64 = 0.4;

pub struct Jitter {
    rng: fastrand::Rng,
    /// How many times longer than usual news waits, at least 1.
    pub slowness: f64,
}

impl Jitter {
    pub fn new(seed: u64) -> Self {
        Self { rng: fastrand::Rng::with_seed(seed), slowness: 1.0 }
    }

    pub fn fork(&mut self) -> Self {
        Self { rng: self.rng.fork(), slowness: self.slowness }
    }

    pub fn up_to(&mut self, most: Duration) -> Duration {
        most.mul_f64(self.rng.f64())
    }

    pub fn soon(&mut self, now: Time) -> Time {
        now + self.up_to(self.stretched(NEWS_JITTER))
    }

    pub fn stretched(&self, span: Duration) -> Duration {
        span.mul_f64(self.slowness)
    }

    pub fn first_sequence_number(&mut self) -> u16 {
        self.rng.u16(..)
    }
}

/// A triggered message: prompt when changes are rare, and held to a steady rate when they are not.
pub struct Trigger {
    due: Time,
    repeats_left: u8,
    budget: Budget,
}

impl Trigger {
    pub fn new(burst: u32, min_interval: Duration) -> Self {
        Self { due: Time::NEVER, repeats_left: 0, budget: Budget::new(burst, min_interval) }
    }

    pub fn due(&self) -> Time {
        self.due
    }

    pub fn postpone(&mut self, until: Time) {
        self.due = until;
    }

    pub fn fire(&mut self, at: Time) {
        self.due = self.due.min(at.max(self.budget.available_at(0)));
    }

    pub fn fire_and_repeat(&mut self, at: Time) {
        self.fire(at);
        self.repeats_left = REPEATS;
    }

    /// For what can wait: it leaves half of the burst to what cannot.
    pub fn fire_if_spare(&mut self, at: Time) {
        self.due = self.due.min(at.max(self.budget.available_at(self.budget.burst() / 2)));
    }

    /// Whether to send now.
    pub fn take(&mut self, now: Time, jitter: &mut Jitter) -> bool {
        if now < self.due {
            return false;
        }
        self.due = Time::NEVER;
        self.budget.spend(now, (jitter.slowness * TOKENS_PER_SLOWNESS).max(1.0));
        if self.repeats_left > 0 {
            let gap = REPEAT_GAP * (1 << (REPEATS - self.repeats_left));
            self.repeats_left -= 1;
            self.fire_if_spare(jitter.soon(now + jitter.stretched(gap)));
        }
        true
    }
}
