//! A core router that stands for the Internet, and the NATs through which hosts reach it.
//!
//! Its public addresses are those reserved for documentation, and lead nowhere outside the lab.

use std::cell::Cell;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use anyhow::{Context, Result};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::addresses::{MAX_UPLINKS, PUBLIC_BLOCKS};
use super::{End, Family, Host, Link, LinkModel, Network};

/// A rebound NAT draws its ports from a new range of this size, so none can be the old one.
const PORT_RANGE: u16 = 1000;

/// How many such ranges there are before they come round again. They lie above Tresse's port and
/// below the kernel's ephemeral ones, which a fresh NAT keeps unchanged.
const PORT_RANGES: u16 = 20;
const FIRST_PORT: u16 = 10_000;

/// The router that every uplink leads to.
#[derive(Debug)]
pub struct Internet {
    core: Host,
    uplinks: Cell<u8>,
}

/// How a host is attached to the Internet. The default is a cable and a public IPv4 address.
#[derive(Clone, Debug, Default)]
pub struct Access {
    /// The link that leaves the host, or `None` for a perfect cable.
    pub model: Option<LinkModel>,
    /// A router between that link and the core.
    pub nat: Option<Nat>,
    /// The kinds of address that the host gets.
    pub family: Family,
}

/// A home or carrier router. It translates IPv4, and lets in only replies in either family.
#[derive(Clone, Copy, Debug, Default)]
pub struct Nat {
    /// The private network, whose first address is the router's and second the host's. By
    /// default each NAT has a different one.
    pub lan: Option<Ipv4Net>,
    /// Picks a new port for each destination, which defeats hole punching.
    pub symmetric: bool,
    /// How long an idle UDP mapping lasts, in place of the kernel's 30 to 120 s.
    pub timeout: Option<Duration>,
}

/// A host's attachment to the Internet. Each list has one entry per family, IPv4 first.
#[derive(Debug)]
pub struct Uplink {
    /// The emulated link, whose forward direction leaves the host.
    pub link: Option<Link>,
    /// The NAT, whose interfaces are `lan` and `wan`.
    pub router: Option<Host>,
    /// The addresses of the host's interface.
    pub addresses: Vec<IpNet>,
    /// The gateways of its default routes.
    pub gateways: Vec<IpAddr>,
    /// The metric of those routes. An uplink attached later has a higher one.
    pub metric: u32,
    /// The addresses that the rest of the Internet sees.
    pub public: Vec<IpAddr>,
    nat: Nat,
    rebinds: Cell<u16>,
}

impl Internet {
    /// Adds the core router to a network.
    pub fn new(network: &Network) -> Result<Self> {
        Ok(Self { core: network.host("core")?, uplinks: Cell::new(0) })
    }

    /// The core router.
    pub fn core(&self) -> &Host {
        &self.core
    }

    /// Gives a host an interface with a default route. A NAT needs the program `nft`.
    pub fn attach(
        &self,
        network: &Network,
        host: &Host,
        interface: &str,
        access: Access,
    ) -> Result<Uplink> {
        let Access { model, nat, family } = access;
        let index = self.uplinks.get();
        let [a, b, c] = *PUBLIC_BLOCKS.get(usize::from(index / 64)).with_context(|| {
            format!("cannot attach {}: a lab has {} uplinks at most", host.name(), MAX_UPLINKS)
        })?;
        self.uplinks.set(index + 1);
        let metric = 100 * (u32::from(index) + 1);
        let ipv6 =
            |part| Ipv6Net::new(Ipv6Addr::new(0x2001, 0xdb8, index.into(), part, 0, 0, 0, 0), 64);
        let outside = family.select(Ipv4Net::new([a, b, c, index % 64 * 4].into(), 30)?, ipv6(1)?);
        let port = format!("port{index}");
        let core = End { host: &self.core, interface: &port, addresses: nth(&outside, 1) };
        family.forward_on(&self.core)?;

        let (router, inside) = match nat {
            None => (None, outside.clone()),
            Some(nat) => {
                let router = network.host(&format!("nat{index}"))?;
                let wan = End { host: &router, interface: "wan", addresses: nth(&outside, 2) };
                network.cable(wan, core.clone())?;
                add_default_routes(&router, "wan", &outside, metric)?;
                family.forward_on(&router)?;
                if family != Family::Ipv4 {
                    let via = nth(&[ipv6(1)?.into()], 2)[0].addr();
                    self.core.route(ipv6(2)?.into(), via, &port, metric)?;
                }
                nat.install(&router, 0)?;
                let lan = nat.lan.unwrap_or(Ipv4Net::new([192, 168, index + 1, 0].into(), 24)?);
                (Some(router), family.select(lan, ipv6(2)?))
            }
        };

        let near = End { host, interface, addresses: nth(&inside, 2) };
        let far = match &router {
            Some(router) => End { host: router, interface: "lan", addresses: nth(&inside, 1) },
            None => core,
        };
        let link = match model {
            Some(model) => Some(network.link(near, far, model)?),
            None => network.cable(near, far).map(|()| None)?,
        };
        let gateways = add_default_routes(host, interface, &inside, metric)?;
        let addresses = nth(&inside, 2);
        let public = (addresses.iter().zip(nth(&outside, 2)))
            .map(|(own, outer)| if own.addr().is_ipv4() { outer.addr() } else { own.addr() })
            .collect();
        let (nat, rebinds) = (nat.unwrap_or_default(), Cell::new(0));
        Ok(Uplink { link, router, addresses, gateways, metric, public, nat, rebinds })
    }
}

impl Uplink {
    /// Makes the NAT forget every mapping and use other ports from now on, as after a reboot.
    pub fn rebind(&self) -> Result<()> {
        let router = self.router.as_ref().context("cannot rebind an uplink that has no NAT")?;
        self.rebinds.set(self.rebinds.get().saturating_add(1));
        self.nat.install(router, self.rebinds.get())
    }
}

impl Nat {
    fn install(self, router: &Host, rebinds: u16) -> Result<()> {
        let random = if self.symmetric { "fully-random" } else { "" };
        let first = FIRST_PORT + rebinds % PORT_RANGES * PORT_RANGE;
        let ports = match rebinds {
            0 => String::new(),
            _ => format!("to :{first}-{}", first + PORT_RANGE - 1),
        };
        // Connections are looked up within a zone, so moving to another forgets them all.
        // Strangers are dropped before they are tracked: an entry would take the port that the
        // host is about to use, and an ICMP error is not what real NATs send.
        let rules = format!(
            "add table inet lab
             delete table inet lab
             table inet lab {{
               chain forget {{
                 type filter hook prerouting priority raw; ct zone set {rebinds};
               }}
               chain guard {{
                 type filter hook prerouting priority filter; iifname wan ct state new drop;
               }}
               chain translate {{
                 type nat hook postrouting priority srcnat;
                 meta nfproto ipv4 oifname wan meta l4proto {{ tcp, udp }} masquerade {ports} {random};
                 meta nfproto ipv4 oifname wan masquerade;
               }}
             }}\n"
        );
        router.run_with_input(&["nft", "-f", "-"], &rules).context("a NAT needs nftables")?;
        if let Some(timeout) = self.timeout {
            let seconds = timeout.as_secs().max(1).to_string();
            router.sysctl("net.netfilter.nf_conntrack_udp_timeout", &seconds)?;
            router.sysctl("net.netfilter.nf_conntrack_udp_timeout_stream", &seconds)?;
        }
        Ok(())
    }
}

impl Family {
    /// Those of two networks that this family has.
    fn select(self, ipv4: Ipv4Net, ipv6: Ipv6Net) -> Vec<IpNet> {
        match self {
            Self::Ipv4 => vec![ipv4.into()],
            Self::Ipv6 => vec![ipv6.into()],
            Self::Dual => vec![ipv4.into(), ipv6.into()],
        }
    }

    fn forward_on(self, router: &Host) -> Result<()> {
        if self != Self::Ipv4 {
            router.sysctl("net.ipv6.conf.all.forwarding", "1")?;
        }
        router.sysctl("net.ipv4.ip_forward", "1")
    }
}

/// Address number `n` of each network, with its prefix length.
pub(super) fn nth(networks: &[IpNet], n: u8) -> Vec<IpNet> {
    let address = |network: &IpNet| match network.network() {
        IpAddr::V4(base) => IpAddr::V4(Ipv4Addr::from_bits(base.to_bits() | u32::from(n))),
        IpAddr::V6(base) => IpAddr::V6(Ipv6Addr::from_bits(base.to_bits() | u128::from(n))),
    };
    networks.iter().map(|net| IpNet::new_assert(address(net), net.prefix_len())).collect()
}

/// Routes everything through the first address of each network, and gives those addresses.
fn add_default_routes(host: &Host, on: &str, nets: &[IpNet], metric: u32) -> Result<Vec<IpAddr>> {
    let gateways: Vec<_> = nth(nets, 1).iter().map(IpNet::addr).collect();
    for &gateway in &gateways {
        host.route(IpNet::new_assert(gateway, 0), gateway, on, metric)?;
    }
    Ok(gateways)
}
