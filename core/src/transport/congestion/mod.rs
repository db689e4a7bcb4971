//! Congestion control for one path: the [`Controller`] trait, and the controller in use.

mod ceiling;
mod controller;
mod cross_traffic;
mod drain;
mod params;
mod queue_target;

pub use controller::{Control, Controller, Setting};
pub use params::Params;
pub use queue_target::QueueTarget;
