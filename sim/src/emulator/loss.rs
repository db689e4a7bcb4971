//! Random loss: independent, or in periods that follow the clock (Gilbert's two-state model).

use std::time::Duration;

use fastrand::Rng;
use tresse_core::types::Time;

use super::LinkModel;

/// Shorter bursts are treated as independent loss: they hit one packet at most, and stepping
/// through them would take longer than the traffic.
const SHORTEST_BURST: Duration = Duration::from_micros(10);

/// Decides which packets a link loses.
#[derive(Debug)]
pub struct Loss {
    rng: Rng,
    /// Whether the current period loses packets, and when it ends.
    period: Option<(bool, Time)>,
    since: Time,
}

impl Loss {
    pub fn new(rng: Rng) -> Self {
        Self { rng, period: None, since: Time::ZERO }
    }

    /// Forgets the current period, whose length was drawn for another model.
    pub fn restart(&mut self, now: Time) {
        self.period = None;
        self.since = now;
    }

    /// Whether a packet that leaves the bottleneck at `now` is lost.
    pub fn strikes(&mut self, now: Time, model: &LinkModel) -> bool {
        if !(model.loss > 0.0 && model.loss < 1.0) {
            return model.loss >= 1.0;
        }
        if model.burst < SHORTEST_BURST {
            return self.rng.f64() < model.loss;
        }
        // Periods are drawn one after another whatever the traffic, so that two senders compared
        // under one seed meet the same bursts.
        let (mut losing, mut end) =
            self.period.unwrap_or_else(|| (self.rng.f64() >= model.loss, self.since));
        while end <= now && end != Time::NEVER {
            losing = !losing;
            let bursts = if losing { 1.0 } else { (1.0 - model.loss) / model.loss };
            let seconds = model.burst.as_secs_f64() * bursts * -(1.0 - self.rng.f64()).ln();
            end += Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX);
        }
        self.period = Some((losing, end));
        losing
    }
}
