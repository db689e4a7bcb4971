//! The `coding` module.
