//! What the macOS and Windows back ends decide, with no call to either, so that it is tested on
//! every system.

pub mod names;
#[cfg(any(target_os = "macos", test))]
pub mod reflect;
pub mod routes;
#[cfg(test)]
mod tests;

use std::net::IpAddr;

use anyhow::bail;
use routes::Route;
use tresse_core::config::Config;

use crate::host::{Device, Family};

/// Fails if the settings ask for more than a client that dials out.
pub fn check(config: &Config) -> anyhow::Result<()> {
    for (what, is_asked, key) in [
        ("offering an exit", config.offer_exit, "offer_exit"),
        ("offering a prefix", !config.offer_prefixes.is_empty(), "offer_prefixes"),
        ("sharing the tunnel", !config.share.is_empty(), "share"),
        ("publishing a port", !config.publish.is_empty(), "publish"),
        ("being dialled at an endpoint", !config.endpoints.is_empty(), "endpoints"),
        ("a mesh interface", !config.mesh.is_empty(), "mesh"),
        ("the kill switch", config.kill_switch, "kill_switch"),
        ("`tresse exec`", config.exec_only, "exec_only"),
    ] {
        if is_asked {
            bail!("{what} needs Linux; leave out `{key}` and its flag on this machine");
        }
    }
    Ok(())
}

/// Notes on each device the default routes that lead through it.
pub fn note_default_routes(devices: &mut [Device], routes: &[Route]) {
    for route in routes.iter().filter(|route| route.to.prefix_len() == 0) {
        if let Some(device) = devices.iter_mut().find(|device| device.index == route.device) {
            device.default_routes.push(Family::of(route.to.addr()));
            device.gateways.extend(route.gateway);
        }
    }
}

/// The device that leads to `server` without the tunnel, unless the routes find it anyway.
pub fn way_around(devices: &[Device], server: IpAddr) -> Option<&Device> {
    let mut usable = devices.iter().filter(|device| device.usable());
    let is_on_link = |device: &Device| device.addresses.iter().any(|net| net.contains(&server));
    let is_link_local = matches!(server, IpAddr::V6(v6) if v6.is_unicast_link_local());
    if server.is_loopback() || is_link_local || usable.clone().any(is_on_link) {
        return None;
    }
    usable.find(|device| device.default_routes.contains(&Family::of(server)))
}
