//! The daemon on real devices: what it does for its user, and what it does to the machine.

mod changes;
#[path = "../common/mod.rs"]
pub mod common;
mod dns;
mod doctor;
mod exec;
mod exit;
mod seeing;
mod start;
mod trust;
mod uplinks;
mod world;
