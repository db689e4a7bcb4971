//! A model of a network link, with no I/O and no clock, shared by the lab and the simulator.
//!
//! A packet meets a policer, then a drop-tail queue, then the bottleneck, then random loss, then the delay.

mod loss;
mod pipe;
#[cfg(test)]
mod tests;
mod trace;

use std::sync::Arc;
use std::time::Duration;

pub use pipe::Pipe;
pub use trace::{Trace, TraceError};
use tresse_core::types::Rate;

/// How one direction of a link treats packets. The default is a perfect cable.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct LinkModel {
    /// The capacity, counted in IP bytes. `None` is unlimited.
    pub rate: Option<Rate>,
    /// The bytes that can wait for the bottleneck before new packets are dropped.
    pub queue: Option<usize>,
    /// The one-way delay.
    pub delay: Duration,
    /// Up to this much is added to each packet's delay. Packets stay in order.
    pub jitter: Duration,
    /// The fraction of packets lost after they have used the bottleneck.
    pub loss: f64,
    /// The mean length of a period in which every packet is lost. Zero makes losses independent.
    pub burst: Duration,
    /// Larger IP packets vanish, with no ICMP message.
    pub mtu: Option<usize>,
    /// Nothing gets through, and what was on its way is lost.
    pub dead: bool,
    /// A recorded capacity, used in place of `rate`.
    pub trace: Option<Arc<Trace>>,
    /// The rate of a token bucket before the queue. A packet that finds too few tokens is dropped.
    pub police: Option<Rate>,
    /// The bytes that the bucket holds.
    pub bucket: usize,
    /// Packets arrive only at multiples of this, as when a radio delivers them in aggregates.
    pub slot: Duration,
    /// Up to this much is added to each packet's delay, and later ones may overtake it.
    pub reorder: Duration,
}
