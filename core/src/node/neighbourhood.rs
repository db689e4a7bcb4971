//! Keeping links: echoes, addresses, and the traffic of OLSR, which hears of every change.

use std::net::SocketAddr;
use std::time::Duration;

use tracing::info;

use super::Node;
use super::link::Link;
use super::peers::{Place, Way};
use crate::olsr::{Destination, LinkReport, Refusal};
use crate::session::Rejection;
use crate::types::{IfaceId, Limit, LinkId, NodeId, Outbox, Time};
use crate::wire::datagram::Lane;
use crate::wire::link::{LinkBody, LinkMessage};

/// The lane for an address that no link has yet. Each link takes one of those above it.
pub const SPARE_LANE: Lane = Lane(Lane::PATHS);
/// Links to one neighbour.
const MAX_LINKS: u8 = 32;
/// The least time between echoes to addresses that data came from, since a copy can be raced.
const EXPLORE_EVERY: Duration = Duration::from_millis(50);
/// The same on a shared channel, where the last one may still be in a queue.
pub const CROWDED_EXPLORE_EVERY: Duration = Duration::from_secs(1);
/// A reply that seems slower than this belongs to an echo from before a sleep.
const LONGEST_RTT: Duration = Duration::from_secs(5);

impl Node {
    /// Says goodbye on every link, so that the neighbours need not wait for silence.
    pub fn shut_down(&mut self, now: Time, out: &mut Outbox) {
        self.give_up_links(now, |_| true, "this node is stopping", out);
    }

    pub(super) fn give_up_links(
        &mut self,
        now: Time,
        doomed: impl Fn(&Link) -> bool,
        why: &str,
        out: &mut Outbox,
    ) {
        let links = self
            .peers
            .links()
            .filter(|link| doomed(link))
            .map(|link| (link.id.neighbour, link.place(), link.mesh));
        for (id, place, mesh) in links.collect::<Vec<_>>() {
            self.send_on_link(id, place, mesh, LinkBody::Bye, out);
        }
        self.remove_links(now, doomed, why);
    }

    pub(super) fn remove_links(&mut self, now: Time, doomed: impl Fn(&Link) -> bool, why: &str) {
        let removed = self
            .peers
            .iter_mut()
            .flat_map(|(_, peer)| peer.links.extract_if(.., |link| doomed(link)));
        for link in removed.collect::<Vec<_>>() {
            if link.is_alive() && link.rtt.is_some() {
                info!("{} lost: {why}", self.describe(link.id));
            }
            self.olsr.remove_link(now, link.id);
            self.stir();
        }
    }

    /// Sends the echoes that are due, tells OLSR what has changed, and returns when to look again.
    pub(super) fn tend_links(&mut self, now: Time, out: &mut Outbox) -> Time {
        self.remove_links(
            now,
            |link| link.is_forgotten(now),
            "nothing has been heard on it for a minute",
        );
        self.survey_crowds(now);
        let (mut deadline, mut echoes, mut reports) = (Time::NEVER, Vec::new(), Vec::new());
        for link in self.peers.links_mut() {
            let standby = link.is_metered() && self.directory.is_free(link.id.neighbour);
            // A link on standby has no HELLOs to time out.
            if !self.config.routing.feedback && !standby {
                link.trust();
            }
            if now >= link.echo_at(standby) && link.echo(now) {
                echoes.push((link.id.neighbour, link.place(), link.mesh));
            }
            deadline = deadline.min(link.echo_at(standby));
            let least = link.crowd.and_then(|crowd| crowd.least_rtt);
            let state = (link.is_alive(), link.rtt.map(|rtt| least.unwrap_or(rtt)));
            let before = link.reported.replace(state);
            if before != Some(state) {
                reports.push((
                    link.id,
                    before.is_some_and(|(alive, rtt)| alive && rtt.is_some()),
                    state,
                ));
            }
        }
        for (id, place, mesh) in echoes {
            self.send_on_link(id, place, mesh, LinkBody::Echo(now.wrapping_micros()), out);
        }
        for (link, was_up, (alive, rtt)) in reports {
            match (was_up, alive && rtt.is_some()) {
                (false, true) => info!("{} is up", self.describe(link)),
                (true, false) => info!("{} lost: it stopped answering", self.describe(link)),
                _ => {}
            }
            self.olsr.report_link(now, link, LinkReport { alive, rtt });
            self.olsr_stirred = true;
        }
        deadline
    }

    /// Asks the peer for a reply from `place`, which makes a link of it or moves one there.
    pub(super) fn send_echo(
        &mut self,
        now: Time,
        id: NodeId,
        place: Place,
        mesh: bool,
        out: &mut Outbox,
    ) {
        self.send_on_link(id, place, mesh, LinkBody::Echo(now.wrapping_micros()), out);
    }

    /// The same, unless it has just been done.
    pub(super) fn explore(
        &mut self,
        now: Time,
        id: NodeId,
        place: Place,
        mesh: bool,
        out: &mut Outbox,
    ) {
        if let Some(peer) = self.peers.get_mut(id).filter(|peer| now >= peer.next_exploration) {
            let crowded = mesh && self.crowds.has(place.iface);
            peer.next_exploration =
                now + if crowded { CROWDED_EXPLORE_EVERY } else { EXPLORE_EVERY };
            self.send_echo(now, id, place, mesh, out);
        }
    }

    /// `newest` says that the message has not been overtaken, so that its address is the latest.
    pub(super) fn handle_link_message(
        &mut self,
        now: Time,
        neighbour: NodeId,
        place: Place,
        message: LinkMessage,
        newest: bool,
        out: &mut Outbox,
    ) -> Result<(), Rejection> {
        let id = LinkId { neighbour, local: place.iface, remote: message.iface };
        if message.body == LinkBody::Bye {
            self.remove_links(now, |link| link.id == id, "the neighbour gave it up");
            return Ok(());
        }
        if self.retired.holds(now, id) {
            self.send_on_link(neighbour, place, message.mesh, LinkBody::Bye, out);
            return Ok(());
        }
        if message.mesh && !self.interfaces[&place.iface].mesh {
            return Ok(());
        }
        let dialled = self.backbone.reached(place, id);
        let Some(link) = self.link_or_new(now, id, place.address, message.mesh) else {
            return Ok(());
        };
        // Where both families work, both ends settle on IPv4, whose headers are shorter.
        let proven = matches!(message.body, LinkBody::Reply(..));
        let (same_family, shorter) =
            (link.address.is_ipv4() == place.address.is_ipv4(), place.address.is_ipv4());
        if newest && link.mesh == message.mesh && (same_family || shorter && proven)
            || !link.is_alive()
        {
            link.address = place.address;
        }
        let (is_there, mesh) = (link.address == place.address, link.mesh);
        link.dialled |= dialled && !mesh;
        let remetered =
            std::mem::replace(&mut link.metered_there, message.metered) != message.metered;
        let mut changed = is_there && link.hear(now) || remetered;
        if let (LinkBody::Reply(stamp, seen_as), true) = (message.body, is_there) {
            let rtt = Duration::from_micros(now.wrapping_micros().wrapping_sub(stamp).into());
            link.confirm(now, Some(rtt).filter(|&rtt| rtt < LONGEST_RTT), seen_as);
            let least = link.rtt.unwrap_or(rtt);
            if let Some(lost) = link.take_loss(link.drained_at) {
                self.crowds.count_echo(id.local, lost);
            }
            self.crowds.hear_reply(now, id.local, rtt, least);
            if self.crowds.has(id.local) {
                self.shared.contention.note_echo(now, rtt.saturating_sub(least));
            }
            changed = true;
        }
        if remetered {
            if !mesh {
                let metered = message.metered || self.interfaces[&id.local].metered;
                self.olsr.add_backbone_link(now, id, metered);
            }
            self.renew_paths();
        }
        if changed {
            self.stir();
        }
        match message.body {
            LinkBody::Echo(stamp) => {
                self.send_on_link(
                    neighbour,
                    place,
                    message.mesh,
                    LinkBody::Reply(stamp, place.address),
                    out,
                );
                if !is_there && shorter && mesh == message.mesh {
                    self.explore(now, neighbour, place, mesh, out);
                }
            }
            LinkBody::Olsr(packet) => self.handle_olsr(now, id, packet)?,
            LinkBody::Reply(..) | LinkBody::Bye => {}
        }
        Ok(())
    }

    /// Takes an OLSR packet that a neighbour has broadcast from `address`.
    pub(super) fn overhear(
        &mut self,
        now: Time,
        id: LinkId,
        address: SocketAddr,
        packet: &[u8],
        out: &mut Outbox,
    ) -> Result<(), Rejection> {
        if id.remote == IfaceId::ANY {
            return Err(Rejection::Malformed);
        }
        let Some(link) = self.link_or_new(now, id, address, true) else { return Ok(()) };
        link.overhear(now);
        let alive = link.is_alive();
        if link.address != address && (link.address.is_ipv4() == address.is_ipv4() || !alive) {
            self.explore(now, id.neighbour, Place { iface: id.local, address }, true, out);
        }
        if !alive {
            self.stir();
        }
        self.handle_olsr(now, id, packet)
    }

    pub(super) fn send_olsr(&mut self, now: Time, out: &mut Outbox) {
        self.report_medium(now);
        while let Some(outgoing) = self.olsr.poll_transmit(now, &mut self.directory) {
            match outgoing.to {
                Destination::Link(id) => {
                    if let Some(link) = self.peers.link(id) {
                        self.send_on_link(
                            id.neighbour,
                            link.place(),
                            link.mesh,
                            LinkBody::Olsr(&outgoing.packet),
                            out,
                        );
                    }
                }
                Destination::Broadcast(iface) => self.broadcast(iface, &outgoing.packet, out),
            }
        }
    }

    /// Lets OLSR go on with the messages that waited for this node's certificate.
    pub(super) fn signer_known(&mut self, now: Time, signer: NodeId) {
        self.olsr.signer_known(now, signer, &mut self.directory);
        self.olsr_stirred = true;
    }

    fn handle_olsr(&mut self, now: Time, link: LinkId, packet: &[u8]) -> Result<(), Rejection> {
        self.report_medium(now);
        let outcome = self.olsr.handle_packet(now, link, packet, &mut self.directory);
        self.olsr_stirred = true;
        if self.directory.refer_questions_to(link.neighbour) {
            self.upkeep_at = now;
        }
        match outcome {
            Ok(()) => {}
            Err(Refusal::Malformed) => return Err(Rejection::Malformed),
            Err(Refusal::Forged) => return Err(Rejection::Forged),
            Err(Refusal::OverLimit) => self.shared.overflows.add(Limit::OlsrMessageSize, 1),
            Err(Refusal::Full(limit)) => self.shared.overflows.add(limit, 1),
        }
        Ok(())
    }

    /// Two interfaces that are mesh neighbours and also reach each other's endpoint have a mesh link.
    fn link_or_new(
        &mut self,
        now: Time,
        id: LinkId,
        address: SocketAddr,
        mesh: bool,
    ) -> Option<&mut Link> {
        if mesh && self.peers.link(id).is_some_and(|link| !link.mesh) {
            self.remove_links(now, |link| link.id == id, "it has become a mesh link");
        }
        let (metered, peer) =
            (self.interfaces[&id.local].metered, self.peers.get_mut(id.neighbour)?);
        let links = &mut peer.links;
        if let Some(index) = links.iter().position(|link| link.id == id) {
            return Some(&mut links[index]);
        }
        let mut lanes = (1..=MAX_LINKS).map(|slot| Lane(SPARE_LANE.0 + slot));
        let Some(lane) = lanes.find(|&lane| links.iter().all(|link| link.lane != lane)) else {
            self.shared.overflows.add(Limit::Links, 1);
            return None;
        };
        if !mesh {
            self.olsr.add_backbone_link(now, id, metered);
        }
        self.upkeep_at = now;
        let mut link = Link::new(now, id, address, lane, mesh, metered);
        // The handshake has shown how long the first echo may take.
        link.replied = peer
            .conversation
            .rtt()
            .filter(|_| peer.way == Way::Direct(link.place()))
            .map(|rtt| (peer.established, 2 * rtt));
        links.push(link);
        links.last_mut()
    }

    fn send_on_link(
        &mut self,
        id: NodeId,
        place: Place,
        mesh: bool,
        body: LinkBody,
        out: &mut Outbox,
    ) {
        let (Some(peer), Some(interface)) =
            (self.peers.get_mut(id), self.interfaces.get(&place.iface))
        else {
            return;
        };
        let mut text = Vec::new();
        LinkMessage { iface: place.iface, mesh, metered: interface.metered, body }.emit(&mut text);
        let lane = peer.link_at(place).map_or(SPARE_LANE, |link| link.lane);
        peer.send(place, lane, &text, out);
    }

    fn describe(&self, link: LinkId) -> String {
        format!(
            "link to {} on {}",
            self.directory.name(link.neighbour),
            self.interface_name(link.local)
        )
    }
}
