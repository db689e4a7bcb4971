//! The machine's network devices, as any platform reports them.

use std::net::IpAddr;

use ipnet::IpNet;

/// A version of IP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Family {
    /// IPv4.
    V4,
    /// IPv6.
    V6,
}

impl Family {
    /// Both versions.
    pub const ALL: [Self; 2] = [Self::V4, Self::V6];

    /// The version that `address` belongs to.
    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    /// The wildcard address.
    pub fn unspecified(self) -> IpAddr {
        match self {
            Self::V4 => [0u8; 4].into(),
            Self::V6 => [0u8; 16].into(),
        }
    }

    /// The prefix that holds every address.
    pub fn everything(self) -> IpNet {
        IpNet::new_assert(self.unspecified(), 0)
    }
}

/// A network device.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Device {
    /// The system's index, which changes when the device is made anew.
    pub index: u32,
    /// The system's name for it.
    pub name: String,
    /// It is switched on and has a carrier.
    pub up: bool,
    /// It is loopback or a Tresse TUN, and so never carries the tunnel.
    pub internal: bool,
    /// The largest IP packet that it sends.
    pub mtu: u16,
    /// The addresses that can be used now, each with the length of its subnet.
    pub addresses: Vec<IpNet>,
    /// The families in which it has a default route.
    pub default_routes: Vec<Family>,
    /// The gateways of those routes.
    pub gateways: Vec<IpAddr>,
    /// The system says that its traffic is paid for.
    pub metered: bool,
}

impl Device {
    /// Whether it can carry the tunnel's datagrams now.
    pub fn usable(&self) -> bool {
        self.up && !self.internal && !self.addresses.is_empty()
    }

    /// The networks that it is on, other than IPv6's link-local one.
    #[cfg(not(target_os = "android"))]
    pub fn subnets(&self) -> impl Iterator<Item = IpNet> {
        let is_routed =
            |net: &&IpNet| !matches!(net, IpNet::V6(it) if it.addr().is_unicast_link_local());
        self.addresses.iter().filter(is_routed).map(IpNet::trunc)
    }

    /// Whether its name is one that a container engine gives to its bridges.
    #[cfg(target_os = "linux")]
    pub fn is_bridge_of_containers(&self) -> bool {
        self.default_routes.is_empty()
            && ["docker", "br-", "podman", "cni"].iter().any(|it| self.name.starts_with(it))
    }

    /// Whether it has an address of `family`.
    pub fn has(&self, family: Family) -> bool {
        self.addresses.iter().any(|address| Family::of(address.addr()) == family)
    }
}

#[cfg(test)]
impl Device {
    /// A device that is up, with a default route if it has a gateway.
    pub fn example(index: u32, name: &str, address: &str, gateway: Option<&str>) -> Self {
        let gateways: Vec<IpAddr> = gateway.iter().map(|text| text.parse().unwrap()).collect();
        Self {
            index,
            name: name.into(),
            up: true,
            internal: false,
            mtu: 1500,
            addresses: vec![address.parse().unwrap()],
            default_routes: gateways.iter().copied().map(Family::of).collect(),
            gateways,
            metered: false,
        }
    }
}
