//! Makes a TUN device, and keeps its settings as they should be.

use std::io;

use anyhow::{anyhow, bail};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::RouteNetlinkMessage::{NewAddress, SetLink};
use netlink_packet_route::address::{AddressAttribute, AddressFlags, AddressMessage};
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkMessage};
use tun_rs::{DeviceBuilder, SyncDevice};

use super::netlink::Netlink;
use super::route::address_family;
use super::tun_io::{TUN_BATCH, TUN_BATCH_BYTES};
use super::{explain, sysctl};
use crate::host::{Device, Family, Overlay};

/// How many nodes can run in one network namespace.
pub const SLOTS: u32 = 100;

const PREFIX: &str = "tresse";
/// Holds a burst of small packets while the node is busy. The node reads on whatever its paths
/// can carry, and manages the queue itself, so this adds no standing delay.
const QUEUE_PACKETS: u32 = 4096;

/// The number in a TUN device's name, which keeps apart the changes of the nodes on one machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(pub u32);

impl Slot {
    /// The name of the TUN device.
    pub fn name(self) -> String {
        format!("{PREFIX}{}", self.0)
    }
}

/// Whether `name` is that of any Tresse node's TUN device.
pub fn is_ours(name: &str) -> bool {
    name.strip_prefix(PREFIX).is_some_and(|slot| slot.parse::<u32>().is_ok())
}

/// Makes a device in the `preferred` slot or else the first free one. It lasts until it is closed.
pub fn create(preferred: Option<Slot>) -> anyhow::Result<(Slot, SyncDevice)> {
    let offloads = std::env::var_os("TRESSE_NO_OFFLOADS").is_none();
    for slot in preferred.into_iter().chain((0..SLOTS).map(Slot)) {
        let builder = || DeviceBuilder::new().name(slot.name()).inherit_enable_state();
        match with_offloads_or_without(|on| builder().offload(on && offloads).build_sync()) {
            Ok(device) => {
                // Without a link-local address the kernel sends no router solicitations into it.
                sysctl::write(&format!("ipv6/conf/{}/addr_gen_mode", slot.name()), "1").ok();
                return Ok((slot, device));
            }
            Err(error) if matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EINVAL)) => {}
            Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENODEV)) => {
                bail!(
                    "cannot create the TUN device: there is no /dev/net/tun; load the `tun` \
                     module, or pass the device into the container"
                )
            }
            Err(error) => bail!("cannot create the TUN device: {}", explain(&error)),
        }
    }
    Err(anyhow!("cannot create the TUN device: all {SLOTS} names are taken; stop another node"))
}

/// tun-rs fails outright where the kernel, or a sandbox that stands in for it, refuses offloads.
fn with_offloads_or_without<T>(open: impl Fn(bool) -> io::Result<T>) -> io::Result<T> {
    open(true).or_else(|_| open(false))
}

/// Fails as a node's start would, if no TUN device can be made. It leaves none behind.
pub fn try_tun() -> anyhow::Result<()> {
    create(None).map(drop)
}

/// Corrects the settings of `tun`, and notes the addresses that it then has.
pub fn configure(
    netlink: &mut Netlink,
    tun: &mut Device,
    overlay: Overlay,
    mtu: u16,
) -> io::Result<()> {
    if !tun.up || tun.mtu != mtu {
        let settings = vec![
            LinkAttribute::Mtu(mtu.into()),
            LinkAttribute::TxQueueLen(QUEUE_PACKETS),
            LinkAttribute::GsoMaxSegs(TUN_BATCH as u32),
            LinkAttribute::GsoMaxSize(TUN_BATCH_BYTES),
        ];
        switch_on(netlink, tun.index, settings)?;
    }
    let ipv6 = sysctl::read(&format!("ipv6/conf/{}/disable_ipv6", tun.name));
    let has_ipv6 = ipv6.is_none_or(|disabled| disabled == "0") && sysctl::exists("ipv6");
    for address in overlay.addresses() {
        let family = Family::of(address.addr());
        if tun.addresses.contains(&address) || (family == Family::V6 && !has_ipv6) {
            continue;
        }
        let mut message = AddressMessage::default();
        message.header.family = address_family(family);
        message.header.prefix_len = address.prefix_len();
        message.header.index = tun.index;
        // The subnet's route is part of the policy, so that it too is put back.
        let flags = AddressFlags::Noprefixroute | AddressFlags::Nodad;
        message.attributes =
            vec![AddressAttribute::Local(address.addr()), AddressAttribute::Flags(flags)];
        netlink.change(NewAddress(message), NLM_F_CREATE | NLM_F_REPLACE)?;
        tun.addresses.push(address);
    }
    Ok(())
}

/// Brings a device up.
pub fn switch_on(netlink: &mut Netlink, index: u32, with: Vec<LinkAttribute>) -> io::Result<()> {
    let mut message = LinkMessage::default();
    message.header.index = index;
    message.header.flags = LinkFlags::Up;
    message.header.change_mask = LinkFlags::Up;
    message.attributes = with;
    netlink.change(SetLink(message), 0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn offloads_are_done_without_only_if_they_are_refused() {
        let refusal = || io::Error::from_raw_os_error(libc::EINVAL);
        assert!(with_offloads_or_without(Ok).unwrap());
        let plain = with_offloads_or_without(|on| if on { Err(refusal()) } else { Ok(on) });
        assert!(!plain.unwrap());
    }
}
