//! What the driver of a radio tells of its channel, and of the stations on it.

use std::net::IpAddr;
use std::time::Duration;

use super::Rate;

/// One reading of a radio. Its counters run from any start, and may wrap.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RadioReading {
    /// How the channel has been used, if the driver says.
    pub survey: Option<Survey>,
    /// The stations that it knows, once for each of their addresses.
    pub stations: Vec<StationReading>,
}

/// The time that a radio has spent on its channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Survey {
    /// All of it.
    pub active: Duration,
    /// The part in which the channel was in use, by this radio or by others.
    pub busy: Duration,
}

/// What a radio knows of another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct StationReading {
    /// An address of its interface.
    pub address: IpAddr,
    /// The time since a frame or an acknowledgement last came from it.
    pub inactive: Duration,
    /// The strength of its last frame, in dBm.
    pub signal: Option<i8>,
    /// The rate at which frames are sent to it.
    pub rate: Option<Rate>,
    /// The frames that have been sent to it.
    pub sent: u32,
    /// The further attempts that they took.
    pub retries: u32,
    /// Those that were given up.
    pub failed: u32,
}

impl RadioReading {
    /// The time between readings while links carry data, which is about how long a call takes to
    /// find that a neighbour has left.
    pub const INTERVAL: Duration = Duration::from_millis(100);
}

/// The load of a shared channel is the part of the time for which it is in use, from 0 to 1.
pub struct Load;

impl Load {
    /// From this load on, frames begin to wait for each other and to collide.
    pub const CROWDED: f64 = 0.3;
    /// A channel is full at about this load, since the pauses between frames count as free.
    pub const FULL: f64 = 0.75;
    /// The queue that stands for a load of a half. An idle channel adds a few milliseconds at most.
    const HALF_QUEUE: Duration = Duration::from_millis(15);
    /// What a queue has shown fades with this half-life, since giving way to it has hidden it.
    const HALF_LIFE: Duration = Duration::from_secs(10);

    /// The load that a queue stands for, where no driver tells.
    pub fn of_queue(queue: Duration) -> f64 {
        queue.div_duration_f64(queue + Self::HALF_QUEUE)
    }

    /// What is left of such a `load` at some `age`.
    pub fn faded(load: f64, age: Duration) -> f64 {
        load * 0.5f64.powf(age.div_duration_f64(Self::HALF_LIFE))
    }

    /// How far a load is from crowded to full, from 0 to 1.
    pub fn pressure(load: f64) -> f64 {
        ((load - Self::CROWDED) / (Self::FULL - Self::CROWDED)).clamp(0.0, 1.0)
    }
}
