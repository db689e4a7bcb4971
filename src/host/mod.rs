//! The operating system: devices, sockets, routes, NAT and DNS.
//!
//! The files here move packets through descriptors, wherever those came from. A platform's folder
//! makes the descriptors and changes the machine, and each exports the same names.

mod battery;
mod device;
#[cfg(target_os = "linux")]
mod linux;
pub mod namespace;
mod packets;
mod readable;
mod recent;
pub mod split;
mod tun;
mod udp;
mod wishes;

pub use battery::battery_level;
pub use device::{Device, Family};
#[cfg(target_os = "linux")]
pub use linux::*;
pub use packets::{Packets, PlainTun};
pub use recent::Recent;
pub use tun::Tun;
pub use udp::{Inbox, Socket};
pub use wishes::{Overlay, Wishes};
