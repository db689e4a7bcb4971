//! An embedded node with no privilege, driven from C and from a JVM, against a real daemon.

#![cfg(target_os = "linux")]

mod c;
#[path = "../../../tests/common/mod.rs"]
pub mod common;
mod faults;
mod jvm;
mod phone;
#[allow(dead_code, reason = "the daemon's own tests use the rest")]
#[path = "../../../tests/daemon/world.rs"]
mod world;
