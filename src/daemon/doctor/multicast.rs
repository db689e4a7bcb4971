//! Checks that programs listen to multicast on the overlay, and that none sends too much.

use std::net::{IpAddr, Ipv4Addr};

use tresse_core::config::Config;
use tresse_core::types::{GroupStatus, Status};

use super::Finding;
use crate::host;

const MDNS: IpAddr = IpAddr::V4(Ipv4Addr::new(224, 0, 0, 251));

pub fn examine(status: &Status, config: &Config, tun: &str) -> Vec<Finding> {
    let (joined, mut findings) = (host::joined_groups(), Vec::new());
    // On a radio, a responder of mDNS is likely meant for the others even if none listens yet.
    let likely = (!config.mesh.is_empty())
        .then_some(MDNS)
        .filter(|it| status.groups.iter().all(|known| known.group != *it));
    for group in status.groups.iter().map(|it| it.group).chain(likely) {
        let mut devices = joined.iter().filter(|it| it.1 == group && it.0 != "lo").map(|it| &it.0);
        if let Some(device) = devices.clone().next().filter(|_| devices.all(|name| name != tun)) {
            let advice = match group {
                MDNS => {
                    "for avahi, set allow-point-to-point=yes in avahi-daemon.conf, and restart it"
                        .into()
                }
                _ => format!("have it join the group on {tun}, or on this node's overlay address"),
            };
            let what = format!("a program listens to {group} on {device}, and not on the overlay");
            findings.push(Finding::doubtful(what, advice));
        }
    }
    for GroupStatus { group, listeners, .. } in &status.groups {
        let names = listeners.join(", ");
        findings.push(match config.multicast {
            true => Finding::good(format!("what is sent to {group} on {tun} is for {names}")),
            false => Finding::doubtful(
                format!(
                    "multicast is off here, so nothing that is sent to {group} reaches {names}"
                ),
                "to turn it on, leave out --no-multicast",
            ),
        });
    }
    for (limit, cause) in [
        ("multicast_rate", "over the rate of 100 a second"),
        ("multicast_metered", "too much for a metered link"),
    ] {
        if let Some(count) = status.limits.get(limit).filter(|&&count| count > 0) {
            let what = format!("{count} packets of multicast were dropped as {cause}");
            findings.push(Finding::doubtful(what, "send less often, and send streams by unicast"));
        }
    }
    findings
}
