//! Routes as plain values, and their netlink form.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE, Parseable};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage::{DelRoute, GetRoute, NewRoute};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteMessage, RouteMessageBuffer, RouteNextHop, RouteProtocol,
    RouteScope, RouteType,
};

use super::netlink::Netlink;
use crate::host::Family;

/// The table that holds the machine's ordinary routes.
pub const MAIN: u32 = libc::RT_TABLE_MAIN as u32;
/// Marks Tresse's routes and rules as its own. The kernel's list assigns this number to no one.
pub const PROTOCOL: RouteProtocol = RouteProtocol::Other(73);

/// An entry of a routing table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub table: u32,
    pub to: IpNet,
    pub metric: u32,
    pub target: Target,
}

/// What a route does with a packet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// Sends it by one of these.
    Via(Vec<NextHop>),
    /// Leaves it to the next rule.
    Throw,
    /// Refuses it.
    Unreachable,
}

/// A route's next hop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NextHop {
    pub device: u32,
    pub gateway: Option<IpAddr>,
}

impl Target {
    /// Straight out of one of `devices`, with no gateway.
    pub fn devices(devices: impl IntoIterator<Item = u32>) -> Self {
        Self::Via(devices.into_iter().map(|device| NextHop { device, gateway: None }).collect())
    }
}

/// The routes of every table, each with whether Tresse made it.
pub fn list(netlink: &mut Netlink) -> io::Result<Vec<(Route, bool)>> {
    let payloads = netlink.dump(GetRoute(Default::default()))?;
    Ok(payloads.iter().filter_map(|payload| parse(payload)).collect())
}

/// The kernel's number for `family`.
pub fn address_family(family: Family) -> AddressFamily {
    match family {
        Family::V4 => AddressFamily::Inet,
        Family::V6 => AddressFamily::Inet6,
    }
}

/// The family that the kernel means by `number`.
pub fn ip_family(number: AddressFamily) -> Option<Family> {
    Family::ALL.into_iter().find(|&family| address_family(family) == number)
}

impl Route {
    /// Adds the route, in place of any with the same table, prefix and metric.
    pub fn add(&self, netlink: &mut Netlink) -> io::Result<()> {
        let mut message = self.key();
        message.header.kind = match &self.target {
            Target::Throw => RouteType::Throw,
            Target::Unreachable => RouteType::Unreachable,
            Target::Via(hops) => {
                message.header.scope = RouteScope::Link;
                message.attributes.push(match hops[..] {
                    [only] => RouteAttribute::Oif(only.device),
                    _ => RouteAttribute::MultiPath(hops.iter().map(emit_hop).collect()),
                });
                RouteType::Unicast
            }
        };
        netlink.change(NewRoute(message), NLM_F_CREATE | NLM_F_REPLACE)
    }

    /// Removes the route.
    pub fn remove(&self, netlink: &mut Netlink) -> io::Result<()> {
        let mut message = self.key();
        message.header.scope = RouteScope::NoWhere;
        netlink.change(DelRoute(message), 0)
    }

    /// Whether adding this route would take the place of `other`.
    pub fn replaces(&self, other: &Self) -> bool {
        (self.table, self.to, self.metric) == (other.table, other.to, other.metric)
    }

    fn key(&self) -> RouteMessage {
        let mut message = RouteMessage::default();
        message.header.address_family = address_family(Family::of(self.to.addr()));
        message.header.destination_prefix_length = self.to.prefix_len();
        message.header.protocol = PROTOCOL;
        message.attributes = vec![
            RouteAttribute::Table(self.table),
            RouteAttribute::Destination(self.to.addr().into()),
            RouteAttribute::Priority(self.metric),
        ];
        message
    }
}

fn emit_hop(hop: &NextHop) -> RouteNextHop {
    let mut emitted = RouteNextHop::default();
    emitted.interface_index = hop.device;
    emitted
}

fn parse(payload: &[u8]) -> Option<(Route, bool)> {
    let message = RouteMessage::parse(&RouteMessageBuffer::new_checked(&payload).ok()?).ok()?;
    let header = &message.header;
    let mut to = ip_family(header.address_family)?.unspecified();
    let (mut table, mut metric, mut hops) = (header.table.into(), 0, Vec::new());
    for attribute in &message.attributes {
        match attribute {
            RouteAttribute::Table(number) => table = *number,
            RouteAttribute::Priority(number) => metric = *number,
            RouteAttribute::Destination(address) => to = parse_address(address)?,
            RouteAttribute::Oif(device) => hops.push(parse_hop(*device, &message.attributes)),
            RouteAttribute::MultiPath(several) => hops
                .extend(several.iter().map(|hop| parse_hop(hop.interface_index, &hop.attributes))),
            _ => {}
        }
    }
    let target = match header.kind {
        RouteType::Unicast => Target::Via(hops),
        RouteType::Throw => Target::Throw,
        RouteType::Unreachable => Target::Unreachable,
        _ => return None,
    };
    let to = IpNet::new(to, header.destination_prefix_length).ok()?;
    Some((Route { table, to, metric, target }, header.protocol == PROTOCOL))
}

fn parse_hop(device: u32, attributes: &[RouteAttribute]) -> NextHop {
    let gateway = attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Gateway(address) => parse_address(address),
        _ => None,
    });
    NextHop { device, gateway }
}

fn parse_address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}
