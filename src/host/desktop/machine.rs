//! One node's TUN device and routes.

use std::net::UdpSocket;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{io, thread};

use tresse_core::config::Config;
use tun_rs::{DeviceBuilder, SyncDevice};

use super::plan::routes::Routes;
use super::table::SystemTable;
use super::{Resolver, plan, system};
use crate::host::{DesiredState, Device, Overlay, Packets, PlainTun};

/// Windows checks a new address for duplicates, three times and a second apart, before its use.
const ADDRESS_TIMEOUT: Duration = Duration::from_secs(5);
/// Short beside that wait.
const ADDRESS_POLL: Duration = Duration::from_millis(50);

/// The machine, as a running node sets it up.
pub struct Machine {
    name: String,
    index: u32,
    routes: Routes<SystemTable>,
}

/// The TUN device of a daemon.
pub struct Tun;

impl Machine {
    /// Makes the TUN device. Nothing has to be noted in the folder, since all that a crash leaves
    /// can be recognised.
    pub fn claim(_folder: &Path, overlay: Overlay, mtu: u16) -> anyhow::Result<(Self, SyncDevice)> {
        let Overlay { ipv4, ipv6 } = overlay;
        let builder = DeviceBuilder::new().ipv4(ipv4.addr(), ipv4.prefix_len(), None);
        let tun = system::create_tun(builder.ipv6(ipv6.addr(), ipv6.prefix_len()))?;
        tun.set_mtu(mtu)?;
        #[cfg(windows)]
        tun.set_mtu_v6(mtu)?;
        let start = Instant::now();
        while UdpSocket::bind((ipv4.addr(), 0)).is_err() && start.elapsed() < ADDRESS_TIMEOUT {
            thread::sleep(ADDRESS_POLL);
        }
        let (name, index) = (tun.name()?, tun.if_index()?);
        Ok((Self { name, index, routes: Routes::new(SystemTable::open()?, index, overlay) }, tun))
    }

    /// The name of the TUN device.
    pub fn tun_name(&self) -> String {
        self.name.clone()
    }

    /// The handle through which the node configures the machine's resolver.
    pub fn resolver(&self) -> Resolver {
        Resolver::new(Device { index: self.index, name: self.tun_name(), ..Device::default() })
    }

    /// Brings the machine to the state that the node wants, from whatever state it is in.
    pub fn reconcile(
        &mut self,
        config: &Config,
        _: &[Device],
        desired: &DesiredState,
    ) -> anyhow::Result<()> {
        plan::check(config)?;
        self.routes.reconcile(config, desired)
    }

    /// Undoes everything. Only the kill switch, which is refused here, would keep the routes.
    pub fn release(mut self, _keep_routes: bool) -> anyhow::Result<()> {
        self.routes.release()
    }
}

impl Tun {
    /// Registers `device` with the current runtime.
    pub fn open(device: SyncDevice) -> io::Result<Box<dyn Packets>> {
        Ok(Box::new(PlainTun::new(device)?))
    }
}

/// Makes a TUN device and lets it go again, to see whether that can be done.
pub fn try_tun() -> anyhow::Result<()> {
    system::create_tun(DeviceBuilder::new()).map(drop)
}
