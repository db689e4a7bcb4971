//! The traffic with one peer: its transport, kept supplied with paths.

use std::time::Duration;

use super::Node;
use super::admission::Admission;
use super::bypass::Bypass;
use super::handshake::Target;
use super::peers::{Egress, Way};
use crate::config::Scheduler;
use crate::route::{Proposal, RouteAffinity};
use crate::transport::{Arrival, PathOffer, PathProfile, Transport};
use crate::types::{Cost, Hop, LinkProfile, Medium, NodeId, Outbox, Time, Traffic};
use crate::wire::Malformed;
use crate::wire::ip::Summary;

/// The round trip assumed for a hop that has not been measured.
const UNKNOWN_RTT: Duration = Duration::from_millis(30);
/// Larger datagrams are tried only for a TUN device with a larger MTU.
const ETHERNET_MTU: usize = 1_500;
/// What a packet of the default MTU leaves of such a datagram, for headers and longer projections.
const ALLOWANCE: usize = ETHERNET_MTU - crate::types::TUN_MTU as usize;
/// How often packets that wait for a session prompt a handshake.
const HANDSHAKE_CHECK: Duration = Duration::from_millis(250);
/// How often the widest path is compared with the others: as often as TCs bring news by default.
const REVIEW_EVERY: Duration = Duration::from_secs(5);

pub struct Channel {
    pub transport: Transport,
    /// The version of the topology that its paths come from.
    routed: Option<u64>,
    /// The routes that routing was asked to find alternatives to.
    avoided: Vec<Vec<Hop>>,
    spell: RouteAffinity,
    review_at: Time,
    bypass: Bypass,
}

impl Node {
    /// Takes one IP packet from the TUN device.
    pub fn handle_packet(&mut self, now: Time, packet: &[u8]) {
        let Some(summary) =
            Summary::parse(packet).ok().filter(|_| packet.len() <= self.config.mtu.into())
        else {
            return self.shared.dropped.malformed += 1;
        };
        // The system's own solicitations and reports, which concern no member.
        if summary.flow.destination.is_multicast() {
            return;
        }
        let owner = self.directory.owner(summary.flow.destination);
        let Some(id) = owner.filter(|&id| id != self.id && self.directory.member(id).is_some())
        else {
            return self.shared.dropped.no_route += 1;
        };
        self.unanswered_by_exit +=
            u64::from(self.directory.is_beyond_exit(summary.flow.destination));
        let channel = self.channels.entry(id).or_insert_with(|| Channel::new(self.rng.u64(..)));
        if !channel.transport.is_active(now) {
            self.upkeep_at = now;
            if !self.olsr.channels().is_empty() {
                channel.routed = None;
            }
            let adaptive = self.config.transport.scheduler == Scheduler::Adaptive;
            channel.spell.begin(self.config.routing.widest.unwrap_or(adaptive));
            channel.review_at = now + REVIEW_EVERY;
        }
        channel.transport.enqueue(now, packet, summary, &mut self.shared);
        self.agenda.wake(id);
    }

    /// Takes the opened text of a datagram on one of a peer's paths.
    pub(super) fn handle_frames(
        &mut self,
        id: NodeId,
        arrival: Arrival,
        text: &[u8],
        out: &mut Outbox,
    ) -> Result<(), Malformed> {
        let channel = self.channels.entry(id).or_insert_with(|| Channel::new(self.rng.u64(..)));
        self.agenda.wake(id);
        let mut admission = Admission::new(id);
        let mut deliver = |packet: &[u8]| admission.deliver(packet, &self.directory, out);
        let outcome = channel.transport.handle(arrival, text, &mut self.shared, &mut deliver);
        if let Some(refusal) = self.settle_admission(arrival.now, admission) {
            self.handle_packet(arrival.now, &refusal);
        }
        outcome
    }

    /// Takes a peer's request to answer by these hops.
    pub(super) fn follow_bypass(&mut self, now: Time, id: NodeId, hops: Vec<Hop>) {
        let link = hops.first().and_then(|&hop| self.peers.link(hop));
        let crowded = link.is_some_and(|link| self.starts_crowded(link));
        let channel = self.channels.entry(id).or_insert_with(|| Channel::new(self.rng.u64(..)));
        if channel.bypass.follow(now, hops, crowded) {
            channel.routed = None;
            self.agenda.wake(id);
        }
    }

    pub(super) fn wake_channel(&mut self, id: NodeId) {
        if self.channels.contains_key(&id) {
            self.agenda.wake(id);
        }
    }

    /// Has every transport offered its paths again, though the topology may be the same.
    pub(super) fn renew_paths(&mut self) {
        self.channels.values_mut().for_each(|channel| channel.routed = None);
    }

    /// Polls the transports that have had input or are due, and returns when the next is.
    pub(super) fn poll_channels(&mut self, now: Time, out: &mut Outbox) -> Time {
        let (mut channels, version) = (std::mem::take(&mut self.channels), self.olsr.version());
        if self.woken_for.replace(version) != Some(version) {
            let active = channels.iter().filter(|(_, channel)| channel.transport.is_active(now));
            active.for_each(|(&id, _)| self.agenda.wake(id));
        }
        for _ in 0..self.agenda.count_due(now) {
            let Some(id) = self.agenda.pop() else { break };
            let channel = channels.get_mut(&id);
            let due =
                channel.map_or(Time::NEVER, |channel| self.poll_channel(now, id, channel, out));
            self.agenda.set(id, due);
        }
        self.channels = channels;
        self.agenda.next_timer()
    }

    pub(super) fn tidy_channels(&mut self, now: Time) {
        let active = self.channels.values().filter(|channel| channel.transport.is_active(now));
        self.shared.set_active_peers(active.count());
        for (&id, channel) in &mut self.channels {
            channel.transport.tidy(now, &mut self.shared);
            if now >= channel.review_at && channel.spell.review(channel.transport.is_active(now)) {
                (channel.routed, channel.review_at) = (None, now + REVIEW_EVERY);
                self.agenda.wake(id);
            }
        }

        self.channels.retain(|&id, channel| {
            self.peers.get(id).is_some() || channel.transport.is_active(now)
        });
    }

    /// One of the routes to a node, drawn at random so that retries take different ones.
    pub(super) fn any_route(&mut self, id: NodeId) -> Option<Vec<Hop>> {
        let version = self.olsr.version();
        let routes = self.router.paths(self.olsr.topology(), version, self.id, id, &[]).to_vec();
        let free = routes.iter().any(|route| !route.metered);
        self.rng
            .choice(routes.into_iter().filter(|route| route.metered != free).collect::<Vec<_>>())
            .map(|route| route.hops)
    }

    fn poll_channel(
        &mut self,
        now: Time,
        id: NodeId,
        channel: &mut Channel,
        out: &mut Outbox,
    ) -> Time {
        let version = self.olsr.version();
        // A direct path's failure is the link's, which OLSR hears of. A relayed one's may be a
        // relay's that still answers, so routing is asked for other ways.
        let feedback = self.config.routing.feedback;
        let is_measured = feedback && self.config.transport.scheduler == Scheduler::Adaptive;
        if is_measured && self.tend_bypass(now, id, (&mut channel.bypass, &channel.transport), out)
        {
            channel.routed = None;
        }
        // Beside a bypass the proposals stay as they are, since more of them have not helped.
        let feedback = feedback && channel.bypass.own().is_none();
        let failed = || {
            channel
                .transport
                .paths()
                .filter(|path| feedback && path.hops().len() > 1 && path.is_out(now))
                .map(|path| path.hops())
        };
        if channel.routed != Some(version) || !failed().eq(&channel.avoided) {
            channel.avoided = failed().map(<[Hop]>::to_vec).collect();
            channel.routed = Some(version);
            let offers = self.offers(id, channel);
            // With no route at all, the old paths are the best hope, and the first to notice a return.
            if !offers.is_empty() && !channel.transport.set_paths(now, offers) {
                channel.routed = None;
            }
        }
        if self.peers.get(id).is_none() {
            if !channel.transport.is_active(now) {
                return Time::NEVER;
            }
            if let Some(hops) = channel.bypass.own().cloned().or_else(|| self.any_route(id)) {
                self.start_handshake(now, Target::Node(id), Way::Routed(hops));
            }
            return now + HANDSHAKE_CHECK;
        }
        let mut admission = Admission::new(id);
        let mut deliver = |packet: &[u8]| admission.deliver(packet, &self.directory, out);
        let release = channel.transport.release(now, &mut self.shared, &mut deliver);
        self.shared.dropped.forbidden += admission.forbidden;
        release.min(channel.transport.poll(
            now,
            &mut self.shared,
            &mut Egress { now, peers: &mut self.peers, out },
        ))
    }

    fn offers(&mut self, id: NodeId, channel: &mut Channel) -> Vec<PathOffer> {
        let Channel { avoided, spell, bypass, .. } = channel;
        let (version, topology) = (self.olsr.version(), self.olsr.topology());
        let proposals = self.router.propose(topology, version, (self.id, id), avoided, spell);
        let mut routes: Vec<_> = (proposals.into_iter())
            .map(|Proposal { route, reserved }| (route.hops, route.metered, reserved))
            .collect();
        // Gives nothing for a route that has lost a link.
        let is_metered = |hops: &[Hop]| {
            let mut from = self.id;
            hops.iter().try_fold(false, |any, hop| {
                let edges = topology.edges(std::mem::replace(&mut from, hop.neighbour));
                Some(any | edges.iter().find(|edge| hop.covers(edge.link))?.metered)
            })
        };
        // A failed route that still exists stays on offer, so that its return is noticed.
        for hops in &*avoided {
            if let Some(metered) = is_metered(hops).filter(|_| {
                routes.len() < 2 * self.config.routing.paths
                    && routes.iter().all(|(known, ..)| known != hops)
            }) {
                routes.push((hops.clone(), metered, None));
            }
        }
        routes.retain(|_| !bypass.is_exclusive());
        for hops in bypass.routes() {
            let is_new = routes.iter().all(|(known, ..)| known != hops);
            routes.extend(is_metered(hops).filter(|_| is_new).map(|it| (hops.clone(), it, None)));
        }
        routes
            .into_iter()
            .filter_map(|(hops, standby, reserved)| self.offer(hops, standby, reserved))
            .collect()
    }

    fn offer(&self, hops: Vec<Hop>, standby: bool, reserved: Option<Traffic>) -> Option<PathOffer> {
        let link = self.peers.link(*hops.first()?)?;
        let useful = ETHERNET_MTU.max(usize::from(self.config.mtu) + ALLOWANCE);
        let cost = |metered| if metered { Cost::Metered } else { Cost::Free };
        let first = LinkProfile {
            mtu: useful.min(self.interfaces.get(&link.id.local)?.mtu.into()),
            overhead: link.ip_and_udp(),
            reliable: false,
            cost: cost(link.is_metered()),
            medium: if self.starts_crowded(link) { Medium::Shared } else { Medium::Dedicated },
        };
        Some(PathOffer {
            profile: PathProfile::new(&first, hops.len(), cost(standby)),
            rtt: link.rtt.unwrap_or(UNKNOWN_RTT) + UNKNOWN_RTT * (hops.len() as u32 - 1),
            hops,
            reserved,
        })
    }
}

impl Channel {
    fn new(seed: u64) -> Self {
        Self {
            transport: Transport::new(seed),
            routed: None,
            avoided: Vec::new(),
            spell: RouteAffinity::new(seed),
            review_at: Time::ZERO,
            bypass: Bypass::default(),
        }
    }
}
