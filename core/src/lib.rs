//! The protocol of Tresse, as a state machine that does no I/O and reads no clock.
//!
//! The `tresse` crate runs a [`node::Node`] on real devices, and `tresse-sim` runs many in virtual
//! time. This crate serves those two, and its interface may change in any release.

#![allow(missing_docs, reason = "the types that `tresse` exports deny it for themselves")]
// `clippy.toml` forbids files, sockets and clocks. Tests read vectors and make an epoch.
#![cfg_attr(test, allow(clippy::disallowed_methods, clippy::disallowed_types))]

// The modules are listed from the top floor down. Each imports only from floors below its own.

pub mod node;

mod multicast;
mod peer;

mod forward;

mod link;

mod control;
mod transport;

pub mod coding;
pub mod olsr;
pub mod route;
pub mod session;

pub mod config;
pub mod identity;
pub mod topology;
pub mod wire;

#[cfg(any(test, feature = "test-hooks"))]
pub mod seeds;
pub mod types;
