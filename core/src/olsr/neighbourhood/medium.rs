//! The contention of each interface, and how much it slows down triggered messages.
//!
//! Every node forwards or hears every other's TC, so on a shared medium both the airtime of a change
//! and the number of changes grow with the network. Waiting lets changes share packets and editions.

use std::collections::BTreeMap;

use crate::olsr::events::Contention;
use crate::olsr::pace::MAX_SLOWDOWN;
use crate::types::IfaceId;

/// Up to this many TCs and IAs, nothing is slowed. Beyond, delays grow in proportion.
const FEW_RECORDS: f64 = 5.0;

#[derive(Default)]
pub struct Medium {
    /// The interfaces that are not dedicated.
    shared: BTreeMap<IfaceId, Contention>,
    /// The number of TCs and IAs in the database.
    records: usize,
}

impl Medium {
    pub fn set(&mut self, iface: IfaceId, contention: Contention, records: usize) {
        self.records = records;
        match contention {
            Contention::Dedicated => self.shared.remove(&iface),
            _ => self.shared.insert(iface, contention),
        };
    }

    pub fn contention(&self, iface: IfaceId) -> Contention {
        self.shared.get(&iface).copied().unwrap_or_default()
    }

    pub fn is_congested(&self, iface: IfaceId) -> bool {
        self.contention(iface) == Contention::Congested
    }

    /// For what is sent on one interface.
    pub fn slowdown_on(&self, iface: IfaceId) -> f64 {
        if self.shared.contains_key(&iface) { self.slowdown() } else { 1.0 }
    }

    /// For what is flooded, and so crosses every interface.
    pub fn slowdown(&self) -> f64 {
        let records = if self.shared.is_empty() { 0 } else { self.records };
        (records as f64 / FEW_RECORDS).clamp(1.0, MAX_SLOWDOWN)
    }
}
