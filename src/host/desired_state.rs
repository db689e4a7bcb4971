//! The configuration that a running node wants the machine to have.

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use tresse_core::types::Lease;

/// The port of the overlay addresses that the queries of a shared LAN are led to.
pub const LAN_DNS_PORT: u16 = 7353;

/// A node's overlay addresses, each with the length of the network's subnet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overlay {
    /// The IPv4 address.
    pub ipv4: Ipv4Net,
    /// The IPv6 address.
    pub ipv6: Ipv6Net,
}

impl Overlay {
    /// Both addresses.
    pub fn addresses(self) -> [IpNet; 2] {
        [self.ipv4.into(), self.ipv6.into()]
    }
}

/// The part of the machine's set-up that changes while a node runs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct DesiredState {
    /// The LAN prefixes that other members offer.
    pub prefixes: Vec<IpNet>,
    /// Let the web and DNS around the exit, so that a captive portal's login can be reached.
    pub portal: bool,
    /// Send DNS through the exit even if it is addressed to the local network.
    pub capture_dns: bool,
    /// The node answers at [`LAN_DNS_PORT`].
    pub lan_dns: bool,
    /// The ports of this exit that are to lead to members.
    pub leases: Vec<Lease>,
}
