//! Remembers for a moment what has been found out about a flow, which spares most packets a search.

use std::time::Duration;

use crate::types::Time;
use crate::wire::ip::FlowKey;

/// How long an entry holds, and so how often a busy connection is renewed in the table.
const HOLDS_FOR: Duration = Duration::from_secs(1);
/// Of a few dozen flows that take turns packet by packet, hardly two then share a slot.
const SLOT_BITS: u32 = 10;

/// One slot for each hash of the ports. It takes no memory until it is used.
pub struct FlowCache<T>(Vec<Option<(FlowKey, T, Time)>>);

impl<T> Default for FlowCache<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T: Copy + PartialEq> FlowCache<T> {
    #[inline]
    pub fn holds(&self, now: Time, flow: &FlowKey, value: T) -> bool {
        matches!(self.0.get(slot(flow)), Some(Some(it)) if it.0 == *flow && it.1 == value && now < it.2)
    }

    pub fn insert(&mut self, now: Time, flow: FlowKey, value: T) {
        self.0.resize(1 << SLOT_BITS, None);
        self.0[slot(&flow)] = Some((flow, value, now + HOLDS_FOR));
    }
}

#[inline]
fn slot(flow: &FlowKey) -> usize {
    (flow.ports.wrapping_mul(0x9e37_79b9) >> (u32::BITS - SLOT_BITS)) as usize
}
