//! Tresse weaves every link that a machine has into one connection that does not drop.
//!
//! The modules are listed from the top floor down. Each imports only from floors below its own.

#[doc(hidden)]
pub mod cli;

mod daemon;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzzing;
#[doc(hidden)]
pub mod lab;
pub mod sim;

pub use daemon::embed;

mod host;
mod node;

mod transport;

mod coding;
mod emulator;
mod olsr;
mod route;
mod session;

mod config;
mod identity;
mod topology;
mod wire;

mod types;
