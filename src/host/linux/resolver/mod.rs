//! Points the machine's name service at a node's forwarder, and back.

mod file;
mod ownership;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, ensure};
pub(super) use ownership::shares_network_with_init;
use tokio::process::Command;

use super::tun::Slot;

/// Where the C library finds its name servers.
pub const RESOLV_CONF: &str = "/etc/resolv.conf";
/// Holds systemd-resolved's sockets and files.
pub const RESOLVED_FOLDER: &str = "/run/systemd/resolve";

/// The servers that systemd-resolved itself asks.
const RESOLVED_SERVERS: &str = "/run/systemd/resolve/resolv.conf";
const RESOLVED_STUB: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 53);
const SYSTEM_BUS: &str = "/run/dbus/system_bus_socket";
/// `resolvectl` answers in milliseconds unless the bus is stuck, and the node must not wait on it.
const TIMEOUT: Duration = Duration::from_secs(1);

/// A node's changes to the resolver's configuration.
pub struct Resolver {
    slot: Slot,
    overlay: Ipv4Addr,
    /// Whether systemd-resolved was told to send every name, once it has been told anything.
    resolved_takes_all: Option<bool>,
    in_file: bool,
}

impl Resolver {
    pub(super) fn new(slot: Slot, overlay: Ipv4Addr) -> Self {
        Self { slot, overlay, resolved_takes_all: None, in_file: false }
    }

    /// Where the forwarder must listen for `resolv.conf`. It is a loopback address so that, after
    /// a crash, a query is refused at once and goes on to the machine's own servers.
    pub fn local_address(&self) -> Ipv4Addr {
        Ipv4Addr::new(127, 73, 73, 1 + self.slot.0 as u8)
    }

    /// Whether `resolv.conf` names the forwarder, with the machine's own servers behind it.
    pub fn is_in_file(&self) -> bool {
        self.in_file
    }

    /// Sends names under `domain`, or `all` names, to the forwarder.
    pub async fn point(&mut self, domain: &str, all: bool) -> anyhow::Result<()> {
        let text = file::read(RESOLV_CONF)?;
        let servers = file::servers(&text, self.local_address());
        if servers.iter().map(SocketAddr::ip).eq([IpAddr::from(RESOLVED_STUB)]) {
            return self.tell_resolved(domain, all).await;
        }
        self.in_file = false;
        ownership::ensure_ours(RESOLV_CONF)?;
        file::edit(RESOLV_CONF, |text| file::with_server(text, self.local_address()))?;
        self.in_file = true;
        Ok(())
    }

    /// The servers that the machine would ask without this node.
    pub fn upstream(&self) -> Vec<SocketAddr> {
        // The stub would only hand the query back.
        let list =
            if self.resolved_takes_all == Some(true) { RESOLVED_SERVERS } else { RESOLV_CONF };
        let mut servers =
            file::servers(&file::read(list).unwrap_or_default(), self.local_address());
        servers.retain(|server| server.ip() != self.overlay);
        servers
    }

    /// Takes the node out of `resolv.conf`, even if a crashed run put it there. systemd-resolved
    /// forgets its settings by itself when the TUN device goes.
    pub fn release(&mut self) -> anyhow::Result<()> {
        self.in_file = false;
        if ownership::ensure_ours(RESOLV_CONF).is_err() || file::read(RESOLV_CONF).is_err() {
            return Ok(());
        }
        file::edit(RESOLV_CONF, |text| file::without_server(text, self.local_address()))
    }

    async fn tell_resolved(&mut self, domain: &str, all: bool) -> anyhow::Result<()> {
        if self.resolved_takes_all == Some(all) {
            return Ok(());
        }
        [SYSTEM_BUS, RESOLVED_FOLDER].into_iter().try_for_each(ownership::ensure_ours)?;
        let (tun, domain) = (self.slot.name(), format!("~{domain}"));
        let domains = ["domain", &tun, &domain, "~."];
        resolvectl(&domains[..if all { 4 } else { 3 }]).await?;
        resolvectl(&["dns", &tun, &self.overlay.to_string()]).await?;
        self.resolved_takes_all = Some(all);
        Ok(())
    }
}

async fn resolvectl(arguments: &[&str]) -> anyhow::Result<()> {
    let mut command = Command::new("resolvectl");
    command
        .args(arguments)
        .env_remove("DBUS_SYSTEM_BUS_ADDRESS")
        .stdin(Stdio::null())
        .kill_on_drop(true);
    let output = tokio::time::timeout(TIMEOUT, command.output())
        .await
        .context("systemd-resolved does not answer")?
        .context("cannot run `resolvectl`")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`resolvectl` says \"{}\"", complaint.trim());
    Ok(())
}
