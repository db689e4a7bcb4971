//! Congestion control for one path: the [`Controller`] trait, and the controller in use.

mod bbr;
mod competitive_mode;
mod controller;
mod params;

pub use bbr::Bbr;
pub use controller::{Control, Controller};
pub use params::Params;
