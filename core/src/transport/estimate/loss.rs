//! A path's own loss, and how it clusters.
//!
//! Loss that goes away when the sender slows down is the sender's doing, whether or not a queue came
//! with it. So the path's own loss is no more than what it loses while it is calm.

use std::time::Duration;

use crate::types::Time;

/// The estimate forgets with this time constant, so it follows a change within two seconds.
const MEMORY: Duration = Duration::from_millis(500);
/// It remembers at least about this many datagrams, however seldom they come.
const MIN_SAMPLES: f64 = 50.0;
/// Losses in a row beyond this many are an outage, which no repair close in time could mend.
const SCATTERED_RUN: u32 = 3;
/// Calm moments are rare, so their loss is remembered for longer.
const CALM_MEMORY: Duration = Duration::from_secs(1);
/// Loss is in excess once so many datagrams more have been lost than twice the own loss and this
/// fraction explain. That is Page's CUSUM test, which chance then passes once in some 40,000.
const EXCESS: (f64, f64) = (6.0, 0.01);
/// Twice the own loss is at most this much more.
const MAX_MARGIN: f64 = 0.15;

#[derive(Debug)]
pub struct Loss {
    /// The datagrams sent while the path was calm, and those of them lost outside outages.
    calm: (f64, f64),
    excess: f64,
    has_news: bool,
    sent: f64,
    lost: f64,
    lost_scattered: f64,
    latest: Time,
    /// The current run of losses: when it began and how many it has.
    run: Option<(Time, u32)>,
    /// The mean time from the first loss of a run to its last.
    pub burst: Duration,
}

impl Default for Loss {
    /// Starts as if a few datagrams had arrived, so that a first loss does not condemn the path.
    fn default() -> Self {
        Self {
            calm: (MIN_SAMPLES / 2.0, 0.0),
            excess: 0.0,
            has_news: false,
            sent: MIN_SAMPLES / 2.0,
            lost: 0.0,
            lost_scattered: 0.0,
            latest: Time::ZERO,
            run: None,
            burst: Duration::ZERO,
        }
    }
}

impl Loss {
    /// Takes the fate of the next datagram in order of sending.
    pub fn sample(&mut self, sent: Time, lost: bool, calm: bool) {
        if sent > self.latest {
            let forgotten = (sent - self.latest).as_secs_f64() / MEMORY.as_secs_f64();
            let kept = (1.0 - forgotten).max((MIN_SAMPLES / self.sent).min(1.0));
            (self.sent, self.lost, self.lost_scattered) =
                (self.sent * kept, self.lost * kept, self.lost_scattered * kept);
            let forgotten = (sent - self.latest).div_duration_f64(CALM_MEMORY);
            let kept = (1.0 - forgotten).max((MIN_SAMPLES / self.calm.0).min(1.0));
            self.calm = (self.calm.0 * kept, self.calm.1 * kept);
        }
        self.sent += 1.0;
        let mut scattered = 0.0;
        if lost {
            let (_, count) = self.run.get_or_insert((sent, 0));
            *count += 1;
            self.lost += 1.0;
            self.has_news = true;
            scattered = f64::from(*count <= SCATTERED_RUN);
        } else if let Some((began, _)) = self.run.take() {
            self.burst = (3 * self.burst + (self.latest - began)) / 4;
        }
        self.latest = sent;
        self.lost_scattered += scattered;
        if calm {
            self.calm = (self.calm.0 + 1.0, self.calm.1 + scattered);
        } else if self.excess < EXCESS.0 {
            let explained = self.scattered() + self.scattered().min(MAX_MARGIN);
            self.excess = (self.excess + scattered - explained - EXCESS.1).max(0.0);
        }
    }

    /// Whether more has been lost than the path's own loss explains, since this last said so.
    pub fn take_excess(&mut self) -> bool {
        let is_over = self.excess >= EXCESS.0;
        if is_over {
            self.excess = 0.0;
        }
        is_over
    }

    /// Whether anything has been lost since this was last asked.
    pub fn take_news(&mut self) -> bool {
        std::mem::take(&mut self.has_news)
    }

    /// The fraction lost, for any reason.
    pub fn total(&self) -> f64 {
        self.lost / self.sent
    }

    /// The path's own loss outside outages. The calm samples are few, so they bound it only within
    /// two standard deviations.
    pub fn scattered(&self) -> f64 {
        let (sent, lost) = self.calm;
        if lost == 0.0 {
            return 0.0;
        }
        (self.lost_scattered / self.sent).min((lost + 2.0 * lost.sqrt()) / sent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn measured(is_lost: impl Fn(u64) -> bool) -> Loss {
        let mut loss = Loss::default();
        (0..5_000)
            .for_each(|ms| loss.sample(Time::ZERO + Duration::from_millis(ms), is_lost(ms), true));
        loss
    }

    #[test]
    fn the_same_loss_is_told_apart_in_bursts_and_scattered() {
        let (scattered, bursty) =
            (measured(|ms| ms % 10 == 0), measured(|ms| (100..120).contains(&(ms % 200))));
        assert!(
            [scattered.total(), scattered.scattered(), bursty.total()]
                .iter()
                .all(|loss| (loss - 0.1).abs() < 0.02)
        );
        assert!(bursty.scattered() < 0.02);
        assert_eq!((scattered.burst.as_millis(), bursty.burst.as_millis()), (0, 18));
    }
}
