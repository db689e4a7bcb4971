//! The calls that are Windows's own.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::windows::io::AsRawSocket;
use std::process::Command;

use anyhow::{Context, anyhow, ensure};
use socket2::Socket;
use tun_rs::{DeviceBuilder, SyncDevice};
use windows_sys::Win32::Networking::WinSock::{
    IP_UNICAST_IF, IPPROTO_IP, IPPROTO_IPV6, IPV6_UNICAST_IF, SOCKET, setsockopt,
};

use super::plan::names;
use super::plan::routes::Route;
use crate::host::{Device, Family};

pub const TUN_PREFIX: &str = "tresse";
/// On loopback, and out of the way of another name server there.
pub const LOCAL_SERVER: Ipv4Addr = Ipv4Addr::new(127, 73, 73, 1);

/// The lowest, so that the device's name server is the one that is preferred.
const METRIC: u16 = 1;

/// The name server of the TUN device with this index, which goes when the device does.
pub struct NameClaim(u32);

pub fn create_tun(builder: DeviceBuilder) -> anyhow::Result<SyncDevice> {
    // A bare name would also be looked for in folders that others can write to.
    let driver = std::env::current_exe()?.with_file_name("wintun.dll");
    ensure!(
        driver.exists(),
        "cannot create the TUN device: there is no {}; get it from https://www.wintun.net",
        driver.display()
    );
    // tun-rs would take over a device that has the name.
    let devices = super::devices()?;
    let mut names = (0..=devices.len()).map(|slot| format!("{TUN_PREFIX}{slot}"));
    let name = names.find(|name| devices.iter().all(|device| device.name != *name));
    let builder = builder.name(name.expect("there are more names than devices")).metric(METRIC);
    builder.wintun_file(driver.display().to_string()).build_sync().map_err(|error| {
        anyhow!("cannot create the TUN device: {error}; run this as an administrator")
    })
}

/// Makes a socket send by one device.
#[allow(unsafe_code)]
pub fn hold(socket: &Socket, family: Family, device: u32) -> io::Result<()> {
    // Only IPv4 takes the index in network order.
    let (level, option, value) = match family {
        Family::V4 => (IPPROTO_IP, IP_UNICAST_IF, device.to_be_bytes()),
        Family::V6 => (IPPROTO_IPV6, IPV6_UNICAST_IF, device.to_ne_bytes()),
    };
    let (socket, size) = (socket.as_raw_socket() as SOCKET, value.len() as i32);
    // SAFETY: the socket is open, and the system reads `size` bytes of `value`.
    let result = unsafe { setsockopt(socket, level, option, value.as_ptr(), size) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub fn is_scoped(_: &route_manager::Route) -> bool {
    false
}

/// The routes that a node adds here all lead into its device, and have no gateway.
pub fn complete(entry: route_manager::Route, _: Route) -> route_manager::Route {
    entry.with_metric(METRIC.into())
}

pub fn name_servers() -> Vec<IpAddr> {
    let mut adapters = ipconfig::get_adapters().unwrap_or_default();
    adapters.retain(|adapter| adapter.oper_status() == ipconfig::OperStatus::IfOperStatusUp);
    adapters.sort_by_key(ipconfig::Adapter::ipv4_metric);
    adapters.iter().flat_map(|adapter| adapter.dns_servers()).copied().collect()
}

impl NameClaim {
    /// A rule for one domain would outlast a crash, so the forwarder gets every name.
    pub fn make(tun: &Device, _domain: &str, _all: bool) -> anyhow::Result<Self> {
        netsh(tun.index, Some(LOCAL_SERVER)).map(|()| Self(tun.index))
    }

    pub fn withdraw(self) -> anyhow::Result<()> {
        netsh(self.0, None)
    }
}

fn netsh(device: u32, server: Option<Ipv4Addr>) -> anyhow::Result<()> {
    let output = Command::new("netsh").args(names::netsh_arguments(device, server)).output();
    let output = output.context("cannot run `netsh`")?;
    let complaint = String::from_utf8_lossy(&output.stdout);
    ensure!(output.status.success(), "`netsh` says \"{}\"", complaint.trim());
    Ok(())
}
