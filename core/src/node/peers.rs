//! The nodes that this one has a session with, and the sealing of what is sent to them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use rustc_hash::FxHashMap;

use super::link::Link;
use super::switchboard::{Passing, Switchboard};
use crate::session::{Conversation, Listener, Opener, Sealer, Voucher};
use crate::transport::Carrier;
use crate::types::{Hop, IfaceId, LinkId, NodeId, Outbox, Time};
use crate::wire::datagram::{HEADER, Kind, Lane, TAG};
use crate::wire::source_route::SourceRoute;

/// Where a datagram came from, or where one is to go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub iface: IfaceId,
    pub address: SocketAddr,
}

/// How to reach a node that there may be no session with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Way {
    Direct(Place),
    Routed(Vec<Hop>),
}

/// A session, and the links to its far end.
pub struct Peer {
    pub sealer: Sealer,
    pub opener: Opener,
    pub broadcasts: Listener,
    /// Proves this node's broadcasts to the peer.
    pub voucher: Voucher,
    /// What the peer will show once it no longer has this session.
    pub token: u64,
    pub conversation: Conversation,
    /// How the handshake went.
    pub way: Way,
    /// This node's index for the session, and the peer's.
    pub indices: (u32, u32),
    pub station: u32,
    /// Of two sessions with one station, both ends keep the higher.
    pub rank: u32,
    pub established: Time,
    pub heard_at: Time,
    /// When an echo may next be sent to an address that only unproved datagrams have named.
    pub next_exploration: Time,
    /// Where its station last answered a beacon.
    pub answered_from: Option<Place>,
    pub links: Vec<Link>,
}

pub struct Peers {
    own: NodeId,
    by_id: BTreeMap<NodeId, Box<Peer>>,
    by_index: FxHashMap<u32, NodeId>,
    by_station: BTreeSet<(u32, NodeId)>,
    /// When some link next needs looking at.
    pub check_at: Time,
    pub switchboard: Switchboard,
    inner: Vec<u8>,
    route: Vec<u8>,
}

/// Carries one transport's datagrams.
pub struct Egress<'a> {
    pub now: Time,
    pub peers: &'a mut Peers,
    pub out: &'a mut Outbox,
}

impl Peer {
    pub fn link_at(&mut self, place: Place) -> Option<&mut Link> {
        self.links.iter_mut().find(|link| link.place() == place)
    }

    /// The link that a hop names or, if it leaves the choice open, the quickest that works.
    fn link_for(&self, hop: Hop) -> Option<usize> {
        let links = self.links.iter().enumerate();
        if hop.local == IfaceId::ANY {
            links
                .min_by_key(|(_, link)| (!link.is_alive(), link.is_metered(), link.rtt))
                .map(|(index, _)| index)
        } else {
            self.links.iter().position(|link| link.id == hop)
        }
    }

    /// Seals `text` for this peer and sends it straight to `place`. Returns its number.
    pub fn send(&mut self, place: Place, lane: Lane, text: &[u8], out: &mut Outbox) -> u64 {
        self.sealer.seal(
            Kind::Sealed,
            lane,
            text,
            out.batch_for(place.iface, place.address, HEADER + text.len() + TAG),
        )
    }
}

impl Link {
    pub fn place(&self) -> Place {
        Place { iface: self.id.local, address: self.address }
    }
}

impl Peers {
    pub fn new(own: NodeId, seed: u64) -> Self {
        let (by_id, by_index, by_station) = Default::default();
        Self {
            own,
            by_id,
            by_index,
            by_station,
            check_at: Time::NEVER,
            switchboard: Switchboard::new(seed),
            inner: Vec::new(),
            route: Vec::new(),
        }
    }

    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    pub fn get(&self, id: NodeId) -> Option<&Peer> {
        self.by_id.get(&id).map(|peer| &**peer)
    }

    pub fn get_mut(&mut self, id: NodeId) -> Option<&mut Peer> {
        self.by_id.get_mut(&id).map(|peer| &mut **peer)
    }

    pub fn at_index(&mut self, index: u32) -> Option<(NodeId, &mut Peer)> {
        let id = *self.by_index.get(&index)?;
        Some((id, self.get_mut(id)?))
    }

    pub fn at_station(&mut self, station: u32) -> Option<(NodeId, &mut Peer)> {
        let id = self.holders(station).next()?;
        Some((id, self.get_mut(id)?))
    }

    /// The peers that claim a station: one at most, unless one lies.
    pub fn holders(&self, station: u32) -> impl Iterator<Item = NodeId> {
        self.by_station.range((station, NodeId(0))..=(station, NodeId(u32::MAX))).map(|&(_, id)| id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (NodeId, &Peer)> {
        self.by_id.iter().map(|(&id, peer)| (id, &**peer))
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (NodeId, &mut Peer)> {
        self.by_id.iter_mut().map(|(&id, peer)| (id, &mut **peer))
    }

    pub fn links(&self) -> impl Iterator<Item = &Link> {
        self.by_id.values().flat_map(|peer| &peer.links)
    }

    pub fn links_mut(&mut self) -> impl Iterator<Item = &mut Link> {
        self.by_id.values_mut().flat_map(|peer| &mut peer.links)
    }

    /// The link that a hop would take.
    pub fn link(&self, hop: LinkId) -> Option<&Link> {
        let peer = self.get(hop.neighbour)?;
        peer.links.get(peer.link_for(hop)?)
    }

    /// The link that a datagram is to take, if its hop is open and there is one.
    pub fn switch(&mut self, now: Time, passing: &Passing) -> Option<LinkId> {
        let links = &mut self.by_id.get_mut(&passing.hop.neighbour)?.links;
        let (link, echo_at) = self.switchboard.pick(now, passing, links)?;
        self.check_at = self.check_at.min(echo_at);
        Some(link)
    }

    /// Adds a session, in place of any other with that node.
    pub fn insert(&mut self, id: NodeId, mut peer: Peer) {
        peer.links = self.remove(id).map_or_else(Vec::new, |old| old.links);
        self.by_index.insert(peer.indices.0, id);
        self.by_station.insert((peer.station, id));
        self.by_id.insert(id, Box::new(peer));
    }

    pub fn remove(&mut self, id: NodeId) -> Option<Box<Peer>> {
        let peer = self.by_id.remove(&id)?;
        self.by_index.remove(&peer.indices.0);
        self.by_station.remove(&(peer.station, id));
        Some(peer)
    }

    /// Sends a datagram that needs no session with its destination.
    pub fn send_signal(&mut self, now: Time, way: &Way, datagram: &[u8], out: &mut Outbox) {
        match way {
            Way::Direct(place) => out.send(place.iface, place.address, datagram),
            Way::Routed(hops) => self.originate(now, hops, datagram, out),
        }
    }

    /// Passes `inner` over the hop that `route` is at. Says whether there is such a link.
    pub fn forward(
        &mut self,
        now: Time,
        route: &SourceRoute,
        inner: &[u8],
        out: &mut Outbox,
    ) -> bool {
        let hop = route.hops[route.position];
        let Some(peer) = self.by_id.get_mut(&hop.neighbour) else { return false };
        let Some(link) = peer.link_for(hop).map(|index| &mut peer.links[index]) else {
            return false;
        };
        self.check_at = self.check_at.min(link.expect_answer(now));
        self.route.clear();
        route.emit(&mut self.route);
        let len = SourceRoute::overhead(route.hops.len()) + inner.len();
        link.sent += len as u64;
        let batch = out.batch_for(link.id.local, link.address, len);
        peer.sealer.wrap(link.lane, &self.route, inner, batch);
        true
    }

    fn originate(&mut self, now: Time, hops: &[Hop], inner: &[u8], out: &mut Outbox) {
        if let Ok(hops) = hops.try_into() {
            self.forward(now, &SourceRoute { source: self.own, position: 0, hops }, inner, out);
        }
    }
}

impl Carrier for Egress<'_> {
    fn send(&mut self, lane: Lane, hops: &[Hop], text: &[u8]) -> u64 {
        if let [hop @ Hop { local: IfaceId::ANY, .. }, rest @ ..] = hops {
            let ends = (self.peers.own, rest.last().unwrap_or(hop).neighbour);
            let passing = Passing { ends, hop: *hop, arrival: None, len: text.len() };
            if let Some(link) = self.peers.switch(self.now, &passing) {
                return self.send(lane, &[&[link], rest].concat(), text);
            }
        }
        let Peers { by_id, check_at, inner, .. } = &mut *self.peers;
        let peer = hops
            .last()
            .and_then(|hop| by_id.get_mut(&hop.neighbour))
            .expect("a transport is polled only with a session");
        if let [hop] = hops
            && let Some(link) = peer.link_for(*hop).map(|index| &mut peer.links[index])
        {
            *check_at = link.expect_answer(self.now).min(*check_at);
            link.sent += (HEADER + text.len() + TAG) as u64;
            let place = link.place();
            return peer.send(place, lane, text, self.out);
        }
        // If the first link is gone, the datagram still takes its number, and is found to be lost.
        let mut inner = std::mem::take(inner);
        inner.clear();
        let number = peer.sealer.seal(Kind::Sealed, lane, text, &mut inner);
        self.peers.originate(self.now, hops, &inner, self.out);
        self.peers.inner = inner;
        number
    }
}
