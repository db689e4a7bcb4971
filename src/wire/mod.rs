//! The `wire` module.

pub mod rfc5444;
