#![doc = include_str!("../README.md")]

mod decode;
mod encode;
mod error;
mod geometry;
mod kernel;

pub use decode::Decoder;
pub use encode::encode;
pub use error::Error;
pub use geometry::{MAX_ROWS, bins, direction, katz_criterion};
pub use kernel::Kernel;
