//! Probes that a person asks for. Each takes one path there and back, past the queues and with no
//! repair, and leaves the transport's estimates alone.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use super::Node;
use super::handshake::Target;
use super::neighbourhood::SPARE_LANE;
use super::peers::Way;
use crate::types::{Hop, NodeId, Outbox, Time};
use crate::wire::datagram::{HEADER, Kind, TAG};
use crate::wire::probe::Probe;
use crate::wire::source_route::SourceRoute;

/// Enough for every command that can run at once. The oldest is forgotten, and counts as lost.
const REMEMBERED: usize = 4_096;

/// The latest probes, in the order of their tokens.
#[derive(Default)]
pub struct Probes {
    first: u32,
    sent: VecDeque<Sent>,
}

struct Sent {
    to: NodeId,
    at: Time,
    rtt: Option<Duration>,
}

/// A path that can be probed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ProbePath {
    /// Its route.
    pub hops: Vec<Hop>,
    /// The name of the interface that it leaves by.
    pub interface: String,
    /// Where its first link leads.
    pub endpoint: SocketAddr,
    /// The names of its relays.
    pub via: Vec<String>,
}

impl Node {
    /// The routes to a member, and every direct link to it, dead ones included. There are none
    /// until there is a session, which this sets out to make.
    pub fn probe_paths(&mut self, now: Time, id: NodeId) -> Vec<ProbePath> {
        let Some(peer) = self.peers.get(id) else {
            if let Some(hops) = self.any_route(id) {
                self.start_handshake(now, Target::Node(id), Way::Routed(hops));
                self.stir();
            }
            return Vec::new();
        };
        let mut routes: Vec<_> = peer.links.iter().map(|link| vec![link.id]).collect();
        let version = self.olsr.version();
        let proposed = self.router.paths(self.olsr.topology(), version, self.id, id, &[]);
        let relayed = proposed.iter().map(|route| route.hops.clone());
        routes.extend(relayed.filter(|hops| hops.len() > 1));
        let describe = |hops: Vec<Hop>| {
            let link = self.peers.link(hops[0])?;
            let (interface, via) = (self.interface_name(link.id.local), self.relays(&hops));
            Some(ProbePath { interface, endpoint: link.address, via, hops })
        };
        routes.into_iter().filter_map(describe).collect()
    }

    /// Sends a probe that fills an IP packet of `size` bytes, or the smallest there is. Returns its
    /// token, unless the first link or the session is gone.
    pub fn probe(&mut self, now: Time, hops: &[Hop], size: usize, out: &mut Outbox) -> Option<u32> {
        let (link, to) = (self.peers.link(*hops.first()?)?, hops.last()?.neighbour);
        let (way, route) = match hops.len() {
            1 => (Way::Direct(link.place()), 0),
            hops_len => (Way::Routed(hops.to_vec()), SourceRoute::overhead(hops_len)),
        };
        let len = size.saturating_sub(link.ip_and_udp() + route + HEADER + TAG);
        let Probes { first, sent } = &mut self.probes;
        if sent.len() == REMEMBERED {
            sent.pop_front();
            *first = first.wrapping_add(1);
        }
        let token = first.wrapping_add(sent.len() as u32);
        sent.push_back(Sent { to, at: now, rtt: None });
        self.send_probe(now, to, &way, &Probe { is_reply: false, token }.emit(len), out)?;
        Some(token)
    }

    /// The round trip of a probe, once it has been answered.
    pub fn probe_rtt(&self, token: u32) -> Option<Duration> {
        self.probes.sent.get(token.wrapping_sub(self.probes.first) as usize)?.rtt
    }

    /// How many packets have gone beyond the exit since one last came from there.
    pub fn unanswered_by_exit(&self) -> u64 {
        self.unanswered_by_exit
    }

    pub(super) fn handle_probe(
        &mut self,
        now: Time,
        from: NodeId,
        way_back: &Way,
        Probe { is_reply, token }: Probe,
        out: &mut Outbox,
    ) {
        if !is_reply {
            self.send_probe(now, from, way_back, &Probe { is_reply: true, token }.emit(0), out);
        } else if let Some(sent) =
            self.probes.sent.get_mut(token.wrapping_sub(self.probes.first) as usize)
            && sent.to == from
        {
            sent.rtt.get_or_insert(now - sent.at);
        }
    }

    fn send_probe(
        &mut self,
        now: Time,
        to: NodeId,
        way: &Way,
        text: &[u8],
        out: &mut Outbox,
    ) -> Option<()> {
        let mut datagram = Vec::new();
        self.peers.get_mut(to)?.sealer.seal(Kind::Sealed, SPARE_LANE, text, &mut datagram);
        self.peers.send_signal(now, way, &datagram, out);
        Some(())
    }
}
