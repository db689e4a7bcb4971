//! The `identity` module.
