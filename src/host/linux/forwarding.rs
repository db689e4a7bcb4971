//! Forwarding and NAT, on a node that offers an exit or a prefix, shares the tunnel or publishes.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io;

use anyhow::Context;
use tresse_core::config::Config;

use super::journal::Journal;
use super::nft::Table;
use super::ruleset::Ruleset;
use super::sysctl;
use crate::host::{DesiredState, Device, Family, Overlay};

const IPV6_FORWARDING: &str = "ipv6/conf/all/forwarding";
/// The node never turns this on, so whoever has wants the machine to be a router, as Docker does.
const IPV4_FORWARDING: &str = "ipv4/ip_forward";
/// The mode of `rp_filter` that accepts a packet from any device (RFC 3704).
const LOOSE: &str = "2";

/// A node's nftables table and forwarding settings.
pub struct Forwarding {
    overlay: Overlay,
    table: Table,
}

impl Forwarding {
    /// Changes nothing yet.
    pub fn new(overlay: Overlay) -> Self {
        Self { overlay, table: Table::new(&format!("tresse_{}", overlay.ipv4.addr())) }
    }

    /// Makes the machine forward between `tun` and its other devices.
    pub fn reconcile(
        &mut self,
        config: &Config,
        (tun, devices): (&Device, &[Device]),
        desired: &DesiredState,
        journal: &mut Journal,
    ) -> anyhow::Result<()> {
        let changes = changes(config, &tun.name, devices, sysctl::read);
        if !journal.firewall {
            journal.was_router = is_router();
        }
        if hand_over(journal) || !journal.firewall || !changes.is_empty() {
            journal.firewall = true;
            journal.sysctls.retain(|name, _| sysctl::exists(name));
            for change in &changes {
                journal.sysctls.insert(change.name.clone(), change.from.into());
            }
            journal.save();
        }
        // The table goes in first: it keeps the machine from becoming a router for anyone else.
        let ruleset = Ruleset { overlay: self.overlay, tun, devices, config, desired };
        let chains = ruleset.chains(&guards(&tun.name, devices, &journal.sysctls));
        self.table.load(chains).context("cannot set up NAT")?;
        // A visitor's address may be one that does not take the exit. This goes with the device.
        let filter = format!("ipv4/conf/{}/rp_filter", tun.name);
        if !config.publish.is_empty() && sysctl::read(&filter).is_some_and(|it| it != LOOSE) {
            sysctl::write(&filter, LOOSE).ok();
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
        hand_over(journal);
        for (name, value) in std::mem::take(&mut journal.sysctls) {
            // The setting may have gone with its device.
            sysctl::write(&name, &value).ok();
        }
        if journal.firewall {
            self.table.remove()?;
        }
        journal.firewall = false;
        Ok(())
    }
}

/// Forgets that IPv4 forwarding was off, if someone else has since turned it on. Says whether it has.
fn hand_over(journal: &mut Journal) -> bool {
    let before = journal.sysctls.len();
    if !journal.was_router && is_router() {
        journal.sysctls.retain(|name, _| !name.starts_with("ipv4/"));
    }
    journal.sysctls.len() != before
}

fn is_router() -> bool {
    sysctl::read(IPV4_FORWARDING).as_deref() == Some("1")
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
    let shared = devices.iter().filter(|device| config.share.contains(&device.name));
    let lans = shared.flat_map(Device::subnets).chain(config.offer_prefixes.iter().copied());
    let hosts = config.publish.iter().filter_map(|it| it.host);
    let behind: Vec<_> = lans.map(|net| net.addr()).chain(hosts).map(Family::of).collect();
    let offers = |family| behind.contains(&family);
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

/// The rules that keep forwarding off where `changed` shows that it was. IPv6 has one switch, which
/// a container engine may have set again unseen, so its bridges are let through.
fn guards(tun: &str, devices: &[Device], changed: &BTreeMap<String, String>) -> String {
    let mut guards = String::new();
    for name in changed.keys() {
        let device = name.strip_prefix("ipv4/conf/").and_then(|it| it.strip_suffix("/forwarding"));
        match device {
            Some(device) if device == tun => {}
            Some(device) => {
                writeln!(guards, "meta nfproto ipv4 iifname \"{device}\" drop").ok();
            }
            None if name == IPV6_FORWARDING => {
                for Device { name, .. } in devices.iter().filter(|it| {
                    !it.internal && it.has(Family::V6) && !it.is_bridge_of_containers()
                }) {
                    writeln!(guards, "meta nfproto ipv6 iifname \"{name}\" drop").ok();
                }
            }
            None => {}
        }
    }
    guards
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
