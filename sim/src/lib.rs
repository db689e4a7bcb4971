//! The simulator of Tresse, and the link model that it shares with the lab.
//!
//! Use it as `tresse::sim`, which is the stable part. The rest serves the `tresse` program.

mod agenda;
mod applications;
mod battery;
mod call;
pub mod emulator;
#[allow(missing_docs, reason = "`tresse::sim` does not export it")]
pub mod experiment;
mod fabric;
mod machine;
#[cfg(test)]
mod mangler;
mod nat;
mod network;
mod packet;
mod parallel;
mod parcel;
mod path_trace;
#[cfg(feature = "plots")]
mod plot;
mod radio;
#[cfg(test)]
mod replay;
#[allow(missing_docs, reason = "`tresse::sim` does not export it")]
pub mod survey;
mod tcp;
#[cfg(test)]
mod tests;
mod traffic;
mod wireless;

pub use call::{Call, CallReport};
pub use fabric::LinkIndex;
pub use nat::Nat;
pub use network::{Network, NodeIndex};
pub use path_trace::PathTrace;
pub use tcp::TransferReport;
pub use traffic::{CallIndex, TransferIndex};
pub use tresse_core::types::{
    DropCounts, LinkStatus, NeighbourStatus, PacketCounts, PathStatus, Rate, Status,
};

pub use crate::emulator::{LinkModel, Trace, TraceError};
