//! Backbone links (BIC-OLSR, chapter 5): which endpoints to dial, and what to say of our own.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::Node;
use super::link::{KEEP_ALIVE, Link};
use super::peers::Place;
use crate::olsr::Access;
use crate::types::{Endpoints, IfaceId, Interface, LinkId, NodeId, Outbox, Time};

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

#[derive(Default)]
pub struct Backbone {
    pub endpoints: Endpoints,
    dials: BTreeMap<Place, Dial>,
    /// The nodes that packets have been sent to, and when last.
    in_demand: BTreeMap<NodeId, Time>,
    announced: Vec<Access>,
}

/// A configured peer's endpoint, as dialled through one uplink.
#[derive(Clone, Copy, Debug)]
pub struct DialledPeer {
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

impl Backbone {
    /// Tries every endpoint again at once, since something has changed.
    pub fn hurry(&mut self, now: Time) {
        self.dials.values_mut().for_each(|dial| (dial.next, dial.interval) = (now, RETRIES.0));
    }

    /// Whether one of this node's configured endpoints is on `iface`.
    pub fn is_public(&self, iface: IfaceId) -> bool {
        self.announced.iter().any(|access| access.public && access.iface == iface)
    }

    /// Notes that `link` is at `place`, and says whether this node dialled it.
    pub fn reached(&mut self, place: Place, link: LinkId) -> bool {
        self.dials.get_mut(&place).map(|dial| dial.link = Some(link)).is_some()
    }
}

impl Node {
    /// Sends beacons to the endpoints that should be linked and are not. Returns when next.
    pub(super) fn dial(&mut self, now: Time, out: &mut Outbox) -> Time {
        self.announce_access(now);
        let active = self.channels.iter().filter(|(_, channel)| channel.transport.is_active(now));
        self.backbone.in_demand.extend(active.map(|(&id, _)| (id, now)));
        self.backbone.in_demand.retain(|_, at| now - *at < LINGER);

        let (wanted, anchors) = self.wanted_places();
        let mut dials = std::mem::take(&mut self.backbone.dials);
        dials.retain(|place, dial| wanted.contains_key(place) || now - dial.next < ANSWER_AWAITED);
        let has_free_link =
            self.peers.links().any(|link| link.is_alive() && !link.mesh && !link.is_metered());
        let mut deadline = Time::NEVER;
        for (&place, &slowest) in &wanted {
            let dial =
                dials.entry(place).or_insert(Dial { next: now, interval: RETRIES.0, link: None });
            let link = dial.link.and_then(|link| self.peers.link(link));
            if link.is_some_and(Link::is_alive) {
                dial.interval = RETRIES.0;
                continue;
            }
            if now >= dial.next {
                self.ask(now, place, false, out);
                let is_free =
                    dial.link.map_or(has_free_link, |link| self.directory.is_free(link.neighbour));
                let standby = self.interfaces[&place.iface].metered && is_free;
                dial.next = now + dial.interval;
                dial.interval = (2 * dial.interval).min(if standby { KEEP_ALIVE } else { slowest });
            }
            deadline = deadline.min(dial.next);
        }
        let kept: BTreeSet<LinkId> = wanted.keys().filter_map(|place| dials[place].link).collect();
        self.backbone.dials = dials;
        let in_demand: BTreeSet<NodeId> = self.backbone.in_demand.keys().copied().collect();
        let is_needless = |link: &Link| {
            let (node, anchor) =
                (link.id.neighbour, !link.metered_here && anchors.contains(&link.id.neighbour));
            link.dialled && !kept.contains(&link.id) && !anchor && !in_demand.contains(&node)
        };
        self.give_up_links(now, is_needless, "it is no longer needed", out);
        deadline
    }

    /// Each uplink, with those of the configured peers that it has an address family in common with.
    pub fn dialled_peers(&self) -> Vec<(String, Vec<DialledPeer>)> {
        let peers = &self.backbone.endpoints.peers;
        let of = |uplink: &Interface| {
            let dialled = peers.iter().filter_map(|&address| {
                let dial = self.backbone.dials.get(&Place { iface: uplink.id, address })?;
                let link = dial.link.filter(|&link| self.peers.link(link).is_some());
                can_reach(uplink, address).then_some(DialledPeer { address, link })
            });
            (uplink.name.clone(), dialled.collect())
        };
        self.interfaces.values().filter(|interface| interface.uplink).map(of).collect()
    }

    /// Each pair of an uplink and an endpoint to link, with the longest interval between tries;
    /// and the anchors.
    fn wanted_places(&self) -> (BTreeMap<Place, Duration>, Vec<NodeId>) {
        let others = || self.olsr.accesses().filter(|&(id, _)| id != self.id);
        let mut anchors: Vec<NodeId> = others()
            .filter(|(_, all)| all.iter().any(|access| access.public))
            .map(|(id, _)| id)
            .collect();
        anchors.sort_unstable();
        anchors.truncate(ANCHORS);
        let Backbone { endpoints, in_demand, .. } = &self.backbone;
        let mut wanted = BTreeMap::new();
        for uplink in self.interfaces.values().filter(|interface| interface.uplink) {
            // Each link on a metered interface has its keep-alives to pay for, so it gets few.
            let few = if endpoints.peers.is_empty() { 1 } else { 0 };
            let anchors = &anchors[..anchors.len().min(if uplink.metered { few } else { ANCHORS })];
            let advertised =
                others().flat_map(|(id, all)| all.iter().map(move |access| (id, access)));
            let chosen = advertised.filter_map(|(id, access)| {
                match (access.public, in_demand.contains_key(&id)) {
                    (true, demand) if demand || anchors.contains(&id) => {
                        Some((access.address, RETRIES.1))
                    }
                    (false, true) if !access.metered && !uplink.metered => {
                        Some((access.address, PUNCH_RETRY))
                    }
                    _ => None,
                }
            });
            for (address, slowest) in
                chosen.chain(endpoints.peers.iter().map(|&address| (address, RETRIES.1)))
            {
                if can_reach(uplink, address) && !endpoints.own.contains(&address) {
                    wanted.insert(Place { iface: uplink.id, address }, slowest);
                }
            }
        }
        (wanted, anchors)
    }

    /// Tells the network this node's public endpoints, and where its uplinks are seen from outside.
    fn announce_access(&mut self, now: Time) {
        let mut accesses = Vec::new();
        for &address in &self.backbone.endpoints.own {
            let holder = self.interfaces.values().max_by_key(|interface| {
                (interface.addresses.contains(&address.ip()), interface.uplink)
            });
            accesses.extend(holder.map(|interface| Access {
                iface: interface.id,
                address,
                public: true,
                metered: interface.metered,
            }));
        }
        for link in self.peers.links().filter(|link| link.dialled) {
            let is_new = |address: &SocketAddr| {
                accesses.iter().all(|known: &Access| {
                    known.iface != link.id.local || known.address.is_ipv4() != address.is_ipv4()
                })
            };
            if let Some(address) = link.seen_as.filter(is_new) {
                accesses.push(Access {
                    iface: link.id.local,
                    address,
                    public: false,
                    metered: link.metered_here,
                });
            }
        }
        if accesses != self.backbone.announced {
            self.backbone.announced.clone_from(&accesses);
            self.olsr.set_access(now, accesses);
            self.olsr_stirred = true;
        }
    }
}

fn can_reach(uplink: &Interface, endpoint: SocketAddr) -> bool {
    let unicast = !endpoint.ip().is_multicast() && !endpoint.ip().is_unspecified();
    unicast
        && uplink.addresses.iter().any(|address| match address {
            IpAddr::V4(_) => endpoint.is_ipv4(),
            IpAddr::V6(address) => endpoint.is_ipv6() && !address.is_unicast_link_local(),
        })
}
