//! Backbone links (BIC-OLSR, chapter 5): which endpoints to dial, and what to say of our own.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::discovery::Discovery;
use super::io::LinkIo;
use super::state::{KEEP_ALIVE, Link};
use super::table::LinkTable;
use crate::control::ControlPlane;
use crate::olsr::Access;
use crate::types::{Carrier, Cost, Endpoints, IfaceId, Interface, LinkAddr, LinkId, NodeId, Time};

/// Besides its configured peers, a node keeps links to this many members with public endpoints.
/// All pick the same ones, so any two nodes are at most two backbone hops apart.
const ANCHORS: usize = 3;
/// A link made for a flow outlives it by this long.
const LINGER: Duration = Duration::from_secs(120);
/// The interval between beacons to an endpoint doubles from the first figure to the second.
const RETRIES: (Duration, Duration) = (Duration::from_millis(100), Duration::from_millis(1_500));
/// A hole that two NATs have not opened by then is tried only this often.
const PUNCH_RETRY: Duration = Duration::from_secs(10);
/// A dial that is no longer wanted is remembered this long, to give up a link that it leads to.
const ANSWER_AWAITED: Duration = Duration::from_secs(15);

/// Keeps the backbone links that this node needs, and gives up the others.
#[derive(Default)]
pub struct Dialer {
    endpoints: Endpoints,
    dials: BTreeMap<LinkAddr, Dial>,
    /// The nodes that packets have been sent to, and when last.
    in_demand: BTreeMap<NodeId, Time>,
    announced: Vec<Access>,
    timeout: Time,
}

/// A configured peer's endpoint, as dialled through one uplink.
#[derive(Clone, Copy, Debug)]
pub struct DialledPeer {
    /// The endpoint.
    pub address: SocketAddr,
    /// The link that it has led to, alive or not.
    pub link: Option<LinkId>,
}

struct Dial {
    next: Time,
    interval: Duration,
    /// The link that it has led to.
    link: Option<LinkId>,
}

impl Dialer {
    /// Takes the configured endpoints, as they now resolve.
    pub fn set_endpoints(&mut self, endpoints: Endpoints) {
        (self.endpoints, self.timeout) = (endpoints, Time::ZERO);
    }

    /// Takes a change of the topology, of the settings or of the traffic, which may call for other links.
    pub fn handle_change(&mut self, now: Time) {
        self.timeout = self.timeout.min(now);
    }

    /// Tries every endpoint again at once, since one that was out of reach may no longer be.
    pub fn retry_all(&mut self, now: Time) {
        self.dials.values_mut().for_each(|dial| (dial.next, dial.interval) = (now, RETRIES.0));
        self.handle_change(now);
    }

    /// Notes that `link` is at `addr`, and says whether this node dialled it.
    pub fn handle_link(&mut self, addr: LinkAddr, link: LinkId) -> bool {
        self.dials.get_mut(&addr).map(|dial| dial.link = Some(link)).is_some()
    }

    /// Whether one of this node's configured endpoints is on `iface`.
    pub fn is_public(&self, iface: IfaceId) -> bool {
        self.announced.iter().any(|access| access.public && access.iface == iface)
    }

    /// Each uplink, with those of the configured peers that it has an address family in common with.
    pub fn dialled_peers(&self, links: &LinkTable) -> Vec<(String, Vec<DialledPeer>)> {
        let of = |uplink: &Interface| {
            let dialled = self.configured(uplink.id).filter_map(|addr| {
                let link = self.dials.get(&addr)?.link.filter(|&link| links.get(link).is_some());
                can_reach(uplink, addr.address)
                    .then_some(DialledPeer { address: addr.address, link })
            });
            (uplink.name.clone(), dialled.collect())
        };
        links.interfaces().filter(|interface| interface.uplink).map(of).collect()
    }

    /// When a beacon is next due.
    pub fn poll_timeout(&self) -> Time {
        self.timeout
    }

    /// This node's public endpoints and where its uplinks are seen from outside, if they have
    /// changed since they were last announced.
    pub fn poll_accesses(&mut self, links: &LinkTable) -> Option<Vec<Access>> {
        let mut accesses = Vec::new();
        for &address in &self.endpoints.own {
            let holder = links.interfaces().max_by_key(|interface| {
                (interface.addresses.contains(&address.ip()), interface.uplink)
            });
            let access = |it: &Interface| Access {
                iface: it.id,
                address,
                public: true,
                metered: it.metered,
            };
            accesses.extend(holder.map(access));
        }
        // What a NAT has mapped for a stream is of no use to anyone else.
        for link in links.iter().filter(|link| link.dialled && link.addr.carrier == Carrier::Udp) {
            let (iface, metered) = (link.id.local, link.near_cost == Cost::Metered);
            let is_new = |address: &SocketAddr| {
                let is_like =
                    |it: &Access| it.iface == iface && it.address.is_ipv4() == address.is_ipv4();
                !accesses.iter().any(is_like)
            };
            if let Some(address) = link.seen_as.filter(is_new) {
                accesses.push(Access { iface, address, public: false, metered });
            }
        }
        (accesses != self.announced).then(|| {
            self.announced.clone_from(&accesses);
            accesses
        })
    }

    /// Sends beacons to the endpoints that should be linked and are not, and gives up the links
    /// that nothing needs. `active` are the nodes that packets are being sent to.
    pub fn handle_timeout(
        &mut self,
        active: impl Iterator<Item = NodeId>,
        control: &ControlPlane,
        discovery: &mut Discovery,
        rng: &mut fastrand::Rng,
        mut io: LinkIo,
    ) {
        let now = io.now;
        self.in_demand.extend(active.map(|id| (id, now)));
        self.in_demand.retain(|_, at| now - *at < LINGER);
        let anchors = anchors(control);
        let wanted = self.wanted(io.links, control, &anchors);
        self.dials
            .retain(|addr, dial| wanted.contains_key(addr) || now - dial.next < ANSWER_AWAITED);
        let has_free_link =
            io.links.iter().any(|it| it.is_alive() && !it.mesh && it.cost() == Cost::Free);
        self.timeout = Time::NEVER;
        for (&addr, &slowest) in &wanted {
            let fresh = Dial { next: now, interval: RETRIES.0, link: None };
            let dial = self.dials.entry(addr).or_insert(fresh);
            if dial.link.and_then(|link| io.links.get(link)).is_some_and(Link::is_alive) {
                dial.interval = RETRIES.0;
                continue;
            }
            if now >= dial.next {
                discovery.beacons.ask(now, addr, false, rng, io.out);
                let is_free = |link: LinkId| control.directory().is_free(link.neighbour);
                let standby = io.links.interface(addr.iface).is_some_and(|it| it.metered)
                    && dial.link.map_or(has_free_link, is_free);
                dial.next = now + dial.interval;
                dial.interval = (2 * dial.interval).min(if standby { KEEP_ALIVE } else { slowest });
            }
            self.timeout = self.timeout.min(dial.next);
        }
        let kept: BTreeSet<LinkId> =
            wanted.keys().filter_map(|addr| self.dials[addr].link).collect();
        let is_needless = |link: &Link| {
            let node = link.id.neighbour;
            let to_anchor = link.near_cost == Cost::Free && anchors.contains(&node);
            link.dialled
                && !kept.contains(&link.id)
                && !to_anchor
                && !self.in_demand.contains_key(&node)
        };
        io.give_up(is_needless, "it is no longer needed");
    }

    /// The addresses to have links to, each with the longest interval between tries.
    fn wanted(
        &self,
        links: &LinkTable,
        control: &ControlPlane,
        anchors: &[NodeId],
    ) -> BTreeMap<LinkAddr, Duration> {
        let has_peers = self.configured(IfaceId::ANY).next().is_some();
        let mut wanted = BTreeMap::new();
        for uplink in links.interfaces().filter(|interface| interface.uplink) {
            // Each link on a metered interface has its keep-alives to pay for, so it gets few.
            let most = if uplink.metered { usize::from(!has_peers) } else { ANCHORS };
            let anchors = &anchors[..anchors.len().min(most)];
            let advertised =
                control.olsr.accesses().flat_map(|(id, all)| all.iter().map(move |it| (id, it)));
            let chosen = advertised.filter_map(|(id, access)| {
                let slowest = match (access.public, self.in_demand.contains_key(&id)) {
                    (true, demand) if demand || anchors.contains(&id) => RETRIES.1,
                    (false, true) if !access.metered && !uplink.metered => PUNCH_RETRY,
                    _ => return None,
                };
                Some((LinkAddr::udp(uplink.id, access.address), slowest))
            });
            let all = chosen.chain(self.configured(uplink.id).map(|addr| (addr, RETRIES.1)));
            wanted.extend(all.filter(|(addr, _)| {
                can_reach(uplink, addr.address) && !self.endpoints.own.contains(&addr.address)
            }));
        }
        wanted
    }

    /// The configured peers, as seen from one interface.
    fn configured(&self, iface: IfaceId) -> impl Iterator<Item = LinkAddr> {
        let Endpoints { peers, stream_peers, .. } = &self.endpoints;
        [(Carrier::Udp, peers), (Carrier::Stream, stream_peers)].into_iter().flat_map(
            move |(carrier, all)| {
                all.iter().map(move |&address| LinkAddr { iface, address, carrier })
            },
        )
    }
}

/// The other members with the lowest addresses among those that have a public endpoint.
fn anchors(control: &ControlPlane) -> Vec<NodeId> {
    let public = control.olsr.accesses().filter(|(_, all)| all.iter().any(|access| access.public));
    public.map(|(id, _)| id).take(ANCHORS).collect()
}

fn can_reach(uplink: &Interface, endpoint: SocketAddr) -> bool {
    let unicast = !endpoint.ip().is_multicast() && !endpoint.ip().is_unspecified();
    unicast
        && uplink.addresses.iter().any(|address| match address {
            IpAddr::V4(_) => endpoint.is_ipv4(),
            IpAddr::V6(address) => endpoint.is_ipv6() && !address.is_unicast_link_local(),
        })
}
