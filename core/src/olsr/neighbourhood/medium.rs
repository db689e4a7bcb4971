//! Contention for the medium, and how much it slows down triggered messages.
//!
//! Every node forwards or hears every other's TC, so on a shared medium both the airtime of a change
//! and the number of changes grow with the network. Waiting lets changes share packets and editions.

use crate::olsr::events::Contention;
use crate::olsr::pace::MAX_SLOWDOWN;

/// Up to this many TCs and IAs, nothing is slowed. Beyond, delays grow in proportion.
const FEW_RECORDS: f64 = 5.0;

#[derive(Default)]
pub struct Medium {
    contention: Contention,
    records: usize,
}

impl Medium {
    /// `records` is the number of TCs and IAs in the database.
    pub fn set(&mut self, contention: Contention, records: usize) {
        (self.contention, self.records) = (contention, records);
    }

    pub fn slowdown(&self) -> f64 {
        let records = if self.contention == Contention::Dedicated { 0 } else { self.records };
        (records as f64 / FEW_RECORDS).clamp(1.0, MAX_SLOWDOWN)
    }

    pub fn is_congested(&self) -> bool {
        self.contention == Contention::Congested
    }
}
