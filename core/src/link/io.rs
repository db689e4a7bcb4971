//! What is said on links: echoes and their replies, goodbyes, and the packets of OLSR.

use std::time::Duration;

use tracing::info;

use super::state::Link;
use super::table::{LinkEvent, LinkTable, SPARE_LANE};
use crate::config::Config;
use crate::control::ControlPlane;
use crate::identity::Identity;
use crate::olsr::{Destination, LinkReport, Outgoing};
use crate::session::{Established, Sessions, Target};
use crate::types::{Cost, IfaceId, LinkAddr, LinkId, Medium, NodeId, Outbox, ReplyPath, Time};
use crate::wire::control::Capabilities;
use crate::wire::datagram::{Lane, is_data};
use crate::wire::link::{LinkBody, LinkMessage};

/// A reply that seems slower than this belongs to an echo from before a sleep.
const LONGEST_RTT: Duration = Duration::from_secs(5);
/// One broadcast in so many also goes over IPv6, for a neighbour that IPv4 does not reach.
const BOTH_FAMILIES_EVERY: u64 = 8;
/// Every link is looked at when any one needs it, which on a busy server is hundreds of times a
/// second. So the links rest between two looks: this long for each neighbour, up to the second figure.
const RESTS: (Duration, Duration) = (Duration::from_micros(100), Duration::from_millis(20));
/// So many neighbours are looked at quickly, and add no rest.
const FEW_NEIGHBOURS: usize = 32;

/// The links, together with the sessions that seal what is said on them.
pub struct LinkIo<'a> {
    /// The time.
    pub now: Time,
    /// The links.
    pub links: &'a mut LinkTable,
    /// The sessions with their far ends.
    pub sessions: &'a mut Sessions,
    /// Takes the datagrams.
    pub out: &'a mut Outbox,
}

impl LinkIo<'_> {
    /// Takes a new session, and starts on the link that this node's handshake was for.
    pub fn handle_session(&mut self, session: &Established, name: String) {
        // On a shared medium, the echo of the node that opened the handshake is likely on its way.
        let wait = match session.medium {
            Medium::Dedicated => Duration::ZERO,
            Medium::Shared => exploration_interval(Medium::Shared),
        };
        self.links.handle_session(session.id, name, session.station, self.now + wait);
        if let (ReplyPath::Direct(addr), Some(Target::Station { mesh, .. })) =
            (&session.path, session.target)
        {
            self.echo(session.id, *addr, mesh);
        }
    }

    /// Takes the answer of a node's station to a beacon. An echo then makes the link, or shows that
    /// the session is gone.
    pub fn handle_answer(&mut self, id: NodeId, addr: LinkAddr, mesh: bool) {
        self.links.neighbours.entry(id).and_modify(|it| it.answered_from = Some(addr));
        self.echo(id, addr, mesh);
    }

    /// Notes an authentic datagram of `len` bytes on a path, and returns the link that it came by.
    pub fn handle_data(&mut self, id: NodeId, from: LinkAddr, len: usize) -> LinkId {
        let links = self.links.neighbours.get_mut(&id).map_or(&mut [][..], |it| &mut it.links);
        if let Some(link) = links.iter_mut().find(|link| link.addr == from) {
            link.received += len as u64;
            if link.hear(self.now) {
                self.links.timeout = Time::ZERO;
            }
            return link.id;
        }
        // A NAT has given the neighbour a new address, perhaps. Its reply will say for which link.
        let on_mesh = links.iter().any(|link| link.is_mesh_on(from.iface));
        self.explore(id, from, on_mesh);
        LinkId { neighbour: id, local: from.iface, remote: IfaceId::ANY }
    }

    /// Takes a message on the link `id`, and says whether there is such a link now. `newest` says
    /// that the message has not been overtaken. `dialled` is asked whether this node wanted the link.
    pub fn handle_message(
        &mut self,
        (id, from): (LinkId, LinkAddr),
        message: LinkMessage,
        newest: bool,
        dialled: impl FnOnce() -> bool,
    ) -> bool {
        let (now, neighbour) = (self.now, id.neighbour);
        if message.body == LinkBody::Bye {
            self.links.remove(|link| link.id == id, "the neighbour gave it up");
            return false;
        }
        if self.links.retired.get(&id).is_some_and(|&until| now < until) {
            self.send(neighbour, from, message.mesh, LinkBody::Bye);
            return false;
        }
        if message.mesh && !self.links.is_mesh(from.iface) {
            return false;
        }
        let (dialled, ranks_first) = (dialled(), self.ranks_first(neighbour));
        let session = self.sessions.get(neighbour);
        let agrees = session.is_some_and(|it| it.capabilities.has(Capabilities::ADDRESS_CHOICE));
        let Some(link) = self.get_or_add(id, from, message.mesh) else { return false };
        let (mesh, before) = (link.mesh, link.profile());
        link.dialled |= dialled && !mesh;
        if newest && (message.dialled || link.addr == from) {
            link.far_dialled = message.dialled;
        }
        // Unless one end chooses the address, both follow each other, and settle on the kind with
        // the shortest headers that has been shown to work both ways.
        let is_chosen = agrees && (link.dialled || link.far_dialled);
        let chooses = is_chosen && link.chooses(ranks_first);
        let proven = matches!(message.body, LinkBody::Reply(..));
        let is_as_short = from.overhead() <= link.addr.overhead();
        let follows = match is_chosen {
            true => !chooses && message.dialled,
            false => is_as_short && (proven || from.overhead() == link.addr.overhead()),
        };
        let escapes = link.dialled && proven && link.is_failing();
        let moves = link.addr != from
            && (!link.is_alive() || mesh == message.mesh && (newest && follows || escapes));
        if moves {
            link.addr = from;
        }
        // The far end learns of the choice from the next message.
        if moves && chooses {
            link.request_echo();
        }
        let (is_there, reshaped) = (link.addr == from, link.profile() != before);
        let far_cost = Cost::metered_if(message.metered);
        let cost =
            (std::mem::replace(&mut link.far_cost, far_cost) != far_cost).then(|| link.cost());
        let mut changed = is_there && link.hear(now) || cost.is_some() || moves;
        let rtt_of =
            |stamp| Duration::from_micros(now.wrapping_micros().wrapping_sub(stamp).into());
        if let (LinkBody::Reply(stamp, _), true) = (message.body, chooses) {
            link.trial.handle_reply(link.addr, from, rtt_of(stamp));
            changed = true;
        }
        if let (LinkBody::Reply(stamp, seen_as), true) = (message.body, is_there) {
            let rtt = rtt_of(stamp);
            link.confirm(now, Some(rtt).filter(|&rtt| rtt < LONGEST_RTT), seen_as);
            let (lost, queue) = (link.take_loss(), rtt.saturating_sub(link.rtt.unwrap_or(rtt)));
            if let Some(contention) = self.links.contention.get_mut(&id.local) {
                lost.into_iter().for_each(|lost| contention.handle_loss(lost));
                contention.handle_reply(now, rtt, queue);
            }
            changed = true;
        }
        if let Some(cost) = cost {
            self.links.events.extend((!mesh).then_some(LinkEvent::Backbone(id, cost)));
        }
        self.links.events.extend((cost.is_some() || reshaped).then_some(LinkEvent::ProfileChanged));
        if changed {
            self.links.timeout = Time::ZERO;
        }
        if let LinkBody::Echo(stamp) = message.body {
            self.send(neighbour, from, message.mesh, LinkBody::Reply(stamp, from.address));
            let may_be_better =
                if is_chosen { chooses && !from.carrier.is_stream() } else { is_as_short };
            if !is_there && may_be_better && mesh == message.mesh {
                self.explore(neighbour, from, mesh);
            }
        }
        true
    }

    /// Takes an authentic broadcast on the link `id`, and says whether there is such a link now.
    pub fn handle_broadcast(&mut self, id: LinkId, from: LinkAddr) -> bool {
        let now = self.now;
        let Some(link) = self.get_or_add(id, from, true) else { return false };
        link.overhear(now);
        let alive = link.is_alive();
        if link.addr != from && (link.addr.overhead() == from.overhead() || !alive) {
            self.explore(id.neighbour, from, true);
        }
        if !alive {
            self.links.timeout = Time::ZERO;
        }
        true
    }

    /// Gives up the links that their interface's new role has no place for.
    pub fn retire_links(&mut self) {
        self.links.retired.retain(|_, until| self.now < *until);
        let retired: Vec<_> = self.links.retired.keys().copied().collect();
        if !retired.is_empty() {
            self.give_up(
                |link| retired.contains(&link.id),
                "its interface is no longer used for it",
            );
        }
    }

    /// Sends the echoes that are due, and reports what has changed.
    pub fn handle_timeout(&mut self, control: &ControlPlane, config: &Config) {
        let (now, feedback) = (self.now, config.routing.feedback);
        // What has waited for a congested interface gets its chance when that is looked at again.
        let congested = self.links.contention.values().filter_map(|it| it.congested_until(now));
        self.links.timeout = congested.min().unwrap_or(Time::NEVER);
        self.links
            .remove(|link| link.is_forgotten(now), "nothing has been heard on it for a minute");
        let absence = if feedback { 2 * config.olsr.hello } else { Duration::MAX };
        self.links.survey_media(now, absence, |link| control.olsr.is_shared_at_far_end(link));
        let (mut timeout, mut echoes, mut reports) = (self.links.timeout, Vec::new(), Vec::new());
        let mut moved = false;
        for link in self.links.iter_mut() {
            let standby = link.is_standby(control.directory());
            // A link on standby has no HELLOs to time out.
            if !feedback && !standby {
                link.trust();
            }
            link.resting = control.olsr.is_resting(link.id);
            let echo = |addr| echoes.push((link.id.neighbour, addr, false));
            if let Some(best) =
                link.trial.handle_timeout(now, link.addr, echo).filter(|&it| it != link.addr)
            {
                (link.addr, moved) = (best, true);
                link.request_echo();
            }
            if link.is_echo_due(now, standby) && link.echo(now) {
                echoes.push((link.id.neighbour, link.addr, link.mesh));
            }
            timeout = timeout.min(link.echo_at(standby)).min(link.trial.poll_timeout());
            reports.extend(link.take_report().map(|(old, new)| (link.id, old, new)));
        }
        self.links.timeout = timeout;
        let crowd = self.links.neighbours.len().saturating_sub(FEW_NEIGHBOURS);
        self.links.rests_until = now + (RESTS.0 * crowd as u32).min(RESTS.1);
        self.links.events.extend(moved.then_some(LinkEvent::ProfileChanged));
        echoes.into_iter().for_each(|(id, addr, mesh)| self.echo(id, addr, mesh));
        for (link, old, new) in reports {
            let is_up = |report: LinkReport| report.alive && report.rtt.is_some();
            self.links.version += u64::from(old.is_some_and(is_up) != is_up(new));
            match (old.is_some_and(is_up), is_up(new)) {
                (false, true) => info!("{} is up", self.links.describe(link)),
                (true, false) => info!("{} lost: it stopped answering", self.links.describe(link)),
                _ => {}
            }
            self.links.events.push_back(LinkEvent::Report(link, new));
        }
    }

    /// Sends an echo behind what is in the outbox, on each shared medium that has had enough to need one.
    pub fn sample_contention(&mut self) {
        let (LinkTable { contention, neighbours, .. }, mut due) = (&mut *self.links, Vec::new());
        for transmit in self.out.transmits() {
            let iface = transmit.to.iface;
            let Some(contention) = contention.get_mut(&iface) else { continue };
            let control = transmit.datagrams().filter(|datagram| !is_data(datagram)).count();
            let links =
                neighbours.values().flat_map(|it| &it.links).filter(|it| it.is_mesh_on(iface));
            if contention.handle_sent(self.now, control)
                && let Some(link) = links.max_by_key(|link| (link.is_alive(), link.heard_at))
            {
                contention.handle_echo(self.now, link.rtt.unwrap_or_default());
                due.push((link.id.neighbour, link.addr));
            }
        }
        due.into_iter().for_each(|(id, addr)| self.echo(id, addr, true));
    }

    /// Sends a packet of OLSR, on one link or to all the neighbours on a mesh interface.
    pub fn send_olsr(&mut self, Outgoing { to, packet }: Outgoing, signer: &Identity) {
        match to {
            Destination::Link(id) => {
                if let Some(&Link { addr, mesh, .. }) = self.links.get(id) {
                    self.send(id.neighbour, addr, mesh, LinkBody::Olsr(&packet));
                }
            }
            Destination::Broadcast(iface) => {
                let (datagram, number) = self.seal_broadcast(iface, &packet, signer);
                let [v4, v6] = self.links.mesh_groups(iface);
                let needs_v6 =
                    self.links.iter().any(|it| it.is_mesh_on(iface) && it.addr.address.is_ipv6());
                let both = needs_v6 || number.is_multiple_of(BOTH_FAMILIES_EVERY);
                let groups = [v4, v6.filter(|_| v4.is_none() || both)];
                groups.into_iter().flatten().for_each(|group| self.out.send(group, &datagram));
            }
        }
    }

    /// The datagram that brings `packet` to the neighbours on a mesh interface, and its number.
    pub fn seal_broadcast(
        &mut self,
        iface: IfaceId,
        packet: &[u8],
        signer: &Identity,
    ) -> (Vec<u8>, u64) {
        let neighbours = self.links.neighbours.iter();
        let listeners =
            neighbours.filter(|(_, it)| it.links.iter().any(|link| link.is_mesh_on(iface)));
        self.sessions.seal_broadcast(Lane(iface.0), packet, listeners.map(|(&id, _)| id), signer)
    }

    /// Says goodbye on some links, so that the neighbours need not wait for silence, and removes them.
    pub fn give_up(&mut self, doomed: impl Fn(&Link) -> bool, why: &str) {
        let links = self.links.iter().filter(|link| doomed(link));
        let ends: Vec<_> = links.map(|link| (link.id.neighbour, link.addr, link.mesh)).collect();
        ends.into_iter().for_each(|(id, addr, mesh)| self.send(id, addr, mesh, LinkBody::Bye));
        self.links.remove(doomed, why);
    }

    /// Gives up the links that this node has dialled and that are `needless` to it, unless the far
    /// end has dialled them too. Those are left to the end that chooses their address. Returns the
    /// ones that are left to the far end.
    pub fn release(&mut self, needless: impl Fn(&Link) -> bool) -> Vec<LinkId> {
        let shared = self.links.iter().filter(|it| it.dialled && it.far_dialled && needless(it));
        let left: Vec<_> =
            shared.map(|it| it.id).filter(|id| !self.ranks_first(id.neighbour)).collect();
        for link in self.links.iter_mut().filter(|link| left.contains(&link.id)) {
            link.dialled = false;
            link.request_echo();
        }
        self.give_up(|it| it.is_dialled_here_alone() && needless(it), "it is no longer needed");
        left
    }

    /// Sends an echo to an address that is not proved yet, unless that has just been done.
    pub fn explore(&mut self, id: NodeId, addr: LinkAddr, mesh: bool) {
        let medium = self.links.medium(addr.iface);
        let neighbour = self.links.neighbours.get_mut(&id);
        if let Some(neighbour) = neighbour.filter(|it| self.now >= it.next_exploration) {
            neighbour.next_exploration = self.now + exploration_interval(medium);
            self.echo(id, addr, mesh);
        }
    }

    /// Asks a node for a reply from `addr`, which makes a link of it or moves one there.
    fn echo(&mut self, id: NodeId, addr: LinkAddr, mesh: bool) {
        self.send(id, addr, mesh, LinkBody::Echo(self.now.wrapping_micros()));
    }

    fn send(&mut self, id: NodeId, to: LinkAddr, mesh: bool, body: LinkBody) {
        let (session, interface) = (self.sessions.get_mut(id), self.links.interface(to.iface));
        let Some((session, interface)) = session.zip(interface) else { return };
        let mut text = Vec::new();
        let (lane, dialled) =
            self.links.at(id, to).map_or((SPARE_LANE, false), |it| (it.lane, it.dialled));
        LinkMessage { iface: to.iface, mesh, metered: interface.metered, dialled, body }
            .emit(&mut text);
        session.send(to, lane, &text, self.out);
    }

    /// Breaks the tie between this node and a neighbour, in a way that both agree on.
    fn ranks_first(&self, id: NodeId) -> bool {
        self.links.neighbours.get(&id).is_some_and(|it| self.sessions.station() < it.station)
    }

    fn get_or_add(&mut self, id: LinkId, addr: LinkAddr, mesh: bool) -> Option<&mut Link> {
        let handshake = || self.sessions.get(id.neighbour)?.rtt_to(addr);
        self.links.get_or_add(self.now, (id, addr), mesh, handshake)
    }
}

/// The least time between echoes to addresses that data came from, since a copy can be raced. On a
/// shared medium, the last echo may still be in a queue.
fn exploration_interval(medium: Medium) -> Duration {
    match medium {
        Medium::Dedicated => Duration::from_millis(50),
        Medium::Shared => Duration::from_secs(1),
    }
}
