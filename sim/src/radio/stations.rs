//! What a radio's driver counts of the stations that it hears and sends to.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use tresse_core::types::{Rate, StationReading, Time};

/// The signal at the end of the range, in dBm: the sensitivity that IEEE 802.11 asks for.
const AT_RANGE: f64 = -82.0;
/// It is this many dB stronger at a tenth of the distance, which is between free space and a plane.
const PER_DECADE: f64 = 30.0;
/// The standard deviation of one frame's reading, in dB.
const SCATTER: f64 = 2.0;
/// Linux forgets a station of an ad hoc network after this much silence.
const FORGET_AFTER: Duration = Duration::from_secs(60);

/// By the index of each station's interface.
#[derive(Default)]
pub(super) struct Stations(BTreeMap<usize, Counts>);

#[derive(Default)]
struct Counts {
    heard_at: Time,
    /// How far away it was then, as a part of the range.
    distance: f64,
    sent: u32,
    retries: u32,
    failed: u32,
}

impl Stations {
    /// Notes a frame or an acknowledgement from `distance` times the range away.
    pub fn hear(&mut self, now: Time, from: usize, distance: f64) {
        let counts = self.0.entry(from).or_default();
        (counts.heard_at, counts.distance) = (now, distance);
    }

    /// Notes the end of a frame that took `attempts`.
    pub fn count(&mut self, to: usize, attempts: u32, acknowledged: bool) {
        if let Some(counts) = self.0.get_mut(&to) {
            counts.sent = counts.sent.wrapping_add(1);
            counts.retries = counts.retries.wrapping_add(attempts - 1);
            counts.failed = counts.failed.wrapping_add((!acknowledged).into());
        }
    }

    pub fn read(
        &mut self,
        now: Time,
        rate: Rate,
        address: impl Fn(usize) -> IpAddr,
    ) -> Vec<StationReading> {
        self.0.retain(|_, counts| now - counts.heard_at < FORGET_AFTER);
        let read =
            |(&port, &Counts { heard_at, distance, sent, retries, failed }): (&usize, &Counts)| {
                // Drawn from the frame's time, so that reading a driver changes no other chance.
                let mut rng =
                    fastrand::Rng::with_seed(heard_at.elapsed().as_nanos() as u64 ^ port as u64);
                let scatter = SCATTER * 2.0 * (rng.f64() + rng.f64() + rng.f64() - 1.5);
                let signal =
                    (AT_RANGE - PER_DECADE * distance.log10() + scatter).round().min(0.0) as i8;
                let (address, inactive) = (address(port), now - heard_at);
                StationReading {
                    address,
                    inactive,
                    signal: Some(signal),
                    rate: Some(rate),
                    sent,
                    retries,
                    failed,
                }
            };
        self.0.iter().map(read).collect()
    }
}
