//! Runs a node inside an application, the way phones require.
//!
//! The application makes the TUN device and each network's sockets, and says when networks come
//! and go. Tresse needs no privilege, and changes no route and no setting of the system.
//!
//! ```no_run
//! # use std::{net::UdpSocket, os::fd::OwnedFd};
//! # fn ask_the_system_for(_: &embed::Device) -> OwnedFd { unimplemented!() }
//! # fn socket_held_to(_: &str) -> UdpSocket { unimplemented!() }
//! # let (folder, invitation) = ("", "");
//! use tresse::embed::{self, Network, Tunnel};
//!
//! embed::join(folder, invitation)?;
//! let settings = r#"exit = "server""#;
//! let tun = ask_the_system_for(&embed::device(folder, settings)?);
//! let tunnel = Tunnel::start(folder, settings, tun)?;
//!
//! let mut cellular = Network::new("rmnet0", vec![[100, 64, 0, 7].into()]);
//! cellular.metered = true;
//! tunnel.network_up(cellular, vec![socket_held_to("rmnet0")])?;
//! println!("{} links", tunnel.status()?.links.len());
//! tunnel.stop()?;
//! # Ok::<(), embed::Error>(())
//! ```

mod networks;
mod profile;
mod redirect;
mod tunnel;

use std::fmt;

pub use networks::Network;
pub use profile::{Device, device, join};
pub use tresse_core::types::Status;
pub use tunnel::Tunnel;

/// Why a call failed, in words for the user.
#[derive(Clone, Debug)]
pub struct Error(String);

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

/// Keeps `anyhow` out of the public interface.
fn attempt<T>(work: impl FnOnce() -> anyhow::Result<T>) -> Result<T, Error> {
    work().map_err(|error| Error(format!("{error:#}")))
}
