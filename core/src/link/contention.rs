//! Contention on mesh interfaces that have several neighbours, who are taken to share one radio channel.
//!
//! There every datagram costs everyone airtime, and silence more often means a queue than a failure.
//! Whatever is repeated on a timer then lengthens the queue that made it late. So an echo follows
//! each handful of control datagrams, and while that echo is late, all that can wait does. A driver
//! that tells the busy time makes those echoes needless.

use std::time::Duration;

use crate::types::{Load, Survey, Time};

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

/// The busy time is a mean over at least this long, which spans the bursts of floods.
const SURVEY_SPAN: Duration = Duration::from_millis(500);

/// A smaller change of the load changes no decision.
const LOAD_STEP: f64 = 0.02;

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
    /// The survey that the busy time is being measured from.
    survey: Option<Survey>,
    /// The part of the time that the channel is in use, and when that was last measured.
    load: (f64, Time),
    /// What the rest of the node was last told of it.
    told: f64,
    is_crowded: bool,
}

impl Default for Contention {
    fn default() -> Self {
        Self {
            sent: 0,
            echoed_at: Time::ZERO,
            late_at: None,
            rests_until: Time::ZERO,
            loss: ECHO_LOSS.0,
            survey: None,
            load: (0.0, Time::ZERO),
            told: 0.0,
            is_crowded: false,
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
        self.survey.is_none()
            && self.sent >= SAMPLE_EVERY.0
            && now >= self.echoed_at + SAMPLE_EVERY.1
            && !awaited
    }

    /// Whether enough of the airtime is in use that a frame saved is worth some delay.
    pub fn is_crowded(&self) -> bool {
        self.is_crowded
    }

    /// The load, if it has changed enough to tell.
    pub fn poll_load(&mut self, now: Time) -> Option<f64> {
        let load = self.load(now);
        self.is_crowded = load > if self.is_crowded { Load::CROWDED / 2.0 } else { Load::CROWDED };
        ((load - self.told).abs() >= LOAD_STEP).then(|| {
            self.told = load;
            load
        })
    }

    /// Takes the driver's survey.
    pub fn handle_survey(&mut self, now: Time, survey: Survey) {
        // Counters that have gone back have been reset, as by a scan.
        let since = self.survey.and_then(|it| {
            survey.active.checked_sub(it.active).zip(survey.busy.checked_sub(it.busy))
        });
        match since {
            Some((active, _)) if active < SURVEY_SPAN => return,
            Some((active, busy)) => {
                self.load = ((self.load.0 + busy.div_duration_f64(active).min(1.0)) / 2.0, now)
            }
            None => {}
        }
        self.survey = Some(survey);
    }

    pub fn load(&self, now: Time) -> f64 {
        if self.survey.is_some() {
            self.load.0
        } else {
            Load::faded(self.load.0, now - self.load.1)
        }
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
        if self.survey.is_none() {
            // One echo varies more than the mean of a path, and has queued both ways.
            self.load = (self.load(now).max(Load::of_queue(queue / 3)), now);
        }
        if queue > CONGESTED_QUEUE {
            self.rests_until = self.rests_until.max(now + queue.min(LONGEST_QUEUE));
        }
    }
}
