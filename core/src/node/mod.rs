//! One node, as a state machine that does no I/O and reads no clock.
//!
//! Its host hands it interfaces, packets and datagrams, then calls [`Node::poll`], and sends and
//! delivers what has gathered in the [`Outbox`].

mod admission;
mod agenda;
mod backbone;
mod bandwidth;
mod broadcast;
mod bypass;
mod channel;
mod control;
mod crowd;
mod directory;
mod discovery;
#[cfg(feature = "test-hooks")]
mod forgery;
mod graph;
mod handshake;
mod ingress;
mod intake;
mod link;
mod neighbourhood;
mod peers;
mod probe;
mod relay;
mod revocation;
mod settings;
mod status;
mod strangers;
mod switchboard;
mod waiting;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use agenda::Agenda;
use backbone::Backbone;
pub use backbone::DialledPeer;
use channel::Channel;
use crowd::Crowds;
use directory::Directory;
use discovery::Discovery;
use handshake::Handshakes;
use ipnet::IpNet;
use peers::Peers;
pub use probe::ProbePath;
use probe::Probes;
use settings::Retired;
use strangers::Strangers;
use waiting::Waiting;

use crate::config::{Config, Metric};
use crate::identity::Identity;
use crate::olsr::{Offer, Olsr};
use crate::route::Router;
use crate::session::{Broadcaster, Cipher, Gate, Quic};
use crate::transport::Shared;
use crate::types::{Endpoints, IfaceId, Interface, Listing, NodeId, Outbox, Time};

/// Stale state is cleared this often, when the node is awake anyway.
const TIDY_EVERY: Duration = Duration::from_secs(1);
/// It wakes for that alone only after this long.
const LONGEST_SLEEP: Duration = Duration::from_secs(30);

/// What a node is made from.
pub struct Setup {
    /// Who it is.
    pub identity: Identity,
    /// Its settings.
    pub config: Config,
    /// Higher than at any earlier start of this identity.
    pub boot: u32,
    /// Decides everything random but the keys.
    pub seed: u64,
    /// The instant that [`Time::ZERO`] stands for.
    pub epoch: Instant,
}

/// Why a node cannot start.
#[derive(Debug, thiserror::Error)]
pub enum SetupError {
    /// The settings offer an exit and the certificate does not allow it.
    #[error(
        "cannot offer an exit: this node's certificate does not allow it; invite the node with --allow-exit"
    )]
    ExitNotAllowed,
    /// The settings offer a prefix that the certificate does not allow.
    #[error(
        "cannot offer {0}: this node's certificate does not allow it; invite the node with --allow-prefix {0}"
    )]
    PrefixNotAllowed(IpNet),
    /// The settings name the node as its own exit.
    #[error("cannot use {0} as the exit: that is this node; name another")]
    OwnExit(String),
    /// The system or the TLS library lacks something.
    #[error("cannot set up encryption: {0}")]
    Crypto(String),
}

/// A member of a network.
pub struct Node {
    id: NodeId,
    config: Config,
    rng: fastrand::Rng,
    /// Stands for this run of this node where its name must not show.
    station: u32,
    gate: Gate,
    broadcasts: Broadcaster,
    strangers: Strangers,
    interfaces: BTreeMap<IfaceId, Interface>,
    crowds: Crowds,
    discovery: Discovery,
    waiting: Waiting,
    backbone: Backbone,
    handshakes: Handshakes,
    peers: Peers,
    olsr: Olsr,
    /// OLSR has had input since it was last polled.
    olsr_stirred: bool,
    router: Router,
    directory: Directory,
    channels: BTreeMap<NodeId, Channel>,
    agenda: Agenda,
    /// The version of the topology that the channels in use were last woken for.
    woken_for: Option<u64>,
    shared: Shared,
    /// When the work that is not done for each batch is next due.
    upkeep_at: Time,
    /// The directory does not follow the topology again before then.
    follow_at: Time,
    /// Certificates are not asked for again before then.
    ask_at: Time,
    tidied_at: Time,
    next_refusal: Time,
    retired: Retired,
    probes: Probes,
    /// The packets sent beyond the exit since one last came from there.
    unanswered_by_exit: u64,
}

impl Node {
    /// A node with no interface yet.
    pub fn new(Setup { identity, config, boot, seed, epoch }: Setup) -> Result<Self, SetupError> {
        let member = identity.member();
        settings::check(member, &config)?;
        let quic =
            Quic::new(&identity, epoch).map_err(|error| SetupError::Crypto(error.to_string()))?;
        let no_randomness = || SetupError::Crypto("the system gives no random numbers".into());
        let broadcast_secret = Cipher::random_secret().ok_or_else(no_randomness)?;
        let mut rng = fastrand::Rng::with_seed(seed);
        let station = rng.u32(..);
        let mut olsr = Olsr::new(member.id, boot, config.olsr, rng.u64(..));
        if config.routing.metric == Metric::Hops {
            olsr.count_hops();
        }
        olsr.set_offer(
            Time::ZERO,
            Offer { exit: config.offer_exit, prefixes: config.offer_prefixes.clone() },
        );
        Ok(Self {
            id: member.id,
            rng,
            station,
            gate: Gate::new(identity.network().secret()),
            broadcasts: Broadcaster::new(station, &broadcast_secret),
            strangers: Strangers::default(),
            interfaces: BTreeMap::new(),
            crowds: Crowds::default(),
            discovery: Discovery::default(),
            waiting: Waiting::default(),
            backbone: Backbone::default(),
            peers: Peers::new(member.id, station.into()),
            handshakes: Handshakes::new(quic, &identity),
            olsr,
            olsr_stirred: true,
            router: Router::new(config.routing),
            channels: BTreeMap::new(),
            agenda: Agenda::default(),
            woken_for: None,
            shared: Shared::new(config.codec, config.redundancy, config.transport),
            directory: Directory::new(identity, &config),
            config,
            upkeep_at: Time::ZERO,
            follow_at: Time::ZERO,
            ask_at: Time::ZERO,
            tidied_at: Time::ZERO,
            next_refusal: Time::ZERO,
            retired: Retired::default(),
            probes: Probes::default(),
            unanswered_by_exit: 0,
        })
    }

    /// Takes an interface that has come up or changed.
    pub fn interface_up(&mut self, now: Time, interface: Interface) {
        let id = interface.id;
        match self.interfaces.get(&id) {
            Some(old) if *old == interface => return,
            Some(old) => self.change_role(now, &old.clone(), &interface),
            None => {}
        }
        if interface.mesh {
            self.olsr.add_interface(now, id);
            self.discovery.announce(now, id);
        }
        self.interfaces.insert(id, interface);
        self.announce_channels();
        self.backbone.hurry(now);
        // The address may be new, and the neighbours learn it from the echo.
        self.peers.links_mut().filter(|link| link.id.local == id).for_each(link::Link::check);
        self.stir();
    }

    /// Takes the loss of an interface.
    pub fn interface_down(&mut self, now: Time, id: IfaceId) {
        self.remove_links(now, |link| link.id.local == id, "its interface went down");
        self.interfaces.remove(&id);
        self.peers.switchboard.estimates.remove(&id);
        self.announce_channels();
        self.olsr.remove_interface(now, id);
        self.stir();
    }

    /// Takes the configured endpoints, as they now resolve.
    pub fn set_endpoints(&mut self, _now: Time, endpoints: Endpoints) {
        self.backbone.endpoints = endpoints;
        self.stir();
    }

    /// Takes what is left of the battery, from 0 to 1, or `None` on mains power.
    pub fn set_battery(&mut self, now: Time, level: Option<f64>) {
        self.olsr.set_battery(now, level);
    }

    /// Does all that is due, and returns when it must be called again if nothing else happens.
    pub fn poll(&mut self, now: Time, out: &mut Outbox) -> Time {
        if now - self.tidied_at >= TIDY_EVERY {
            self.tidy(now);
        }
        if now >= self.upkeep_at.min(self.peers.check_at) {
            self.upkeep_at = Time::NEVER;
            self.retire_links(now, out);
            let deadlines = [
                self.converse(now, out),
                self.call_strangers(now),
                self.send_beacons(now, out),
                self.dial(now, out),
            ];
            self.peers.check_at = self.tend_links(now, out);
            self.upkeep_at = deadlines.into_iter().fold(self.upkeep_at, Time::min);
        }
        if std::mem::take(&mut self.olsr_stirred) || now >= self.olsr.poll_timeout() {
            self.send_olsr(now, out);
        }
        if now >= self.follow_at && self.directory.follow(&mut self.olsr) {
            (self.upkeep_at, self.follow_at) = (now, now + self.olsr.read_interval());
        }
        let deadlines = [
            self.poll_channels(now, out),
            self.upkeep_at,
            self.peers.check_at,
            self.olsr.poll_timeout(),
        ];
        self.gauge_crowds(now, out);
        deadlines.into_iter().fold(self.tidied_at + LONGEST_SLEEP, Time::min)
    }

    /// The members that this node knows of, itself included.
    pub fn directory(&self) -> Vec<Listing> {
        self.directory.listings().to_vec()
    }

    /// The certificate of each of those, and whether there is a route to it.
    pub fn certificates(&mut self) -> Vec<(Vec<u8>, bool)> {
        let reachable = self.olsr.topology().reachable_from(self.id, |_| true);
        let members = self.directory.members();
        members.map(|member| (member.certificate.clone(), reachable.contains(&member.id))).collect()
    }

    /// Changes when [`Node::directory`] does.
    pub fn directory_version(&self) -> u64 {
        self.directory.version()
    }

    /// Whether it has the certificates of these members, and they are joined to it in its topology.
    pub fn knows(&mut self, ids: &[NodeId]) -> bool {
        ids.iter().all(|&id| self.directory.member(id).is_some()) && {
            let reachable = self.olsr.topology().reachable_from(self.id, |_| true);
            ids.iter().all(|id| reachable.contains(id))
        }
    }

    /// Has the next poll look at everything.
    fn stir(&mut self) {
        (self.upkeep_at, self.olsr_stirred) = (Time::ZERO, true);
    }

    fn tidy(&mut self, now: Time) {
        self.tidied_at = now;
        self.expire_sessions(now);
        self.peers.iter_mut().for_each(|(_, peer)| peer.sealer.refresh(now));
        self.tidy_channels(now);
        self.tidy_switchboard(now);
        self.upkeep_at = now;
    }
}
