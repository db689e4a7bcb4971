//! The control socket, through which commands reach a running daemon.

mod client;
mod protocol;
mod server;

pub use client::*;
pub(super) use server::Server;
