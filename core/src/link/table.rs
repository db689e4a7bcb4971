//! A node's interfaces and links, and the medium that each interface is on.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tracing::info;

use super::contention::Contention;
use super::state::{Link, SharedMedium};
use crate::olsr::LinkReport;
use crate::session::Reach;
use crate::types::{
    Cost, Hop, IfaceId, Interface, Limit, LinkAddr, LinkId, MESH_GROUP_V4, MESH_GROUP_V6, Medium,
    NodeId, Overflows, RadioReading, ReplyPath, Time,
};
use crate::wire::datagram::Lane;

/// The lane for an address that no link has yet. Each link takes one of those above it.
pub const SPARE_LANE: Lane = Lane(Lane::PATHS);
/// Links to one neighbour.
const MAX_LINKS: u8 = 32;
/// Beyond that, one that has been silent for a HELLO interval gives way to a new one.
const GIVES_WAY_AFTER: Duration = Duration::from_secs(2);
/// A slow reply stands for the state of a shared medium for this long.
const REPLY_MEMORY: Duration = Duration::from_secs(10);
/// A link that its interface's new role has no place for is refused for this long. That outlasts
/// the datagrams under way, and a neighbour that dials the address that it was told of.
const REFUSED_FOR: Duration = Duration::from_secs(10);
/// No switch takes this long for a round trip. A radio at the end of a wire mostly does.
const SLOWEST_SWITCH: Duration = Duration::from_micros(1_500);
/// A link is in use for this long after a datagram, which spans the pauses of a slow flow.
const IN_USE: Duration = Duration::from_secs(2);
/// A station that has not been heard for two HELLO intervals has most likely left.
pub(super) const STATION_STAYS: Duration = Duration::from_secs(4);
/// Far more stations than a radio has in reach.
pub(super) const MAX_STATIONS: usize = 1_024;

/// What the rest of the node must hear of.
pub enum LinkEvent {
    /// An interface has become a mesh interface, or has changed while it is one.
    MeshUp(IfaceId),
    /// An interface is gone, or is no longer a mesh interface.
    MeshDown(IfaceId),
    /// A backbone link has been made, or has this new cost.
    Backbone(LinkId, Cost),
    /// A link has been measured, or has stopped or started answering.
    Report(LinkId, LinkReport),
    /// A link is gone.
    Removed(LinkId),
    /// The profile of some link has changed.
    ProfileChanged,
    /// A shared medium has this new load.
    Load(IfaceId, f64),
}

/// A node that there is a session with, and the links to it.
pub(super) struct Neighbour {
    name: String,
    pub station: u32,
    pub links: Vec<Link>,
    /// When an echo may next be sent to an address that only unproved datagrams have named.
    pub next_exploration: Time,
    /// Where its station last answered a beacon.
    pub answered_from: Option<LinkAddr>,
}

/// All the links of a node.
pub struct LinkTable {
    /// The port of the mesh groups.
    port: u16,
    interfaces: BTreeMap<IfaceId, Interface>,
    pub(super) neighbours: BTreeMap<NodeId, Neighbour>,
    /// The links are not looked at again before this.
    pub(super) rests_until: Time,
    /// The interfaces that are on a shared medium.
    pub(super) contention: BTreeMap<IfaceId, Contention>,
    /// Those whose drivers tell of a switch.
    switched: BTreeSet<IfaceId>,
    /// When each station that has no session last sent a beacon.
    strangers: BTreeMap<(IfaceId, u32), Time>,
    /// The links that are refused, each until it may be made again.
    pub(super) retired: BTreeMap<LinkId, Time>,
    pub(super) events: VecDeque<LinkEvent>,
    pub(super) timeout: Time,
    /// Grows when a link starts or stops working.
    pub version: u64,
    /// The limits that it has reached.
    pub overflows: Overflows,
}

impl LinkTable {
    /// With no interface yet.
    pub fn new(port: u16) -> Self {
        Self {
            port,
            interfaces: BTreeMap::new(),
            neighbours: BTreeMap::new(),
            rests_until: Time::ZERO,
            contention: BTreeMap::new(),
            switched: BTreeSet::new(),
            strangers: BTreeMap::new(),
            retired: BTreeMap::new(),
            events: VecDeque::new(),
            timeout: Time::ZERO,
            version: 0,
            overflows: Overflows::default(),
        }
    }

    /// The interfaces that are up, in order.
    pub fn interfaces(&self) -> impl Iterator<Item = &Interface> + Clone {
        self.interfaces.values()
    }

    /// One of them.
    pub fn interface(&self, id: IfaceId) -> Option<&Interface> {
        self.interfaces.get(&id)
    }

    /// Whether an interface is up, and neighbours are found on it by multicast.
    pub fn is_mesh(&self, id: IfaceId) -> bool {
        self.interface(id).is_some_and(|interface| interface.mesh)
    }

    /// The name to show for an interface.
    pub fn interface_name(&self, id: IfaceId) -> String {
        let unnamed = if id == IfaceId::ANY { "any" } else { "(gone)" };
        self.interface(id).map_or_else(|| unnamed.into(), |interface| interface.name.clone())
    }

    /// The IPv4 and the IPv6 group, for each family that a mesh interface has an address of.
    pub(super) fn mesh_groups(&self, iface: IfaceId) -> [Option<LinkAddr>; 2] {
        let mesh = self.interface(iface).filter(|interface| interface.mesh);
        let addresses = mesh.map_or(&[][..], |interface| &interface.addresses);
        [IpAddr::from(MESH_GROUP_V4), MESH_GROUP_V6.into()].map(|group| {
            let has_family = addresses.iter().any(|address| address.is_ipv4() == group.is_ipv4());
            has_family.then_some(LinkAddr::udp(iface, SocketAddr::new(group, self.port)))
        })
    }

    /// Every link, in the order of the neighbours.
    pub fn iter(&self) -> impl Iterator<Item = &Link> {
        self.neighbours.values().flat_map(|neighbour| &neighbour.links)
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Link> {
        self.neighbours.values_mut().flat_map(|neighbour| &mut neighbour.links)
    }

    /// The links to one node.
    pub fn to(&self, id: NodeId) -> &[Link] {
        self.neighbours.get(&id).map_or(&[], |neighbour| &neighbour.links)
    }

    /// The link that a hop names or, if it leaves the choice open, the quickest that works.
    pub fn get(&self, hop: Hop) -> Option<&Link> {
        let links = self.to(hop.neighbour);
        Some(&links[position(links, hop)?])
    }

    /// The link to a node that is at `addr`.
    pub(super) fn at(&self, id: NodeId, addr: LinkAddr) -> Option<&Link> {
        self.to(id).iter().find(|link| link.addr == addr)
    }

    /// Whether a node is known to be at the far end of `path`.
    pub fn leads_to(&self, path: &ReplyPath, id: NodeId) -> bool {
        let ReplyPath::Direct(addr) = *path else { return path.destination() == Some(id) };
        self.at(id, addr).is_some()
            || self.neighbours.get(&id).is_some_and(|it| it.answered_from == Some(addr))
    }

    /// The interface that `path` leaves by.
    pub fn first_interface(&self, path: &ReplyPath) -> Option<&Interface> {
        self.interface(match path {
            ReplyPath::Direct(addr) => addr.iface,
            ReplyPath::Routed(hops) => self.get(hops[0])?.id.local,
        })
    }

    /// The cheapest of the links to a node that work, less the congested ones if there are others.
    pub fn best(&self, now: Time, id: NodeId) -> Vec<&Link> {
        let alive = || self.to(id).iter().filter(|link| link.is_alive());
        let faults =
            |link: &Link| (link.cost(), self.congested_until(now, link.id.local).is_some());
        let least = alive().map(faults).min();
        alive().filter(|link| Some(faults(link)) == least).collect()
    }

    /// What a node's control connection must know of the way to it. Without a link that works, it
    /// is taken to go as its `handshake` did.
    pub fn reach(&self, now: Time, id: NodeId, handshake: &ReplyPath) -> Reach {
        let profiles = || self.to(id).iter().map(Link::profile);
        let alive = self.to(id).iter().any(Link::is_alive);
        let congested = if alive {
            self.congested_towards(now, id).is_some()
        } else {
            self.is_congested(now, handshake)
        };
        Reach {
            alive,
            medium: profiles().map(|profile| profile.medium).min().unwrap_or_default(),
            mtu: profiles().map(|profile| profile.mtu).min().unwrap_or(0),
            congested,
        }
    }

    /// What an interface is on.
    pub fn medium(&self, iface: IfaceId) -> Medium {
        if self.contention.contains_key(&iface) { Medium::Shared } else { Medium::Dedicated }
    }

    /// What `path` starts on.
    pub fn medium_of(&self, path: &ReplyPath) -> Medium {
        match path {
            ReplyPath::Direct(addr) => self.medium(addr.iface),
            ReplyPath::Routed(hops) => {
                self.get(hops[0]).map(|it| it.profile().medium).unwrap_or_default()
            }
        }
    }

    /// The load of the channel that an interface is on, if that is shared.
    pub fn load(&self, now: Time, iface: IfaceId) -> f64 {
        self.contention.get(&iface).map_or(0.0, |it| it.load(now))
    }

    /// The same for the busiest.
    pub fn highest_load(&self, now: Time) -> f64 {
        self.contention.values().map(|it| it.load(now)).fold(0.0, f64::max)
    }

    /// When to look again, if what is sent on an interface waits in a radio's queue.
    pub fn congested_until(&self, now: Time, iface: IfaceId) -> Option<Time> {
        self.contention.get(&iface)?.congested_until(now)
    }

    /// The same, if that is so for all the best links to a node.
    pub fn congested_towards(&self, now: Time, id: NodeId) -> Option<Time> {
        self.best(now, id).first().and_then(|link| self.congested_until(now, link.id.local))
    }

    /// Whether the interface that `path` leaves by is congested.
    pub fn is_congested(&self, now: Time, path: &ReplyPath) -> bool {
        self.first_interface(path).is_some_and(|it| self.congested_until(now, it.id).is_some())
    }

    /// Takes an interface that has come up or changed, and keeps every link that its role allows.
    /// `is_public` says that one of this node's endpoints is on it.
    pub fn handle_interface_up(&mut self, now: Time, new: Interface, is_public: bool) {
        let (id, old) = (new.id, self.interfaces.get(&new.id).unwrap_or(&new).clone());
        let (left_mesh, left_uplinks) = (old.mesh && !new.mesh, old.uplink && !new.uplink);
        if new.mesh && !old.mesh || new.uplink && !old.uplink {
            self.retired.retain(|link, _| link.local != id);
        }
        self.events.extend(left_mesh.then_some(LinkEvent::MeshDown(id)));
        let links = self.neighbours.values_mut().flat_map(|neighbour| &mut neighbour.links);
        for link in links.filter(|link| link.id.local == id) {
            link.handle_interface(&new);
            // The others would only dial a public endpoint again.
            if left_mesh && link.mesh || left_uplinks && link.dialled && !is_public {
                self.retired.insert(link.id, now + REFUSED_FOR);
            } else if !link.mesh && (left_mesh || old.metered != new.metered) {
                let report = LinkReport { alive: link.is_alive(), rtt: link.rtt, attempts: None };
                self.events.push_back(LinkEvent::Backbone(link.id, link.cost()));
                self.events.push_back(LinkEvent::Report(link.id, report));
            }
        }
        self.events.extend((old.metered != new.metered).then_some(LinkEvent::ProfileChanged));
        self.events.extend(new.mesh.then_some(LinkEvent::MeshUp(id)));
        self.interfaces.insert(id, new);
        self.timeout = Time::ZERO;
    }

    /// Takes the loss of an interface.
    pub fn handle_interface_down(&mut self, id: IfaceId) {
        self.remove(|link| link.id.local == id, "its interface went down");
        self.interfaces.remove(&id);
        self.switched.remove(&id);
        self.events.push_back(LinkEvent::MeshDown(id));
        self.timeout = Time::ZERO;
    }

    /// Takes whether an interface is on a switch.
    pub fn set_switched(&mut self, iface: IfaceId, switched: bool) {
        let changed =
            if switched { self.switched.insert(iface) } else { self.switched.remove(&iface) };
        if changed {
            self.timeout = Time::ZERO;
        }
    }

    /// Takes a reading of a radio, and says whether its links have lately carried data.
    pub fn handle_radio(&mut self, now: Time, iface: IfaceId, reading: &RadioReading) -> bool {
        let (mut changed, mut in_use) = (false, false);
        for link in self.iter_mut().filter(|link| link.is_mesh_on(iface)) {
            let station = reading.stations.iter().find(|it| it.address == link.addr.address.ip());
            changed |= station.is_some_and(|&station| link.handle_station(now, station));
            in_use |= link.sent_at.is_some_and(|at| now - at < IN_USE);
        }
        if changed {
            self.timeout = Time::ZERO;
        }
        if let Some((contention, survey)) = self.contention.get_mut(&iface).zip(reading.survey) {
            contention.handle_survey(now, survey);
            self.events.extend(contention.poll_load(now).map(|load| LinkEvent::Load(iface, load)));
        }
        in_use
    }

    /// Makes room for links to a node that there is a new session with. It keeps those that it has.
    pub fn handle_session(&mut self, id: NodeId, name: String, station: u32, explore_at: Time) {
        let links = self.neighbours.remove(&id).map_or_else(Vec::new, |old| old.links);
        let neighbour =
            Neighbour { name, station, links, next_exploration: explore_at, answered_from: None };
        self.neighbours.insert(id, neighbour);
    }

    /// Removes a node and its links.
    pub fn handle_session_end(&mut self, id: NodeId, why: &str) {
        self.remove(|link| link.id.neighbour == id, why);
        self.neighbours.remove(&id);
    }

    /// Notes a beacon of a station that has no session.
    pub(super) fn handle_stranger(&mut self, now: Time, iface: IfaceId, station: u32) {
        if self.strangers.len() < MAX_STATIONS {
            self.strangers.insert((iface, station), now);
        }
        // The handshakes that follow must not wait for the next survey.
        if self.medium(iface) == Medium::Dedicated
            && !self.is_on_switch(iface)
            && self.has_several_stations(iface)
        {
            self.contention.insert(iface, Contention::default());
            self.timeout = Time::ZERO;
        }
    }

    /// Notes that `len` bytes which deserve an answer are to take a hop, and returns its link.
    pub fn handle_sent(&mut self, now: Time, hop: Hop, len: usize) -> Option<&Link> {
        let links = &mut self.neighbours.get_mut(&hop.neighbour)?.links;
        let link = position(links, hop).map(|index| &mut links[index])?;
        (link.sent, link.sent_at) = (link.sent + len as u64, Some(now));
        self.timeout = self.timeout.min(link.expect_answer(now));
        Some(link)
    }

    /// Has an echo sent on a link, at `at` at the latest.
    pub fn request_echo(&mut self, id: LinkId, at: Time) {
        self.iter_mut().filter(|link| link.id == id).for_each(Link::request_echo);
        self.timeout = self.timeout.min(at);
    }

    /// When a link next needs attention.
    pub fn poll_timeout(&self) -> Time {
        self.timeout.max(self.rests_until)
    }

    /// The next thing that the rest of the node must hear of.
    pub fn poll_event(&mut self) -> Option<LinkEvent> {
        self.events.pop_front()
    }

    /// The link `id`, which is made if need be and if there is room. Two interfaces that are mesh
    /// neighbours and also reach each other's endpoint have a mesh link.
    pub(super) fn get_or_add(
        &mut self,
        now: Time,
        (id, addr): (LinkId, LinkAddr),
        mesh: bool,
        handshake: impl FnOnce() -> Option<(Time, Duration)>,
    ) -> Option<&mut Link> {
        if mesh && self.get(id).is_some_and(|link| !link.mesh) {
            self.remove(|link| link.id == id, "it has become a mesh link");
        }
        let others = self.to(id.neighbour);
        if others.len() == MAX_LINKS.into()
            && self.get(id).is_none()
            && let Some(oldest) = others.iter().min_by_key(|link| link.heard_at)
            && !oldest.is_fresh(now, GIVES_WAY_AFTER)
        {
            let oldest = oldest.id;
            self.remove(|link| link.id == oldest, "it has made room for a new one");
        }
        let interface = self.interfaces.get(&id.local)?;
        let links = &mut self.neighbours.get_mut(&id.neighbour)?.links;
        if let Some(index) = links.iter().position(|link| link.id == id) {
            return Some(&mut links[index]);
        }
        let mut lanes = (1..=MAX_LINKS).map(|slot| Lane(SPARE_LANE.0 + slot));
        let Some(lane) = lanes.find(|&lane| links.iter().all(|link| link.lane != lane)) else {
            self.overflows.add(Limit::Links, 1);
            return None;
        };
        let mut link = Link::new(now, id, addr, lane, mesh, interface);
        if let Some((at, rtt)) = handshake() {
            // It has shown how long the first echo may take.
            link.replied = Some((at, 2 * rtt));
            if mesh && self.contention.contains_key(&id.local) && now - at < STATION_STAYS {
                link.handle_handshake(at, rtt);
            }
        }
        self.events.extend((!mesh).then(|| LinkEvent::Backbone(id, link.cost())));
        self.timeout = Time::ZERO;
        links.push(link);
        links.last_mut()
    }

    pub(super) fn remove(&mut self, doomed: impl Fn(&Link) -> bool, why: &str) {
        let all = self.neighbours.values_mut();
        let removed: Vec<_> =
            all.flat_map(|it| it.links.extract_if(.., |link| doomed(link))).collect();
        for link in removed {
            if link.is_alive() && link.rtt.is_some() {
                info!("{} lost: {why}", self.describe(link.id));
            }
            self.version += 1;
            self.events.push_back(LinkEvent::Removed(link.id));
            self.timeout = Time::ZERO;
        }
    }

    /// Decides which interfaces are on a shared medium, and tells their links. A neighbour there is
    /// missed after `absence`. `continues` says that the far end of a link has other neighbours there.
    pub(super) fn survey_media(
        &mut self,
        now: Time,
        absence: Duration,
        continues: impl Fn(LinkId) -> bool,
    ) {
        self.strangers.retain(|_, at| now - *at < STATION_STAYS);
        let mut media = BTreeMap::new();
        for iface in
            self.interfaces().filter(|it| it.mesh && !self.is_on_switch(it.id)).map(|it| it.id)
        {
            let links = || self.iter().filter(|link| link.is_mesh_on(iface));
            let count = links().count() as u32;
            if count > 1 || self.has_several_stations(iface) || links().any(|it| continues(it.id)) {
                let replies = links().filter_map(|link| link.replied);
                let recent = replies.filter(|&(at, _)| now - at < REPLY_MEMORY);
                let lag = recent.map(|(_, rtt)| rtt).max().unwrap_or_default();
                let least_rtt = links().filter_map(|link| link.rtt).min();
                media.insert(
                    iface,
                    SharedMedium {
                        lag,
                        absence,
                        least_rtt,
                        links: count,
                        echoes: 0,
                        is_crowded: false,
                    },
                );
            }
        }
        self.contention.retain(|&iface, _| {
            let stays = media.contains_key(&iface);
            self.events.extend((!stays).then_some(LinkEvent::Load(iface, 0.0)));
            stays
        });
        for (&iface, medium) in &mut media {
            let contention = self.contention.entry(iface).or_default();
            self.events.extend(contention.poll_load(now).map(|load| LinkEvent::Load(iface, load)));
            (medium.echoes, medium.is_crowded) =
                (contention.echoes_needed(), contention.is_crowded());
        }
        let mut changed = false;
        for link in self.iter_mut().filter(|link| link.mesh) {
            let before = link.profile();
            link.shared = media.get(&link.id.local).copied();
            changed |= link.profile() != before;
        }
        self.events.extend(changed.then_some(LinkEvent::ProfileChanged));
    }

    /// Whether an interface's neighbours take no time from each other, however many they are.
    fn is_on_switch(&self, iface: IfaceId) -> bool {
        let rtts = self.iter().filter(|link| link.is_mesh_on(iface)).filter_map(|link| link.rtt);
        self.switched.contains(&iface) && rtts.min().is_none_or(|rtt| rtt < SLOWEST_SWITCH)
    }

    /// Whether more than one other node is in reach on an interface, with a session or not.
    fn has_several_stations(&self, iface: IfaceId) -> bool {
        let strangers = self.strangers.range((iface, 0)..=(iface, u32::MAX)).map(|(key, _)| key.1);
        let is_here = |it: &&Neighbour| it.links.iter().any(|link| link.is_mesh_on(iface));
        let linked = self.neighbours.values().filter(is_here).map(|neighbour| neighbour.station);
        let mut stations = strangers.chain(linked);
        stations.next().is_some_and(|first| stations.any(|other| other != first))
    }

    pub(super) fn describe(&self, link: LinkId) -> String {
        let name = self.neighbours.get(&link.neighbour).map_or("", |neighbour| &neighbour.name);
        format!("link to {name} on {}", self.interface_name(link.local))
    }
}

fn position(links: &[Link], hop: Hop) -> Option<usize> {
    if hop.local != IfaceId::ANY {
        return links.iter().position(|link| link.id == hop);
    }
    (0..links.len()).min_by_key(|&at| (!links[at].is_alive(), links[at].cost(), links[at].rtt))
}
