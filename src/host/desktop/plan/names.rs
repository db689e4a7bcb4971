//! What is said to the systems' own programs about DNS, and what is read from them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

const PORT: u16 = 53;

/// Orders for macOS's `scutil` that send names under `domain`, or `all` names, to `server`. They
/// hold for as long as it runs.
#[cfg(any(target_os = "macos", test))]
pub fn scutil_orders(tun: &str, server: Ipv4Addr, domain: &str, all: bool) -> String {
    // Every name is under the empty domain.
    let rest = if all { " \"\"" } else { "" };
    format!(
        "d.init\n\
         d.add ServerAddresses * {server}\n\
         d.add SupplementalMatchDomains * {domain}{rest}\n\
         d.add SupplementalMatchDomainsNoSearch # 1\n\
         add State:/Network/Service/tresse-{tun}/DNS temporary\n"
    )
}

/// The interfaces' own servers, in what `scutil --dns` prints.
#[cfg(any(target_os = "macos", test))]
pub fn scutil_servers(report: &str) -> impl Iterator<Item = IpAddr> {
    let scoped = report.lines().skip_while(|line| !line.contains("for scoped queries"));
    let servers = scoped.filter(|line| line.trim_start().starts_with("nameserver["));
    servers.filter_map(|line| line.split_once(" : ")?.1.trim().parse().ok())
}

/// Arguments for Windows's `netsh` that give a device this server, or none.
#[cfg(any(windows, test))]
pub fn netsh_arguments(device: u32, server: Option<Ipv4Addr>) -> Vec<String> {
    let server = server.map_or("none".into(), |server| server.to_string());
    let line = format!(
        "interface ipv4 set dnsservers name={device} source=static address={server} \
         register=none validate=no"
    );
    line.split(' ').map(Into::into).collect()
}

/// Those of the machine's servers that the forwarder at `own` can ask, each once.
pub fn upstream(servers: impl IntoIterator<Item = IpAddr>, own: Ipv4Addr) -> Vec<SocketAddr> {
    // A link-local one comes without its interface, and Windows lists fec0:0:0:ffff::1 to 3 for
    // an interface that has no IPv6 server.
    let is_local =
        |server| matches!(server, IpAddr::V6(v6) if v6.segments()[0] >> 7 == 0xfe80 >> 7);
    let mut upstream = Vec::new();
    for server in servers.into_iter().filter(|&server| server != own && !is_local(server)) {
        if !upstream.contains(&(server, PORT).into()) {
            upstream.push((server, PORT).into());
        }
    }
    upstream
}
