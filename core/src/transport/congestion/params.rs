//! The parameters of the congestion controller, with the reason for each.

use std::time::Duration;

use crate::transport::datagram::FULL_DATAGRAM;

#[derive(Clone, Debug)]
pub struct Params {
    /// The queue to keep on a steady link. It covers late timers.
    pub target: Duration,
    /// A link that serves in bursts, as radios do, needs this many times its jitter more.
    pub jitter_factor: u32,
    /// The most that it gets. A link that fades stretches its queue several times over, and a call
    /// must bear that.
    pub jitter_queue: Duration,
    /// The most queue that late reports or a first probe may each add.
    pub overshoot: Duration,
    /// The window before the path has been filled. It passes TCP's first two flights at once.
    pub initial_window: usize,
    /// The least window, which keeps feedback coming on the slowest link.
    pub min_window: usize,
    /// The rate is a mean over a round trip, or over this long if that is longer.
    pub memory: Duration,
    /// How far above the rate the pacer runs, and the first probe goes. The figure is BBR's.
    pub step: f64,
    /// The largest probe, and start-up's. A rate is a round trip old, and TCP doubles in each.
    pub max_step: f64,
    /// A drain keeps this part of the bandwidth-delay product, which leaves nothing of ours queued.
    pub drain_share: f64,
    /// It stays there for this long, so that several reports show what is left.
    pub drain_hold: Duration,
    /// A path drains whenever the clock passes a multiple of this, or of half of it beside cross
    /// traffic. All the paths of a node do so together, or each would take the others for rivals.
    pub drain_period: Duration,
    /// The period is doubled until it is this many round trips.
    pub drain_round_trips: u32,
    /// What is kept of the queued bytes when they overflow a buffer. CUBIC keeps 0.7 of its window.
    pub beta: f64,
    /// They regrow in about this many round trips.
    pub regrowth_round_trips: u32,
    /// Our queue beside cross traffic, as a part of its. Below 1, two such flows let the queue go.
    pub rivalry: f64,
}

impl Default for Params {
    fn default() -> Self {
        Self {
            target: Duration::from_millis(8),
            jitter_factor: 2,
            jitter_queue: Duration::from_millis(20),
            overshoot: Duration::from_millis(40),
            initial_window: 32 * FULL_DATAGRAM,
            min_window: 2 * FULL_DATAGRAM,
            memory: Duration::from_millis(40),
            step: 0.25,
            max_step: 2.0,
            drain_share: 0.9,
            drain_hold: Duration::from_millis(40),
            drain_period: Duration::from_secs(4),
            drain_round_trips: 8,
            beta: 0.6,
            regrowth_round_trips: 16,
            rivalry: 0.9,
        }
    }
}
