//! The instance on its own, among standard OLSRv2 routers.
//!
//! Link sensing, metrics, MPRs, flooding and every timer are those of [`Olsr`]. What is added here
//! stands in for the overlay's own TLVs: `book` tells links apart by their addresses, `advertised`
//! orders TCs by their 16-bit numbers, and `routes` makes the table for hop-by-hop forwarding.
//!
//! Nothing here is authenticated, so the instance within is private and no node can be given it.

mod advertised;
mod book;
mod routes;

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net};

use super::message::flooded::Topic;
use super::message::hello::{Hello, Sender};
use super::message::plain::{PlainHello, PlainTc};
use super::message::{self, Edition, Stamp, kind, require};
use super::receive::Arrival;
use super::transmit::Dialect;
use super::{Destination, Offer, Olsr, Refusal};
use crate::config::OlsrSettings;
use crate::topology::{Edge, Topology};
use crate::types::{IfaceId, LinkId, Time};
use crate::wire::rfc5444::{RawMessage, read_packet};
use advertised::{Advertised, Target};
use book::Book;

pub use routes::{PlainRoute, is_routable};

/// A jumbo frame. The work that a packet can cause grows faster than its length.
const MAX_RECEIVED: usize = 9000;
/// TCs are numbered by the wall clock, so that a restarted router is ahead of its old self. This
/// step is faster than they are sent, and keeps two periodic ones within a window of 32 numbers.
const NUMBER_STEP: Duration = Duration::from_millis(250);
/// A plain HELLO has no number, and does not say whether it is whole.
const UNSTAMPED: Stamp =
    Stamp { edition: Edition { boot: 0, number: 0 }, refresh: 0, part: 0, parts: 2 };

/// An OLSRv2 router for IPv4.
pub struct PlainOlsr {
    olsr: Olsr,
    dialect: Plain,
    advertised: Advertised,
}

struct Plain {
    book: Book,
    /// The wall clock at [`Time::ZERO`].
    started: Duration,
    /// Of the last TC, before it is cut to 16 bits.
    number: u64,
}

impl PlainOlsr {
    /// A router with no interfaces. `started` is the time since 1970 at [`Time::ZERO`].
    pub fn new(originator: Ipv4Addr, started: Duration, settings: OlsrSettings, seed: u64) -> Self {
        Self {
            olsr: Olsr::new(originator.into(), 0, settings, seed),
            dialect: Plain { book: Book::new(originator), started, number: 0 },
            advertised: Advertised::default(),
        }
    }

    /// Gives an interface its addresses. One that has none is out of use.
    pub fn set_interface(&mut self, now: Time, iface: IfaceId, addresses: &[Ipv4Addr]) {
        if !self.dialect.book.set_interface(iface, addresses) {
            return;
        }
        self.olsr.version += 1;
        self.olsr.neighbourhood.greet(now, self.olsr.id);
        match addresses {
            [] => self.olsr.remove_interface(now, iface),
            _ => self.olsr.add_interface(now, iface),
        }
    }

    /// Announces attached networks.
    pub fn set_networks(&mut self, now: Time, networks: &[Ipv4Net]) {
        let prefixes = networks.iter().map(|network| IpNet::V4(network.trunc())).collect();
        self.olsr.set_offer(now, Offer { exit: false, prefixes });
    }

    /// Takes a packet that `source` sent on the link of `iface`.
    ///
    /// A refused message does not spoil the others of its packet. The error is the first refusal.
    pub fn handle_packet(
        &mut self,
        now: Time,
        iface: IfaceId,
        source: Ipv4Addr,
        bytes: &[u8],
    ) -> Result<(), Refusal> {
        require(bytes.len() <= MAX_RECEIVED, Refusal::OverLimit)?;
        let (header, messages) = read_packet(bytes)?;
        let mut outcome = Ok(());
        for message in messages {
            let handled = match message {
                Ok(raw) if !message::names_nodes(&raw.header) => Ok(()),
                Ok(raw) if raw.header.kind == kind::HELLO => self.hear(now, iface, source, &raw),
                Ok(raw) if raw.header.kind == kind::TC => self.handle_tc(now, iface, source, &raw),
                Ok(_) => Ok(()),
                Err(fault) => Err(fault.into()),
            };
            outcome = outcome.and(handled);
        }
        if let Some((sequence, link)) = header.sequence.zip(self.dialect.book.link(iface, source)) {
            self.olsr.neighbourhood.count_packet(now, link, sequence, false);
        }
        self.olsr.review(now);
        outcome
    }

    /// Runs the timers, and gives the next packet to multicast. Call it until it gives none.
    pub fn poll_transmit(&mut self, now: Time) -> Option<(IfaceId, Vec<u8>)> {
        if now >= self.olsr.tick_at {
            self.dialect.book.retain(|link| self.olsr.neighbourhood.link(link).is_some());
            self.olsr.version += u64::from(self.advertised.expire(now));
        }
        let outgoing = self.olsr.poll_in(now, &mut self.dialect)?;
        let (Destination::Broadcast(iface) | Destination::Link(LinkId { local: iface, .. })) =
            outgoing.to;
        Some((iface, outgoing.packet))
    }

    /// When [`Self::poll_transmit`] next has work to do.
    pub fn deadline(&self) -> Time {
        self.olsr.deadline()
    }

    /// Grows whenever the topology or the routes may have changed.
    pub fn version(&self) -> u64 {
        self.olsr.version()
    }

    /// This router's links, and those that others advertise, which name no interfaces.
    ///
    /// One end's word is enough, since a standard router need advertise only its MPR selectors.
    pub fn topology(&mut self) -> Topology {
        let mut topology = self.olsr.topology().clone();
        for (from, target, metric) in self.advertised.claims() {
            if let Target::Router(neighbour) = target
                && neighbour != self.olsr.id
            {
                let link = LinkId { neighbour, local: IfaceId::ANY, remote: IfaceId::ANY };
                topology.add(from, Edge { link, metric, metered: false });
            }
        }
        topology
    }

    /// The best route to each address and network of the other routers, in order.
    pub fn routes(&mut self) -> Vec<PlainRoute> {
        let topology = self.topology();
        routes::table(&self.olsr, &topology, &self.dialect.book, &self.advertised)
    }

    fn hear(
        &mut self,
        now: Time,
        iface: IfaceId,
        source: Ipv4Addr,
        raw: &RawMessage,
    ) -> Result<(), Refusal> {
        let (olsr, book) = (&mut self.olsr, &mut self.dialect.book);
        let originator = message::originator(&raw.header).ok();
        // Two of this router's interfaces may be in range of each other.
        if originator == Some(olsr.id) {
            return Ok(());
        }
        let said = PlainHello::read(&raw.parse()?)?;
        let (peer, hello) = book.interpret(now, iface, source, originator, &said)?;
        if !olsr.neighbourhood.hear(now, peer.link, false, UNSTAMPED, &hello)? {
            return Ok(());
        }
        if let Some(old) = book.link(iface, source).filter(|&old| old != peer.link) {
            olsr.neighbourhood.remove_link(now, old);
        }
        if book.enter(peer) {
            olsr.version += 1;
            olsr.tc.renew(olsr.jitter.soon(now));
        }
        olsr.review(now);
        Ok(())
    }

    fn handle_tc(
        &mut self,
        now: Time,
        iface: IfaceId,
        source: Ipv4Addr,
        raw: &RawMessage,
    ) -> Result<(), Refusal> {
        let (olsr, book) = (&mut self.olsr, &self.dialect.book);
        let originator = message::originator(&raw.header)?;
        let key = (originator, raw.header.sequence.ok_or(Refusal::Malformed)?);
        let Some(link) = book.link(iface, source).filter(|_| !book.owns(originator.into())) else {
            return Ok(());
        };
        let Some(state) = olsr.neighbourhood.link(link).filter(|state| state.carries()) else {
            return Ok(());
        };
        // Even a copy is parsed, since it is the copy that may be forwarded (RFC 5444, section 5.5).
        let (message, mut arrival) = (raw.parse()?, Arrival::Duplicate);
        if self.advertised.passage(key).is_none() {
            let changed = self.advertised.insert(now, key, &PlainTc::read(&message)?)?;
            olsr.version += u64::from(changed);
            arrival = if changed { Arrival::News } else { Arrival::Refresh };
        }
        if let Some((passage, bytes)) = self.advertised.passage(key).zip(raw.relayed())
            && passage.arrive(state.selects_us, Some(iface))
        {
            passage.forwarded = true;
            olsr.relay(now, &bytes, arrival, [link.neighbour, originator]);
        }
        Ok(())
    }
}

impl Dialect for Plain {
    fn hello(&self, olsr: &Olsr, sender: &Sender, hello: &Hello) -> Vec<Vec<u8>> {
        let addresses = self.book.hello_addresses(olsr, sender.iface, &hello.neighbours);
        let willingness = (hello.willingness, hello.willingness);
        PlainHello { validity: hello.validity, willingness, addresses }.write(sender)
    }

    /// Only ever a TC, since this router has no accesses to announce.
    fn flooded(&mut self, olsr: &mut Olsr, now: Time, _: Topic) -> Vec<Vec<u8>> {
        let clock = (self.started + now.elapsed()).div_duration_f64(NUMBER_STEP) as u64;
        self.number = self.number.max(clock);
        let (validity, addresses) = (olsr.tc.issue.validity, self.book.tc_addresses(olsr));
        let tc = PlainTc { validity, ansn: self.number as u16, complete: true, addresses };
        let parts = tc.write(olsr.id, &mut (self.number as u16));
        self.number += parts.len() as u64;
        parts
    }
}
