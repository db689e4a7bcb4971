//! The strangers on mesh interfaces that have answered a beacon, and wait for a handshake.
//!
//! An interface opens one handshake at a time, and the end of one starts the next. So however many
//! nodes meet at once, and however slow their channel is, no more is sent than it carries.

use std::collections::BTreeMap;
use std::time::Duration;

use super::table::{LinkTable, MAX_STATIONS, STATION_STAYS};
use crate::session::{Handshakes, Protocol, Sessions};
use crate::types::{IfaceId, LinkAddr, Load, Time};

/// With so many links a node is most likely joined to all around it, and more only shorten routes.
const ENOUGH_LINKS: usize = 6;
/// A node with more still opens a handshake this often, since the stranger may have no link at all.
const LONGEST_REST: Duration = Duration::from_secs(10);

/// In a full channel, each link beyond enough adds this much to the rest after a handshake.
const REST_WHEN_FULL: Duration = Duration::from_secs(1);

pub struct HandshakeQueue {
    strangers: Vec<Stranger>,
    /// When each interface may open a handshake again.
    rests_until: BTreeMap<IfaceId, Time>,
    timeout: Time,
    /// The strangers that there was no room for. They are asked again at their next broadcast.
    pub refused: u64,
}

/// A handshake to open with a mesh neighbour.
#[derive(Clone, Copy)]
pub struct Call {
    /// The number in its beacons and broadcasts.
    pub station: u32,
    /// Where it is.
    pub addr: LinkAddr,
    /// The handshake that it takes, as far as is known.
    pub protocol: Protocol,
}

struct Stranger {
    call: Call,
    not_before: Time,
    heard_at: Time,
}

impl Default for HandshakeQueue {
    fn default() -> Self {
        Self {
            strangers: Vec::new(),
            rests_until: BTreeMap::new(),
            timeout: Time::NEVER,
            refused: 0,
        }
    }
}

impl HandshakeQueue {
    /// Adds a stranger that has answered, for a handshake no sooner than `not_before`.
    pub fn push(&mut self, now: Time, call: Call, not_before: Time, rng: &mut fastrand::Rng) {
        if self.strangers.iter().any(|it| it.call.station == call.station) {
            return;
        }
        if self.strangers.len() >= MAX_STATIONS {
            return self.refused += 1;
        }
        // In a random order, or all would turn to the same node first.
        let position = rng.usize(..=self.strangers.len());
        self.strangers.insert(position, Stranger { call, not_before, heard_at: now });
        self.timeout = Time::ZERO;
    }

    /// Notes a sign of life from `addr`, and says whether a stranger waits there.
    pub fn renew(&mut self, now: Time, addr: LinkAddr, station: u32) -> bool {
        let stranger =
            self.strangers.iter_mut().find(|it| (it.call.addr, it.call.station) == (addr, station));
        stranger.map(|stranger| stranger.heard_at = now).is_some()
    }

    pub fn is_empty(&self, iface: IfaceId) -> bool {
        self.strangers.iter().all(|stranger| stranger.call.addr.iface != iface)
    }

    /// When an interface may next open a handshake, as far as is known now.
    pub fn free_at(
        &self,
        now: Time,
        iface: IfaceId,
        links: &LinkTable,
        handshakes: &Handshakes,
    ) -> Time {
        let rest = self.rests_until.get(&iface).copied();
        rest.into_iter()
            .chain(links.congested_until(now, iface))
            .fold(handshakes.busy_until(iface), Time::max)
    }

    /// Notes a handshake on a shared medium that `took` so long. The more links there are, the less
    /// another is worth, and the more of the time is left to what they carry.
    pub fn rest(&mut self, now: Time, iface: IfaceId, took: Duration, links: &LinkTable) {
        let alive = links.iter().filter(|link| link.id.local == iface && link.is_alive());
        let spare = alive.count().saturating_sub(ENOUGH_LINKS) as u32;
        let each = took + REST_WHEN_FULL.mul_f64(Load::pressure(links.load(now, iface)));
        self.rests_until.insert(iface, now + (each * spare).min(LONGEST_REST));
    }

    pub fn poll_timeout(&self) -> Time {
        self.timeout
    }

    /// A stranger whose turn it is.
    pub fn pop(
        &mut self,
        now: Time,
        links: &LinkTable,
        sessions: &Sessions,
        handshakes: &Handshakes,
    ) -> Option<Call> {
        self.strangers.retain(|it| {
            now - it.heard_at <= STATION_STAYS && sessions.holders(it.call.station).next().is_none()
        });
        self.timeout = Time::NEVER;
        for (position, &Stranger { call: call @ Call { addr, .. }, not_before, .. }) in
            self.strangers.iter().enumerate()
        {
            let free_at = self.free_at(now, addr.iface, links, handshakes);
            let at = not_before.max(free_at).max(handshakes.engaged_until(addr));
            if at <= now {
                self.strangers.remove(position);
                return Some(call);
            }
            self.timeout = self.timeout.min(at);
        }
        None
    }
}
