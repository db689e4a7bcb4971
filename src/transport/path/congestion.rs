//! Congestion control for one path, after BBR (Cardwell and others, 2016).
//!
//! The sender paces at the measured rate of the bottleneck, and now and then probes above it and
//! drains what that queued. It differs from BBR in two ways. The window leaves room for a short
//! queue, not for a second round trip. And a queue that stands lowers the estimate at once; if it
//! stands all the same, it is someone else's, and [`Rivalry`] takes over.

use std::time::Duration;

use super::delay::Delay;
use super::rivalry::{Rivalry, Verdict};
use super::round::Round;
use crate::transport::FULL_DATAGRAM;
use crate::types::{Rate, Time};

/// The window's room for queueing, late feedback and late timers.
pub const HEADROOM: Duration = Duration::from_millis(20);
/// A queue that a whole round never gets under is standing.
const STANDING: Duration = Duration::from_millis(10);
/// Loss beside a shorter queue than this is not taken for an overflow.
pub const OVERFLOW: Duration = Duration::from_millis(2);
/// The window before anything is measured. A key frame of a call fits in two.
const INITIAL_WINDOW: usize = 16 * FULL_DATAGRAM;
/// Keeps feedback coming on the slowest link.
pub const MIN_WINDOW: usize = 3 * FULL_DATAGRAM;
/// Above 2, so that the rate at least keeps up with a TCP sender's slow start.
const STARTUP_GAIN: f64 = 2.77;
/// Start-up knows nothing yet of the usual loss, so only this much ends it.
const STARTUP_LOSS: f64 = 0.2;
/// BBR's gains are 1.25 and 0.75.
const STEP: f64 = 0.25;
/// The smallest probe, for buffers so shallow that larger ones overflow them.
const MIN_STEP: f64 = STEP / 8.0;
/// The estimate is the highest of this many rounds, which span at least one probe.
const FILTER: usize = 10;
/// Rounds between probes. They are drawn at random so that flows do not probe in step.
const CRUISE: std::ops::RangeInclusive<u8> = 3..=6;
/// Our own queue is gone after this many rounds and this long, even if the link is slowing down.
const RIVAL_AFTER: (u32, Duration) = (5, Duration::from_millis(400));
/// A rival that was there this recently is recognised in two rounds.
const RIVAL_MEMORY: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// With the rounds so far in which the rate did not grow.
    Startup(u8),
    /// With the rounds left at most.
    Drain(u8),
    /// With the rounds left.
    Cruise(u8),
    Probe,
}

/// A run of rounds with a standing queue.
#[derive(Clone, Copy, Debug)]
struct Episode {
    since: Time,
    rounds: u32,
    rate_before: Rate,
}

#[derive(Debug)]
pub struct Congestion {
    phase: Phase,
    samples: [Rate; FILTER],
    bandwidth: Rate,
    step: f64,
    episode: Option<Episode>,
    rivalry: Option<Rivalry>,
    last_rivalry: Option<(Time, usize)>,
    rng: fastrand::Rng,
    /// The most bytes that may be in flight.
    pub window: usize,
    pub pacing: Rate,
}

impl Congestion {
    pub fn new(delay: &Delay, seed: u64) -> Self {
        let mut congestion = Self {
            phase: Phase::Startup(0),
            samples: [Rate::ZERO; FILTER],
            bandwidth: Rate::ZERO,
            step: STEP,
            episode: None,
            rivalry: None,
            last_rivalry: None,
            rng: fastrand::Rng::with_seed(seed),
            window: 0,
            pacing: Rate::ZERO,
        };
        congestion.update(delay, 0);
        congestion
    }

    /// The rate that the path is thought to carry. In start-up it may well carry more.
    pub fn bandwidth(&self) -> Rate {
        if self.is_starting() { self.pacing * STARTUP_GAIN.recip() } else { self.bandwidth }
    }

    /// The highest rate that it has lately been seen to carry.
    pub fn measured(&self) -> Rate {
        self.bandwidth
    }

    pub fn is_starting(&self) -> bool {
        matches!(self.phase, Phase::Startup(_))
    }

    pub fn is_probing(&self) -> bool {
        self.phase == Phase::Probe && self.rivalry.is_none()
    }

    /// Whether the rate may be far below what the path will soon give.
    pub fn is_unsettled(&self) -> bool {
        let doubting = self.episode.is_some_and(|episode| episode.rounds > 1);
        self.rivalry.as_ref().map_or(self.is_starting() || doubting, Rivalry::is_unsettled)
    }

    pub fn rivalry(&mut self) -> Option<&mut Rivalry> {
        self.rivalry.as_mut()
    }

    pub fn has_rival(&self) -> bool {
        self.rivalry.is_some()
    }

    /// Measures the path anew, from the rate that it has.
    pub fn restart(&mut self) {
        if self.rivalry.is_none() {
            self.phase = Phase::Startup(0);
        }
    }

    /// Sets the window and the pacing rate, after any feedback.
    pub fn update(&mut self, delay: &Delay, in_flight: usize) {
        if let Some(rivalry) = &mut self.rivalry {
            (self.window, self.pacing) = rivalry.limits(delay, in_flight);
            return;
        }
        if matches!(self.phase, Phase::Drain(_))
            && in_flight <= self.bandwidth.bytes_in(delay.bare_rtt).max(FULL_DATAGRAM)
        {
            self.phase = Phase::Cruise(self.rng.u8(CRUISE));
        }
        let gain = match self.phase {
            Phase::Startup(_) => STARTUP_GAIN,
            Phase::Drain(_) => 1.0 - STEP,
            Phase::Cruise(_) => 1.0,
            Phase::Probe => 1.0 + self.step,
        };
        self.pacing = self.bandwidth * gain;
        self.window = self
            .bandwidth
            .bytes_in(delay.bare_rtt.mul_f64(gain.max(1.0)) + HEADROOM)
            .max(MIN_WINDOW);
        if self.is_starting() {
            self.window = self.window.max(INITIAL_WINDOW);
            self.pacing =
                self.pacing.max(Rate::of(2 * INITIAL_WINDOW, delay.bare_rtt.max(HEADROOM / 4)));
        }
    }

    pub fn end_round(&mut self, now: Time, round: &Round, delay: &mut Delay) {
        let reference =
            self.episode.map_or(self.bandwidth.max(round.rate), |episode| episode.rate_before);
        let threshold = STANDING + reference.time_for(2 * FULL_DATAGRAM);
        if self.rivalry.is_some() {
            return self.compete(now, round, delay, threshold);
        }
        let before = self.bandwidth;
        let standing = round.queue > threshold && !round.idle;
        let overflow =
            round.excess_loss && !round.idle && (round.pushing || delay.queue > OVERFLOW);
        if round.rate > before || !round.idle && !round.excess_loss {
            self.samples.rotate_right(1);
            self.samples[0] = round.rate;
        }
        self.cap(Rate::from_bits_per_second(f64::MAX));

        self.phase = match self.phase {
            Phase::Startup(flat) => {
                let flat = if round.rate > before * (1.0 + STEP) {
                    0
                } else {
                    flat + u8::from(!round.idle)
                };
                let full = standing || flat == 3 || overflow && round.loss > STARTUP_LOSS;
                if full { Phase::Drain(3) } else { Phase::Startup(flat) }
            }
            Phase::Probe => Phase::Drain(2),
            Phase::Drain(1) => Phase::Cruise(self.rng.u8(CRUISE)),
            Phase::Drain(left) => Phase::Drain(left - 1),
            Phase::Cruise(1) => Phase::Probe,
            Phase::Cruise(left) => Phase::Cruise(left - 1),
        };
        if self.is_starting() {
            return;
        }
        if standing {
            // The bottleneck was busy throughout, so the round's rate is all that we get.
            self.cap(round.rate.max(before * 0.5));
            self.phase = Phase::Drain(2);
        } else if overflow {
            self.cap(round.rate.max(before * 0.9));
        }
        if round.pushing && !round.idle {
            self.judge_probe(round.rate > before * (1.0 + self.step / 2.0) && !standing, overflow);
        }
        self.watch_for_rival(now, standing, reference, delay);
    }

    /// Probes double while they find more, and halve while they overflow a buffer.
    fn judge_probe(&mut self, found_more: bool, overflow: bool) {
        if found_more {
            (self.step, self.phase) = ((2.0 * self.step).min(1.0), Phase::Probe);
        } else if overflow {
            self.step = (self.step.min(STEP) / 2.0).max(MIN_STEP);
        } else {
            self.step = (1.25 * self.step).min(STEP);
        }
    }

    fn watch_for_rival(&mut self, now: Time, standing: bool, rate_before: Rate, delay: &Delay) {
        if !standing {
            self.episode = None;
            return;
        }
        let episode = self.episode.get_or_insert(Episode { since: now, rounds: 0, rate_before });
        episode.rounds += 1;
        let window = match self.last_rivalry.filter(|&(ended, _)| now - ended < RIVAL_MEMORY) {
            Some((_, window)) if episode.rounds >= 2 => window,
            _ if episode.rounds >= RIVAL_AFTER.0 && now - episode.since >= RIVAL_AFTER.1 => {
                self.bandwidth.bytes_in(delay.rtt)
            }
            _ => return,
        };
        self.rivalry = Some(Rivalry::new(now, window));
    }

    fn compete(&mut self, now: Time, round: &Round, delay: &mut Delay, threshold: Duration) {
        let Some(rivalry) = &mut self.rivalry else { return };
        let verdict = rivalry.end_round(now, round, delay, threshold);
        self.samples = [rivalry.rate().max(Rate::of(MIN_WINDOW, delay.rtt)); FILTER];
        self.bandwidth = self.samples[0];
        match verdict {
            Verdict::Rival => return,
            Verdict::Alone => {
                self.last_rivalry = rivalry.proven_window().map(|window| (now, window))
            }
            Verdict::Distance(queue) => delay.rebase(now, queue),
        }
        (self.rivalry, self.episode, self.phase) = (None, None, Phase::Probe);
    }

    fn cap(&mut self, limit: Rate) {
        self.samples = self.samples.map(|sample| sample.min(limit));
        self.bandwidth = self
            .samples
            .into_iter()
            .fold(Rate::of(FULL_DATAGRAM, Duration::from_secs(1)), Rate::max);
    }
}
