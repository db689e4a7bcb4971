//! The control plane: who the members are, what they offer, and how they are linked.
//!
//! [`ControlPlane`] runs OLSR, fetches certificates and enforces revocations and amendments.
//! The rest of the node reads the outcome through the [`Directory`] and through [`Routes`], and cannot change it.

mod amendment_sync;
mod certificate_requests;
mod directory;
mod plane;
mod routes;

pub use directory::{Directory, Gateway, News, Refusal};
pub use plane::{ControlEvent, ControlPlane};
pub use routes::Routes;
