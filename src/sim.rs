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

pub use tresse_sim::{
    Call, CallIndex, CallReport, DropCounts, LinkIndex, LinkModel, LinkStatus, Nat,
    NeighbourStatus, Network, NodeIndex, PacketCounts, PathStatus, PathTrace, Rate, Status, Trace,
    TraceError, TransferIndex, TransferReport,
};
