//! The operating system: devices, sockets, routes, NAT and DNS.
//!
//! The files here move packets through descriptors, wherever those came from. `linux` and `laptop`
//! make the descriptors and change the machine, and both export the names that a daemon uses.
//! Android has neither, since there the application does that.

mod battery;
#[cfg(target_os = "android")]
#[path = "linux/clock.rs"]
mod clock;
#[cfg(not(target_os = "android"))]
pub mod control;
mod device;
#[cfg(any(target_os = "macos", windows))]
#[warn(dead_code, unused_imports)]
mod laptop;
#[cfg(target_os = "linux")]
mod linux;
#[cfg(all(feature = "lab", target_os = "linux"))]
pub mod namespace;
mod packets;
#[cfg_attr(windows, path = "readable_socket.rs")]
mod readable;
mod recent;
mod signals;
pub mod split;
mod udp;
mod wishes;

/// The parts of the other systems' code that can be tested here.
#[cfg(all(test, target_os = "linux"))]
#[path = "."]
mod elsewhere {
    #[path = "laptop/clock.rs"]
    mod clock;
    #[path = "laptop/plan/mod.rs"]
    mod plan;
    mod readable_socket;
}

pub use battery::battery_level;
#[cfg(target_os = "android")]
pub use clock::Clock;
pub use device::{Device, Family};
#[cfg(any(target_os = "macos", windows))]
pub use laptop::*;
#[cfg(target_os = "linux")]
pub use linux::*;
pub use packets::{Packets, PlainTun};
pub use recent::Recent;
pub use signals::stop_signal;
pub use udp::{Inbox, Socket};
pub use wishes::{Overlay, Wishes};
