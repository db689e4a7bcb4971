//! Forwarding and NAT, on a node that offers an exit or a prefix.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io::{self, Write as _};
use std::process::{Command, Stdio};

use anyhow::{Context, bail, ensure};
use tresse_core::config::Config;

use super::journal::Journal;
use super::sysctl;
use crate::host::{Device, Family, Overlay};

const IPV6_FORWARDING: &str = "ipv6/conf/all/forwarding";
/// A service's PATH, or a user's, often lacks the folders of administrators' programs.
pub const NFT: [&str; 3] = ["nft", "/usr/sbin/nft", "/sbin/nft"];

/// A node's nftables table and forwarding settings.
pub struct Forwarding {
    overlay: Overlay,
    table: String,
    loaded: String,
}

impl Forwarding {
    /// Changes nothing yet.
    pub fn new(overlay: Overlay) -> Self {
        let table = format!("inet tresse_{}", overlay.ipv4.addr()).replace('.', "_");
        Self { overlay, table, loaded: String::new() }
    }

    /// Makes the machine forward between `tun` and its other devices.
    pub fn reconcile(
        &mut self,
        config: &Config,
        tun: &str,
        devices: &[Device],
        journal: &mut Journal,
    ) -> anyhow::Result<()> {
        let changes = changes(config, tun, devices, sysctl::read);
        if !journal.firewall || !changes.is_empty() {
            journal.firewall = true;
            journal.sysctls.retain(|name, _| sysctl::exists(name));
            for change in &changes {
                journal.sysctls.insert(change.name.clone(), change.from.into());
            }
            journal.save()?;
        }
        // The table goes in first: it keeps the machine from becoming a router for anyone else.
        let rules = ruleset(self.overlay, tun, &journal.sysctls);
        let table = &self.table;
        if rules != self.loaded || nft(&format!("list table {table}")).is_err() {
            nft(&format!("table {table}\ndelete table {table}\ntable {table} {{\n{rules}}}"))?;
            self.loaded = rules;
        }
        for Change { name, to, .. } in changes {
            match sysctl::write(&name, to) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                result => result.with_context(|| {
                    format!("cannot turn forwarding on; set /proc/sys/net/{name} to {to}")
                })?,
            }
        }
        Ok(())
    }

    /// Undoes what `journal` notes.
    pub fn undo(&self, journal: &mut Journal) -> anyhow::Result<()> {
        for (name, value) in std::mem::take(&mut journal.sysctls) {
            // The setting may have gone with its device.
            sysctl::write(&name, &value).ok();
        }
        // Without the program, no table was ever made.
        if journal.firewall && nft("").is_ok() {
            nft(&format!("table {0}\ndelete table {0}", self.table))?;
        }
        journal.firewall = false;
        Ok(())
    }
}

#[derive(Debug, PartialEq)]
struct Change {
    name: String,
    from: &'static str,
    to: &'static str,
}

/// The settings to change, in order.
fn changes(
    config: &Config,
    tun: &str,
    devices: &[Device],
    read: impl Fn(&str) -> Option<String>,
) -> Vec<Change> {
    let mut changes = Vec::new();
    let mut want = |name: String, from, to| {
        if read(&name).as_deref() == Some(from) {
            changes.push(Change { name, from, to });
        }
    };
    let offers = |family| config.offer_prefixes.iter().any(|net| Family::of(net.addr()) == family);
    if config.offer_exit || offers(Family::V4) {
        // Device by device, since the global switch resets other settings as it turns.
        let others = devices.iter().filter(|device| device.usable() && device.has(Family::V4));
        for name in others.map(|device| device.name.as_str()).chain([tun]) {
            want(format!("ipv4/conf/{name}/forwarding"), "0", "1");
        }
    }
    let has_ipv6 = devices.iter().any(|device| device.default_routes.contains(&Family::V6));
    if (config.offer_exit && has_ipv6) || offers(Family::V6) {
        if read(IPV6_FORWARDING).as_deref() == Some("0") {
            // Otherwise a forwarding machine drops the routes that routers advertised to it.
            let others = devices.iter().filter(|device| !device.internal);
            for name in others.map(|device| device.name.as_str()).chain(["default"]) {
                want(format!("ipv6/conf/{name}/accept_ra"), "1", "2");
            }
        }
        want(IPV6_FORWARDING.into(), "0", "1");
    }
    changes
}

/// The chains of the table. Where `changed` shows that forwarding was off, it stays off for all
/// that does not come from a tunnel or answer it.
fn ruleset(overlay: Overlay, tun: &str, changed: &BTreeMap<String, String>) -> String {
    let mut guards = String::new();
    for name in changed.keys() {
        let device = name.strip_prefix("ipv4/conf/").and_then(|it| it.strip_suffix("/forwarding"));
        match device {
            Some(device) if device == tun => {}
            Some(device) => {
                writeln!(guards, "meta nfproto ipv4 iifname \"{device}\" drop").ok();
            }
            None if name == IPV6_FORWARDING => guards.push_str("meta nfproto ipv6 drop\n"),
            None => {}
        }
    }
    let [ipv4, ipv6] = overlay.addresses().map(|address| address.trunc());
    format!(
        "chain forward {{
            type filter hook forward priority filter
            iifname \"tresse*\" accept
            ct state established,related accept
            {guards}
        }}
        chain postrouting {{
            type nat hook postrouting priority srcnat
            ip saddr {ipv4} oifname != {{ \"{tun}\", \"lo\" }} masquerade
            ip6 saddr {ipv6} oifname != {{ \"{tun}\", \"lo\" }} masquerade
        }}\n"
    )
}

fn nft(script: &str) -> anyhow::Result<()> {
    let spawn = |program| {
        let mut command = Command::new(program);
        command.args(["-f", "-"]).stdin(Stdio::piped()).stdout(Stdio::null());
        command.stderr(Stdio::piped()).spawn().ok()
    };
    let Some(mut child) = NFT.into_iter().find_map(spawn) else {
        bail!("cannot set up NAT: the `nft` program is missing; install the nftables package");
    };
    if let Some(mut input) = child.stdin.take() {
        // If it has stopped reading, its own message says why.
        writeln!(input, "{script}").ok();
    }
    let output = child.wait_with_output().context("cannot run `nft`")?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "cannot set up NAT: `nft` says \"{}\"; check that the kernel has nftables with NAT",
        complaint.lines().next().unwrap_or_default()
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn changed(devices: &[Device], forwarding: &str) -> Vec<String> {
        let config = Config { offer_exit: true, ..Config::default() };
        let read =
            |name: &str| Some(if name.ends_with("accept_ra") { "1" } else { forwarding }.into());
        changes(&config, "tresse0", devices, read).into_iter().map(|change| change.name).collect()
    }

    #[test]
    fn ipv6_forwarding_waits_for_a_route_and_keeps_advertised_routes() {
        let ipv4 = Device::example(2, "eth0", "192.0.2.2/24", Some("192.0.2.1"));
        let ipv6 = Device::example(3, "eth1", "2001:db8::2/64", Some("fe80::1"));
        let for_ipv4 = ["ipv4/conf/eth0/forwarding", "ipv4/conf/tresse0/forwarding"];
        assert_eq!(changed(std::slice::from_ref(&ipv4), "0"), for_ipv4);
        assert_eq!(
            changed(&[ipv4, ipv6], "0")[3..],
            ["ipv6/conf/eth1/accept_ra", "ipv6/conf/default/accept_ra", IPV6_FORWARDING]
        );
    }

    #[test]
    fn a_machine_that_already_forwards_is_left_as_it_is() {
        let device = Device::example(3, "eth1", "2001:db8::2/64", Some("fe80::1"));
        assert_eq!(changed(&[device], "1"), [""; 0]);
    }
}
