//! What a plain OLSRv2 router needs of the machine: sockets, forwarding, and hop-by-hop routes.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use anyhow::{Context, anyhow};
use ipnet::{IpNet, Ipv4Net};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::NewRoute;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteType,
};
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};
use tresse_core::types::MESH_GROUP_V4;

use super::netlink::Netlink;
use super::policy::MARK;
use super::route::{self, MAIN, NextHop, PROTOCOL, Route, Target};
use super::{explain, sysctl, tun};
use crate::host::Device;

/// Where OLSRv2 routers listen (RFC 5498).
pub const GROUP: SocketAddrV4 = SocketAddrV4::new(MESH_GROUP_V4, 269);

/// Tells these routes from those of nodes, whose metrics end at 100, and puts them behind the
/// routes that the kernel makes for its own subnets.
const METRIC: u32 = 269;
/// An abstract socket, which belongs to a network namespace and goes with its process.
const LOCK: &str = "tresse-olsr";

/// The routes and settings of the one plain router of a network namespace.
pub struct Mesh {
    netlink: Netlink,
    /// What each changed setting was before.
    settings: BTreeMap<String, String>,
    source: Option<Ipv4Addr>,
    withheld: usize,
    _lock: UnixDatagram,
}

/// A route through a neighbour, which need not be in a subnet of the device.
#[derive(Clone, Copy, Debug)]
pub struct MeshRoute {
    /// The destination.
    pub to: Ipv4Net,
    /// The system's index of the device.
    pub device: u32,
    /// The neighbour.
    pub gateway: Ipv4Addr,
}

/// A socket on `device`. It is bound to the group, so nothing from beyond the link reaches it.
pub fn listen(device: &Device) -> anyhow::Result<UdpSocket> {
    let open = || -> io::Result<_> {
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
        socket.bind_device(Some(device.name.as_bytes()))?;
        socket.set_mark(MARK)?;
        socket.set_multicast_loop_v4(false)?;
        socket.join_multicast_v4_n(GROUP.ip(), &InterfaceIndexOrAddress::Index(device.index))?;
        socket.bind(&GROUP.into())?;
        Ok(socket.into())
    };
    open().map_err(|error| {
        let advice = match error.kind() {
            io::ErrorKind::AddrInUse => "the port is in use; stop the router that has it".into(),
            io::ErrorKind::PermissionDenied => {
                "permission denied; run as root or grant CAP_NET_ADMIN and CAP_NET_BIND_SERVICE"
                    .into()
            }
            _ => error.to_string(),
        };
        anyhow!("cannot listen on UDP port {} of {}: {advice}", GROUP.port(), device.name)
    })
}

impl Mesh {
    /// Changes nothing yet.
    pub fn claim() -> anyhow::Result<Self> {
        let lock = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(LOCK)?).context(
            "`tresse olsr` is already running here; stop it, and give one router every interface",
        )?;
        let netlink = Netlink::open().context("cannot reach the kernel's routing service")?;
        Ok(Self { netlink, settings: BTreeMap::new(), source: None, withheld: 0, _lock: lock })
    }

    /// Makes the machine forward what arrives on `device`.
    pub fn forward_from(&mut self, device: &Device) -> anyhow::Result<()> {
        self.set(&device.name, "forwarding", "1")
    }

    /// The same for a radio, where a packet may leave as it came, and answers may take another way.
    pub fn relay_on(&mut self, device: &Device) -> anyhow::Result<()> {
        self.forward_from(device)?;
        // Redirects are sent if either setting allows it.
        self.set("all", "send_redirects", "0")?;
        self.set(&device.name, "send_redirects", "0")?;
        // The higher of the two settings counts, and 2 is looser than 1.
        let filtered = sysctl::read("ipv4/conf/all/rp_filter").is_some_and(|all| all != "0");
        self.set(&device.name, "rp_filter", if filtered { "2" } else { "0" })
    }

    /// Makes the router's routes `wanted`, less any that would take traffic from a node's tunnel.
    ///
    /// It takes every step that it can, and reports the first that failed.
    pub fn route(
        &mut self,
        wanted: &[MeshRoute],
        source: Option<Ipv4Addr>,
        devices: &[Device],
    ) -> anyhow::Result<()> {
        let all = route::list(&mut self.netlink).context("cannot list the routes")?;
        let (ours, nodes): (Vec<_>, Vec<_>) = (all.into_iter())
            .filter_map(|(route, tresse)| tresse.then_some(route))
            .partition(|route| (route.table, route.metric) == (MAIN, METRIC));
        let tunnelled = tunnelled(&nodes, devices);
        let (withheld, allowed): (Vec<&MeshRoute>, Vec<_>) =
            wanted.iter().partition(|route| diverts(route.to.into(), &tunnelled));
        if std::mem::replace(&mut self.withheld, withheld.len()) < withheld.len() {
            let (count, first) = (withheld.len(), withheld[0].to);
            tracing::warn!("leaving out {count} routes that overlap a tunnel's, such as {first}");
        }

        let mut stale: BTreeMap<_, _> = ours.into_iter().map(|route| (route.to, route)).collect();
        let same_source = std::mem::replace(&mut self.source, source) == source;
        let mut outcome = Ok(());
        for route in allowed {
            let hop = NextHop { device: route.device, gateway: Some(route.gateway.into()) };
            let present = stale.remove(&route.to.into());
            if !same_source || present.is_none_or(|old| old.target != Target::Via(vec![hop])) {
                outcome = outcome.and(described(self.add(route), "add", route.to.into()));
            }
        }
        for route in stale.into_values() {
            outcome = outcome.and(described(route.remove(&mut self.netlink), "remove", route.to));
        }
        outcome
    }

    /// Removes the routes and puts the settings back.
    pub fn release(mut self) -> anyhow::Result<()> {
        for (name, value) in &self.settings {
            // The setting may have gone with its device.
            sysctl::write(name, value).ok();
        }
        self.route(&[], None, &[])
    }

    fn add(&mut self, route: &MeshRoute) -> io::Result<()> {
        let mut message = RouteMessage::default();
        message.header.address_family = AddressFamily::Inet;
        message.header.destination_prefix_length = route.to.prefix_len();
        message.header.protocol = PROTOCOL;
        message.header.kind = RouteType::Unicast;
        message.header.flags = RouteFlags::Onlink;
        message.attributes = vec![
            RouteAttribute::Table(MAIN),
            RouteAttribute::Destination(RouteAddress::Inet(route.to.addr())),
            RouteAttribute::Priority(METRIC),
            RouteAttribute::Oif(route.device),
            RouteAttribute::Gateway(RouteAddress::Inet(route.gateway)),
        ];
        message
            .attributes
            .extend(self.source.map(RouteAddress::Inet).map(RouteAttribute::PrefSource));
        self.netlink.change(NewRoute(message), NLM_F_CREATE | NLM_F_REPLACE)
    }

    fn set(&mut self, device: &str, setting: &str, value: &str) -> anyhow::Result<()> {
        let name = format!("ipv4/conf/{device}/{setting}");
        if let Some(before) = sysctl::read(&name).filter(|before| before != value) {
            sysctl::write(&name, value).map_err(|error| {
                anyhow!("cannot set /proc/sys/net/{name} to {value}: {}", explain(&error))
            })?;
            self.settings.entry(name).or_insert(before);
        }
        Ok(())
    }
}

/// The destinations that nodes on this machine send into their tunnels, or keep from leaking.
fn tunnelled(routes: &[Route], devices: &[Device]) -> Vec<IpNet> {
    let is_tun = |hop: &NextHop| {
        // A device that is newer than the list may well be one.
        devices.iter().find(|it| it.index == hop.device).is_none_or(|it| tun::is_ours(&it.name))
    };
    let guarded = |route: &&Route| match &route.target {
        Target::Via(hops) => hops.iter().any(is_tun),
        Target::Unreachable => true,
        Target::Throw => false,
    };
    routes.iter().filter(guarded).map(|route| route.to).collect()
}

/// A wider route counts too, since a node lets local networks come before its own prefixes.
fn diverts(to: IpNet, tunnelled: &[IpNet]) -> bool {
    tunnelled.iter().any(|net| net.contains(&to) || to.prefix_len() > 0 && to.contains(net))
}

fn described(result: io::Result<()>, verb: &str, to: IpNet) -> anyhow::Result<()> {
    use libc::{ENETDOWN, ENODEV, ESRCH};
    match result {
        // The device has just gone, and its routes with it.
        Err(error) if matches!(error.raw_os_error(), Some(ENETDOWN | ENODEV | ESRCH)) => Ok(()),
        _ => {
            result.map_err(|error| anyhow!("cannot {verb} the route to {to}: {}", explain(&error)))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_route_may_overlap_what_is_tunnelled_or_blocked() {
        let devices = [(2, "eth0"), (3, "tresse0")]
            .map(|(index, name)| Device::example(index, name, "192.0.2.1/24", None));
        let route =
            |to: &str, target| Route { table: MAIN, to: to.parse().unwrap(), metric: 1, target };
        let routes = [
            route("10.99.0.0/24", Target::devices([3])),
            route("198.51.100.0/24", Target::Unreachable),
            route("0.0.0.0/0", Target::devices([2])),
            route("203.0.113.0/24", Target::Throw),
        ];
        let tunnelled = tunnelled(&routes, &devices);
        for to in ["10.99.0.2/32", "10.99.0.0/24", "10.0.0.0/8", "198.51.100.7/32"] {
            assert!(diverts(to.parse().unwrap(), &tunnelled), "{to}");
        }
        for to in ["10.98.0.2/32", "203.0.113.7/32", "0.0.0.0/0"] {
            assert!(!diverts(to.parse().unwrap(), &tunnelled), "{to}");
        }
    }
}
