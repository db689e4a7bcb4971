//! The available bandwidth of each channel: its capacity, less what this node sends and receives.

use std::time::Duration;

use crate::types::{ChannelReading, Rate, Time};

/// The rate of 802.11a and g, which stands for that of a channel whose driver gives none.
const NOMINAL_CAPACITY: Rate = Rate::from_mbit(54.0);
/// Over a shorter time, the traffic is a matter of chance.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(250);
/// Load is announced in steps of this part of the capacity, so that no call makes a detour around
/// a node for the sake of its HELLOs.
const STEP: f64 = 1.0 / 512.0;

/// What is known of the channel that one interface is on.
pub struct Estimate {
    capacity: Rate,
    pub used: Rate,
    /// The most that it has been seen to carry.
    peak: Rate,
    counted: (Time, u64),
}

impl Estimate {
    pub fn new(now: Time, reading: ChannelReading) -> Self {
        let capacity = reading.capacity.unwrap_or(NOMINAL_CAPACITY);
        Self { capacity, used: Rate::ZERO, peak: Rate::ZERO, counted: (now, reading.bytes) }
    }

    /// `B = W - D / T`.
    pub fn available(&self) -> Rate {
        self.capacity - self.used
    }

    pub fn announced_kbit(&self) -> u32 {
        let used = (self.used / self.capacity / STEP).floor() * STEP;
        ((self.capacity - self.capacity * used).mbit() * 1e3) as u32
    }

    pub fn update(&mut self, now: Time, reading: ChannelReading) {
        let (since, before) = self.counted;
        if now - since >= SHORTEST_INTERVAL {
            // A counter that has gone back belongs to a device that was made anew.
            if let Some(bytes) = reading.bytes.checked_sub(before) {
                self.used = Rate::of(bytes.try_into().unwrap_or(usize::MAX), now - since);
                self.peak = self.peak.max(self.used);
            }
            self.counted = (now, reading.bytes);
        }
        self.capacity = reading.capacity.unwrap_or(NOMINAL_CAPACITY.max(self.peak));
    }
}
