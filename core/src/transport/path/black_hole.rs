//! Detects a relayed path that answers every ping and delivers no data, as when a relay drops by size.

use std::time::Duration;

use crate::types::Time;

/// A burst or an overflow does not lose this many datagrams in a row over this long.
const PROOF: (u32, Duration) = (16, Duration::from_secs(1));
/// Only data can clear the path, so after this long it is given some again.
const AVOIDED_FOR: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub struct BlackHole {
    /// The losses since a description last arrived, and when the first of them was sent.
    lost: Option<(u32, Time)>,
    until: Time,
}

impl BlackHole {
    pub fn is_suspected(&self, now: Time) -> bool {
        now < self.until
    }

    /// Takes the fate of a datagram with descriptions, which was `sent` while the path answered.
    pub fn sample(&mut self, now: Time, sent: Time, arrived: bool) {
        if arrived {
            return *self = Self::default();
        }
        let (count, since) = self.lost.get_or_insert((0, sent));
        *count = count.saturating_add(1);
        if *count >= PROOF.0 && sent - *since >= PROOF.1 {
            self.until = now + AVOIDED_FOR;
        }
    }
}
