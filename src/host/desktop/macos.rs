//! The calls that are macOS's own.

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::num::NonZeroU32;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, anyhow};
use socket2::Socket;
use tun_rs::{DeviceBuilder, SyncDevice};

use super::plan::names;
use super::plan::routes::Route;
use crate::host::{Device, Family};

/// The system has several of its own, with default routes that lead nowhere.
pub const TUN_PREFIX: &str = "utun";
/// The only IPv4 address of loopback. A packet to a utun's own address would enter the tunnel.
pub const LOCAL_SERVER: Ipv4Addr = Ipv4Addr::LOCALHOST;

const SCUTIL: &str = "/usr/sbin/scutil";

/// A running `scutil`, whose entry lasts until its input ends, even if the node is killed.
pub struct NameClaim(Child);

pub fn create_tun(builder: DeviceBuilder) -> anyhow::Result<SyncDevice> {
    let builder = builder.with(|options| _ = options.associate_route(false));
    builder.build_sync().map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => {
            anyhow!("cannot create the TUN device: permission denied; run this with sudo")
        }
        _ => anyhow!("cannot create the TUN device: {error}"),
    })
}

/// Makes a socket send by one device.
pub fn hold(socket: &Socket, family: Family, device: u32) -> io::Result<()> {
    match family {
        Family::V4 => socket.bind_device_by_index_v4(NonZeroU32::new(device)),
        Family::V6 => socket.bind_device_by_index_v6(NonZeroU32::new(device)),
    }
}

pub fn is_scoped(entry: &route_manager::Route) -> bool {
    entry.if_scope()
}

/// Adds the scope and the gateway of `route`.
pub fn complete(entry: route_manager::Route, route: Route) -> route_manager::Route {
    let entry = entry.with_if_scope(route.scoped);
    match route.gateway {
        // The kernel looks for a link-local address's interface in its second 16 bits.
        Some(IpAddr::V6(gateway)) if gateway.is_unicast_link_local() => {
            let mut segments = gateway.segments();
            segments[1] = route.device as u16;
            entry.with_gateway(segments.into())
        }
        Some(gateway) => entry.with_gateway(gateway),
        None => entry,
    }
}

pub fn name_servers() -> Vec<IpAddr> {
    let report = Command::new(SCUTIL).arg("--dns").output().map(|output| output.stdout);
    names::scutil_servers(&String::from_utf8_lossy(&report.unwrap_or_default())).collect()
}

impl NameClaim {
    pub fn make(tun: &Device, domain: &str, all: bool) -> anyhow::Result<Self> {
        let scutil = Command::new(SCUTIL).stdin(Stdio::piped()).spawn();
        let mut scutil = scutil.with_context(|| format!("cannot run {SCUTIL}"))?;
        let orders = names::scutil_orders(&tun.name, LOCAL_SERVER, domain, all);
        let input = scutil.stdin.as_mut().expect("it was asked for");
        input.write_all(orders.as_bytes()).with_context(|| format!("{SCUTIL} has ended"))?;
        Ok(Self(scutil))
    }

    pub fn withdraw(mut self) -> anyhow::Result<()> {
        // This closes its input first.
        self.0.wait().map(drop).with_context(|| format!("cannot end {SCUTIL}"))
    }
}
