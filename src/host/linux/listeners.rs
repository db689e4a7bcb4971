//! What the machine's programs listen to, as `/proc/net` lists it.

use std::collections::BTreeSet;
use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// The UDP ports that a socket is bound to, unless the lists cannot be read.
pub fn udp_ports() -> Option<BTreeSet<u16>> {
    let lists = fs::read_to_string("/proc/net/udp").ok()?
        + &fs::read_to_string("/proc/net/udp6").unwrap_or_default();
    let port = |line: &str| {
        u16::from_str_radix(line.split_whitespace().nth(1)?.split_once(':')?.1, 16).ok()
    };
    Some(lists.lines().filter_map(port).collect())
}

/// The multicast groups that have been joined, each with the name of its device.
pub fn joined_groups() -> Vec<(String, IpAddr)> {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let (mut groups, mut device) = (Vec::new(), String::new());
    for line in read("/proc/net/igmp").lines().skip(1) {
        let mut words = line.split_whitespace();
        if !line.starts_with('\t') {
            device = words.nth(1).unwrap_or_default().trim_end_matches(':').into();
        } else if let Some(bits) = words.next().and_then(|hex| u32::from_str_radix(hex, 16).ok()) {
            groups.push((device.clone(), Ipv4Addr::from(bits.to_ne_bytes()).into()));
        }
    }
    for line in read("/proc/net/igmp6").lines() {
        if let [_, device, hex, ..] = Vec::from_iter(line.split_whitespace())[..]
            && let Ok(bits) = u128::from_str_radix(hex, 16)
        {
            groups.push((device.into(), Ipv6Addr::from_bits(bits).into()));
        }
    }
    groups
}
