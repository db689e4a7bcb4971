//! Reads the machine's devices, with their addresses and default routes.

use std::collections::BTreeSet;
use std::io;

use anyhow::Context;
use ipnet::IpNet;
use netlink_packet_core::Parseable;
use netlink_packet_route::RouteNetlinkMessage::{GetAddress, GetLink};
use netlink_packet_route::address::{
    AddressAttribute, AddressHeaderFlags, AddressMessage, AddressMessageBuffer,
};
use netlink_packet_route::link::{LinkFlags, LinkMessageBuffer};

use super::netlink::Netlink;
use super::policy::LONGEST_DEFAULT;
use super::route::{self, MAIN, Target};
use super::tun;
use crate::host::{Device, Family};

/// Every device of this thread's network namespace, in the order of their indices.
pub fn devices() -> anyhow::Result<Vec<Device>> {
    Netlink::open().and_then(|mut netlink| read(&mut netlink)).context("cannot list the interfaces")
}

/// The networks that the main table routes, other than by default, each with its device's index.
pub fn routed_networks() -> anyhow::Result<BTreeSet<(IpNet, u32)>> {
    let routes = Netlink::open().and_then(|mut netlink| route::list(&mut netlink));
    let mut networks = BTreeSet::new();
    for (route, _) in routes.context("cannot list the routes")? {
        if let (MAIN, Target::Via(hops)) = (route.table, route.target)
            && u32::from(route.to.prefix_len()) > LONGEST_DEFAULT
        {
            networks.extend(hops.iter().map(|hop| (route.to, hop.device)));
        }
    }
    Ok(networks)
}

/// The device called `name`.
pub fn named<'a>(devices: &'a [Device], name: &str) -> anyhow::Result<&'a Device> {
    devices.iter().find(|device| device.name == name).with_context(|| format!("{name} is gone"))
}

fn read(netlink: &mut Netlink) -> io::Result<Vec<Device>> {
    let links = netlink.dump(GetLink(Default::default()))?;
    let mut devices: Vec<_> = links.iter().filter_map(|payload| parse_link(payload)).collect();
    devices.sort_by_key(|device| device.index);

    for payload in netlink.dump(GetAddress(Default::default()))? {
        if let Some((index, address)) = parse_address(&payload)
            && let Some(device) = devices.iter_mut().find(|device| device.index == index)
        {
            device.addresses.push(address);
        }
    }
    for (route, _) in route::list(netlink)? {
        let (MAIN, 0, Target::Via(hops)) = (route.table, route.to.prefix_len(), route.target)
        else {
            continue;
        };
        for hop in hops {
            if let Some(device) = devices.iter_mut().find(|device| device.index == hop.device) {
                device.default_routes.push(Family::of(route.to.addr()));
                device.gateways.extend(hop.gateway);
            }
        }
    }
    Ok(devices)
}

/// Reads only the attributes needed, so that one which a newer kernel adds cannot hide a device.
fn parse_link(payload: &[u8]) -> Option<Device> {
    let link = LinkMessageBuffer::new_checked(payload).ok()?;
    let flags = LinkFlags::from_bits_retain(link.flags());
    let mut device = Device {
        index: link.link_index(),
        up: flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
        ..Device::default()
    };
    for attribute in link.attributes().map_while(Result::ok) {
        match attribute.kind() {
            libc::IFLA_IFNAME => {
                let name = attribute.value().split(|&byte| byte == 0).next()?;
                device.name = String::from_utf8_lossy(name).into_owned();
            }
            libc::IFLA_MTU => {
                let mtu = u32::from_ne_bytes(*attribute.value().first_chunk()?);
                device.mtu = mtu.try_into().unwrap_or(u16::MAX);
            }
            _ => {}
        }
    }
    device.internal = flags.contains(LinkFlags::Loopback) || tun::is_ours(&device.name);
    Some(device)
}

fn parse_address(payload: &[u8]) -> Option<(u32, IpNet)> {
    let message = AddressMessage::parse(&AddressMessageBuffer::new_checked(&payload).ok()?).ok()?;
    let header = &message.header;
    if header.flags.intersects(AddressHeaderFlags::Tentative | AddressHeaderFlags::Dadfailed) {
        return None;
    }
    // On a point-to-point link `Address` is the far end's, and `Local` is ours.
    let mut own = None;
    for attribute in &message.attributes {
        match *attribute {
            AddressAttribute::Local(address) => own = Some(address),
            AddressAttribute::Address(address) => own = own.or(Some(address)),
            _ => {}
        }
    }
    Some((header.index, IpNet::new(own?, header.prefix_len).ok()?))
}
