//! Real daemons on emulated networks: hosts in namespaces, joined by links in user space.
//!
//! `tresse lab`, `tresse demo` and the tests with real TUN devices are all built from these parts.

mod build;
mod call;
mod host;
mod internet;
mod link;
mod network;
mod node;
mod plan;
mod process;
mod report;
mod run;
mod task;
mod transfer;

pub use call::{Call, CallReport, RunningCall};
pub use host::Host;
pub use internet::{Access, Family, Internet, Nat, Uplink};
pub use link::{Direction, Link};
pub use network::{End, Network};
pub use process::Process;
pub use transfer::{RunningTransfer, Transfer, TransferReport};
pub(crate) use {
    build::Lab,
    plan::Plan,
    report::{Flow, LinkReport, Report},
};

pub use crate::emulator::LinkModel;
pub use crate::host::namespace::{acquire_privilege, check_privilege};
pub use crate::types::{Rate, Status};
