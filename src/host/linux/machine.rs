//! One node's changes to the machine's devices, routes and firewall.

use std::path::Path;

use anyhow::{Context, anyhow};
use tresse_core::config::Config;
use tun_rs::SyncDevice;

use super::forwarding::Forwarding;
use super::journal::Journal;
use super::netlink::Netlink;
use super::policy::{Policy, PolicyInput};
use super::reconcile::reconcile;
use super::resolver::Resolver;
use super::tun::{self, SLOTS, Slot};
use super::{explain, inventory};
use crate::host::{DesiredState, Device, Overlay};

/// The machine, as a running node sets it up.
pub struct Machine {
    netlink: Netlink,
    slot: Slot,
    overlay: Overlay,
    journal: Journal,
    forwarding: Forwarding,
}

impl Machine {
    /// Makes the TUN device, and takes over what a crashed run from `folder` left behind.
    /// Here the device stays down, and without its MTU, until [`Self::reconcile`].
    pub fn claim(folder: &Path, overlay: Overlay, _mtu: u16) -> anyhow::Result<(Self, SyncDevice)> {
        let netlink = Netlink::open().context("cannot reach the kernel's routing service")?;
        let mut journal = Journal::open(folder);
        let (slot, tun) = tun::create(journal.slot.filter(|&slot| slot < SLOTS).map(Slot))?;
        let forwarding = Forwarding::new(overlay);
        forwarding.undo(&mut journal)?;
        journal.slot = Some(slot.0);
        journal.save()?;
        Ok((Self { netlink, slot, overlay, journal, forwarding }, tun))
    }

    /// The name of the TUN device.
    pub fn tun_name(&self) -> String {
        self.slot.name()
    }

    /// The handle through which the node configures the machine's resolver.
    pub fn resolver(&self) -> Resolver {
        Resolver::new(self.slot, self.overlay.ipv4.addr())
    }

    /// Brings the machine to the state that the node wants, from whatever state it is in.
    pub fn reconcile(
        &mut self,
        config: &Config,
        devices: &[Device],
        desired: &DesiredState,
    ) -> anyhow::Result<()> {
        let (slot, overlay, name) = (self.slot, self.overlay, self.tun_name());
        let mut tun = inventory::named(devices, &name)?.clone();
        tun::configure(&mut self.netlink, &mut tun, overlay, config.mtu)
            .map_err(|error| anyhow!("cannot set up {name}: {}", explain(&error)))?;
        let policy = PolicyInput { slot, tun: &tun, overlay, config, devices, desired }.policy();
        let routed = match reconcile(&mut self.netlink, slot, &policy) {
            // Without an exit, a kernel that has no policy routing still carries the overlay.
            Err(error) if error.kind() == std::io::ErrorKind::Unsupported => match config.exit {
                Some(_) => Err(anyhow!("cannot use an exit: the kernel has no policy routing")),
                None => Ok(()),
            },
            result => result.map_err(|error| anyhow!("cannot set up routes: {}", explain(&error))),
        };
        if config.forwards() {
            self.forwarding.reconcile(config, &name, devices, &mut self.journal)?;
        } else if self.journal.firewall {
            self.forwarding.undo(&mut self.journal)?;
            self.journal.save()?;
        }
        routed
    }

    /// Undoes everything, except the rules and routes if `keep_routes`.
    pub fn release(mut self, keep_routes: bool) -> anyhow::Result<()> {
        let forwarding = self.forwarding.undo(&mut self.journal);
        if keep_routes {
            return forwarding.and(self.journal.save());
        }
        reconcile(&mut self.netlink, self.slot, &Policy::default())
            .context("cannot remove the routes")?;
        forwarding.map(|()| self.journal.discard())
    }
}
