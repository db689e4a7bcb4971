//! Runs nodes in virtual time on an in-memory network. The same seed gives the same events.
//!
//! ```
//! use std::time::Duration;
//! use tresse::sim::{Call, LinkModel, Network};
//!
//! let mut network = Network::new(1);
//! let (a, b) = (network.add_node("a"), network.add_node("b"));
//! let mut radio = LinkModel::default();
//! (radio.delay, radio.loss) = (Duration::from_millis(10), 0.1);
//! network.connect(a, b, radio);
//! network.run_for(Duration::from_secs(5));
//!
//! let call = network.start_call(a, b, Call::voice(Duration::from_secs(2)));
//! network.run_for(Duration::from_secs(3));
//! assert_eq!(network.call_report(call).missed(Duration::from_millis(150)), 0);
//! ```

mod agenda;
mod battery;
mod call;
pub(crate) mod experiment;
mod fabric;
mod machine;
#[cfg(test)]
mod mangler;
mod nat;
mod network;
mod packet;
mod radio;
#[cfg(test)]
mod replay;
mod tcp;
#[cfg(test)]
mod tests;
mod traffic;
mod wireless;

pub use call::{Call, CallReport};
pub use fabric::LinkIndex;
pub use nat::Nat;
pub use network::{Network, NodeIndex};
pub use tcp::TransferReport;
pub use traffic::{CallIndex, TransferIndex};

pub use crate::emulator::{LinkModel, Trace, TraceError};
pub use crate::types::{
    DropCounts, LinkStatus, NeighbourStatus, PacketCounts, PathStatus, Rate, Status,
};
