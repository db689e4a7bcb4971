//! A path's loss, and how it clusters.

use std::time::Duration;

use crate::types::Time;

/// The estimate forgets with this time constant, so it follows a change within two seconds.
const MEMORY: Duration = Duration::from_millis(500);
/// It remembers at least about this many datagrams, however seldom they come.
const MIN_SAMPLES: f64 = 50.0;
/// Losses in a row beyond this many are an outage, which no repair close in time could mend.
const SCATTERED_RUN: u32 = 3;

#[derive(Debug)]
pub struct Loss {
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
    pub fn sample(&mut self, sent: Time, lost: bool) {
        if sent > self.latest {
            let forgotten = (sent - self.latest).as_secs_f64() / MEMORY.as_secs_f64();
            let kept = (1.0 - forgotten).max((MIN_SAMPLES / self.sent).min(1.0));
            (self.sent, self.lost, self.lost_scattered) =
                (self.sent * kept, self.lost * kept, self.lost_scattered * kept);
        }
        self.sent += 1.0;
        if lost {
            let (_, count) = self.run.get_or_insert((sent, 0));
            *count += 1;
            self.lost += 1.0;
            self.lost_scattered += f64::from(u8::from(*count <= SCATTERED_RUN));
        } else if let Some((began, _)) = self.run.take() {
            self.burst = (3 * self.burst + (self.latest - began)) / 4;
        }
        self.latest = sent;
    }

    /// The fraction lost.
    pub fn total(&self) -> f64 {
        self.lost / self.sent
    }

    /// The fraction lost outside outages.
    pub fn scattered(&self) -> f64 {
        self.lost_scattered / self.sent
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn measured(is_lost: impl Fn(u64) -> bool) -> Loss {
        let mut loss = Loss::default();
        (0..5_000).for_each(|ms| loss.sample(Time::ZERO + Duration::from_millis(ms), is_lost(ms)));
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
