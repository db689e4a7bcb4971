//! Notices a relayed path that answers every ping and delivers nothing, as when a relay drops by size.

use std::time::Duration;

use crate::types::Time;

/// So many descriptions lost in a row, over so long, are no burst and no overflow.
const PROOF: (u32, Duration) = (16, Duration::from_secs(1));
/// Only data can clear the path, so after this long it is given some again.
const SHUNNED_FOR: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub(super) struct Hollow {
    /// The losses since a description last arrived, and when the first of them was sent.
    lost: Option<(u32, Time)>,
    until: Time,
}

impl Hollow {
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
            self.until = now + SHUNNED_FOR;
        }
    }
}
