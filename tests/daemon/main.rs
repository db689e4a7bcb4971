//! The daemon on real devices: what it does for its user, and what it does to the machine.

#[path = "../common/mod.rs"]
pub mod common;
mod dns;
mod exec;
mod exit;
mod start;
mod uplinks;
mod world;
