//! Summarises the feedback of each round trip, for the congestion controller.

use std::time::Duration;

use crate::transport::datagram::FULL_DATAGRAM;
use crate::types::{Rate, RoundSample, Time};

/// On a very short path, a round trip holds too few wake-ups to measure a rate.
const MIN_ROUND: Duration = Duration::from_millis(10);
/// At most this much loss is taken for noise, which bounds the harm if it is in fact a policer's.
const MAX_NOISE: f64 = 0.25;

/// The newest datagram that a report acknowledges.
#[derive(Clone, Copy, Debug)]
pub struct Ack {
    pub sent: Time,
    /// On the receiver's clock, in wrapping microseconds.
    pub arrival: u32,
    /// The bytes sent up to it.
    pub offered: u64,
    /// Those of them that arrived.
    pub delivered: u64,
}

/// What a round showed.
#[derive(Clone, Copy, Debug)]
pub struct Round {
    /// What crossed the bottleneck. Random loss strikes after it, so that counts as crossing.
    pub rate: Rate,
    /// The shortest queue that a datagram met.
    pub queue: Duration,
    /// How much longer the longest was.
    pub jitter: Duration,
    /// The fraction lost.
    pub loss: f64,
    /// The bytes lost.
    pub lost: usize,
    /// More was lost than the path's usual loss explains.
    pub excess_loss: bool,
    /// The sender had too little to send, so the path could have done better than `rate`.
    pub app_limited: bool,
    /// Most of it was sent above the estimated rate.
    pub probing: bool,
}

impl From<Round> for RoundSample {
    fn from(
        Round { rate, queue, jitter, loss, excess_loss, app_limited, probing, .. }: Round,
    ) -> Self {
        let [queue_ms, jitter_ms] = [queue, jitter].map(|span| span.as_micros() as f64 / 1e3);
        Self {
            rate_mbit: rate.mbit(),
            queue_ms,
            jitter_ms,
            loss,
            excess_loss,
            app_limited,
            probing,
        }
    }
}

#[derive(Debug, Default)]
pub struct RoundSampler {
    start: Option<(Time, Ack)>,
    queues: Option<(Duration, Duration)>,
    app_limited: bool,
    probing_bytes: usize,
}

impl RoundSampler {
    /// Notes how many newly acknowledged bytes were probes, and whether any followed a pause.
    pub fn note(&mut self, probing_bytes: usize, after_idle: bool) {
        self.probing_bytes += probing_bytes;
        self.app_limited |= after_idle;
    }

    /// The shortest queue so far in this round.
    pub fn least_queue(&self) -> Option<Duration> {
        self.queues.map(|(least, _)| least)
    }

    /// Takes a report, and ends the round if it covers a datagram sent since the round began.
    pub fn advance(
        &mut self,
        now: Time,
        ack: Ack,
        queue: Duration,
        usual_loss: f64,
    ) -> Option<Round> {
        let (least, most) = self.queues.get_or_insert((queue, queue));
        (*least, *most) = (queue.min(*least), queue.max(*most));
        let (queue, jitter) = (*least, *most - *least);
        let (began, from) = *self.start.get_or_insert((now, ack));
        if ack.sent < began || now - began < MIN_ROUND {
            return None;
        }
        let sending = ack.sent - from.sent;
        let arriving =
            Duration::from_micros((ack.arrival.wrapping_sub(from.arrival) as i32).max(0) as u64);
        let (offered, delivered) =
            ((ack.offered - from.offered) as f64, (ack.delivered - from.delivered) as f64);
        let lost = (offered - delivered).max(0.0);
        // The mean and three standard deviations of the loss that chance would give.
        let expected = offered * usual_loss.min(MAX_NOISE);
        let excess_loss = lost > expected + 3.0 * (expected * FULL_DATAGRAM as f64).sqrt();
        let crossed = if excess_loss {
            delivered + expected
        } else {
            offered.min(delivered / (1.0 - MAX_NOISE))
        };
        let round = Round {
            rate: Rate::of(crossed as usize, sending.max(arriving).max(MIN_ROUND / 2)),
            queue,
            jitter,
            loss: lost / offered.max(1.0),
            lost: lost as usize,
            excess_loss,
            // If the datagrams spread out on the way, the path set the rate, however idle the sender.
            app_limited: self.app_limited
                && (arriving < sending.mul_f64(1.5) + 2 * MIN_ROUND
                    || delivered < 3.0 * FULL_DATAGRAM as f64),
            probing: 2.0 * self.probing_bytes as f64 > delivered,
        };
        *self = Self { start: Some((now, ack)), ..Self::default() };
        Some(round)
    }
}
