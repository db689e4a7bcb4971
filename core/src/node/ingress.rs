//! Opening what arrives, and handing it to the part of the node that it is for.

use std::net::SocketAddr;

use super::Node;
use super::peers::{Place, Way};
use crate::session::Rejection;
use crate::transport::Arrival;
use crate::types::{IfaceId, Limit, LinkId, MAX_TUN_MTU, NodeId, Outbox, Time};
use crate::wire::Malformed;
use crate::wire::datagram::{HEADER, Header, Kind, Signal, TAG};
use crate::wire::link::LinkMessage;
use crate::wire::probe::Probe;
use crate::wire::source_route::SourceRoute;

/// The largest packet, with room to spare for a route, the seals and a projection's further bins.
const MAX_DATAGRAM: usize = MAX_TUN_MTU as usize + 1_000;

/// How a datagram reached this node.
#[derive(Clone, Copy)]
enum Origin<'a> {
    Direct(Place),
    /// At the end of this route, whose last link is given.
    Relayed(&'a SourceRoute, LinkId),
}

impl Origin<'_> {
    fn way_back(self) -> Way {
        match self {
            Self::Direct(place) => Way::Direct(place),
            Self::Relayed(route, _) => Way::Routed(route.reversed()),
        }
    }
}

impl Node {
    /// Takes one UDP datagram, which is decrypted in place. A bad one is counted and dropped.
    pub fn handle_datagram(
        &mut self,
        now: Time,
        iface: IfaceId,
        from: SocketAddr,
        datagram: &mut [u8],
        out: &mut Outbox,
    ) {
        if !self.interfaces.contains_key(&iface) {
            return;
        }
        if datagram.len() > MAX_DATAGRAM {
            return self.shared.overflows.add(Limit::DatagramSize, 1);
        }
        match self.dispatch(now, Origin::Direct(Place { iface, address: from }), datagram, out) {
            Ok(()) => {}
            Err(Rejection::Malformed) => {
                self.shared.dropped.malformed += 1;
                self.notice_version(from, datagram);
            }
            Err(Rejection::Forged) => self.shared.dropped.forged += 1,
            Err(Rejection::Replayed) => self.shared.dropped.replayed += 1,
        }
    }

    fn dispatch(
        &mut self,
        now: Time,
        origin: Origin,
        datagram: &mut [u8],
        out: &mut Outbox,
    ) -> Result<(), Rejection> {
        let kind = Kind::of(datagram)?;
        if kind == Kind::Signal {
            return self.handle_signal(now, origin, datagram, out);
        }
        let header = Header::parse(datagram)
            .ok()
            .filter(|_| datagram.len() >= HEADER + TAG)
            .ok_or(Malformed)?;
        match (kind, origin) {
            (Kind::Sealed, _) => self.handle_sealed(now, origin, header, datagram, out),
            (Kind::Relayed, Origin::Direct(place)) => {
                self.handle_relayed(now, place, header, datagram, out)
            }
            (Kind::Broadcast, Origin::Direct(place)) => {
                self.handle_broadcast(now, place, header, datagram, out)
            }
            _ => Err(Rejection::Malformed),
        }
    }

    fn handle_signal(
        &mut self,
        now: Time,
        origin: Origin,
        datagram: &[u8],
        out: &mut Outbox,
    ) -> Result<(), Rejection> {
        match (self.gate.admit(datagram)?, origin) {
            (Signal::Beacon(beacon), Origin::Direct(place)) => {
                self.handle_beacon(now, place, beacon, out)
            }
            (Signal::Beacon(_), Origin::Relayed(..)) => return Err(Rejection::Malformed),
            (Signal::Piece(piece), _) => self.handle_piece(now, origin.way_back(), piece),
            (Signal::UnknownSession { index, token }, _) => {
                self.handle_unknown_session(now, origin.way_back(), index, token)
            }
        }
        Ok(())
    }

    fn handle_sealed(
        &mut self,
        now: Time,
        origin: Origin,
        header: Header,
        datagram: &mut [u8],
        out: &mut Outbox,
    ) -> Result<(), Rejection> {
        let Some((id, peer)) = self.peers.at_index(header.index) else {
            self.deny_session(now, origin.way_back(), header.index, out);
            return Ok(());
        };
        let len = datagram.len();
        let opened = peer.opener.open(header, datagram)?;
        peer.heard_at = now;
        if let (Origin::Relayed(route, _), false, []) = (origin, header.lane.is_path(), opened.text)
            && route.source == id
        {
            self.follow_bypass(now, id, route.reversed());
            return Ok(());
        }
        if !header.lane.is_path()
            && let Some(probe) = Probe::parse(opened.text)?
        {
            self.handle_probe(now, id, &origin.way_back(), probe, out);
            return Ok(());
        }
        let link = match (origin, header.lane.is_path()) {
            (Origin::Direct(place), true) => self.hear(now, id, place, len, out),
            (Origin::Relayed(_, link), true) => link,
            (Origin::Direct(place), false) => {
                return self.handle_link_message(
                    now,
                    id,
                    place,
                    LinkMessage::parse(opened.text)?,
                    opened.newest,
                    out,
                );
            }
            (Origin::Relayed(..), false) => return Err(Rejection::Malformed),
        };
        Ok(self.handle_frames(
            id,
            Arrival { now, lane: header.lane, number: opened.number, link },
            opened.text,
            out,
        )?)
    }

    fn handle_relayed(
        &mut self,
        now: Time,
        place: Place,
        header: Header,
        datagram: &mut [u8],
        out: &mut Outbox,
    ) -> Result<(), Rejection> {
        let Some((id, peer)) = self.peers.at_index(header.index) else {
            self.deny_session(now, Way::Direct(place), header.index, out);
            return Ok(());
        };
        let len = datagram.len();
        let (opened, inner) = peer.opener.unwrap(header, datagram)?;
        peer.heard_at = now;
        let route = SourceRoute::parse(opened.text)?;
        if !route.nodes().skip(route.position).take(2).eq([id, self.id]) {
            return Err(Rejection::Forged);
        }
        let link = self.hear(now, id, place, len, out);
        if route.position + 1 == route.hops.len() {
            return self.dispatch(now, Origin::Relayed(&route, link), inner, out);
        }
        self.relay(now, route, inner, out);
        Ok(())
    }

    /// Notes an authentic datagram of `len` bytes from `place`, and returns the link that is there.
    fn hear(
        &mut self,
        now: Time,
        id: NodeId,
        place: Place,
        len: usize,
        out: &mut Outbox,
    ) -> LinkId {
        if let Some(link) = self.peers.get_mut(id).and_then(|peer| peer.link_at(place)) {
            link.received += len as u64;
            let (needs_echo, id) = (link.hear(now), link.id);
            if needs_echo {
                self.stir();
            }
            return id;
        }
        // A NAT has given the neighbour a new address, perhaps. Its reply will say for which link.
        let on_mesh = self
            .peers
            .links()
            .any(|link| link.id.neighbour == id && link.id.local == place.iface && link.mesh);
        self.explore(now, id, place, on_mesh, out);
        LinkId { neighbour: id, local: place.iface, remote: IfaceId::ANY }
    }
}
