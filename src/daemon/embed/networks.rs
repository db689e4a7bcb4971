//! The networks that the application has reported, in the form in which a daemon finds its own.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, ensure};
use socket2::{Domain, SockRef, Socket, Type};
use tresse_core::config::{Config, Metered};

use crate::daemon::engine::Handle;
use crate::daemon::interfaces::{Interfaces, Sockets};
use crate::daemon::meter::Meters;
use crate::daemon::unix_seconds;
use crate::host::{Device, Family, Opener};

/// Ethernet's MTU. Paths are probed, so a guess that is too high costs only the probes.
const USUAL_MTU: u16 = 1500;
/// The smallest MTU that IPv4 hosts must accept (RFC 791).
const LEAST_MTU: u16 = 576;
/// Far more than a phone has, and far fewer than a node has indices for.
const MAX_NETWORKS: usize = 32;
/// Holds a burst at a phone's rates. The system lowers it to its own limit.
const BUFFER_BYTES: usize = 2 << 20;

/// A network through which the Internet is reached.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Network {
    /// Tells it from the others, and is its `interface` in the status.
    pub name: String,
    /// The addresses that the machine has on it. Only their families are used to reach others.
    pub addresses: Vec<IpAddr>,
    /// The largest IP packet that it sends.
    pub mtu: u16,
    /// It stays on standby, and carries traffic only while the others fail.
    pub metered: bool,
}

impl Network {
    /// A network that is not metered and has an MTU of 1,500.
    pub fn new(name: impl Into<String>, addresses: Vec<IpAddr>) -> Self {
        Self { name: name.into(), addresses, mtu: USUAL_MTU, metered: false }
    }
}

/// Holds a socket to the network of this name, and keeps it out of the tunnel.
type Binder = Box<dyn Fn(&str, BorrowedFd) -> io::Result<()> + Send + Sync>;

pub(super) struct Networks {
    known: BTreeMap<String, Known>,
    pub binder: Arc<OnceLock<Binder>>,
    /// How many sets of sockets have been given. The node treats a new set as a new device.
    sets: u32,
    interfaces: Interfaces,
    pub meters: Meters,
    caps: BTreeMap<String, u64>,
}

struct Known {
    network: Network,
    set: u32,
    /// The engine gets copies, since it closes a socket whose family has lost its addresses.
    sockets: BTreeMap<Family, UdpSocket>,
}

impl Networks {
    pub fn new(meters: Meters) -> Self {
        Self {
            known: BTreeMap::new(),
            binder: Arc::default(),
            sets: 0,
            interfaces: Interfaces::default(),
            meters,
            caps: BTreeMap::new(),
        }
    }

    /// Notes a new or changed network, or fails and changes nothing.
    pub fn insert(&mut self, network: Network, mut sockets: Vec<UdpSocket>) -> anyhow::Result<()> {
        let Network { name, mtu, .. } = &network;
        ensure!(!name.is_empty() && !name.contains(char::is_control), "its name is not printable");
        ensure!(*mtu >= LEAST_MTU, "its MTU is {mtu}, and the least is {LEAST_MTU}");
        let old = self.known.get(name);
        ensure!(old.is_some() || self.known.len() < MAX_NETWORKS, "{MAX_NETWORKS} are up already");
        if let (None, [], Some(binder)) = (old, &sockets[..], self.binder.get()) {
            let [v4, v6] =
                Family::ALL.map(|family| open(family, Type::DGRAM, |it| binder(name, it.as_fd())));
            // A kernel may lack either family.
            sockets = match (v4, v6) {
                (Err(error), Err(_)) => return Err(error.into()),
                (v4, v6) => v4.into_iter().chain(v6).map(Into::into).collect(),
            };
        }
        let mut new = BTreeMap::new();
        for socket in sockets {
            let family = prepare(&socket).context("a socket cannot be used")?;
            ensure!(new.insert(family, socket).is_none(), "it has two sockets of one family");
        }
        let sockets = old.filter(|_| new.is_empty()).map_or(&new, |old| &old.sockets);
        ensure!(!sockets.is_empty(), "it has no socket; give one for IPv4 and one for IPv6");
        let is_served = |&address: &IpAddr| sockets.contains_key(&Family::of(address));
        ensure!(
            network.addresses.is_empty() || network.addresses.iter().any(is_served),
            "its addresses and its socket are of different families"
        );
        match self.known.get_mut(name).filter(|_| new.is_empty()) {
            Some(known) => known.network = network,
            None => {
                self.sets = self.sets.wrapping_add(1);
                self.known.insert(name.clone(), Known { network, set: self.sets, sockets: new });
            }
        }
        Ok(())
    }

    pub fn remove(&mut self, name: &str) {
        self.known.remove(name);
    }

    pub fn set_cap(&mut self, name: &str, bytes: Option<u64>) {
        self.caps.remove(name);
        self.caps.extend(bytes.map(|bytes| (name.into(), bytes)));
        let cap = |(name, &bytes): (&String, _)| Metered::monthly(name, Some(bytes));
        let config = Config { metered: self.caps.iter().map(cap).collect(), ..Config::default() };
        self.meters.change_caps(&config, unix_seconds());
    }

    /// Updates the engine's interfaces to match, and says whether any has changed.
    pub async fn tell(&mut self, engine: &Handle) -> anyhow::Result<bool> {
        let (config, warnings) = (Config::default(), self.meters.warnings().collect());
        engine.call(|engine| engine.set_notices(warnings, false)).await?;
        let devices: Vec<_> = self.known.values().map(Known::device).collect();
        let sockets = Given { known: &self.known, binder: &self.binder };
        let (changed, opened) =
            self.interfaces.follow(engine, &config, &devices, &self.meters, &sockets).await;
        opened.map(|()| changed)
    }
}

/// The sockets that the application has given, and those that it holds to a network when asked.
struct Given<'a> {
    known: &'a BTreeMap<String, Known>,
    binder: &'a Arc<OnceLock<Binder>>,
}

impl Sockets for Given<'_> {
    fn listen(
        &self,
        device: &Device,
        family: Family,
        _port: u16,
        _mesh: bool,
    ) -> anyhow::Result<UdpSocket> {
        Ok(self.known[&device.name].sockets[&family].try_clone()?)
    }

    fn opener(&self, device: &Device) -> Option<Opener> {
        let (name, binder) = (device.name.clone(), self.binder.clone());
        let held_to = self.known[&name].sockets.values().find_map(device_of);
        Some(Arc::new(move |family, kind| {
            open(family, kind, |socket| match (binder.get(), &held_to) {
                (Some(binder), _) => binder(&name, socket.as_fd()),
                #[cfg(any(target_os = "linux", target_os = "android"))]
                (None, Some(device)) => socket.bind_device(Some(device)),
                (None, _) => Err(io::Error::other("the application has set no binder")),
            })
        }))
    }
}

/// A socket with any port, which `hold` has held to its network.
fn open(
    family: Family,
    kind: Type,
    hold: impl FnOnce(&Socket) -> io::Result<()>,
) -> io::Result<Socket> {
    let any = SocketAddr::new(family.unspecified(), 0);
    let socket = Socket::new(Domain::for_address(any), kind, None)?;
    hold(&socket)?;
    socket.bind(&any.into()).map(|()| socket)
}

/// The name of the device that a socket is bound to, where the system has such a thing.
fn device_of(_socket: &UdpSocket) -> Option<Vec<u8>> {
    #[cfg(any(target_os = "linux", target_os = "android"))]
    return SockRef::from(_socket).device().ok().flatten();
    #[cfg(not(any(target_os = "linux", target_os = "android")))]
    None
}

impl Known {
    fn device(&self) -> Device {
        let addresses = self.network.addresses.iter().copied();
        let addresses =
            addresses.filter(|&address| self.sockets.contains_key(&Family::of(address)));
        Device {
            index: self.set,
            name: self.network.name.clone(),
            up: true,
            mtu: self.network.mtu,
            metered: self.network.metered,
            addresses: addresses.map(Into::into).collect(),
            default_routes: self.sockets.keys().copied().collect(),
            ..Device::default()
        }
    }
}

/// Binds a socket that has no port yet, and returns its family.
fn prepare(socket: &UdpSocket) -> io::Result<Family> {
    let options = SockRef::from(socket);
    if options.r#type()? != Type::DGRAM {
        return Err(io::Error::other("it is not for UDP"));
    }
    if socket.peer_addr().is_ok() {
        return Err(io::Error::other("it is connected to one peer"));
    }
    let local = socket.local_addr()?;
    let family = Family::of(local.ip());
    if local.port() == 0 {
        options.bind(&SocketAddr::new(family.unspecified(), 0).into())?;
    }
    options.set_recv_buffer_size(BUFFER_BYTES)?;
    options.set_send_buffer_size(BUFFER_BYTES)?;
    Ok(family)
}

#[cfg(test)]
mod tests {
    use std::os::fd::OwnedFd;

    use super::*;

    fn wifi() -> Network {
        Network::new("wifi", vec![[127, 0, 0, 1].into(), [1u8; 16].into()])
    }

    fn socket() -> UdpSocket {
        UdpSocket::bind("127.0.0.1:0").unwrap()
    }

    fn with_wifi() -> Networks {
        let mut networks = Networks::new(Meters::load("".as_ref(), &Config::default(), 0));
        networks.insert(wifi(), vec![socket()]).unwrap();
        networks
    }

    #[test]
    fn a_network_keeps_its_sockets_until_it_is_given_others() {
        let mut networks = with_wifi();
        let first = networks.known["wifi"].device();
        assert_eq!(first.addresses, ["127.0.0.1/32".parse().unwrap()]);
        networks.insert(Network { mtu: 1400, ..wifi() }, Vec::new()).unwrap();
        assert_eq!(networks.known["wifi"].device(), Device { mtu: 1400, ..first.clone() });
        networks.insert(wifi(), vec![socket()]).unwrap();
        assert_ne!(networks.known["wifi"].device().index, first.index);
    }

    #[test]
    fn a_bad_report_is_explained_and_leaves_the_network_as_it_was() {
        let mut networks = with_wifi();
        let before = networks.known["wifi"].device();
        let stream = OwnedFd::from(std::net::TcpListener::bind("127.0.0.1:0").unwrap());
        let file = OwnedFd::from(tempfile::tempfile().unwrap());
        let connected = socket();
        connected.connect(connected.local_addr().unwrap()).unwrap();
        for (network, sockets, complaint) in [
            (Network { name: "cell".into(), ..wifi() }, vec![], "no socket"),
            (Network { name: "\n".into(), ..wifi() }, vec![socket()], "name"),
            (Network { mtu: 100, ..wifi() }, vec![], "MTU is 100"),
            (Network::new("wifi", vec![[1u8; 16].into()]), vec![], "different families"),
            (wifi(), vec![socket(), socket()], "two sockets"),
            (wifi(), vec![stream.into()], "not for UDP"),
            (wifi(), vec![file.into()], "a socket cannot be used"),
            (wifi(), vec![connected], "connected"),
        ] {
            let error = format!("{:#}", networks.insert(network, sockets).unwrap_err());
            assert!(error.contains(complaint), "{error}");
            let devices: Vec<_> = networks.known.values().map(Known::device).collect();
            assert_eq!(devices, std::slice::from_ref(&before));
        }
    }
}
