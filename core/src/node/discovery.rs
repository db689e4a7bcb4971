//! Beacons: how two nodes find that they are in reach, and whether they have a session.
//!
//! The answer to a beacon prompts a handshake if its station is new. Otherwise it prompts an echo,
//! which makes the link or shows that the session is gone.

use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::Node;
use super::handshake::Target;
use super::peers::{Place, Way};
use crate::types::{IfaceId, MESH_GROUP_V4, MESH_GROUP_V6, Outbox, Time};
use crate::wire::datagram::{Beacon, Signal};

/// A new mesh interface sends beacons at intervals that double from the first to the second
/// figure. From then on its HELLOs serve.
const ANNOUNCING: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(1));
/// An answer counts for one or two such periods, so that a recorded one cannot aim a handshake.
const NONCE_PERIOD: Duration = Duration::from_secs(3);
/// The answers that are remembered for the right of way.
const MAX_ANSWERED: usize = 64;
/// The least time between beacons to all that stand in for beacons to single strangers.
const ASK_ALL_EVERY: Duration = Duration::from_secs(1);
/// When two nodes ask each other at once, the higher station waits this long for the lower to call.
const RIGHT_OF_WAY: Duration = Duration::from_millis(300);
/// On a shared channel, a stranger is left alone for this long after a beacon to it.
const CROWDED_ASK_EVERY: Duration = Duration::from_secs(2);
/// Nor is another asked there until the last has had this long to answer.
const ANSWER_TIME: Duration = Duration::from_millis(200);
/// So many in a row that do not answer are not nodes that have left, but junk.
const MOST_IN_VAIN: u32 = 8;
/// A link heard from this recently needs no echo.
const FRESH: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Discovery {
    /// For each interface that is announcing itself: when next, and the interval after that.
    announcing: BTreeMap<IfaceId, (Time, Duration)>,
    /// The current and the previous nonce, each with when it was drawn.
    nonces: VecDeque<(u32, Time)>,
    /// The stations that were last answered, and those that were last asked.
    answered: VecDeque<(u32, Time)>,
    asked: VecDeque<(u32, Time)>,
    /// The strangers on shared channels that have been asked since one answered.
    asked_in_vain: u32,
    /// When each mesh interface last asked everyone, for want of a ration to ask one stranger.
    asked_all: BTreeMap<IfaceId, Time>,
}

impl Discovery {
    pub fn announce(&mut self, now: Time, iface: IfaceId) {
        self.announcing.insert(iface, (now, ANNOUNCING.0));
    }

    fn nonce(&mut self, now: Time, rng: &mut fastrand::Rng) -> u32 {
        if self.nonces.front().is_none_or(|&(_, drawn)| now - drawn > NONCE_PERIOD) {
            self.nonces.truncate(1);
            self.nonces.push_front((rng.u32(..), now));
        }
        self.nonces[0].0
    }
}

impl Node {
    /// Sends the beacons of new mesh interfaces, and returns when the next is due.
    pub(super) fn send_beacons(&mut self, now: Time, out: &mut Outbox) -> Time {
        let mut announcing = std::mem::take(&mut self.discovery.announcing);
        // Each beacon has everyone in reach answer, so in company the HELLOs serve from the second on.
        announcing.retain(|&iface, (_, interval)| {
            *interval == ANNOUNCING.0 || !self.has_company(now, iface)
        });
        for (&iface, (at, interval)) in announcing.iter_mut().filter(|(_, (at, _))| now >= *at) {
            for address in self.mesh_groups(iface).into_iter().flatten() {
                self.ask(now, Place { iface, address }, true, out);
            }
            (*at, *interval) = (now + interval.mul_f64(1.0 - self.rng.f64() / 4.0), 2 * *interval);
        }
        announcing.retain(|_, (_, interval)| *interval <= 2 * ANNOUNCING.1);
        self.discovery.announcing = announcing;
        self.discovery.announcing.values().map(|&(at, _)| at).min().unwrap_or(Time::NEVER)
    }

    /// The IPv4 and the IPv6 group, for each family that a mesh interface has an address of.
    pub(super) fn mesh_groups(&self, iface: IfaceId) -> [Option<SocketAddr>; 2] {
        let addresses = self
            .interfaces
            .get(&iface)
            .filter(|interface| interface.mesh)
            .map_or(&[][..], |interface| &interface.addresses);
        [IpAddr::from(MESH_GROUP_V4), MESH_GROUP_V6.into()].map(|group| {
            addresses
                .iter()
                .any(|address| address.is_ipv4() == group.is_ipv4())
                .then_some(SocketAddr::new(group, self.config.port))
        })
    }

    /// Asks who is at `place`.
    pub(super) fn ask(&mut self, now: Time, place: Place, mesh: bool, out: &mut Outbox) {
        let drawn = self.discovery.nonce(now, &mut self.rng);
        let beacon =
            Beacon { station: self.station, nonce: self.bind(drawn, place), answer: false, mesh };
        out.send(place.iface, place.address, &self.gate.emit(&Signal::Beacon(beacon)));
    }

    /// Asks the sender of a broadcast that this node has no key for.
    pub(super) fn ask_stranger(&mut self, now: Time, place: Place, station: u32, out: &mut Outbox) {
        let iface = place.iface;
        if self.waiting.renew(now, place, station) || now < self.handshakes.engaged_until(place) {
            return;
        }
        let has_company = self.has_company(now, iface);
        if has_company {
            let is_recent =
                |&(other, at): &(u32, Time)| other == station && now - at < CROWDED_ASK_EVERY;
            let Discovery { answered, asked, .. } = &self.discovery;
            let is_asking = asked.front().is_some_and(|&(_, at)| now - at < ANSWER_TIME);
            let is_busy = is_asking
                || !self.waiting.is_empty(iface)
                || now < self.free_to_call_at(now, iface);
            if is_busy || answered.iter().chain(asked).any(is_recent) {
                return;
            }
        }
        let is_junk = has_company && self.discovery.asked_in_vain >= MOST_IN_VAIN;
        if !is_junk && self.strangers.may_answer(now, place) {
            self.discovery.asked_in_vain += u32::from(has_company);
            self.discovery.asked.truncate(MAX_ANSWERED);
            self.discovery.asked.push_front((station, now));
            self.ask(now, place, true, out);
        } else if self.discovery.asked_all.get(&iface).is_none_or(|&at| now - at >= ASK_ALL_EVERY) {
            // Junk has used up the ration, or the turns. One beacon reaches whichever of the senders are real.
            self.discovery.asked_all.insert(iface, now);
            for address in self.mesh_groups(iface).into_iter().flatten() {
                self.ask(now, Place { iface, address }, true, out);
            }
        }
    }

    /// The nonce for one place, so that an answer cannot be carried to another, to aim a handshake.
    fn bind(&self, drawn: u32, Place { iface, address }: Place) -> u32 {
        let text = format!("nonce {drawn} {} {} {}", iface.0, address.ip(), address.port());
        u32::from_be_bytes(self.gate.stamp(text.as_bytes()))
    }

    /// Whether `nonce` has lately been sent to `place`, or to all on its interface.
    fn is_awaited(&self, now: Time, place: Place, nonce: u32) -> bool {
        let groups = self.mesh_groups(place.iface).into_iter().flatten();
        let mut places = groups.chain([place.address]).map(|address| Place { address, ..place });
        let fresh = self.discovery.nonces.iter().filter(|&&(_, at)| now - at <= 2 * NONCE_PERIOD);
        places.any(|place| fresh.clone().any(|&(drawn, _)| self.bind(drawn, place) == nonce))
    }

    pub(super) fn handle_beacon(
        &mut self,
        now: Time,
        place: Place,
        beacon: Beacon,
        out: &mut Outbox,
    ) {
        let Beacon { station, nonce, answer, mesh } = beacon;
        let is_misplaced = mesh && !self.interfaces[&place.iface].mesh;
        if station == self.station || is_misplaced || self.directory.is_outcast() {
            return;
        }
        let is_awaited = answer && self.is_awaited(now, place, nonce);
        let is_stranger = mesh && self.peers.holders(station).next().is_none();
        if is_stranger {
            self.waiting.notice(now, place.iface, station);
        }
        let (discovery, mut known) = (&mut self.discovery, self.peers.at_station(station));
        if !answer {
            if is_stranger && now < self.handshakes.engaged_until(place) {
                return;
            }
            let link = known.as_mut().and_then(|(_, peer)| peer.link_at(place));
            if !(mesh && link.is_some_and(|link| link.is_fresh(now, FRESH)))
                && self.strangers.may_answer_beacon(now, beacon)
            {
                discovery.answered.truncate(MAX_ANSWERED);
                discovery.answered.push_front((station, now));
                let reply = Beacon { station: self.station, answer: true, ..beacon };
                out.send(place.iface, place.address, &self.gate.emit(&Signal::Beacon(reply)));
            }
            return;
        }
        if !is_awaited {
            return;
        }
        let may_be_calling = discovery
            .answered
            .iter()
            .any(|&(asker, at)| asker == station && now - at < RIGHT_OF_WAY);
        if let Some((id, peer)) = known {
            peer.answered_from = Some(place);
            self.send_echo(now, id, place, mesh, out);
        } else if mesh {
            discovery.asked_in_vain = 0;
            let yields = station < self.station && may_be_calling;
            self.call_soon(now, station, place, if yields { now + RIGHT_OF_WAY } else { now });
        } else if self.station < station || !may_be_calling {
            self.start_handshake(now, Target::Station { station, mesh }, Way::Direct(place));
        }
    }
}
