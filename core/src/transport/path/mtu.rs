//! Finds the largest datagram that a path carries, by probes alone (in the manner of RFC 8899).

use std::time::Duration;

use crate::transport::profile::PathProfile;
use crate::types::Time;

/// A size is too large once this many probes are lost, which 10% of loss does once in 10,000.
const ATTEMPTS: u8 = 4;
/// The search ends when the bounds are this close.
const PRECISION: usize = 8;
/// How long a narrow path is left before a wider one is looked for.
const RETRY: Duration = Duration::from_secs(30);
/// This many large datagrams lost in a row, while small ones arrive, mean that the path has narrowed.
const BLACK_HOLE: u32 = 8;

/// Sizes here are those of a datagram's text.
#[derive(Debug)]
pub struct Mtu {
    floor: usize,
    ceiling: usize,
    /// The largest size known to pass.
    pub confirmed: usize,
    /// The smallest size known not to.
    refused: Option<usize>,
    failures: u8,
    in_flight: bool,
    retry_at: Time,
    suspicion: Suspicion,
}

/// Losses that may be a black hole's, since a datagram as large as one of them last arrived.
#[derive(Debug, Default)]
struct Suspicion {
    lost: u32,
    smallest_lost: Option<usize>,
    largest_arrived: usize,
    /// How often a smaller datagram has arrived right after one of them.
    contrasts: u32,
    last_was_lost: bool,
}

impl Mtu {
    pub fn of(profile: &PathProfile) -> Self {
        Self { confirmed: profile.initial_text, ..Self::new(profile.min_text, profile.max_text) }
    }

    /// `floor` is taken to pass always, and `ceiling` is what the first interface allows.
    fn new(floor: usize, ceiling: usize) -> Self {
        let floor = floor.min(ceiling);
        Self {
            floor,
            ceiling,
            confirmed: floor,
            refused: None,
            failures: 0,
            in_flight: false,
            retry_at: Time::ZERO,
            suspicion: Suspicion::default(),
        }
    }

    /// The size to plan with: the ceiling, until the search has found something.
    pub fn likely(&self) -> usize {
        if self.confirmed > self.floor { self.confirmed } else { self.ceiling }
    }

    /// The size of the probe to send now, if any. Most paths take the first, which is the ceiling.
    pub fn next_probe(&mut self, now: Time) -> Option<usize> {
        if self.in_flight || self.confirmed == self.ceiling || now < self.retry_at {
            return None;
        }
        if self.refused.is_some_and(|refused| refused.saturating_sub(self.confirmed) <= PRECISION) {
            (self.refused, self.retry_at) = (None, now + RETRY);
            return None;
        }
        self.in_flight = true;
        Some(self.refused.map_or(self.ceiling, |refused| refused.midpoint(self.confirmed)))
    }

    pub fn probe_arrived(&mut self, size: usize) {
        (self.in_flight, self.failures, self.confirmed) =
            (false, 0, self.confirmed.max(size.min(self.ceiling)));
    }

    /// A probe that an outage swallowed is not `conclusive`.
    pub fn probe_lost(&mut self, size: usize, conclusive: bool) {
        self.in_flight = false;
        self.failures += u8::from(conclusive);
        if self.failures == ATTEMPTS {
            (self.failures, self.refused) = (0, Some(size));
        }
    }

    /// Takes the fate of an ordinary datagram, in order of sending.
    pub fn observe(&mut self, size: usize, lost: bool) {
        let suspicion = &mut self.suspicion;
        if lost && size > self.floor.max(suspicion.largest_arrived) && size <= self.confirmed {
            suspicion.smallest_lost =
                Some(suspicion.smallest_lost.map_or(size, |least| least.min(size)));
            (suspicion.lost, suspicion.last_was_lost) = (suspicion.lost + 1, true);
        } else if !lost && suspicion.smallest_lost.is_some_and(|least| size < least) {
            suspicion.largest_arrived = suspicion.largest_arrived.max(size);
            suspicion.contrasts += u32::from(std::mem::take(&mut suspicion.last_was_lost));
        } else if !lost {
            *suspicion = Suspicion::default();
        }
        // An outage gives one contrast, at its end. A black hole gives one after another.
        if suspicion.contrasts >= 3 && suspicion.lost >= BLACK_HOLE {
            *self = Self { in_flight: self.in_flight, ..Self::new(self.floor, self.ceiling) };
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn search(mtu: &mut Mtu, limit: usize) {
        while let Some(size) = mtu.next_probe(Time::ZERO) {
            if size <= limit { mtu.probe_arrived(size) } else { mtu.probe_lost(size, true) }
        }
    }

    proptest! {
        #[test]
        fn the_search_ends_just_under_the_limit_and_follows_it_down(limit in 500..1_400usize) {
            let mut mtu = Mtu::new(500, 1_446);
            search(&mut mtu, 9_000);
            prop_assert_eq!(mtu.confirmed, 1_446);
            for _ in 0..BLACK_HOLE {
                mtu.observe(1_400, true);
                mtu.observe(limit, false);
            }
            search(&mut mtu, limit);
            prop_assert!((limit - PRECISION..=limit).contains(&mtu.confirmed));
        }
    }
}
