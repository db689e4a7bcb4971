//! The `host` module.

pub mod namespace;
