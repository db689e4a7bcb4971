//! Contention on mesh interfaces that have several neighbours, who are taken to share one radio channel.
//!
//! There every datagram costs everyone airtime, and silence more often means a queue than a failure.
//! Whatever is repeated on a timer then lengthens the queue that made it late. So an echo follows
//! each handful of control datagrams, and while that echo is late, all that can wait does.

use std::time::Duration;

use crate::types::Time;

/// The stamp of an echo is no finer than this.
pub const STAMP_STEP: Duration = Duration::from_micros(1);
/// The control datagrams that an echo follows, and the least time between two such echoes.
const SAMPLE_EVERY: (usize, Duration) = (16, Duration::from_millis(200));
/// With a longer queue than this, QUIC and OLSR would soon repeat what is still in it.
const CONGESTED_QUEUE: Duration = Duration::from_millis(100);
/// An echo that takes longer is lost.
const LONGEST_QUEUE: Duration = Duration::from_secs(3);
/// The loss of echoes that is assumed at first, that of a link that loses a fifth each way, and
/// the weight of each sample.
const ECHO_LOSS: (f64, f64) = (0.36, 1.0 / 8.0);
/// How often a silent neighbour may be taken for gone by mistake. Its next broadcast undoes that.
const MISTAKES: f64 = 0.01;

/// The state of one interface on a shared medium.
pub struct Contention {
    /// Control datagrams since the last echo.
    sent: usize,
    echoed_at: Time,
    /// When the reply to that echo is late, until it comes.
    late_at: Option<Time>,
    rests_until: Time,
    /// The share of echoes that neighbours in reach leave unanswered.
    loss: f64,
}

impl Default for Contention {
    fn default() -> Self {
        Self {
            sent: 0,
            echoed_at: Time::ZERO,
            late_at: None,
            rests_until: Time::ZERO,
            loss: ECHO_LOSS.0,
        }
    }
}

impl Contention {
    /// When to look again, if the interface has a queue, so that what can wait should.
    pub fn congested_until(&self, now: Time) -> Option<Time> {
        let is_late = self.late_at.is_some_and(|at| at <= now && now < at + LONGEST_QUEUE);
        (is_late || now < self.rests_until).then_some(now + CONGESTED_QUEUE)
    }

    /// How many unanswered echoes make a link dead. A radio repeats a frame by itself, at great
    /// cost if nobody is there, so one or two often do.
    pub fn echoes_needed(&self) -> u32 {
        (MISTAKES.ln() / self.loss.clamp(MISTAKES, ECHO_LOSS.0).ln()).ceil() as u32
    }

    /// Counts control datagrams that are being sent, and says whether an echo should follow them.
    pub fn handle_sent(&mut self, now: Time, datagrams: usize) -> bool {
        self.sent += datagrams;
        let awaited = self.late_at.is_some_and(|at| now < at + LONGEST_QUEUE);
        self.sent >= SAMPLE_EVERY.0 && now >= self.echoed_at + SAMPLE_EVERY.1 && !awaited
    }

    /// Notes that echo, on a link whose round trip is `rtt`.
    pub fn handle_echo(&mut self, now: Time, rtt: Duration) {
        (self.sent, self.echoed_at, self.late_at) = (0, now, Some(now + rtt + CONGESTED_QUEUE));
    }

    /// Notes whether the first echo to a neighbour that has now answered was lost.
    pub fn handle_loss(&mut self, lost: bool) {
        self.loss += (f64::from(lost) - self.loss) * ECHO_LOSS.1;
    }

    /// Notes the reply to any echo. One that met a queue leaves the channel to others for as long again.
    pub fn handle_reply(&mut self, now: Time, rtt: Duration, queue: Duration) {
        if rtt <= now - self.echoed_at + STAMP_STEP {
            self.late_at = None;
        }
        if queue > CONGESTED_QUEUE {
            self.rests_until = self.rests_until.max(now + queue.min(LONGEST_QUEUE));
        }
    }
}
