//! A namespace's interfaces, addresses and routes.

use std::io;
use std::net::IpAddr;
use std::os::fd::AsRawFd;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_EXCL};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::route::{
    RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use nix::net::if_::if_nametoindex;
use tun_rs::{DeviceBuilder, Layer};

use super::Namespace;
use crate::host::linux::netlink::Netlink;

/// The user-space end of an Ethernet interface. Dropping it removes the interface.
pub type Tap = tun_rs::SyncDevice;

/// Frames that a tap holds for its reader: enough that a burst meets the emulated queue, and is
/// not cut short by this one while the reader waits for a core.
const TAP_QUEUE: u32 = 10_000;

const CREATE: u16 = NLM_F_CREATE | NLM_F_EXCL;

impl Namespace {
    /// Adds an interface, still down, whose frames can be read without blocking. It has no
    /// offloads, so a frame is one packet as a wire would carry it.
    pub fn add_tap(&self, name: &str) -> io::Result<Tap> {
        self.enter(|| {
            let tap =
                DeviceBuilder::new().name(name).layer(Layer::L2).enable(false).build_sync()?;
            tap.set_nonblocking(true)?;
            // The ioctl that tun-rs would use for this is refused in a user namespace.
            let mut link = named(name);
            link.attributes.push(LinkAttribute::TxQueueLen(TAP_QUEUE));
            request(RouteNetlinkMessage::SetLink(link), 0)?;
            Ok(tap)
        })
    }

    /// Adds a veth pair, still down, with its second end in `other`.
    pub fn add_veth(&self, name: &str, other: &Self, other_name: &str) -> io::Result<()> {
        let mut peer = named(other_name);
        peer.attributes.push(LinkAttribute::NetNsFd(other.net.as_raw_fd()));
        let mut link = named(name);
        link.attributes.push(LinkAttribute::LinkInfo(vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(InfoData::Veth(InfoVeth::Peer(peer))),
        ]));
        self.enter(|| request(RouteNetlinkMessage::NewLink(link), CREATE))
    }

    /// Brings an interface up with these addresses.
    pub fn bring_up(&self, name: &str, addresses: &[IpNet]) -> io::Result<()> {
        self.enter(|| {
            let mut link = named(name);
            link.header.flags = LinkFlags::Up;
            link.header.change_mask = LinkFlags::Up;
            request(RouteNetlinkMessage::SetLink(link), 0)?;
            for address in addresses {
                let mut message = AddressMessage::default();
                message.header.family = family(address.addr());
                message.header.prefix_len = address.prefix_len();
                message.header.index = if_nametoindex(name)?;
                message.attributes.push(AddressAttribute::Local(address.addr()));
                request(RouteNetlinkMessage::NewAddress(message), CREATE)?;
            }
            Ok(())
        })
    }

    /// Routes `destination` through a gateway on an interface.
    pub fn add_route(
        &self,
        destination: IpNet,
        gateway: IpAddr,
        interface: &str,
        metric: u32,
    ) -> io::Result<()> {
        self.enter(|| {
            let mut route = RouteMessage::default();
            route.header.address_family = family(gateway);
            route.header.destination_prefix_length = destination.prefix_len();
            route.header.table = RouteHeader::RT_TABLE_MAIN;
            route.header.protocol = RouteProtocol::Boot;
            route.header.kind = RouteType::Unicast;
            route.attributes = vec![
                RouteAttribute::Destination(destination.network().into()),
                RouteAttribute::Gateway(gateway.into()),
                RouteAttribute::Oif(if_nametoindex(interface)?),
                RouteAttribute::Priority(metric),
            ];
            request(RouteNetlinkMessage::NewRoute(route), CREATE)
        })
    }
}

fn named(name: &str) -> LinkMessage {
    let mut link = LinkMessage::default();
    link.attributes.push(LinkAttribute::IfName(name.to_owned()));
    link
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

/// Asks the kernel for one change in the calling thread's namespace, and waits for its verdict.
fn request(change: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
    Netlink::open()?.change(change, flags)
}
