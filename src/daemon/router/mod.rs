//! Runs OLSR alone on real devices, as a standard router with no tunnel.

mod netjson;

use std::future::poll_fn;
use std::net::{IpAddr, Ipv4Addr};
use std::task::Poll;
use std::time::{Duration, SystemTime};

use anyhow::{Context, bail, ensure};
use ipnet::{IpNet, Ipv4Net};
use netjson::Printer;
use tresse_core::config::OlsrSettings;
use tresse_core::olsr::{PlainOlsr, PlainRoute, is_routable};
use tresse_core::types::{IfaceId, LinkAddr, Time, Transmit};

use crate::host::mesh::{self, Mesh, MeshRoute};
use crate::host::{self, Changes, Clock, Device, Inbox, Socket};

/// The least time between two updates of the routes, so that a burst of TCs costs one.
const UPDATE_GAP: Duration = Duration::from_millis(50);
/// Each interface has an address in every HELLO, which has room for 64.
const MAX_INTERFACES: usize = 32;

/// A router's settings.
pub struct Settings {
    /// The names of its interfaces.
    pub mesh: Vec<String>,
    /// Its originator address, unless it is to find one.
    pub address: Option<Ipv4Addr>,
    /// Its attached networks.
    pub networks: Vec<Ipv4Net>,
}

/// Routes until a signal stops it, then undoes its changes to the machine.
pub fn run(settings: Settings) -> anyhow::Result<()> {
    crate::host::confine(None)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let stop = host::stop_signal()?;
        let changes = Changes::watch(false).context("cannot watch the interfaces")?;
        let mut router = Router::new(settings)?;
        let outcome = router.serve(changes, stop).await;
        outcome.and(router.machine.release())
    })
}

struct Router {
    olsr: PlainOlsr,
    address: Ipv4Addr,
    networks: Vec<Ipv4Net>,
    ports: Vec<Port>,
    devices: Vec<Device>,
    machine: Mesh,
    clock: Clock,
    printer: Printer,
    /// The last failure that was logged, so that a lasting one is logged once.
    complaint: String,
}

/// A mesh interface.
struct Port {
    id: IfaceId,
    name: String,
    /// While it is usable: the index of its device, and its socket.
    open: Option<(u32, Socket)>,
}

impl Router {
    fn new(mut settings: Settings) -> anyhow::Result<Self> {
        let devices = host::devices()?;
        let address = originator(&settings, &devices)?;
        settings.mesh.sort();
        settings.mesh.dedup();
        ensure!(
            settings.mesh.len() <= MAX_INTERFACES,
            "cannot route on more than {MAX_INTERFACES} interfaces; name fewer"
        );
        let port = |(name, id)| Port { id: IfaceId(id), name, open: None };
        let started = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut olsr = PlainOlsr::new(address, started, OlsrSettings::default(), fastrand::u64(..));
        olsr.set_networks(Time::ZERO, &settings.networks);
        Ok(Self {
            olsr,
            address,
            networks: settings.networks,
            ports: settings.mesh.into_iter().zip(1..).map(port).collect(),
            devices,
            machine: Mesh::claim()?,
            clock: Clock::start()?,
            printer: Printer::start()?,
            complaint: String::new(),
        })
    }

    async fn serve(
        &mut self,
        mut changes: Changes,
        stop: impl Future<Output = ()>,
    ) -> anyhow::Result<()> {
        self.follow_devices()?;
        tracing::info!("routing as {}, with no authentication", self.address);
        let (mut stop, mut inbox) = (std::pin::pin!(stop), Inbox::default());
        let (mut applied, mut update_at) = (None, Time::ZERO);
        loop {
            // Kept across packets, so that their arrival does not restart its wait.
            let mut change = std::pin::pin!(changes.next());
            loop {
                let now = self.clock.now();
                self.transmit(now);
                if applied != Some(self.olsr.version()) && now >= update_at {
                    let updated = self.update();
                    self.complain(updated);
                    applied = Some(self.olsr.version());
                    update_at = self.clock.now() + UPDATE_GAP;
                }
                self.printer.flush();
                let behind = applied != Some(self.olsr.version());
                let update = if behind { update_at } else { Time::NEVER };
                self.clock.wake_by(self.olsr.poll_timeout().min(update))?;
                tokio::select! {
                    () = &mut stop => return Ok(()),
                    () = &mut change => break,
                    woken = self.receive(&mut inbox) => woken?,
                }
            }
            let followed = self.follow_devices();
            self.complain(followed);
            applied = None;
        }
    }

    /// Waits for packets or for the timer.
    async fn receive(&mut self, inbox: &mut Inbox) -> std::io::Result<()> {
        // Under a flood, this is what lets the runtime notice a signal.
        tokio::task::yield_now().await;
        poll_fn(|cx| {
            let mut woken = self.clock.poll_alarm(cx)?.is_ready();
            for port in &mut self.ports {
                let Some((_, socket)) = &mut port.open else { continue };
                if socket.poll_receive(cx, inbox).is_pending() {
                    continue;
                }
                woken = true;
                for (from, packet) in inbox.datagrams() {
                    if let IpAddr::V4(source) = from.ip()
                        && let Err(refusal) =
                            self.olsr.handle_packet(self.clock.now(), port.id, source, packet)
                    {
                        tracing::debug!(%source, %refusal, "dropped a message");
                    }
                }
            }
            if woken { Poll::Ready(Ok(())) } else { Poll::Pending }
        })
        .await
    }

    fn transmit(&mut self, now: Time) {
        while let Some((iface, contents)) = self.olsr.poll_transmit(now) {
            let port = self.ports.iter_mut().find(|port| port.id == iface);
            if let Some((_, socket)) = port.and_then(|port| port.open.as_mut()) {
                let (to, segment) = (mesh::GROUP.into(), contents.len());
                socket.send(&Transmit { to: LinkAddr::udp(iface, to), segment, contents });
            }
        }
    }

    /// Brings the machine's routes and the printed graph up to date.
    fn update(&mut self) -> anyhow::Result<()> {
        let on_device = |PlainRoute { to, iface, gateway }| {
            let &(device, _) = self.ports.iter().find(|port| port.id == iface)?.open.as_ref()?;
            Some(MeshRoute { to, device, gateway })
        };
        let routes: Vec<_> = self.olsr.routes().into_iter().filter_map(on_device).collect();
        // Of a router's addresses, some others advertise only its originator.
        let source = has_address(&self.devices, self.address).then_some(self.address);
        let routed = self.machine.route(&routes, source, &self.devices);
        self.printer.show(netjson::graph(self.address.into(), &self.olsr.topology()));
        routed
    }

    /// Takes every step that it can, and reports the first that failed.
    fn follow_devices(&mut self) -> anyhow::Result<()> {
        self.devices = host::devices()?;
        let mut outcome = Ok(());
        for port in &mut self.ports {
            let usable = |device: &&Device| device.usable() && ipv4(device).next().is_some();
            let device = self.devices.iter().filter(usable).find(|it| it.name == port.name);
            outcome = outcome.and(port.follow(device, &mut self.machine));
            let open = device.filter(|_| port.open.is_some());
            let addresses: Vec<_> = open.into_iter().flat_map(ipv4).collect();
            self.olsr.set_interface(self.clock.now(), port.id, &addresses);
        }
        let offered = |address| self.networks.iter().any(|network| network.contains(&address));
        for device in self.devices.iter().filter(|it| !it.internal && ipv4(it).any(offered)) {
            outcome = outcome.and(self.machine.forward_from(device));
        }
        outcome
    }

    fn complain(&mut self, outcome: anyhow::Result<()>) {
        if let Some(complaint) = outcome.err().map(|error| format!("{error:#}"))
            && complaint != self.complaint
        {
            tracing::warn!("{complaint}");
            self.complaint = complaint;
        }
    }
}

impl Port {
    fn follow(&mut self, device: Option<&Device>, machine: &mut Mesh) -> anyhow::Result<()> {
        self.open.take_if(|(index, _)| device.is_none_or(|device| device.index != *index));
        if let Some(device) = device.filter(|_| self.open.is_none()) {
            let socket = Socket::new(mesh::listen(device)?)?;
            machine.relay_on(device)?;
            self.open = Some((device.index, socket));
        }
        Ok(())
    }
}

/// Checks the interfaces, and finds the address that names the router.
fn originator(settings: &Settings, devices: &[Device]) -> anyhow::Result<Ipv4Addr> {
    let mut candidates: Vec<_> = devices.iter().filter(|device| device.name == "lo").collect();
    for name in &settings.mesh {
        match devices.iter().find(|device| device.name == *name) {
            None => bail!("there is no interface {name}; `ip link` lists them"),
            Some(device) if device.internal => {
                bail!("cannot route on {name}: it is loopback or a tunnel; name a real interface")
            }
            Some(device) => candidates.push(device),
        }
    }
    let routable = |address: &Ipv4Addr| is_routable((*address).into());
    let Some(address) = settings.address else {
        return candidates.into_iter().flat_map(ipv4).find(routable).context(
            "cannot name this router: neither lo nor a mesh interface has a routable IPv4 address; \
             add one, or give --address",
        );
    };
    ensure!(
        routable(&address) && has_address(devices, address),
        "cannot route as {address}: it is not a routable address of this machine; add it to lo"
    );
    Ok(address)
}

fn has_address(devices: &[Device], address: Ipv4Addr) -> bool {
    devices.iter().flat_map(ipv4).any(|own| own == address)
}

fn ipv4(device: &Device) -> impl Iterator<Item = Ipv4Addr> {
    device.addresses.iter().filter_map(|address| match address {
        IpNet::V4(address) => Some(address.addr()),
        IpNet::V6(_) => None,
    })
}
