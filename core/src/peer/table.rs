//! The peers that packets are exchanged with, each polled only when it has something to do.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::broadcasts::Broadcasts;
use super::census::{Census, Sighting, Usage};
use super::filter::Filter;
use super::gateways::Gateways;
use super::notices::Notices;
use super::path_finder::{PathFinder, Search};
use super::speed_test;
use super::timers::Timers;
use crate::config::Config;
use crate::control::{ControlPlane, Directory};
use crate::forward::Egress;
use crate::session::Sessions;
use crate::transport::{Arrival, Path, Shared, Sharing, Trace, Transport};
use crate::types::{
    DropCounts, Hop, IfaceId, Limit, Medium, NodeId, Outbox, Overflows, PacketCounts, PublicPort,
    Rate, Time,
};
use crate::wire::Malformed;
use crate::wire::control::Control;
use crate::wire::ip::Summary;
use crate::wire::notice::Notice;

/// How often packets that wait for a session prompt a handshake.
const HANDSHAKE_CHECK: Duration = Duration::from_millis(250);
/// The overlay addresses that packets may wait for while no member is known to have them.
const MAX_UNKNOWN: usize = 64;

/// The transports to all of a node's peers.
pub struct Peers {
    by_id: BTreeMap<NodeId, Peer>,
    timers: Timers,
    /// The version of the topology that the active peers were last woken for.
    woken_for: Option<u64>,
    shared: Shared,
    filter: Filter,
    gateways: Gateways,
    /// What this node and each peer have told each other.
    pub notices: Notices,
    /// What has been noticed of each member.
    pub census: Census,
    /// The last source of a packet that this node had no right to send, and when that was.
    pub stray: Option<(IpAddr, Time)>,
}

struct Peer {
    transport: Transport,
    paths: PathFinder,
    /// What the census has not been told yet.
    usage: Usage,
    /// Its part in the latest measurement of a speed test.
    load: Option<Box<speed_test::Load>>,
}

impl Peers {
    /// With no peer yet.
    pub fn new(config: &Config) -> Self {
        Self {
            by_id: BTreeMap::new(),
            timers: Timers::default(),
            woken_for: None,
            shared: Shared::new(config.codec, config.redundancy, config.transport),
            filter: Filter::new(config.multicast),
            gateways: Gateways::default(),
            notices: Notices::default(),
            census: Census::default(),
            stray: None,
        }
    }

    /// Takes a change of the settings.
    pub fn change_settings(&mut self, old: &Config, new: &Config) {
        (self.shared.codec, self.shared.redundancy) = (new.codec, new.redundancy);
        self.filter.refuses_groups = !new.multicast;
        if new.exit != old.exit {
            self.filter.unanswered_by_exit = 0;
        }
    }

    /// Takes whether this node shares the tunnel, and its overflow interfaces.
    pub fn set_role(&mut self, shares: bool, overflow: Vec<IfaceId>) {
        self.notices.common.shares = shares;
        if self.notices.common.overflow != overflow {
            self.notices.common.overflow = overflow;
            self.handle_profile_change();
        }
    }

    /// Takes what access rules are read against: this node's addresses, and the ports that it publishes.
    pub fn set_access(&mut self, addresses: Vec<IpAddr>, published: Vec<PublicPort>) {
        (self.filter.access.addresses, self.filter.access.published) = (addresses, published);
    }

    /// Each other member that is known, with its data since the last call.
    pub fn take_sightings(&mut self, now: Time, directory: &Directory) -> Vec<Sighting> {
        for (&id, peer) in self.by_id.iter_mut().filter(|it| it.1.transport.has_started()) {
            self.census.add(id, std::mem::take(&mut peer.usage));
        }
        self.census.take(now, directory)
    }

    /// Takes a peer's notice.
    pub fn handle_notice(&mut self, id: NodeId, serial: u32, notice: Notice) {
        self.notices.handle(id, serial, notice);
        self.census.set_refusal(id, self.notices.of(id).is_some_and(|it| it.no_broadcasts));
        self.by_id.entry(id).and_modify(|peer| peer.paths.invalidate());
    }

    /// Each peer, with its transport.
    pub fn transports(&self) -> impl Iterator<Item = (NodeId, &Transport)> {
        self.by_id.iter().map(|(&id, peer)| (id, &peer.transport))
    }

    /// The peers that packets have lately been queued for.
    pub fn active(&self, now: Time) -> impl Iterator<Item = NodeId> {
        self.transports().filter(move |(_, transport)| transport.is_active(now)).map(|(id, _)| id)
    }

    /// The round trip of the path that is this link alone, while packets keep it measured.
    pub fn round_trip_on(&self, now: Time, link: Hop) -> Option<Duration> {
        let transport = &self.by_id.get(&link.neighbour)?.transport;
        let path = transport.paths().find(|path| path.hops() == [link])?;
        transport.is_active(now).then(|| path.rtt())
    }

    /// Reads a packet from the TUN device, and counts one that cannot be carried.
    pub fn summarise(&mut self, packet: &[u8], config: &Config) -> Option<Summary> {
        let summary = Summary::parse(packet).ok().filter(|_| packet.len() <= config.mtu.into());
        self.shared.dropped.malformed += u64::from(summary.is_none());
        summary
    }

    /// Queues an IP packet for the member that owns its destination. Says whether that starts the
    /// traffic with a peer, or resumes it after a pause.
    pub fn handle_packet(
        &mut self,
        now: Time,
        (packet, summary): (&[u8], Summary),
        config: &Config,
        control: &ControlPlane,
        rng: &mut fastrand::Rng,
    ) -> bool {
        let (destination, directory) = (summary.flow.destination, control.directory());
        let gateway = || self.gateways.choose(now, summary.flow, packet, directory);
        let Some(id) =
            directory.node_at(destination).or_else(gateway).filter(|&id| id != directory.own().id)
        else {
            self.shared.dropped.no_route += 1;
            return false;
        };
        if !directory.speaks_for(summary.flow.source) {
            self.stray = Some((summary.flow.source, now));
        }
        let is_unknown = |id: &&NodeId| directory.member(**id).is_none();
        if !self.by_id.contains_key(&id)
            && is_unknown(&&id)
            && self.by_id.keys().filter(is_unknown).count() >= MAX_UNKNOWN
        {
            self.shared.overflows.add(Limit::UnknownMembers, 1);
            return false;
        }
        self.filter.unanswered_by_exit += u64::from(directory.is_beyond_exit(destination));
        self.filter.handle_sent(now, id, summary.flow, packet, directory);
        self.enqueue(now, (id, packet, summary), config, control, rng)
    }

    /// The same for a packet whose member is known.
    pub fn enqueue(
        &mut self,
        now: Time,
        (id, packet, summary): (NodeId, &[u8], Summary),
        config: &Config,
        control: &ControlPlane,
        rng: &mut fastrand::Rng,
    ) -> bool {
        let peer = self.by_id.entry(id).or_insert_with(|| Peer::new(id, rng));
        peer.usage.sent += packet.len() as u64;
        let resumes = !peer.transport.is_active(now);
        if resumes {
            // The channels' bandwidths change without a new version of the topology.
            if !control.olsr.channels().is_empty() {
                peer.paths.invalidate();
            }
            peer.paths.handle_resumption(now, config);
        }
        peer.transport.enqueue(now, packet, summary, &mut self.shared);
        self.timers.wake(id);
        resumes
    }

    /// Takes the opened text of a datagram on one of a peer's paths, and delivers what it may.
    pub fn handle_frames(
        &mut self,
        (id, arrival): (NodeId, Arrival),
        text: &[u8],
        directory: &Directory,
        rng: &mut fastrand::Rng,
        out: &mut Outbox,
    ) -> Result<(), Malformed> {
        let peer = self.by_id.entry(id).or_insert_with(|| Peer::new(id, rng));
        self.timers.wake(id);
        let mut deliver = |packet: &[u8]| {
            peer.usage.received += packet.len() as u64;
            if !peer.load.as_mut().is_some_and(|load| load.absorb(arrival.now, packet)) {
                self.filter.deliver(arrival.now, id, packet, directory, out)
            }
        };
        peer.transport.handle(arrival, text, &mut self.shared, &mut deliver)
    }

    /// Delivers a packet that a member has flooded, if it may send it.
    pub fn handle_flooded(
        &mut self,
        now: Time,
        originator: NodeId,
        packet: &[u8],
        directory: &Directory,
        out: &mut Outbox,
    ) {
        self.filter.deliver_flooded(now, originator, packet, directory, out);
    }

    /// The broadcasts that peers send copies of.
    pub fn broadcasts(&self) -> &Broadcasts {
        &self.filter.broadcasts
    }

    /// The same, for the host to say which are of no use.
    pub fn broadcasts_mut(&mut self) -> &mut Broadcasts {
        &mut self.filter.broadcasts
    }

    /// The messages for the peers whose notice has changed. Given what one has said, `complete`
    /// adds what is for that one alone.
    pub fn notice_updates(
        &mut self,
        complete: impl Fn(NodeId, &Notice, &mut Notice),
    ) -> Vec<(NodeId, Control)> {
        let Filter { broadcasts, refuses_groups, .. } = &self.filter;
        self.notices.updates(|id, heard, notice| {
            if let Some(closed) = broadcasts.closed_to(id) {
                (notice.closed_ports, notice.no_broadcasts) =
                    (closed, broadcasts.are_useless || *refuses_groups);
            }
            complete(id, heard, notice);
        })
    }

    /// The ICMP packet that answers one which a peer was not allowed to send.
    pub fn poll_refusal(&mut self) -> Option<Vec<u8>> {
        self.filter.refusal.take()
    }

    /// Takes a peer's request to answer by these hops, which start on `medium`.
    pub fn handle_bypass_request(
        &mut self,
        now: Time,
        id: NodeId,
        (hops, medium): (Vec<Hop>, Medium),
        rng: &mut fastrand::Rng,
    ) {
        let peer = self.by_id.entry(id).or_insert_with(|| Peer::new(id, rng));
        if peer.paths.handle_bypass_request(now, hops, medium) {
            self.timers.wake(id);
        }
    }

    /// A peer's part in a speed test, to look at or to replace.
    pub fn load(
        &mut self,
        id: NodeId,
        rng: &mut fastrand::Rng,
    ) -> &mut Option<Box<speed_test::Load>> {
        self.timers.wake(id);
        &mut self.by_id.entry(id).or_insert_with(|| Peer::new(id, rng)).load
    }

    /// The paths that have been full since the last call, each with its rate then.
    pub fn take_capacities(&mut self) -> impl Iterator<Item = (&Path, Rate)> {
        self.by_id.values_mut().flat_map(|peer| peer.transport.take_capacities())
    }

    /// Sends the packets that have waited for a session.
    pub fn handle_session(&mut self, id: NodeId) {
        if self.by_id.contains_key(&id) {
            self.timers.wake(id);
        }
    }

    /// Drops a peer's transport, which cannot outlive a session that it has used.
    pub fn handle_session_end(&mut self, id: NodeId) {
        if let Some(peer) = self.by_id.get(&id).filter(|peer| peer.transport.has_started()) {
            self.census.add(id, peer.usage);
            self.by_id.remove(&id);
        }
    }

    /// Has every transport offered its paths again, since a link's profile has changed.
    pub fn handle_profile_change(&mut self) {
        self.by_id.values_mut().for_each(|peer| peer.paths.invalidate());
    }

    /// Takes the load of the shared medium that an interface is on.
    pub fn set_load(&mut self, iface: IfaceId, load: f64) {
        self.shared.loads.set(iface, load);
    }

    /// When a transport next has something to do.
    pub fn poll_timeout(&mut self) -> Time {
        self.timers.poll_timeout()
    }

    /// How many peers [`Self::poll_next`] has to poll, given the `version` of the topology.
    pub fn count_due(&mut self, now: Time, version: u64) -> usize {
        if self.woken_for.replace(version) != Some(version) {
            let active = self.by_id.iter().filter(|(_, peer)| peer.transport.is_active(now));
            active.for_each(|(&id, _)| self.timers.wake(id));
        }
        self.timers.count_due(now)
    }

    /// Polls one peer that is due. If its packets wait for a session, returns a route for a handshake.
    pub fn poll_next(
        &mut self,
        config: &Config,
        control: &mut ControlPlane,
        rng: &mut fastrand::Rng,
        mut egress: Egress,
    ) -> Option<(NodeId, Vec<Hop>)> {
        let (now, id) = (egress.now, self.timers.pop()?);
        self.timers.set(id, Time::NEVER);
        let Peer { transport, paths, usage, load } = self.by_id.get_mut(&id)?;
        if !egress.links.to(id).iter().any(|link| link.is_alive()) {
            control.olsr.need_link_state(now);
        }
        let contended = transport.paths().any(Path::is_crowded);
        let (ours, theirs) = (&self.notices.common, self.notices.of(id));
        transport.set_sharing(match theirs {
            Some(theirs) if theirs.shares && (!ours.shares || control.directory().is_exit()) => {
                Sharing::Destination(id)
            }
            _ if ours.shares => Sharing::Source(control.directory().own().id),
            _ => Sharing::Neither,
        });
        let overflow = [&ours.overflow[..], theirs.map_or(&[], |it| &it.overflow)];
        let mut search = Search { config, routes: &mut control.routes(), rng, contended, overflow };
        paths.set_test(load.as_ref().and_then(|load| load.choice(now)));
        paths.update(transport, &mut search, &mut egress);
        let Some(session) = egress.sessions.get(id) else {
            transport.wait_for_session(now);
            transport.is_active(now).then(|| self.timers.set(id, now + HANDSHAKE_CHECK))?;
            return Some((id, paths.handshake_route(transport, search)?));
        };
        if now < session.settles_at && !transport.has_started() {
            transport.wait_for_session(now);
            self.timers.set(id, session.settles_at.min(now + HANDSHAKE_CHECK));
            return None;
        }
        transport.set_capabilities(session.capabilities);
        let mut deliver = |packet: &[u8]| {
            usage.received += packet.len() as u64;
            if !load.as_mut().is_some_and(|load| load.absorb(now, packet)) {
                self.filter.deliver(now, id, packet, control.directory(), egress.out)
            }
        };
        let release = transport.release(now, &mut self.shared, &mut deliver);
        let (filler, refill) = load
            .as_mut()
            .map_or((0, Time::NEVER), |load| load.feed(now, transport, &mut self.shared));
        usage.sent += filler;
        self.timers
            .set(id, release.min(refill).min(transport.poll(now, &mut self.shared, &mut egress)));
        None
    }

    /// Frees what has grown stale, and drops the idle peers that there is no session with.
    pub fn tidy(&mut self, now: Time, sessions: &Sessions) {
        self.shared.set_active_peers(self.active(now).count());
        self.by_id.retain(|&id, Peer { transport, paths, .. }| {
            transport.tidy(now, &mut self.shared);
            if paths.review(now, transport.is_active(now)) {
                self.timers.wake(id);
            }
            sessions.get(id).is_some() || transport.is_active(now)
        });
    }

    /// How many packets have gone beyond the exit since one last came from there.
    pub fn unanswered_by_exit(&self) -> u64 {
        self.filter.unanswered_by_exit
    }

    /// The trace of every transport.
    pub fn trace(&mut self) -> &mut Trace {
        &mut self.shared.trace
    }

    /// The packets that were carried and those that were refused, and the limits that were reached.
    pub fn counts(&self, directory: &Directory) -> (PacketCounts, DropCounts, Overflows) {
        let Shared { packets, dropped, mut overflows, .. } = self.shared;
        self.filter.count_overflows(&mut overflows, directory);
        (packets, DropCounts { forbidden: self.filter.forbidden, ..dropped }, overflows)
    }
}

impl Peer {
    fn new(id: NodeId, rng: &mut fastrand::Rng) -> Self {
        let seed = rng.u64(..);
        Self {
            transport: Transport::default(),
            paths: PathFinder::new(id, seed),
            usage: Usage::default(),
            load: None,
        }
    }
}
