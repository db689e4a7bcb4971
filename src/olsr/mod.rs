//! The `olsr` module.
