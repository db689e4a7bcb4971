//! Keeps a path measured while data does not: with pings, probes of its MTU, and padding.

use std::time::Duration;

use crate::transport::datagram::DatagramSink;
use crate::transport::path::Path;
use crate::types::Time;

/// An unused path's rate is measured again after this long, doubling up to the second figure.
const INTERVALS: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(32));
/// Padding would only add to a longer queue than this.
const MAX_QUEUE: Duration = Duration::from_millis(20);

pub struct Prober {
    next_padding: Time,
    interval: Duration,
}

impl Prober {
    pub fn new(now: Time) -> Self {
        Self { next_padding: now, interval: INTERVALS.0 }
    }

    /// Notes that the path has proved useful for bulk.
    pub fn reset_backoff(&mut self) {
        self.interval = INTERVALS.0;
    }

    /// Sends the probes that are due, and returns when the next is. A path is a `candidate` if
    /// bulk needs more capacity and does not use it.
    pub fn poll(
        &mut self,
        now: Time,
        path: &mut Path,
        lossy: bool,
        candidate: bool,
        sink: &mut dyn DatagramSink,
    ) -> Time {
        let mut deadline = Time::NEVER;
        let pads = candidate && path.profile().probes_with_padding && self.is_due(now, path);
        if !path.health().is_silent() {
            path.probe_mtu(now, sink);
        }
        if pads {
            while path.ready_at(false) <= now {
                path.ping(now, path.room() - 1, sink);
            }
            deadline = path.ready_at(false);
        }
        let Some(interval) = ping_interval(now, path, lossy) else { return deadline };
        if now >= path.last_sent() + interval {
            path.ping(now, 0, sink);
        }
        deadline.min(path.last_sent() + interval)
    }

    /// Padding lasts for the controller's start-up, which this begins again after each interval.
    fn is_due(&mut self, now: Time, path: &mut Path) -> bool {
        if path.is_starting() {
            self.next_padding = now + self.interval;
        } else if now >= self.next_padding && path.delay().queue < MAX_QUEUE {
            self.interval = (2 * self.interval).min(INTERVALS.1);
            path.restart_controller(now);
        }
        path.is_starting()
    }
}

fn ping_interval(now: Time, path: &Path, lossy: bool) -> Option<Duration> {
    let (profile, delay) = (path.profile(), path.delay());
    let interval = match path.health().ping_interval(now) {
        Some(silent) => silent * profile.silent_ping_factor,
        None if lossy => profile.lossy_ping,
        None => profile.idle_ping?,
    };
    // On a very slow link, pings must not be the load.
    Some(interval.max(delay.base_rtt / 4).max(delay.rtt * profile.ping_round_trips))
}
