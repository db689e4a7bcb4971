//! The parameters of the congestion controller, with the reason for each.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::transport::datagram::FULL_DATAGRAM;
use crate::types::Rate;

/// Those from `cubic_beta` on apply in competitive mode.
#[derive(Clone, Debug)]
pub struct Params {
    /// The window's room for queueing, late feedback and late timers, on a steady link.
    pub headroom: Duration,
    /// The window before anything is measured. A key frame of a call fits in two.
    pub initial_window: usize,
    /// The least window, which keeps feedback coming on the slowest link.
    pub min_window: usize,
    /// The least estimate, which still gives a sample every second.
    pub min_rate: Rate,
    /// A queue that stays above this for a whole round is standing. Timers alone cause less.
    pub standing_queue: Duration,
    /// A shorter queue counts as none, since it is within the noise of the measurement.
    pub empty_queue: Duration,
    /// A link that serves in bursts, as radios do, needs a queue to be kept busy. So the headroom
    /// and the two queues above grow with the jitter within a round, up to this much jitter.
    pub max_jitter: Duration,
    /// Loss beside a shorter queue is not taken for an overflow, since few buffers are so small.
    pub overflow_queue: Duration,
    /// A queue this near to the longest seen may be overflowing between two samples.
    pub full_queue: f64,
    /// A burst may lose this much without the rate being too high. The figure is BBRv2's.
    pub tolerated_loss: f64,
    /// More loss than this beside `collapse_queue` means that the link's rate has collapsed.
    pub collapse_loss: f64,
    /// The queue that tells a collapse from an outage, which loses as much without one.
    pub collapse_queue: Duration,
    /// Fewer lost bytes prove nothing: chance often takes half of a round of a few datagrams.
    pub significant_loss: usize,
    /// A round's rate is two round trips old, in which a TCP sender's slow start grows fourfold.
    pub startup_gain: f64,
    /// Start-up knows nothing yet of the usual loss, so it takes this much in one round to end it.
    pub startup_loss: f64,
    /// Start-up also ends after this many rounds without growth, as in BBR.
    pub startup_rounds: u8,
    /// The usual step above and below the estimate. BBR's gains are 1.25 and 0.75.
    pub step: f64,
    /// The smallest probe, for buffers so shallow that larger ones overflow them.
    pub min_step: f64,
    /// The largest probe, which doubles the rate as slow start does.
    pub max_step: f64,
    /// A reduced step regrows by this factor for each harmless probe, more slowly than it shrank.
    pub step_recovery: f64,
    /// Draining goes a little below the estimated bandwidth-delay product, since that errs high.
    pub drain_target: f64,
    /// Draining lasts this many rounds at most: one to drain, and one to see it. After start-up,
    /// which queues more, it lasts one more.
    pub drain_rounds: u8,
    /// Rounds between probes. They are drawn at random so that flows do not probe in step.
    pub cruise_rounds: RangeInclusive<u8>,
    /// A standing queue leaves at least this part of the estimate, since one round may be a stall.
    pub standing_beta: f64,
    /// An overflow that we caused leaves at least this part, since the rate was right before it.
    pub overflow_beta: f64,
    /// What is kept of the rate when another flow overflows a short buffer. It is more than CUBIC
    /// keeps, because the rate then stays there for `yield_rounds`.
    pub yield_beta: f64,
    /// The rounds for which the rest is left to that flow, which regrows more slowly than we would.
    pub yield_rounds: u8,
    /// The estimate is the highest rate of this many rounds, which span at least one probe.
    pub filter_rounds: usize,
    /// What is left of the peak rate and queue after each round, so that they span several probes.
    pub peak_decay: f64,
    /// Below this part of its peak a link is expected to recover, and is probed without pause.
    pub dip: f64,
    /// Competitive mode starts after this many rounds of standing queue: ours would be gone in two.
    pub suspect_standing: u32,
    /// It also starts after this many in which the queue never emptied, which span a drain.
    pub suspect_unemptied: u32,
    /// CUBIC's factor of decrease (RFC 9438).
    pub cubic_beta: f64,
    /// CUBIC's constant of growth (RFC 9438), in bytes per second cubed.
    pub cubic_c: f64,
    /// The most that CUBIC's curve may multiply the window by in a round, which bounds an overshoot.
    pub max_growth: f64,
    /// For this many rounds after a decrease, losses are still those of the old window.
    pub recovery_rounds: u8,
    /// The window's growth each round while we win back what we yielded: it doubles in two.
    pub reclaim_gain: f64,
    /// Doubling the window raises the rate by less than this once we hold over half of the link.
    pub reclaim_until: f64,
    /// Reclaiming starts from this part of the former rate, which is fair beside one other flow.
    pub reclaim_from: f64,
    /// A check costs about two rounds of our share, so checks are this many rounds apart.
    pub check_every_rounds: u32,
    /// They are also this long apart, so that they do not dominate on a short path.
    pub check_every: Duration,
    /// A check keeps this part of our bandwidth-delay product, which leaves nothing of ours queued.
    pub check_share: f64,
    /// A check lasts long enough for another Tresse flow to see the queue fall and to join in.
    pub check_rounds: u8,
    /// A queue that falls to this part shows another flow's check: TCP's backing off leaves more.
    pub join_below: f64,
    /// Two checks agree if their queues differ by less than one part in so many, plus so much
    /// noise. A TCP flow's queue varies by far more.
    pub steady_queue: (u32, Duration),
    /// Competitive mode ends after this many rounds with little to send. A TCP sender inside the
    /// tunnel pauses for less after a drop.
    pub app_limited_rounds: u8,
}

impl Default for Params {
    fn default() -> Self {
        Self {
            headroom: Duration::from_millis(20),
            initial_window: 16 * FULL_DATAGRAM,
            min_window: 3 * FULL_DATAGRAM,
            min_rate: Rate::of(FULL_DATAGRAM, Duration::from_secs(1)),
            standing_queue: Duration::from_millis(10),
            empty_queue: Duration::from_millis(4),
            max_jitter: Duration::from_millis(40),
            overflow_queue: Duration::from_millis(2),
            full_queue: 0.6,
            tolerated_loss: 0.02,
            collapse_loss: 0.5,
            collapse_queue: Duration::from_millis(100),
            significant_loss: 8 * FULL_DATAGRAM,
            startup_gain: 4.0,
            startup_loss: 0.2,
            startup_rounds: 3,
            step: 0.25,
            min_step: 0.25 / 8.0,
            max_step: 1.0,
            step_recovery: 1.25,
            drain_target: 0.95,
            drain_rounds: 2,
            cruise_rounds: 3..=6,
            standing_beta: 0.5,
            overflow_beta: 0.9,
            yield_beta: 0.85,
            yield_rounds: 12,
            filter_rounds: 10,
            peak_decay: 0.98,
            dip: 0.7,
            suspect_standing: 3,
            suspect_unemptied: 12,
            cubic_beta: 0.7,
            cubic_c: 0.4 * FULL_DATAGRAM as f64,
            max_growth: 1.25,
            recovery_rounds: 2,
            reclaim_gain: 1.4,
            reclaim_until: 1.33,
            reclaim_from: 0.5,
            check_every_rounds: 40,
            check_every: Duration::from_secs(2),
            check_share: 0.85,
            check_rounds: 3,
            join_below: 0.55,
            steady_queue: (10, Duration::from_millis(1)),
            app_limited_rounds: 24,
        }
    }
}
