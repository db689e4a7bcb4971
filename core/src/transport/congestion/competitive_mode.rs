//! Holding our share beside a flow that fills the bottleneck's buffer.
//!
//! Keeping the queue short is then neither possible nor rewarded, so, like Copa's competitive mode,
//! the path behaves as that flow does: CUBIC (RFC 9438). Every few seconds it withdraws its own
//! bytes from the queue to see whether anyone else is still there.

use std::time::Duration;

use super::params::Params;
use crate::transport::datagram::FULL_DATAGRAM;
use crate::transport::estimate::{Delay, Round};
use crate::types::{Phase, Rate, Time};

/// What the queue is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Another flow's bytes, as far as is known.
    CrossTraffic,
    /// Ours alone, or of no concern to us.
    Alone,
    /// Nothing: the path has become this much longer.
    LongerRoute(Duration),
}

#[derive(Clone, Copy, Debug)]
enum Stage {
    /// Growing fast, with the windows and rates of the last rounds, newest first.
    Reclaim([Option<(f64, Rate)>; 3]),
    Compete,
    /// With the rounds left and the shortest queue so far.
    Check(u8, Duration),
}

#[derive(Debug)]
pub struct CompetitiveMode {
    stage: Stage,
    /// The rate that we had before yielding, until the first check is over.
    former: Option<Rate>,
    window: f64,
    /// CUBIC's curve: the window at its plateau, and when it gets there.
    plateau: (f64, Time),
    /// Rounds in which losses still belong to the last decrease.
    recovering: u8,
    app_limited_rounds: u8,
    rate: Rate,
    peak_in_flight: usize,
    last_queue: Duration,
    /// The rounds since the last check, and when it ended.
    checked: (u32, Time),
    /// The queue that the last check left.
    remainder: Option<Duration>,
    overflowed: bool,
}

impl CompetitiveMode {
    /// Starts with a check, at the present `rate`. If there is another flow, `former` is won back first.
    pub fn new(params: &Params, now: Time, rate: Rate, former: Rate) -> Self {
        let window = params.min_window as f64;
        Self {
            stage: Stage::Check(params.check_rounds, Duration::MAX),
            former: Some(former),
            window,
            plateau: (window, now),
            recovering: 0,
            app_limited_rounds: 0,
            rate,
            peak_in_flight: 0,
            last_queue: Duration::ZERO,
            checked: (0, now),
            remainder: None,
            overflowed: false,
        }
    }

    pub fn rate(&self) -> Rate {
        self.rate
    }

    pub fn phase(&self) -> Phase {
        match self.stage {
            Stage::Check(..) => Phase::Check,
            Stage::Reclaim(_) => Phase::Reclaim,
            Stage::Compete => Phase::Compete,
        }
    }

    /// The window and the pacing rate.
    pub fn limits(&mut self, params: &Params, delay: &Delay, in_flight: usize) -> (usize, Rate) {
        self.peak_in_flight = self.peak_in_flight.max(in_flight);
        match self.stage {
            Stage::Check(..) => (
                (self.rate * params.check_share).bytes_in(delay.base_rtt).max(FULL_DATAGRAM),
                self.rate * params.reclaim_gain,
            ),
            _ => (
                self.window as usize,
                Rate::of(self.window as usize, delay.rtt) * params.reclaim_gain,
            ),
        }
    }

    pub fn handle_round(
        &mut self,
        params: &Params,
        now: Time,
        round: &Round,
        delay: &Delay,
        empty: Duration,
    ) -> Verdict {
        // With little to send there is nothing to compete for, and nothing is learnt of the rate.
        self.app_limited_rounds = if round.app_limited { self.app_limited_rounds + 1 } else { 0 };
        if self.app_limited_rounds >= params.app_limited_rounds {
            return Verdict::Alone;
        }
        let filled =
            std::mem::take(&mut self.peak_in_flight) as f64 > params.cubic_beta * self.window;
        let fell = round.queue
            < std::mem::replace(&mut self.last_queue, round.queue).mul_f64(params.join_below);
        if let Stage::Check(left, least) = self.stage {
            return self.check(params, now, left, least.min(round.queue), empty, delay);
        }
        self.checked.0 += 1;
        self.recovering = self.recovering.saturating_sub(1);
        // The first two rounds after a check measure the check.
        if self.checked.0 > 2 && !round.app_limited || round.rate > self.rate {
            self.rate = round.rate;
        }
        let mut check = self.checked.0 >= params.check_every_rounds
            && now - self.checked.1 >= params.check_every;
        check |= fell && self.recovering == 0 && !round.excess_loss && self.checked.0 > 2;
        if round.excess_loss && self.recovering == 0 {
            self.decrease(params, now);
        } else if let Stage::Reclaim(history) = self.stage {
            if filled && self.checked.0 > 1 {
                self.reclaim(params, now, history, round.rate);
            }
        } else if filled {
            self.grow(params, now, delay.rtt);
        }
        if check {
            self.stage = Stage::Check(params.check_rounds, Duration::MAX);
        }
        Verdict::CrossTraffic
    }

    /// A round's rate is the result of the window of the round before.
    fn reclaim(
        &mut self,
        params: &Params,
        now: Time,
        [last, second, third]: [Option<(f64, Rate)>; 3],
        rate: Rate,
    ) {
        match (second, third, last) {
            (Some((_, earlier)), Some(_), Some((window, _)))
                if rate < earlier * params.reclaim_until =>
            {
                (self.stage, self.window, self.plateau) = (
                    Stage::Compete,
                    window / params.reclaim_gain,
                    (window / params.reclaim_gain, now),
                );
            }
            _ => {
                (self.stage, self.window) = (
                    Stage::Reclaim([Some((self.window, rate)), last, second]),
                    self.window * params.reclaim_gain,
                )
            }
        }
    }

    fn decrease(&mut self, params: &Params, now: Time) {
        // CUBIC's fast convergence: a flow that is losing ground aims lower.
        let plateau = if self.window < self.plateau.0 {
            self.window * (1.0 + params.cubic_beta) / 2.0
        } else {
            self.window
        };
        self.window = (self.window * params.cubic_beta).max(params.min_window as f64);
        let seconds = ((plateau - self.window).max(0.0) / params.cubic_c).cbrt();
        self.plateau = (plateau, now + Duration::from_secs_f64(seconds));
        (self.stage, self.recovering, self.overflowed) =
            (Stage::Compete, params.recovery_rounds, true);
    }

    fn grow(&mut self, params: &Params, now: Time, rtt: Duration) {
        let seconds = (now + rtt).elapsed().as_secs_f64() - self.plateau.1.elapsed().as_secs_f64();
        let cubic = self.plateau.0 + params.cubic_c * seconds.powi(3);
        // Reno's growth each round, for a flow that decreases as CUBIC does.
        let reno =
            3.0 * (1.0 - params.cubic_beta) / (1.0 + params.cubic_beta) * FULL_DATAGRAM as f64;
        self.window = cubic.clamp(self.window + reno, params.max_growth * self.window + reno);
    }

    fn check(
        &mut self,
        params: &Params,
        now: Time,
        left: u8,
        least: Duration,
        empty: Duration,
        delay: &Delay,
    ) -> Verdict {
        if least < empty {
            return Verdict::Alone;
        }
        if left > 1 {
            self.stage = Stage::Check(left - 1, least);
            return Verdict::CrossTraffic;
        }
        (self.stage, self.checked) = (Stage::Compete, (0, now));
        if let Some(former) = self.former.take() {
            self.window = (former * params.reclaim_from)
                .max(self.rate)
                .bytes_in(delay.rtt)
                .max(params.min_window) as f64;
            self.stage = Stage::Reclaim([None; 3]);
        }
        // A TCP flow's queue saws up and down, and overflows. Propagation delay does neither.
        let (parts, noise) = params.steady_queue;
        let steady = |before: Duration| before.abs_diff(least) < least / parts + noise;
        match (self.remainder.replace(least), std::mem::take(&mut self.overflowed)) {
            (Some(before), false) if steady(before) => Verdict::LongerRoute(least),
            _ => Verdict::CrossTraffic,
        }
    }
}
