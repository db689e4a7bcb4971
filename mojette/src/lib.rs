//! The Mojette transform as an erasure code.
