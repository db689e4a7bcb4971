//! The routes that a node wants in a single table with no rules, and how it gets there.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;

use anyhow::Context;
use ipnet::IpNet;
use tresse_core::config::Config;

use crate::host::split_tunnel::{halves, through_exit};
use crate::host::{DesiredState, Family, Overlay};

/// A route this short stands in for a default route, and is no local network.
const LONGEST_DEFAULT: u8 = 6;

/// An entry of the routing table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route {
    pub to: IpNet,
    pub device: u32,
    pub gateway: Option<IpAddr>,
    /// As on macOS, it serves only the sockets that are bound to its device.
    pub scoped: bool,
}

/// The system's routing table.
pub trait Table {
    /// Whether a socket that is bound to a device needs a scoped route to get past a longer one
    /// through another device.
    const HAS_SCOPES: bool;

    fn list(&mut self) -> io::Result<Vec<Route>>;
    fn add(&mut self, route: Route) -> io::Result<()>;
    fn remove(&mut self, route: Route) -> io::Result<()>;
}

/// One node's routes.
pub struct Routes<T> {
    pub table: T,
    tun: u32,
    overlay: Overlay,
    /// The system puts routes of its own through the TUN device, and these are not among them.
    added: BTreeSet<Route>,
}

impl Route {
    /// Whether it leads to one network, and not to the Internet at large.
    pub fn is_to_a_network(&self) -> bool {
        self.to.prefix_len() > LONGEST_DEFAULT
    }
}

impl<T: Table> Routes<T> {
    /// Changes nothing yet. `tun` is the index of the node's device.
    pub fn new(table: T, tun: u32, overlay: Overlay) -> Self {
        Self { table, tun, overlay, added: BTreeSet::new() }
    }

    /// Brings the table to what the node wants, from whatever state it is in.
    pub fn reconcile(&mut self, config: &Config, desired: &DesiredState) -> anyhow::Result<()> {
        let present = self.list()?;
        self.change(&present, &self.wanted(&present, config, desired))
    }

    /// Removes them all.
    pub fn release(&mut self) -> anyhow::Result<()> {
        let present = self.list()?;
        self.change(&present, &BTreeSet::new())
    }

    fn list(&mut self) -> anyhow::Result<BTreeSet<Route>> {
        Ok(self.table.list().context("cannot read the routes")?.into_iter().collect())
    }

    fn wanted(
        &self,
        present: &BTreeSet<Route>,
        config: &Config,
        desired: &DesiredState,
    ) -> BTreeSet<Route> {
        let others = || present.iter().filter(|route| route.device != self.tun && !route.scoped);
        let is_local =
            |prefix: &IpNet| others().any(|it| it.is_to_a_network() && it.to.contains(prefix));
        let far = through_exit(config).into_iter().chain(desired.prefixes.iter().map(IpNet::trunc));
        // Two halves win over a default route without replacing it, so a crash loses nothing.
        let far: Vec<_> = far
            .flat_map(|to| if to.prefix_len() == 0 { halves(to).collect() } else { vec![to] })
            .filter(|to| !is_local(to))
            .collect();
        let subnets = self.overlay.addresses().map(|address| address.trunc());
        let tunnelled = subnets.iter().chain(&far);
        let tunnelled =
            tunnelled.map(|&to| Route { to, device: self.tun, gateway: None, scoped: false });

        // Every uplink but the first has a scoped default route already.
        let is_shadowed = |route: &&Route| {
            let has_family = |to: &IpNet| Family::of(to.addr()) == Family::of(route.to.addr());
            T::HAS_SCOPES && route.to.prefix_len() == 0 && far.iter().any(has_family)
        };
        let around = others()
            .filter(is_shadowed)
            .flat_map(|&route| halves(route.to).map(move |to| Route { to, scoped: true, ..route }));
        tunnelled.chain(around).collect()
    }

    /// A failure holds up no other route.
    fn change(
        &mut self,
        present: &BTreeSet<Route>,
        wanted: &BTreeSet<Route>,
    ) -> anyhow::Result<()> {
        // The scoped halves outlast a crash, and the system makes none like them.
        let is_ours = |route: &&Route| {
            self.added.contains(route) || (route.scoped && route.to.prefix_len() == 1)
        };
        let stale: Vec<Route> = present.difference(wanted).filter(is_ours).copied().collect();
        let mut outcome = Ok(());
        // A table holds one route to a prefix in each scope, so the old one has to go first.
        let (replaced, dropped): (Vec<_>, Vec<_>) = stale.into_iter().partition(|old| old.scoped);
        for route in replaced {
            outcome = outcome.and(self.remove(route));
        }
        // Into the tunnel, the new go in before the old go out, so that nothing leaks between.
        for &route in wanted.difference(present) {
            let added = self.table.add(route).map(|()| self.added.insert(route)).map(drop);
            let failure = || format!("cannot route {}; is another VPN running?", route.to);
            outcome = outcome.and(added.with_context(failure));
        }
        for route in dropped {
            outcome = outcome.and(self.remove(route));
        }
        self.added.retain(|route| wanted.contains(route) || present.contains(route));
        outcome
    }

    fn remove(&mut self, route: Route) -> anyhow::Result<()> {
        self.table
            .remove(route)
            .with_context(|| format!("cannot remove the route to {}", route.to))?;
        self.added.remove(&route);
        Ok(())
    }
}
