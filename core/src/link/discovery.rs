//! How two nodes find that they are in reach, and whether they have a session.
//!
//! The answer to a beacon prompts a handshake if its station is new. Otherwise it prompts an echo,
//! which makes the link or shows that the session is gone.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::beacons::Beacons;
use super::handshake_queue::{Call, HandshakeQueue};
use super::table::LinkTable;
use crate::session::{AnswerLimiter, Established, Gate, Handshakes, Protocol, Sessions, Target};
use crate::types::{IfaceId, Limit, LinkAddr, Medium, NodeId, Outbox, Overflows, ReplyPath, Time};
use crate::wire::datagram::Beacon;

/// A new mesh interface sends beacons at intervals that double from the first to the second
/// figure. From then on its HELLOs serve.
const ANNOUNCING: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(1));
/// The stations that are remembered as lately answered, and as lately asked.
const MAX_REMEMBERED: usize = 64;
/// The least time between beacons to all that stand in for beacons to single strangers.
const ASK_ALL_EVERY: Duration = Duration::from_secs(1);
/// When two nodes ask each other at once, the higher station waits this long for the lower to connect.
const RIGHT_OF_WAY: Duration = Duration::from_millis(300);
/// On a shared medium, a stranger is left alone for this long after a beacon to it.
const ASK_AGAIN: Duration = Duration::from_secs(2);
/// Nor is another asked there until the last has had this long to answer.
const ANSWER_TIME: Duration = Duration::from_millis(200);
/// So many in a row that do not answer are not nodes that have left, but junk.
const MOST_IN_VAIN: u32 = 8;
/// A link heard from this recently needs no echo.
const FRESH: Duration = Duration::from_millis(500);

/// Sends and answers beacons.
pub struct Discovery {
    pub(super) beacons: Beacons,
    queue: HandshakeQueue,
    /// For each interface that is announcing itself: when next, and the interval after that.
    announcing: BTreeMap<IfaceId, (Time, Duration)>,
    /// The stations that were last answered, and those that were last asked.
    answered: VecDeque<(u32, Time)>,
    asked: VecDeque<(u32, Time)>,
    /// The strangers on shared media that have been asked since one answered.
    asked_in_vain: u32,
    /// When each mesh interface last asked everyone, because it was not allowed to ask one stranger.
    asked_all: BTreeMap<IfaceId, Time>,
}

/// What discovery works with besides its own state.
pub struct Surroundings<'a> {
    /// The time.
    pub now: Time,
    /// The links, which are told of the strangers in reach.
    pub links: &'a mut LinkTable,
    /// The stations that are no strangers.
    pub sessions: &'a Sessions,
    /// Those that are about to be none.
    pub handshakes: &'a Handshakes,
    /// Limits what is said to the rest.
    pub answers: &'a mut AnswerLimiter,
    /// Draws nonces and jitter.
    pub rng: &'a mut fastrand::Rng,
    /// Takes the beacons.
    pub out: &'a mut Outbox,
}

/// Who has answered a beacon.
pub enum Found {
    /// A node that there is a session with.
    Peer(NodeId),
    /// A station to open a handshake with.
    Stranger,
    /// One that takes only QUIC, and has been put in the queue.
    WithoutNoise,
}

impl Discovery {
    /// For the node that is `station`, which may take handshakes by `noise`.
    pub fn new(station: u32, noise: bool, gate: Gate) -> Self {
        Self {
            beacons: Beacons::new(station, noise, gate),
            queue: HandshakeQueue::default(),
            announcing: BTreeMap::new(),
            answered: VecDeque::new(),
            asked: VecDeque::new(),
            asked_in_vain: 0,
            asked_all: BTreeMap::new(),
        }
    }

    /// Starts to announce this node on a mesh interface.
    pub fn handle_mesh_up(&mut self, now: Time, iface: IfaceId) {
        self.announcing.insert(iface, (now, ANNOUNCING.0));
    }

    /// Takes a beacon, and says who was found if it is an answer that calls for action now.
    pub fn handle_beacon(
        &mut self,
        from: LinkAddr,
        beacon: Beacon,
        around: Surroundings,
    ) -> Option<Found> {
        let Surroundings { now, links, sessions, handshakes, answers, rng, out } = around;
        let (Beacon { station, nonce, answer, mesh, noise }, own) = (beacon, self.beacons.station);
        if station == own || mesh && !links.is_mesh(from.iface) {
            return None;
        }
        let known = sessions.holders(station).next();
        let is_stranger = mesh && known.is_none();
        if is_stranger {
            links.handle_stranger(now, from.iface, station);
        }
        if !answer {
            let is_engaged = is_stranger && now < handshakes.engaged_until(from);
            let link = known.and_then(|id| links.at(id, from));
            let is_linked = mesh && link.is_some_and(|link| link.is_fresh(now, FRESH));
            if !is_engaged && !is_linked && answers.may_answer_beacon(now, beacon) {
                remember(&mut self.answered, station, now);
                self.beacons.answer(from, beacon, out);
            }
            return None;
        }
        let asked = links.mesh_groups(from.iface).into_iter().flatten().chain([from]);
        if !self.beacons.is_awaited(now, asked, nonce) {
            return None;
        }
        let is_asker = |&(asker, at): &(u32, Time)| asker == station && now - at < RIGHT_OF_WAY;
        let yields = station < own && self.answered.iter().any(is_asker);
        match known {
            Some(id) => Some(Found::Peer(id)),
            None if mesh => {
                self.asked_in_vain = 0;
                let not_before = if yields { now + RIGHT_OF_WAY } else { now };
                let protocol = if noise { Protocol::Noise(None) } else { Protocol::Quic };
                self.queue.push(now, Call { station, addr: from, protocol }, not_before, rng);
                (!noise).then_some(Found::WithoutNoise)
            }
            None => (!yields).then_some(Found::Stranger),
        }
    }

    /// Asks the sender of a broadcast that this node has no key for. On a shared medium the first
    /// question is also the start of a handshake, which is returned for the node to open.
    pub fn handle_unknown_station(
        &mut self,
        from: LinkAddr,
        station: u32,
        mut around: Surroundings,
    ) -> Option<Call> {
        let (now, iface) = (around.now, from.iface);
        if self.queue.renew(now, from, station) || now < around.handshakes.engaged_until(from) {
            return None;
        }
        let is_shared = around.links.medium(iface) == Medium::Shared;
        if is_shared {
            let is_recent = |&(other, at): &(u32, Time)| other == station && now - at < ASK_AGAIN;
            let is_busy = self.asked.front().is_some_and(|&(_, at)| now - at < ANSWER_TIME)
                || !self.queue.is_empty(iface)
                || now < self.queue.free_at(now, iface, around.links, around.handshakes);
            if is_busy || self.answered.iter().chain(&self.asked).any(is_recent) {
                return None;
            }
        }
        let is_junk = is_shared && self.asked_in_vain >= MOST_IN_VAIN;
        if !is_junk && around.answers.may_answer(now, &ReplyPath::Direct(from)) {
            // Junk gets no more than one handshake for each real neighbour that is met.
            let is_first =
                self.asked_in_vain == 0 && self.asked.iter().all(|&(other, _)| other != station);
            self.asked_in_vain += u32::from(is_shared);
            remember(&mut self.asked, station, now);
            if is_shared && is_first && self.beacons.noise {
                let beacon = self.beacons.question(now, from, true, around.rng);
                return Some(Call { station, addr: from, protocol: Protocol::Noise(Some(beacon)) });
            }
            self.beacons.ask(now, from, true, around.rng, around.out);
        } else if self.asked_all.get(&iface).is_none_or(|&at| now - at >= ASK_ALL_EVERY) {
            // Junk has used up the limit, or the turns. One beacon reaches whichever senders are real.
            self.asked_all.insert(iface, now);
            ask_all(&mut self.beacons, iface, &mut around);
        }
        None
    }

    /// Takes a new session, after which a shared medium rests from this node's handshakes.
    pub fn handle_session(&mut self, now: Time, session: &Established, links: &LinkTable) {
        if let (ReplyPath::Direct(addr), Some(Target::Station { .. }), Medium::Shared) =
            (&session.path, session.target, session.medium)
        {
            self.asked_in_vain = 0;
            self.queue.rest(now, addr.iface, session.took, links);
        }
    }

    /// When a beacon or a handshake is next due.
    pub fn poll_timeout(&self) -> Time {
        self.announcing.values().map(|&(at, _)| at).fold(self.queue.poll_timeout(), Time::min)
    }

    /// A mesh neighbour to open a handshake with now.
    pub fn poll_stranger(&mut self, around: Surroundings) -> Option<Call> {
        self.queue.pop(around.now, around.links, around.sessions, around.handshakes)
    }

    /// Sends the beacons of new mesh interfaces.
    pub fn handle_timeout(&mut self, mut around: Surroundings) {
        let now = around.now;
        self.announcing.retain(|&iface, (at, interval)| {
            // Each beacon has everyone in reach answer, so on a shared medium one is enough.
            if *interval != ANNOUNCING.0 && around.links.medium(iface) == Medium::Shared {
                return false;
            }
            if now >= *at {
                ask_all(&mut self.beacons, iface, &mut around);
                *at = now + interval.mul_f64(1.0 - around.rng.f64() / 4.0);
                *interval *= 2;
            }
            *interval <= 2 * ANNOUNCING.1
        });
    }

    /// The limits that it has reached.
    pub fn overflows(&self) -> Overflows {
        let mut overflows = Overflows::default();
        overflows.add(Limit::Handshakes, self.queue.refused);
        overflows
    }
}

fn ask_all(beacons: &mut Beacons, iface: IfaceId, around: &mut Surroundings) {
    for group in around.links.mesh_groups(iface).into_iter().flatten() {
        beacons.ask(around.now, group, true, around.rng, around.out);
    }
}

fn remember(stations: &mut VecDeque<(u32, Time)>, station: u32, now: Time) {
    stations.truncate(MAX_REMEMBERED);
    stations.push_front((station, now));
}
