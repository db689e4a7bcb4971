//! Runs a node on real devices.

pub mod control;
