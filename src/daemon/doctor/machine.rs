//! Checks the machine's ports, subnets and firewall for conflicts with the node.

use ipnet::IpNet;
use tresse_core::config::Config;
use tresse_core::types::Listing;

use super::Finding;
use crate::host::{self, Device, Family, Overlay};
#[cfg(target_os = "linux")]
use crate::host::{Arrival, LAN_DNS_PORT};

pub fn port(config: &Config, devices: &[Device]) -> Finding {
    let listen = |device: &Device| {
        let mut families = Family::ALL.into_iter().filter(|&family| device.has(family));
        families.try_for_each(|family| host::listen(device, family, config.port, false).map(drop))
    };
    let outcome = devices.iter().filter(|device| device.usable()).try_for_each(listen);
    Finding::of(outcome, &format!("UDP port {} is free", config.port))
}

/// Compares the overlay, and the prefixes that others offer, with the machine's other networks.
pub fn overlaps(
    overlay: Overlay,
    members: &[Listing],
    devices: &[Device],
) -> anyhow::Result<Vec<Finding>> {
    let mut findings = Vec::new();
    let overlap = |a: IpNet, b: IpNet| a.contains(&b) || b.contains(&a);
    for (local, index) in host::routed_networks()? {
        let device = devices.iter().find(|device| device.index == index);
        let Some(Device { name, .. }) = device.filter(|it| !is_tun(it, overlay)) else { continue };
        for subnet in overlay.addresses().map(|address| address.trunc()) {
            let what = format!("the overlay's subnet {subnet} overlaps {local} on {name}");
            let advice = "renumber that network, or found the overlay anew with \
                          `tresse init --address` in a free range";
            if subnet.contains(&local) {
                findings.push(Finding::bad(format!("{what}, which may hide members"), advice));
            } else if local.contains(&subnet) {
                findings.push(Finding::doubtful(format!("{what}, and hides part of it"), advice));
            }
        }
        for member in members.iter().filter(|member| member.ipv4 != overlay.ipv4.addr()) {
            for offered in member.prefixes.iter().filter(|&&offered| overlap(offered, local)) {
                findings.push(Finding::doubtful(
                    format!("{offered}, which {} offers, overlaps {local} on {name}", member.name),
                    "the local network wins; unless both are the same LAN, renumber one of them",
                ));
            }
        }
    }
    if findings.is_empty() {
        findings.push(Finding::good("no subnet overlaps another"));
    }
    Ok(findings)
}

/// Reads the firewall for what a node must let in if others dial it, or forward if it offers to.
/// `is_leased` says that members publish ports here. On other systems a node does none of this.
#[cfg(target_os = "linux")]
pub fn firewall(
    config: &Config,
    overlay: Overlay,
    devices: &[Device],
    is_leased: bool,
) -> Vec<Finding> {
    let Some(Device { name: tun, .. }) = devices.iter().find(|it| is_tun(it, overlay)) else {
        return Vec::new();
    };
    let (port, mut needs) = (config.port, Vec::new());
    for device in devices.iter().filter(|device| device.usable()) {
        let (name, is_uplink) = (&device.name, !device.default_routes.is_empty());
        if config.mesh.contains(name) || is_uplink && !config.endpoints.is_empty() {
            needs.push((
                Arrival { by: name, udp_port: Some(port), ..Arrival::default() },
                format!("UDP port {port} on {name}"),
                format!("let it in, as with `ufw allow {port}/udp`"),
            ));
        }
        let has_lan = |prefix: &IpNet| {
            device.addresses.iter().any(|it| it.trunc().contains(prefix) || prefix.contains(it))
        };
        let is_shared = config.share.contains(name);
        if is_shared
            || is_leased && is_uplink
            || !is_uplink && config.offer_prefixes.iter().any(has_lan)
        {
            let source = device.subnets().next().filter(|_| !is_uplink);
            needs.push((
                Arrival { by: name, source, onward: Some(tun), udp_port: None, is_translated: is_uplink && !is_shared },
                format!("what is forwarded from {name} to {tun}"),
                format!(
                    "have it accept that and the answers, as with `ufw route allow in on {name} out \
                     on {tun}`, or with a zone for {tun} on OpenWrt"
                ),
            ));
        }
        if is_shared {
            let source = device.subnets().next();
            needs.push((
                Arrival {
                    by: name,
                    source,
                    onward: None,
                    udp_port: Some(LAN_DNS_PORT),
                    is_translated: true,
                },
                format!("DNS from {name}, which is led to port {LAN_DNS_PORT}"),
                format!("let it in, as with `ufw allow in on {name} to any port {LAN_DNS_PORT}`"),
            ));
        }
        let mut targets = config.publish.iter().filter_map(|it| it.host);
        if config.offer_exit && is_uplink
            || config.offer_prefixes.iter().any(has_lan)
            || targets.any(|host| has_lan(&host.into()))
        {
            let source = Some(overlay.ipv4.trunc().into());
            needs.push((
                Arrival { by: tun, source, onward: Some(name), ..Arrival::default() },
                format!("what members send from {tun} to {name}"),
                format!(
                    "have it accept what comes from {tun} and the answers, as with \
                     `ufw route allow in on {tun}`, or in Docker's chain DOCKER-USER"
                ),
            ));
        }
    }
    if needs.is_empty() {
        return Vec::new();
    }
    let rules = match host::Firewall::read() {
        Ok(rules) => rules,
        Err(error) => {
            let what = format!("the firewall was not checked: {error:#}");
            return vec![Finding::doubtful(what, "install the nftables package")];
        }
    };
    let judge = |(arrival, what, advice): (Arrival, String, String)| match rules.dropper(&arrival) {
        Some(chain) => Finding::bad(format!("the firewall drops {what}, in {chain}"), advice),
        None => Finding::good(format!("no nftables rule is seen to drop {what}")),
    };
    needs.into_iter().map(judge).collect()
}

pub fn is_tun(device: &Device, overlay: Overlay) -> bool {
    device.internal && device.addresses.contains(&overlay.ipv4.into())
}
