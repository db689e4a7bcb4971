//! Congestion control for one path, after BBR (Cardwell and others, 2016).
//!
//! The sender paces at the measured rate of the bottleneck, and now and then probes above it and
//! drains what that queued. It differs from BBR in two ways. The window leaves room for a short
//! queue, not for a second round trip. And a queue that stands lowers the estimate at once; if it
//! stands all the same, it may be someone else's, and [`CompetitiveMode`] takes over.

use std::time::Duration;

use super::competitive_mode::{CompetitiveMode, Verdict};
use super::controller::{Control, Controller};
use super::params::Params;
use crate::transport::datagram::FULL_DATAGRAM;
use crate::transport::estimate::{Delay, Round};
use crate::types::{Phase, Rate, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// With the rounds so far in which the rate did not grow.
    Startup(u8),
    /// With the rounds left at most.
    Drain(u8),
    /// With the rounds left.
    Cruise(u8),
    Probe,
}

#[derive(Debug)]
pub struct Bbr {
    params: Params,
    state: State,
    filled: bool,
    /// The rates of the latest rounds, newest first.
    samples: Vec<Rate>,
    bandwidth: Rate,
    /// The highest rate of the last fifty rounds or so.
    peak: Rate,
    /// The longest queue of the same rounds.
    peak_queue: Duration,
    /// The smoothed spread of the delay within a round.
    jitter: Duration,
    /// How far above the estimate the next probe goes.
    step: f64,
    standing_rounds: u32,
    unemptied_rounds: u32,
    competitive: Option<CompetitiveMode>,
    rng: fastrand::Rng,
    probe_gain: f64,
    window: usize,
    pacing: Rate,
}

impl Bbr {
    pub fn new(params: Params, delay: &Delay, seed: u64) -> Self {
        let mut bbr = Self {
            state: State::Startup(0),
            filled: false,
            samples: vec![Rate::ZERO; params.filter_rounds],
            bandwidth: Rate::ZERO,
            peak: Rate::ZERO,
            peak_queue: Duration::ZERO,
            jitter: Duration::ZERO,
            step: params.step,
            standing_rounds: 0,
            unemptied_rounds: 0,
            competitive: None,
            rng: fastrand::Rng::with_seed(seed),
            probe_gain: 1.0,
            window: 0,
            pacing: Rate::ZERO,
            params,
        };
        bbr.handle_ack(delay, 0, 1.0);
        bbr
    }

    /// Takes a round outside competitive mode. A queue under `empty` counts as none.
    fn advance(&mut self, now: Time, round: &Round, serialisation: Duration, empty: Duration) {
        if !self.is_starting() && !round.probing {
            self.jitter = (7 * self.jitter + round.jitter.min(self.params.max_jitter)) / 8;
        }
        let before = self.bandwidth;
        let standing = round.queue > self.params.standing_queue + 2 * serialisation + self.jitter
            && !round.app_limited;
        let busy = round.queue > self.params.overflow_queue;
        let queued = round.probing && !round.app_limited
            || round.queue + round.jitter > self.params.overflow_queue;
        let overflow =
            round.excess_loss && (busy || queued && round.loss > self.params.tolerated_loss);
        // Without a queue, a lower rate shows only that we sent less, as after a late timer.
        if round.rate > before || busy && !round.app_limited && !round.excess_loss {
            self.samples.rotate_right(1);
            self.samples[0] = round.rate;
        }
        self.cap(self.peak.max(before));

        self.state = match self.state {
            State::Startup(flat) => {
                let lost_many = round.lost > self.params.significant_loss;
                let saturated = !round.app_limited || overflow && lost_many;
                let flat = if round.rate > before * (1.0 + self.params.step) || !saturated {
                    0
                } else {
                    flat + 1
                };
                let full = standing
                    || flat == self.params.startup_rounds
                    || round.excess_loss
                        && lost_many
                        && round.loss > self.params.startup_loss
                        && !round.app_limited;
                if full { State::Drain(self.params.drain_rounds + 1) } else { State::Startup(flat) }
            }
            State::Probe => State::Drain(self.params.drain_rounds),
            State::Drain(1) => self.cruise(),
            State::Drain(left) => State::Drain(left - 1),
            State::Cruise(1) => State::Probe,
            State::Cruise(left) => State::Cruise(left - 1),
        };
        if self.is_starting() {
            return;
        }
        self.filled = true;
        if standing {
            // The bottleneck was busy throughout, so the round's rate is all that we get.
            self.cap(round.rate.max(before * self.params.standing_beta));
            self.state = State::Drain(self.params.drain_rounds);
        } else if overflow && !round.probing && busy {
            // We were not probing, so someone else is filling a short buffer, and will now back off.
            self.cap(before * self.params.yield_beta);
            (self.state, self.step) =
                (State::Cruise(self.params.yield_rounds), self.params.min_step);
        } else if overflow && !round.app_limited {
            self.cap(round.rate.max(before * self.params.overflow_beta));
        }
        if round.probing {
            self.judge_probe(
                round.rate > before * (1.0 + self.probe_step() / 2.0) && !standing,
                overflow,
            );
        }
        self.standing_rounds = if standing { self.standing_rounds + 1 } else { 0 };
        self.unemptied_rounds = if round.queue > empty {
            self.unemptied_rounds + u32::from(!round.app_limited)
        } else {
            0
        };
        if self.standing_rounds >= self.params.suspect_standing
            || self.unemptied_rounds >= self.params.suspect_unemptied
        {
            self.competitive =
                Some(CompetitiveMode::new(&self.params, now, self.bandwidth, self.peak));
        }
    }

    fn probe_step(&self) -> f64 {
        self.step * self.probe_gain
    }

    fn cruise(&mut self) -> State {
        State::Cruise(if self.bandwidth < self.peak * self.params.dip {
            1
        } else {
            self.rng.u8(self.params.cruise_rounds.clone())
        })
    }

    /// Probes double while they find more, and halve while they overflow a buffer.
    fn judge_probe(&mut self, found_more: bool, overflow: bool) {
        if overflow {
            self.step = (self.step.min(self.params.step) / 2.0).max(self.params.min_step);
        } else if found_more {
            (self.step, self.state) = ((2.0 * self.step).min(self.params.max_step), State::Probe);
        } else {
            self.step = (self.params.step_recovery * self.step).min(self.params.step);
        }
    }

    fn is_starting(&self) -> bool {
        matches!(self.state, State::Startup(_))
    }

    /// Lowers the estimate to `limit`, if it is higher.
    fn cap(&mut self, limit: Rate) {
        self.samples.iter_mut().for_each(|sample| *sample = sample.min(limit));
        self.bandwidth = self.samples.iter().copied().fold(self.params.min_rate, Rate::max);
    }
}

impl Controller for Bbr {
    fn handle_round(&mut self, now: Time, round: &Round, delay: &Delay) -> Option<Duration> {
        self.peak = round
            .rate
            .max(self.peak * if round.app_limited { 1.0 } else { self.params.peak_decay });
        self.peak_queue =
            self.peak_queue.mul_f64(self.params.peak_decay).max(round.queue + round.jitter);
        let collapsed = round.queue + round.jitter > self.params.collapse_queue
            && round.lost > self.params.significant_loss
            && round.loss > self.params.collapse_loss;
        if collapsed && self.filled {
            // The round began before the fall, so even its rate is too high. Start again below it.
            self.peak = round.rate * self.params.startup_gain.recip();
            self.cap(self.peak);
            self.restart();
            return None;
        }
        // On a slow link a datagram's own serialisation looks like a queue.
        let serialisation = self.peak.time_for(FULL_DATAGRAM);
        let empty = self.params.empty_queue + serialisation + self.jitter / 2;
        let Some(competitive) = &mut self.competitive else {
            self.advance(now, round, serialisation, empty);
            return None;
        };
        let verdict = competitive.handle_round(&self.params, now, round, delay, empty);
        self.samples.fill(competitive.rate());
        self.cap(self.peak);
        let longer_by = match verdict {
            Verdict::CrossTraffic => return None,
            Verdict::Alone => None,
            Verdict::LongerRoute(by) => Some(by),
        };
        (self.competitive, self.standing_rounds, self.unemptied_rounds, self.state) =
            (None, 0, 0, State::Probe);
        longer_by
    }

    fn handle_ack(&mut self, delay: &Delay, in_flight: usize, probe_gain: f64) {
        self.probe_gain = probe_gain;
        if let Some(competitive) = &mut self.competitive {
            (self.window, self.pacing) = competitive.limits(&self.params, delay, in_flight);
            return;
        }
        let drained = (self.bandwidth * self.params.drain_target)
            .bytes_in(delay.base_rtt + self.jitter)
            .max(FULL_DATAGRAM);
        if matches!(self.state, State::Drain(_)) && in_flight <= drained {
            self.state = self.cruise();
        }
        let headroom = self.params.headroom + 2 * self.jitter;
        let gain = match self.state {
            State::Startup(_) if delay.latest_queue < self.params.standing_queue + self.jitter => {
                self.params.startup_gain
            }
            State::Startup(_) => 1.0 + 2.0 * self.params.step,
            State::Drain(_) => 1.0 - self.params.step * self.probe_gain,
            State::Cruise(_) => 1.0,
            State::Probe => 1.0 + self.probe_step(),
        };
        self.pacing = self.bandwidth * gain;
        self.window = self
            .bandwidth
            .bytes_in(delay.base_rtt.mul_f64(gain.max(1.0)) + headroom)
            .max(self.params.min_window);
        if !self.filled {
            self.window = self.window.max(self.params.initial_window);
            self.pacing = self.pacing.max(
                Rate::of(self.params.initial_window, delay.base_rtt.max(self.params.headroom / 2))
                    * self.params.startup_gain,
            );
        }
    }

    fn restart(&mut self) {
        (self.competitive, self.state) = (None, State::Startup(0));
    }

    fn control(&self) -> Control {
        let phase = match (&self.competitive, self.state) {
            (Some(competitive), _) => competitive.phase(),
            (None, State::Startup(_)) => Phase::Startup,
            (None, State::Drain(_)) => Phase::Drain,
            (None, State::Cruise(_)) => Phase::Cruise,
            (None, State::Probe) => Phase::Probe,
        };
        let assumed =
            if self.filled { Rate::ZERO } else { self.pacing * self.params.startup_gain.recip() };
        Control {
            window: self.window,
            pacing: self.pacing,
            phase,
            bandwidth: self.bandwidth.max(assumed),
            measured: self.bandwidth,
            filled: self.filled,
            unsettled: match phase {
                Phase::Startup | Phase::Check | Phase::Reclaim => true,
                Phase::Compete => false,
                _ => self.standing_rounds > 1 || self.step > self.params.step,
            },
            full_queue: self
                .peak_queue
                .mul_f64(self.params.full_queue)
                .max(self.params.overflow_queue),
        }
    }
}
