//! The operating system: devices, sockets, routes, NAT and DNS.
//!
//! The files here move packets through descriptors, wherever those came from. `linux` and `desktop`
//! make the descriptors and change the machine, and both export the names that a daemon uses.
//! Android has neither, since there the application does that.

mod battery;
#[cfg(target_os = "android")]
#[path = "linux/clock.rs"]
mod clock;
#[cfg(not(target_os = "android"))]
pub mod control;
mod desired_state;
#[cfg(any(target_os = "macos", windows))]
#[warn(dead_code, unused_imports)]
mod desktop;
mod device;
#[cfg(target_os = "linux")]
mod linux;
#[cfg(all(feature = "lab", target_os = "linux"))]
pub mod namespace;
mod packets;
#[cfg_attr(windows, path = "readable_socket.rs")]
mod readable;
mod signals;
pub mod split_tunnel;
mod udp;

/// The parts of the other systems' code that can be tested here.
#[cfg(all(test, target_os = "linux"))]
#[path = "."]
mod elsewhere {
    #[path = "desktop/clock.rs"]
    mod clock;
    #[path = "desktop/plan/mod.rs"]
    mod plan;
    mod readable_socket;
}

pub use battery::battery_level;
#[cfg(target_os = "android")]
pub use clock::Clock;
pub use desired_state::{DesiredState, LAN_DNS_PORT, Overlay};
#[cfg(any(target_os = "macos", windows))]
pub use desktop::*;
pub use device::{Device, Family};
#[cfg(target_os = "linux")]
pub use linux::*;
pub use packets::{Packets, PlainTun};
pub use signals::stop_signal;
pub use udp::{Inbox, Socket};

/// Makes a socket of this family and type that uses one interface, and goes around the tunnel.
pub type Opener =
    std::sync::Arc<dyn Fn(Family, socket2::Type) -> std::io::Result<socket2::Socket> + Send + Sync>;
