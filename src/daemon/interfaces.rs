//! Keeps the engine's interfaces in step with the machine's devices.

use std::collections::BTreeMap;
use std::net::UdpSocket;

use anyhow::bail;
use ipnet::IpNet;
use tresse_core::config::Config;
use tresse_core::types::{IfaceId, Interface};

use super::engine::{Attachment, Handle};
use super::meter::Meters;
use crate::host::{Device, Family, Opener};

const LISTENING: &str = "only listening";

/// The interfaces that the engine has been given.
#[derive(Default)]
pub struct Interfaces {
    /// Kept after a device has gone, in case one of its name comes back.
    ids: BTreeMap<String, IfaceId>,
    /// Each with the index of its device.
    open: BTreeMap<IfaceId, (u32, Interface)>,
}

/// Where a device's sockets come from.
pub trait Sockets {
    /// The one that the node listens on, given the port and whether it is a mesh interface.
    fn listen(
        &self,
        device: &Device,
        family: Family,
        port: u16,
        mesh: bool,
    ) -> anyhow::Result<UdpSocket>;

    /// What makes further ones, if anything can.
    fn opener(&self, device: &Device) -> Option<Opener>;
}

/// Those of a daemon, which opens its own.
#[cfg(not(target_os = "android"))]
pub struct OwnSockets;

#[cfg(not(target_os = "android"))]
impl Sockets for OwnSockets {
    fn listen(
        &self,
        device: &Device,
        family: Family,
        port: u16,
        mesh: bool,
    ) -> anyhow::Result<UdpSocket> {
        crate::host::listen(device, family, port, mesh)
    }

    fn opener(&self, device: &Device) -> Option<Opener> {
        let device = device.clone();
        Some(std::sync::Arc::new(move |family, kind| {
            crate::host::outgoing_socket(&device, family, kind)
        }))
    }
}

/// The interfaces that the settings name.
pub fn named(config: &Config) -> impl Iterator<Item = &String> {
    let metered = config.paid().map(|metered| &metered.interface);
    let rated = config.capacity.iter().map(|capacity| &capacity.interface);
    let described = config.real_time.iter().chain(&config.best_effort).chain(rated);
    config.mesh.iter().chain(&config.uplinks).chain(metered).chain(described).chain(&config.share)
}

/// Fails if the machine lacks one of these interfaces.
pub fn check_names<'a>(
    mut wanted: impl Iterator<Item = &'a String>,
    devices: &[Device],
) -> anyhow::Result<()> {
    let external = devices.iter().filter(|device| !device.internal);
    let names: Vec<_> = external.map(|device| device.name.as_str()).collect();
    match wanted.find(|name| !names.contains(&name.as_str())) {
        None => Ok(()),
        Some(name) if names.is_empty() => {
            bail!("there is no usable interface called {name}; this machine has only loopback")
        }
        Some(name) => {
            bail!("there is no usable interface called {name}; choose from {}", names.join(", "))
        }
    }
}

impl Interfaces {
    /// Opens, changes and closes interfaces. Returns whether any changed, and the first failure,
    /// which holds up no other interface.
    pub async fn follow(
        &mut self,
        engine: &Handle,
        config: &Config,
        devices: &[Device],
        meters: &Meters,
        sockets: &impl Sockets,
    ) -> (bool, anyhow::Result<()>) {
        let all = meters.all();
        engine.call(move |engine| engine.set_meters(all)).await.ok();
        let mut wanted = Vec::new();
        for device in devices.iter().filter(|it| it.usable() && !meters.is_spent(&it.name)) {
            if let Some(id) = self.id_for(&device.name, devices) {
                wanted.push((device, describe(id, config, device)));
            }
        }
        let before = self.open.clone();
        for (&id, (index, old)) in &before {
            if !wanted.iter().any(|(device, new)| device.index == *index && new.name == old.name) {
                match role(old) {
                    LISTENING => tracing::debug!("{} is down", old.name),
                    _ => tracing::info!("{} is down", old.name),
                }
                self.open.remove(&id);
                engine.call(move |engine| engine.interface_down(id)).await.ok();
            }
        }
        let mut outcome = Ok(());
        for (device, interface) in wanted {
            let updated = self.update(engine, config.port, device, interface, sockets);
            outcome = outcome.and(updated.await);
        }
        (self.open != before, outcome)
    }

    /// The interface that a device is open as.
    #[cfg(target_os = "linux")]
    pub fn id_of(&self, device: &Device) -> Option<IfaceId> {
        self.open.iter().find(|(_, (index, _))| *index == device.index).map(|(&id, _)| id)
    }

    async fn update(
        &mut self,
        engine: &Handle,
        port: u16,
        device: &Device,
        interface: Interface,
        source: &impl Sockets,
    ) -> anyhow::Result<()> {
        let (id, old) = (interface.id, self.open.get(&interface.id).map(|(_, old)| old.clone()));
        if old.as_ref() == Some(&interface) {
            return Ok(());
        }
        // A socket joins the mesh's group as it is opened, and the old one holds the port.
        let kept = old.as_ref().filter(|old| old.mesh == interface.mesh);
        if old.is_some() && kept.is_none() {
            engine.call(move |engine| engine.close_sockets(id)).await?;
            self.open.entry(id).and_modify(|(_, open)| open.addresses.clear());
        }
        let had =
            |family| kept.iter().flat_map(|old| &old.addresses).any(|&it| Family::of(it) == family);
        let new_families =
            Family::ALL.into_iter().filter(|&family| device.has(family) && !had(family));
        let sockets =
            new_families.map(|family| source.listen(device, family, port, interface.mesh));
        let sockets = sockets.collect::<Result<_, _>>()?;
        match (old.as_ref().map(role), role(&interface)) {
            (old, new) if old == Some(new) => {}
            // A machine with containers has many of these, and they come and go.
            (None, LISTENING) => tracing::debug!("{} is up, {LISTENING}", interface.name),
            (_, new) => tracing::info!("{} is up, {new}", interface.name),
        }
        let given = interface.clone();
        let attachment = Attachment { sockets, opener: source.opener(device) };
        engine.call(move |engine| engine.interface_up(given, attachment)).await??;
        self.open.insert(interface.id, (device.index, interface));
        Ok(())
    }

    /// Once every index has been used, that of a device which is gone is given out again.
    fn id_for(&mut self, name: &str, devices: &[Device]) -> Option<IfaceId> {
        if let Some(&id) = self.ids.get(name) {
            return Some(id);
        }
        let id = match u8::try_from(self.ids.len() + 1) {
            Ok(unused) => IfaceId(unused),
            Err(_) => {
                let is_gone = |name: &&String| devices.iter().all(|device| device.name != **name);
                let gone = self.ids.keys().find(is_gone)?.clone();
                self.ids.remove(&gone)?
            }
        };
        self.ids.insert(name.into(), id);
        Some(id)
    }
}

fn describe(id: IfaceId, config: &Config, device: &Device) -> Interface {
    let name = device.name.clone();
    let is_named = config.paid().any(|metered| metered.interface == name);
    let may_be_found = config.uplinks.is_empty() || is_named;
    let metered = is_named || device.metered && !config.uplinks.contains(&name);
    Interface {
        id,
        addresses: device.addresses.iter().map(IpNet::addr).collect(),
        mtu: device.mtu,
        mesh: config.mesh.contains(&name),
        uplink: config.uplinks.contains(&name)
            || (may_be_found && !device.default_routes.is_empty()),
        metered,
        name,
    }
}

fn role(interface: &Interface) -> &'static str {
    match (interface.mesh, interface.uplink) {
        (true, true) => "as a mesh interface and an uplink",
        (true, false) => "as a mesh interface",
        (false, true) => "as an uplink",
        (false, false) => LISTENING,
    }
}

#[cfg(test)]
mod tests {
    use tresse_core::config::Metered;

    use super::*;

    fn laptop() -> [Device; 3] {
        [
            Device::example(2, "wlan0", "192.168.1.2/24", Some("192.168.1.1")),
            Device::example(3, "wwan0", "2001:db8::2/64", Some("fe80::1")),
            Device::example(4, "radio0", "10.77.0.1/24", None),
        ]
    }

    fn uplinks(config: &Config) -> [bool; 3] {
        laptop().map(|device| describe(IfaceId(1), config, &device).uplink)
    }

    #[test]
    fn uplinks_are_those_named_or_else_those_with_a_default_route() {
        let mut config = Config::default();
        assert_eq!(uplinks(&config), [true, true, false]);
        config.uplinks = vec!["radio0".into()];
        assert_eq!(uplinks(&config), [false, false, true]);
        config.metered = vec![Metered::monthly("wwan0", None)];
        assert_eq!(uplinks(&config), [false, true, true]);
    }

    #[test]
    fn what_the_system_calls_metered_is_so_unless_it_is_named_as_a_plain_uplink() {
        let modem = Device { metered: true, ..laptop()[1].clone() };
        let is_metered = |uplinks: &[&str]| {
            let uplinks = uplinks.iter().map(|&name| name.into()).collect();
            describe(IfaceId(1), &Config { uplinks, ..Config::default() }, &modem).metered
        };
        assert_eq!([&[][..], &["wlan0", "wwan0"]].map(is_metered), [true, false]);
    }

    #[test]
    fn an_unknown_name_is_answered_with_the_known_ones() {
        let config = Config { mesh: vec!["radio1".into()], ..Config::default() };
        let error = check_names(named(&config), &laptop()).unwrap_err().to_string();
        assert!(error.ends_with("called radio1; choose from wlan0, wwan0, radio0"), "{error}");
    }

    #[test]
    fn a_device_keeps_its_index_however_many_others_come_and_go() {
        let (mut interfaces, devices) = (Interfaces::default(), laptop());
        let first = interfaces.id_for("wlan0", &devices);
        for number in 0..1000 {
            let id = interfaces.id_for(&format!("veth{number}"), &devices);
            assert!(id.is_some_and(|id| id != IfaceId::ANY) && id != first);
        }
        assert_eq!(interfaces.id_for("wlan0", &devices), first);
    }
}
