//! Holding our share beside a flow that fills the bottleneck's buffer.
//!
//! Keeping the queue short is then neither possible nor rewarded, so, like Copa's competitive mode,
//! the path plays by the rival's rules: CUBIC (RFC 9438). Every few seconds it withdraws its own
//! bytes from the queue to see whether anyone else is still there.

use std::time::Duration;

use super::congestion::MIN_WINDOW;
use super::delay::Delay;
use super::round::Round;
use crate::transport::FULL_DATAGRAM;
use crate::types::{Rate, Time};

/// CUBIC's factor of decrease.
const BETA: f64 = 0.7;
/// CUBIC's constant of growth, in bytes per second cubed.
const GROWTH: f64 = 0.4 * FULL_DATAGRAM as f64;
/// Reno's growth each round, for a flow that decreases by [`BETA`].
const RENO_GROWTH: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA) * FULL_DATAGRAM as f64;
/// The window's growth each round while we win back what we yielded.
const CLAIM_GAIN: f64 = 1.4;
/// Doubling the window raises the rate by less than this once we hold over half of the link.
const CLAIM_YIELD: f64 = 1.33;
/// A check costs about two rounds of our share, so they are this many rounds and this long apart.
const CHECK_EVERY: (u32, Duration) = (40, Duration::from_secs(2));
/// A check keeps this part of what the path holds at our rate, which leaves nothing of ours queued.
const CHECK_SHARE: f64 = 0.85;
/// Long enough for another Tresse flow to see the queue fall and to join in.
const CHECK_ROUNDS: u8 = 3;
/// One TCP flow's backing off leaves more of the queue than this; a check by our like does not.
const JOIN_BELOW: f64 = 0.55;
/// A TCP sender inside the tunnel pauses for less than this after a drop.
const IDLE_ROUNDS: u8 = 24;

/// What the queue is made of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Someone else's bytes, as far as is known.
    Rival,
    /// Ours alone, or of no concern to us.
    Alone,
    /// Nothing: the path has become this much longer.
    Distance(Duration),
}

#[derive(Clone, Copy, Debug)]
enum Stage {
    /// Growing fast, with the windows and rates of the last rounds, newest first.
    Claim([Option<(f64, Rate)>; 3]),
    Share,
    /// With the rounds left and the shortest queue so far.
    Check(u8, Duration),
}

#[derive(Debug)]
pub struct Rivalry {
    stage: Stage,
    /// The rate that we had before yielding, until the first check is over.
    former: Option<Rate>,
    window: f64,
    /// CUBIC's curve: the window at its plateau, and when it gets there.
    plateau: (f64, Time),
    /// Rounds in which losses still belong to the last decrease.
    recovering: u8,
    idle_rounds: u8,
    rate: Rate,
    peak_in_flight: usize,
    last_queue: Duration,
    checked: (u32, Time),
    /// The queue that the last check left.
    remainder: Option<Duration>,
    overflowed: bool,
}

impl Rivalry {
    /// Starts with a check, at the present `rate`. If there is a rival, `former` is won back first.
    pub fn new(now: Time, rate: Rate, former: Rate) -> Self {
        let window = MIN_WINDOW as f64;
        Self {
            stage: Stage::Check(CHECK_ROUNDS, Duration::MAX),
            former: Some(former),
            window,
            plateau: (window, now),
            recovering: 0,
            idle_rounds: 0,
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

    pub fn is_unsettled(&self) -> bool {
        !matches!(self.stage, Stage::Share)
    }

    /// The window and the pacing rate.
    pub fn limits(&mut self, delay: &Delay, in_flight: usize) -> (usize, Rate) {
        self.peak_in_flight = self.peak_in_flight.max(in_flight);
        match self.stage {
            Stage::Check(..) => (
                (self.rate * CHECK_SHARE).bytes_in(delay.bare_rtt).max(FULL_DATAGRAM),
                self.rate * CLAIM_GAIN,
            ),
            _ => (self.window as usize, Rate::of(self.window as usize, delay.rtt) * CLAIM_GAIN),
        }
    }

    pub fn end_round(
        &mut self,
        now: Time,
        round: &Round,
        delay: &Delay,
        empty: Duration,
    ) -> Verdict {
        // With little to send there is nothing to compete for, and nothing is learnt of the rate.
        self.idle_rounds = if round.idle { self.idle_rounds + 1 } else { 0 };
        if self.idle_rounds >= IDLE_ROUNDS {
            return Verdict::Alone;
        }
        let filled = std::mem::take(&mut self.peak_in_flight) as f64 > BETA * self.window;
        let fell =
            round.queue < std::mem::replace(&mut self.last_queue, round.queue).mul_f64(JOIN_BELOW);
        if let Stage::Check(left, least) = self.stage {
            return self.check(now, left, least.min(round.queue), empty, delay);
        }
        self.checked.0 += 1;
        self.recovering = self.recovering.saturating_sub(1);
        // The first two rounds after a check measure the check.
        if self.checked.0 > 2 && !round.idle || round.rate > self.rate {
            self.rate = round.rate;
        }
        let mut check = self.checked.0 >= CHECK_EVERY.0 && now - self.checked.1 >= CHECK_EVERY.1;
        check |= fell && self.recovering == 0 && !round.excess_loss && self.checked.0 > 2;
        if round.excess_loss && self.recovering == 0 {
            self.decrease(now);
        } else if let Stage::Claim(history) = self.stage {
            if filled && self.checked.0 > 1 {
                self.claim(now, history, round.rate);
            }
        } else if filled {
            self.grow(now, delay.rtt);
        }
        if check {
            self.stage = Stage::Check(CHECK_ROUNDS, Duration::MAX);
        }
        Verdict::Rival
    }

    /// A round's rate answers the window of the round before.
    fn claim(&mut self, now: Time, [last, second, third]: [Option<(f64, Rate)>; 3], rate: Rate) {
        match (second, third, last) {
            (Some((_, earlier)), Some(_), Some((window, _))) if rate < earlier * CLAIM_YIELD => {
                (self.stage, self.window, self.plateau) =
                    (Stage::Share, window / CLAIM_GAIN, (window / CLAIM_GAIN, now));
            }
            _ => {
                (self.stage, self.window) = (
                    Stage::Claim([Some((self.window, rate)), last, second]),
                    self.window * CLAIM_GAIN,
                )
            }
        }
    }

    fn decrease(&mut self, now: Time) {
        // CUBIC's fast convergence: a flow that is losing ground aims lower.
        let plateau = if self.window < self.plateau.0 {
            self.window * (1.0 + BETA) / 2.0
        } else {
            self.window
        };
        self.window = (self.window * BETA).max(MIN_WINDOW as f64);
        let seconds = ((plateau - self.window).max(0.0) / GROWTH).cbrt();
        self.plateau = (plateau, now + Duration::from_secs_f64(seconds));
        (self.stage, self.recovering, self.overflowed) = (Stage::Share, 2, true);
    }

    fn grow(&mut self, now: Time, rtt: Duration) {
        let seconds = (now + rtt).elapsed().as_secs_f64() - self.plateau.1.elapsed().as_secs_f64();
        let cubic = self.plateau.0 + GROWTH * seconds.powi(3);
        self.window = cubic.clamp(self.window + RENO_GROWTH, 1.25 * self.window + RENO_GROWTH);
    }

    fn check(
        &mut self,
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
            return Verdict::Rival;
        }
        (self.stage, self.checked) = (Stage::Share, (0, now));
        if let Some(former) = self.former.take() {
            self.window = (former * 0.5).max(self.rate).bytes_in(delay.rtt).max(MIN_WINDOW) as f64;
            self.stage = Stage::Claim([None; 3]);
        }
        // A TCP flow's queue saws up and down, and overflows. Distance does neither.
        let steady =
            |before: Duration| before.abs_diff(least) < least / 10 + Duration::from_millis(1);
        match (self.remainder.replace(least), std::mem::take(&mut self.overflowed)) {
            (Some(before), false) if steady(before) => Verdict::Distance(least),
            _ => Verdict::Rival,
        }
    }
}
