//! Erasure coding: blocks of rows, the two codes, and how much redundancy to give them.

pub mod allocation;
mod buffer;
mod codec;
mod rebuilder;
pub mod redundancy;
#[cfg(test)]
mod tests;

pub use buffer::{Block, GeometricalBuffer};
pub use codec::{Codecs, MAX_REPAIRS, MAX_ROWS, Undecodable};
pub use rebuilder::{Origin, Rebuilder, SEEN_ROWS};
