//! Congestion control for one path, after BBR (Cardwell and others, 2016).
//!
//! The sender paces at the measured rate of the bottleneck, and now and then probes above it and
//! drains what that queued. It differs from BBR in two ways. The window leaves room for a short
//! queue, not for a second round trip. And a queue that stands lowers the estimate at once; if it
//! stands all the same, it may be someone else's, and [`Rivalry`] takes over.

use std::time::Duration;

use super::delay::Delay;
use super::rivalry::{Rivalry, Verdict};
use super::round::Round;
use crate::transport::FULL_DATAGRAM;
use crate::types::{Rate, Time};

/// The window's room for queueing, late feedback and late timers, on a steady link.
pub const HEADROOM: Duration = Duration::from_millis(20);
/// A queue that a whole round never gets under is standing.
const STANDING: Duration = Duration::from_millis(10);
/// A shorter queue is as good as none.
const EMPTY: Duration = Duration::from_millis(4);
/// A link that serves in fits, as radios do, needs a queue to be kept busy. So the figures above
/// grow with the spread of the delay within a round, up to this much spread.
const MAX_SPREAD: Duration = Duration::from_millis(40);
/// Loss beside a shorter queue than this is not taken for an overflow.
const OVERFLOW: Duration = Duration::from_millis(2);
/// A burst may cost this much without the rate being too high. The figure is BBRv2's.
const TOLERATED_LOSS: f64 = 0.02;
/// A queue this near to the longest seen may be overflowing.
const BRIM: f64 = 0.6;
/// This much loss beside this much queue means that the link has collapsed.
const SWAMPED: (f64, Duration) = (0.5, Duration::from_millis(100));
/// The window before anything is measured. A key frame of a call fits in two.
pub const INITIAL_WINDOW: usize = 16 * FULL_DATAGRAM;
/// Keeps feedback coming on the slowest link.
pub const MIN_WINDOW: usize = 3 * FULL_DATAGRAM;
/// A round's rate is two round trips old, in which a TCP sender's slow start has grown fourfold.
const STARTUP_GAIN: f64 = 4.0;
/// Start-up knows nothing yet of the usual loss, so it takes this much in one round to end it.
const STARTUP_LOSS: f64 = 0.2;
/// BBR's gains are 1.25 and 0.75.
const STEP: f64 = 0.25;
/// The smallest probe, for buffers so shallow that larger ones overflow them.
const MIN_STEP: f64 = STEP / 8.0;
/// Draining goes a little below the estimate of what the path holds, since that errs high.
const DRAINED: f64 = 0.95;
/// What is kept of the rate when a shared buffer overflows.
const YIELD: f64 = 0.85;
/// The rounds for which the rest is left to the other flow, which regrows more slowly than we would.
const YIELD_ROUNDS: u8 = 12;
/// The estimate is the highest of this many rounds, which span at least one probe.
const FILTER: usize = 10;
/// Rounds between probes. They are drawn at random so that flows do not probe in step.
const CRUISE: std::ops::RangeInclusive<u8> = 3..=6;
/// What is left of the peak rate after each round.
const PEAK_DECAY: f64 = 0.98;
/// Below this part of its peak a link is expected to recover, and is probed without pause.
const DIP: f64 = 0.7;
/// A rival is suspected after this many rounds of standing queue: ours would be gone in two.
const SUSPECT_STANDING: u32 = 3;
/// Or after this many in which the queue never emptied, which span at least one drain.
const SUSPECT_UNEMPTIED: u32 = 12;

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

#[derive(Debug)]
pub struct Congestion {
    phase: Phase,
    /// The path has never been filled.
    untried: bool,
    samples: [Rate; FILTER],
    bandwidth: Rate,
    /// The highest rate of the last fifty rounds or so.
    peak: Rate,
    /// The longest queue of the same rounds.
    deepest: Duration,
    spread: Duration,
    step: f64,
    standing_rounds: u32,
    unemptied_rounds: u32,
    rivalry: Option<Rivalry>,
    rng: fastrand::Rng,
    /// Scales the steps above and below the estimated rate.
    pub probe_gain: f64,
    /// The most bytes that may be in flight.
    pub window: usize,
    pub pacing: Rate,
}

impl Congestion {
    pub fn new(delay: &Delay, seed: u64) -> Self {
        let mut congestion = Self {
            phase: Phase::Startup(0),
            untried: true,
            samples: [Rate::ZERO; FILTER],
            bandwidth: Rate::ZERO,
            peak: Rate::ZERO,
            deepest: Duration::ZERO,
            spread: Duration::ZERO,
            step: STEP,
            standing_rounds: 0,
            unemptied_rounds: 0,
            rivalry: None,
            rng: fastrand::Rng::with_seed(seed),
            probe_gain: 1.0,
            window: 0,
            pacing: Rate::ZERO,
        };
        congestion.update(delay, 0);
        congestion
    }

    /// The rate that the path is thought to carry. An untried path gets the benefit of the doubt.
    pub fn bandwidth(&self) -> Rate {
        if self.untried {
            self.bandwidth.max(self.pacing * STARTUP_GAIN.recip())
        } else {
            self.bandwidth
        }
    }

    /// The highest rate that it has lately been seen to carry.
    pub fn measured(&self) -> Rate {
        self.bandwidth
    }

    pub fn is_untried(&self) -> bool {
        self.untried
    }

    pub fn is_starting(&self) -> bool {
        matches!(self.phase, Phase::Startup(_))
    }

    pub fn is_probing(&self) -> bool {
        self.phase == Phase::Probe && self.rivalry.is_none()
    }

    /// Whether the rate may be far below what the path will soon give.
    pub fn is_unsettled(&self) -> bool {
        let in_doubt = self.is_starting() || self.standing_rounds > 1 || self.step > STEP;
        self.rivalry.as_ref().map_or(in_doubt, Rivalry::is_unsettled)
    }

    /// Whether a queue that has not gone below `least` is as long as the buffer is known to allow.
    pub fn is_brimming(&self, least: Option<Duration>) -> bool {
        least.is_none_or(|least| least > OVERFLOW && least > self.deepest.mul_f64(BRIM))
    }

    pub fn has_rival(&self) -> bool {
        self.rivalry.is_some()
    }

    /// Measures the path anew, from the rate that it has.
    pub fn restart(&mut self) {
        (self.rivalry, self.phase) = (None, Phase::Startup(0));
    }

    /// Sets the window and the pacing rate, after any feedback.
    pub fn update(&mut self, delay: &Delay, in_flight: usize) {
        if let Some(rivalry) = &mut self.rivalry {
            (self.window, self.pacing) = rivalry.limits(delay, in_flight);
            return;
        }
        let drained =
            (self.bandwidth * DRAINED).bytes_in(delay.bare_rtt + self.spread).max(FULL_DATAGRAM);
        if matches!(self.phase, Phase::Drain(_)) && in_flight <= drained {
            self.phase = self.cruise();
        }
        let headroom = HEADROOM + 2 * self.spread;
        let gain = match self.phase {
            Phase::Startup(_) if delay.latest_queue < STANDING + self.spread => STARTUP_GAIN,
            Phase::Startup(_) => 1.0 + 2.0 * STEP,
            Phase::Drain(_) => 1.0 - STEP * self.probe_gain,
            Phase::Cruise(_) => 1.0,
            Phase::Probe => 1.0 + self.probe_step(),
        };
        self.pacing = self.bandwidth * gain;
        self.window = self
            .bandwidth
            .bytes_in(delay.bare_rtt.mul_f64(gain.max(1.0)) + headroom)
            .max(MIN_WINDOW);
        if self.untried {
            self.window = self.window.max(INITIAL_WINDOW);
            self.pacing = self
                .pacing
                .max(Rate::of(INITIAL_WINDOW, delay.bare_rtt.max(HEADROOM / 2)) * STARTUP_GAIN);
        }
    }

    pub fn end_round(&mut self, now: Time, round: &Round, delay: &mut Delay) {
        self.peak = round.rate.max(self.peak * if round.idle { 1.0 } else { PEAK_DECAY });
        self.deepest = self.deepest.mul_f64(PEAK_DECAY).max(round.queue + round.spread);
        // An outage loses as much, but without a queue.
        let swamped = round.queue + round.spread > SWAMPED.1 && round.lost > INITIAL_WINDOW / 2;
        if swamped && round.loss > SWAMPED.0 && !self.untried {
            // The round began before the fall, so even its rate is too high. Start again below it.
            self.peak = round.rate * STARTUP_GAIN.recip();
            self.cap(self.peak);
            return self.restart();
        }
        // On a slow link a datagram's own passage looks like a queue.
        let passage = self.peak.time_for(FULL_DATAGRAM);
        let empty = EMPTY + passage + self.spread / 2;
        if self.rivalry.is_some() {
            return self.compete(now, round, delay, empty);
        }
        if !self.is_starting() && !round.pushing {
            self.spread = (7 * self.spread + round.spread.min(MAX_SPREAD)) / 8;
        }
        let before = self.bandwidth;
        let standing = round.queue > STANDING + 2 * passage + self.spread && !round.idle;
        let busy = round.queue > OVERFLOW;
        let queued = round.pushing && !round.idle || round.queue + round.spread > OVERFLOW;
        let overflow = round.excess_loss && (busy || queued && round.loss > TOLERATED_LOSS);
        // Without a queue, a lower rate shows only that we sent less, as a late timer makes us.
        if round.rate > before || busy && !round.idle && !round.excess_loss {
            self.samples.rotate_right(1);
            self.samples[0] = round.rate;
        }
        self.cap(self.peak.max(before));

        self.phase = match self.phase {
            Phase::Startup(flat) => {
                // Chance alone often takes half of a round of a few datagrams.
                let lost_many = round.lost > INITIAL_WINDOW / 2;
                let saturated = !round.idle || overflow && lost_many;
                let flat =
                    if round.rate > before * (1.0 + STEP) || !saturated { 0 } else { flat + 1 };
                let full = standing
                    || flat == 3
                    || round.excess_loss && lost_many && round.loss > STARTUP_LOSS && !round.idle;
                if full { Phase::Drain(3) } else { Phase::Startup(flat) }
            }
            Phase::Probe => Phase::Drain(2),
            Phase::Drain(1) => self.cruise(),
            Phase::Drain(left) => Phase::Drain(left - 1),
            Phase::Cruise(1) => Phase::Probe,
            Phase::Cruise(left) => Phase::Cruise(left - 1),
        };
        if self.is_starting() {
            return;
        }
        self.untried = false;
        if standing {
            // The bottleneck was busy throughout, so the round's rate is all that we get.
            self.cap(round.rate.max(before * 0.5));
            self.phase = Phase::Drain(2);
        } else if overflow && !round.pushing && busy {
            // We were not pushing, so someone else is filling a short buffer, and will now back off.
            self.cap(before * YIELD);
            (self.phase, self.step) = (Phase::Cruise(YIELD_ROUNDS), MIN_STEP);
        } else if overflow && !round.idle {
            self.cap(round.rate.max(before * 0.9));
        }
        if round.pushing {
            self.judge_probe(
                round.rate > before * (1.0 + self.probe_step() / 2.0) && !standing,
                overflow,
            );
        }
        self.standing_rounds = if standing { self.standing_rounds + 1 } else { 0 };
        self.unemptied_rounds =
            if round.queue > empty { self.unemptied_rounds + u32::from(!round.idle) } else { 0 };
        if self.standing_rounds >= SUSPECT_STANDING || self.unemptied_rounds >= SUSPECT_UNEMPTIED {
            self.rivalry = Some(Rivalry::new(now, self.bandwidth, self.peak));
        }
    }

    fn probe_step(&self) -> f64 {
        self.step * self.probe_gain
    }

    fn cruise(&mut self) -> Phase {
        Phase::Cruise(if self.bandwidth < self.peak * DIP { 1 } else { self.rng.u8(CRUISE) })
    }

    /// Probes double while they find more, and halve while they overflow a buffer.
    fn judge_probe(&mut self, found_more: bool, overflow: bool) {
        if overflow {
            self.step = (self.step.min(STEP) / 2.0).max(MIN_STEP);
        } else if found_more {
            (self.step, self.phase) = ((2.0 * self.step).min(1.0), Phase::Probe);
        } else {
            self.step = (1.25 * self.step).min(STEP);
        }
    }

    fn compete(&mut self, now: Time, round: &Round, delay: &mut Delay, empty: Duration) {
        let Some(rivalry) = &mut self.rivalry else { return };
        let verdict = rivalry.end_round(now, round, delay, empty);
        self.samples = [rivalry.rate(); FILTER];
        self.cap(self.peak);
        match verdict {
            Verdict::Rival => return,
            Verdict::Alone => {}
            Verdict::Distance(queue) => delay.rebase(now, queue),
        }
        (self.rivalry, self.standing_rounds, self.unemptied_rounds, self.phase) =
            (None, 0, 0, Phase::Probe);
    }

    fn cap(&mut self, limit: Rate) {
        self.samples = self.samples.map(|sample| sample.min(limit));
        self.bandwidth = self
            .samples
            .into_iter()
            .fold(Rate::of(FULL_DATAGRAM, Duration::from_secs(1)), Rate::max);
    }
}
