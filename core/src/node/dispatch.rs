//! The components of a node, and which of them hears of what another has to say.

use tracing::debug;

use super::services::Services;
use super::setup::{Setup, SetupError};
use crate::config::Config;
use crate::control::{ControlEvent, ControlPlane, News, Refusal};
use crate::forward::{self, Egress, Forwarder};
use crate::link::{
    Call, Dialer, Discovery, LinkEvent, LinkIo, LinkTable, OwnAccess, Portals, Surroundings,
};
use crate::multicast::Multicast;
use crate::olsr::Contention;
use crate::peer::speed_test::SpeedTest;
use crate::peer::{Peers, Probes, Release};
use crate::session::{
    Admission, AnswerLimiter, Completed, Gate, HandshakeEvent, Handshakes, Protocol, Quic,
    RETRY_AFTER, SessionEvent, Sessions, Target, Welcome,
};
use crate::types::{Cost, Medium, NodeId, Outbox, ReplyPath, Time};
use crate::wire::control::{Capabilities, Control};

/// From the bottom up: each is lent only those that come before it.
pub struct Components {
    pub config: Config,
    pub rng: fastrand::Rng,
    pub sessions: Sessions,
    pub handshakes: Handshakes,
    pub answers: AnswerLimiter,
    pub control: ControlPlane,
    pub links: LinkTable,
    pub discovery: Discovery,
    pub access: OwnAccess,
    pub dialer: Dialer,
    pub portals: Portals,
    pub forwarder: Forwarder,
    pub peers: Peers,
    pub probes: Probes,
    pub speed_test: SpeedTest,
    pub multicast: Multicast,
    pub services: Services,
}

impl Components {
    pub fn new(
        Setup { identity, config, boot, seed, epoch, capabilities }: Setup,
    ) -> Result<Self, SetupError> {
        let quic =
            Quic::new(&identity, epoch).map_err(|error| SetupError::Crypto(error.to_string()))?;
        let no_randomness = || SetupError::Crypto("the system gives no random numbers".into());
        let broadcast_secret = crate::identity::random_secret().map_err(|_| no_randomness())?;
        let (id, gate) = (identity.member().id, Gate::new(identity.network().secret()));
        let mut rng = fastrand::Rng::with_seed(seed);
        let (station, noise) = (rng.u32(..), capabilities.has(Capabilities::NOISE));
        Ok(Self {
            sessions: Sessions::new(id, station, gate.clone(), &broadcast_secret),
            handshakes: Handshakes::new(quic, gate.clone(), &identity, capabilities),
            answers: AnswerLimiter::default(),
            control: ControlPlane::new(identity, &config, boot, rng.u64(..)),
            links: LinkTable::new(config.port),
            discovery: Discovery::new(station, noise, gate),
            dialer: Dialer::default(),
            access: OwnAccess::default(),
            portals: Portals::default(),
            forwarder: Forwarder::new(id, station.into(), &config),
            peers: Peers::new(&config),
            probes: Probes::default(),
            speed_test: SpeedTest::default(),
            multicast: Multicast::default(),
            services: Services::default(),
            config,
            rng,
        })
    }

    pub fn handle_packet(&mut self, now: Time, packet: &[u8]) {
        let Self { config, rng, control, links, peers, multicast, .. } = self;
        let Some(summary) = peers.summarise(packet, config) else { return };
        if control.directory().is_group(summary.flow.destination) {
            if multicast.handle_packet(now, packet, config.multicast, control, links) {
                self.services.handle_change();
            }
        } else if peers.handle_packet(now, (packet, summary), config, control, rng) {
            self.dialer.handle_change(now);
        }
    }

    /// Opens a handshake, by Noise if the target's TC or its last session has shown that it can.
    pub fn connect(&mut self, now: Time, target: Target, path: ReplyPath) {
        let offered =
            |id| self.sessions.get(id).is_some_and(|it| it.capabilities.has(Capabilities::NOISE));
        let protocol = match target {
            Target::Node(id) if offered(id) || self.control.olsr.takes_noise(id) => {
                Protocol::Noise(None)
            }
            _ => Protocol::Quic,
        };
        self.open_handshake(now, (target, protocol), path);
    }

    /// The same with a mesh neighbour that discovery has found.
    pub fn call(&mut self, now: Time, Call { station, addr, protocol }: Call) {
        let target = Target::Station { station, mesh: true };
        self.open_handshake(now, (target, protocol), ReplyPath::Direct(addr));
    }

    /// A node that has been revoked opens none.
    fn open_handshake(&mut self, now: Time, with: (Target, Protocol), path: ReplyPath) {
        if !self.control.directory().is_revoked() {
            let medium = self.links.medium_of(&path);
            self.handshakes.connect(now, with, (path, medium), &mut self.rng);
        }
    }

    /// The earliest timeout of the components that keep up sessions and links.
    pub fn upkeep_timeout(&self) -> Time {
        (self.handshakes.poll_timeout())
            .min(self.control.requests_timeout())
            .min(self.sessions.poll_timeout())
            .min(self.discovery.poll_timeout())
            .min(self.dialer.poll_timeout())
            .min(self.links.poll_timeout())
    }

    /// Runs those components. They run together because each reads what the others have found.
    pub fn run_upkeep(&mut self, now: Time, out: &mut Outbox) {
        self.link_io(now, out).retire_links();
        self.dispatch_link_events(now);
        for id in self.handshakes.due(now, |path| self.links.is_congested(now, path)) {
            self.advance_handshake(now, id, out);
        }
        self.control.request_certificates(now, |id| self.links.congested_towards(now, id));
        self.dispatch_control_events(now);
        for id in self.sessions.due(|id, path| self.links.reach(now, id, path).congested) {
            self.advance_session(now, id, out);
        }
        while let (discovery, around) = self.discovery(now, out)
            && let Some(call) = discovery.poll_stranger(around)
        {
            self.call(now, call);
        }
        let (discovery, around) = self.discovery(now, out);
        discovery.handle_timeout(around);
        let Self {
            config, rng, sessions, control, links, discovery, dialer, access, peers, ..
        } = self;
        let (public, has_radio) = (dialer.own_endpoints(), links.interfaces().any(|it| it.mesh));
        control.olsr.set_noise(has_radio && self.handshakes.offers_noise());
        control.review_duty(now, config, !public.is_empty(), has_radio);
        if let Some((accesses, endpoints)) = access.poll(public, config, links) {
            control.olsr.set_access(now, accesses, endpoints);
        }
        let io = LinkIo { now, links, sessions, out };
        dialer.handle_timeout(peers.active(now), (control, access), discovery, rng, io);
        LinkIo { now, links, sessions, out }.handle_timeout(control, config);
        self.dispatch_link_events(now);
        let Self { sessions, control, links, forwarder, .. } = self;
        let egress = Egress { now, forwarder, links, sessions, out };
        forward::salvage(control.olsr.duty(), control.routes(), egress);
    }

    /// Sends what OLSR has ready, and has the directory follow the topology.
    pub fn run_olsr(&mut self, now: Time, out: &mut Outbox) {
        if now >= self.control.olsr.poll_timeout() {
            self.report_contention(now);
            while let Some(outgoing) = self.control.poll_transmit(now) {
                let mut io =
                    LinkIo { now, links: &mut self.links, sessions: &mut self.sessions, out };
                io.send_olsr(outgoing, self.control.directory().identity());
            }
        }
        match self.control.follow_topology(now) {
            News::None => return,
            News::Topology => self.dialer.handle_change(now),
            News::Services => self.dialer.retry_all(now),
        }
        self.services.handle_change();
    }

    /// Tells OLSR what its packets meet on each interface.
    pub fn report_contention(&mut self, now: Time) {
        for iface in self.links.interfaces().map(|interface| interface.id) {
            let contention =
                match (self.links.medium(iface), self.links.congested_until(now, iface)) {
                    (Medium::Dedicated, _) => Contention::Dedicated,
                    (Medium::Shared, None) => Contention::Shared,
                    (Medium::Shared, Some(_)) => Contention::Congested,
                };
            self.control.olsr.set_contention(now, iface, contention);
        }
    }

    /// Polls the transports that have had input or are due, until `out` is full.
    pub fn run_peers(&mut self, now: Time, out: &mut Outbox) {
        for _ in 0..self.peers.count_due(now, self.control.olsr.version()) {
            let Self { config, rng, sessions, control, links, forwarder, peers, .. } = self;
            let egress = Egress { now, forwarder, links, sessions, out };
            if let Some((id, hops)) = peers.poll_next(config, control, rng, egress) {
                self.connect(now, Target::Node(id), ReplyPath::Routed(hops));
            }
            if out.is_full() {
                break;
            }
        }
    }

    pub fn tidy(&mut self, now: Time) {
        for id in self.sessions.tidy(now) {
            self.end_session(now, id, "it has been silent for too long");
        }
        self.peers.tidy(now, &self.sessions);
        self.forwarder.selector.tidy(now, &self.links, &self.control);
    }

    /// Tells OLSR of the interfaces that are reserved, or whose bandwidth is known.
    pub fn announce_channels(&mut self) {
        self.control.olsr.set_channels(self.forwarder.selector.channels(&self.links, &self.config));
    }

    pub fn dispatch_link_events(&mut self, now: Time) {
        let olsr = &mut self.control.olsr;
        while let Some(event) = self.links.poll_event() {
            match event {
                LinkEvent::MeshUp(iface) => {
                    olsr.add_interface(now, iface);
                    self.discovery.handle_mesh_up(now, iface);
                }
                LinkEvent::MeshDown(iface) => olsr.remove_interface(now, iface),
                LinkEvent::Backbone(link, cost) => {
                    olsr.add_backbone_link(now, link, cost == Cost::Metered)
                }
                LinkEvent::Report(link, report) => {
                    if report.alive && self.links.get(link).is_some_and(|it| !it.mesh) {
                        self.portals.handle_link(link.local);
                    }
                    olsr.report_link(now, link, report);
                }
                LinkEvent::Removed(link) => {
                    olsr.remove_link(now, link);
                    self.dialer.handle_change(Time::ZERO);
                }

                LinkEvent::ProfileChanged => self.peers.handle_profile_change(),
                LinkEvent::Load(iface, load) => {
                    olsr.set_load(self.links.highest_load(now));
                    self.peers.set_load(iface, load);
                }
            }
        }
    }

    pub fn dispatch_control_events(&mut self, now: Time) {
        while let Some(event) = self.control.poll_event() {
            match event {
                ControlEvent::Send(id, message) => self.sessions.send(id, &message),
                ControlEvent::Flood(except, message) => self.sessions.send_to_all(except, &message),
                ControlEvent::Evict(id, why) => {
                    self.end_session(now, id, why);
                    self.peers.census.forget(id);
                    self.multicast.forget(id);
                }
                ControlEvent::Regranted => self.control.change_settings(now, &self.config),
                ControlEvent::RollBroadcastKey => self.sessions.roll_broadcast_key(),
            }
        }
    }

    /// Has one handshake act on what it has received, and send what is due.
    pub fn advance_handshake(&mut self, now: Time, id: u64, out: &mut Outbox) {
        let directory = self.control.directory();
        let admit = |certificate: &[u8]| match directory.vet(certificate) {
            Ok(member) if member.id != directory.own().id => Admission::Member(member.id),
            Err(Refusal::Revoked(revocation)) => Admission::Revoked(revocation.bytes().to_vec()),
            _ => Admission::Refused,
        };
        let revoked = directory.revoked().digest();
        let welcome =
            Welcome { admit: &admit, revoked, sessions: &self.sessions, rng: &mut self.rng };
        let mtu_of =
            |path: &ReplyPath| self.links.first_interface(path).map_or(0, |it| it.mtu.into());
        self.handshakes.advance(now, id, welcome, mtu_of);
        while let Some(event) = self.handshakes.poll_event() {
            match event {
                HandshakeEvent::Transmit(path, datagram) => {
                    self.egress(now, out).send_datagram(&path, &datagram)
                }
                HandshakeEvent::Authenticated(der) => {
                    _ = self.control.handle_certificate(now, &der)
                }
                HandshakeEvent::Revocations(list) => {
                    self.control.handle_revocations(now, None, &list)
                }
                HandshakeEvent::Completed(completed) => self.establish(now, *completed, out),
            }
            self.dispatch_control_events(now);
        }
    }

    fn establish(&mut self, now: Time, completed: Completed, out: &mut Outbox) {
        if self.control.handle_certificate(now, completed.certificate()).is_err() {
            return;
        }
        self.dispatch_control_events(now);
        if let Some(id) = self.sessions.in_the_way_of(now, completed.peer()) {
            self.end_session(now, id, "it has made room for another");
        }
        let Some(session) = self.sessions.establish(now, completed) else { return };
        let (id, name) = (session.id, self.control.directory().name(session.id));
        if session.restarted {
            self.links.handle_session_end(id, "it has restarted");
            self.dispatch_link_events(now);
        }
        if session.replaces {
            self.peers.handle_session_end(id);
        }
        debug!("session with {name}");
        if let Some(heard_at) = self.handshakes.handle_established(id, session.station)
            && let Some(made) = self.sessions.get_mut(id)
        {
            // A handshake that has been silent for so long has stalled, and is not waited for.
            made.settles_at = heard_at + (2 * session.took).min(RETRY_AFTER);
        }
        self.control.handle_session(id, session.revoked);
        self.link_io(now, out).handle_session(&session, name);
        self.discovery.handle_session(now, &session, &self.links);
        if let ReplyPath::Direct(_) = session.path {
            self.control.olsr.neighbour_joined(now, id);
            self.dialer.retry_all(now);
        }
        self.peers.handle_session(id);
        let (agreed, version) =
            self.sessions.get(id).map(|it| (it.capabilities, it.version)).unwrap_or_default();
        self.peers
            .census
            .set_release(id, Release { version, enforces: agreed.has(Capabilities::AMENDMENTS) });
        self.control.start_sync(id, agreed);
        self.peers.notices.reset(id, agreed.has(Capabilities::NOTICES));
        self.services.handle_change();
    }

    /// Handles a session's control messages, and sends what its connection has ready.
    fn advance_session(&mut self, now: Time, id: NodeId, out: &mut Outbox) {
        while let Some(event) = self.sessions.poll_event(now, id) {
            match event {
                SessionEvent::Message(Control::Notice(serial, notice)) => {
                    self.peers.handle_notice(id, serial, notice);
                    self.services.handle_change();
                }
                SessionEvent::Message(message) => self.control.handle_message(now, id, message),
                SessionEvent::Failed(reason) => self.end_session(now, id, &reason),
            }
            self.dispatch_control_events(now);
        }
        let Some(handshake) = self.sessions.get(id).map(|it| it.path.clone()) else { return };
        let datagrams = self.sessions.transmit(now, id, self.links.reach(now, id, &handshake));
        if datagrams.is_empty() {
            return;
        }
        // It is drawn at random, so that its retries do not all take a way that has failed unnoticed.
        let path =
            (self.rng.choice(self.links.best(now, id)).map(|link| ReplyPath::Direct(link.addr)))
                .or_else(|| self.control.routes().any(id, &mut self.rng).map(ReplyPath::Routed))
                .unwrap_or(handshake);
        datagrams.iter().for_each(|datagram| self.egress(now, out).send_datagram(&path, datagram));
    }

    fn end_session(&mut self, now: Time, id: NodeId, why: &str) {
        self.links.handle_session_end(id, why);
        self.dispatch_link_events(now);
        self.sessions.remove(id);
        self.control.handle_session_end(id);
        self.peers.notices.reset(id, false);
        self.peers.broadcasts_mut().handle_session_end(id);
        self.services.handle_change();
        self.peers.handle_session_end(id);
    }

    pub fn link_io<'a>(&'a mut self, now: Time, out: &'a mut Outbox) -> LinkIo<'a> {
        LinkIo { now, links: &mut self.links, sessions: &mut self.sessions, out }
    }

    pub fn egress<'a>(&'a mut self, now: Time, out: &'a mut Outbox) -> Egress<'a> {
        self.probes(now, out).1
    }

    pub fn probes<'a>(
        &'a mut self,
        now: Time,
        out: &'a mut Outbox,
    ) -> (&'a mut Probes, Egress<'a>) {
        let Self { sessions, links, forwarder, probes, .. } = self;
        (probes, Egress { now, forwarder, links, sessions, out })
    }

    pub fn discovery<'a>(
        &'a mut self,
        now: Time,
        out: &'a mut Outbox,
    ) -> (&'a mut Discovery, Surroundings<'a>) {
        let Self { rng, sessions, handshakes, answers, links, discovery, .. } = self;
        (discovery, Surroundings { now, links, sessions, handshakes, answers, rng, out })
    }
}
