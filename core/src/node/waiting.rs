//! The strangers on mesh interfaces that have answered a beacon, and wait to be called.
//!
//! They are called one at a time, and the end of one call starts the next. So however many nodes
//! meet at once, and however slow their channel is, no more is sent than it carries.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Node;
use super::handshake::Target;
use super::peers::{Place, Way};
use crate::types::{IfaceId, Limit, Time};

/// With so many links a node is most likely joined to all around it, and more only shorten routes.
const ENOUGH_LINKS: usize = 6;
/// A node with more still calls this often, since the stranger may have none.
const LONGEST_REST: Duration = Duration::from_secs(10);
/// A stranger that has not been heard for two HELLO intervals has most likely left.
const STAYS: Duration = Duration::from_secs(4);
/// Far more than a radio has neighbours. The rest are asked again at their next broadcast.
const MAX_STATIONS: usize = 1_024;

#[derive(Default)]
pub struct Waiting {
    /// When each station that has no session last sent a beacon.
    heard: BTreeMap<(IfaceId, u32), Time>,
    queue: Vec<Stranger>,
    /// When each interface may call again.
    rests_until: BTreeMap<IfaceId, Time>,
}

struct Stranger {
    station: u32,
    place: Place,
    not_before: Time,
    heard_at: Time,
}

impl Waiting {
    /// Notes any beacon of a station that has no session.
    pub fn notice(&mut self, now: Time, iface: IfaceId, station: u32) {
        if self.heard.len() < MAX_STATIONS {
            self.heard.insert((iface, station), now);
        }
    }

    /// Notes a sign of life from `place`, and says whether a stranger waits there.
    pub fn renew(&mut self, now: Time, place: Place, station: u32) -> bool {
        let stranger = self.queue.iter_mut().find(|it| (it.place, it.station) == (place, station));
        stranger.map(|stranger| stranger.heard_at = now).is_some()
    }

    pub fn is_empty(&self, iface: IfaceId) -> bool {
        self.queue.iter().all(|stranger| stranger.place.iface != iface)
    }
}

impl Node {
    /// Whether more than one other node is in reach on an interface, with a session or not.
    pub(super) fn has_company(&self, now: Time, iface: IfaceId) -> bool {
        let heard = self.waiting.heard.range((iface, 0)..=(iface, u32::MAX));
        let mut stations =
            heard.filter(|&(_, &at)| now - at < STAYS).map(|(&(_, station), _)| station).chain(
                (self.peers.iter().map(|(_, peer)| peer))
                    .filter(|peer| peer.links.iter().any(|it| it.mesh && it.id.local == iface))
                    .map(|peer| peer.station),
            );
        stations.next().is_some_and(|first| stations.any(|other| other != first))
    }

    /// Has a stranger that has answered from `place` called, no sooner than `not_before`.
    pub(super) fn call_soon(&mut self, now: Time, station: u32, place: Place, not_before: Time) {
        if self.waiting.queue.iter().any(|it| it.station == station) {
            return;
        }
        if self.waiting.queue.len() >= MAX_STATIONS {
            return self.shared.overflows.add(Limit::Handshakes, 1);
        }
        // In a random order, or all would call the same node first.
        let place_in_queue = self.rng.usize(..=self.waiting.queue.len());
        let stranger = Stranger { station, place, not_before, heard_at: now };
        self.waiting.queue.insert(place_in_queue, stranger);
        self.upkeep_at = now;
    }

    /// When an interface may next call a stranger, as far as is known now.
    pub(super) fn free_to_call_at(&self, now: Time, iface: IfaceId) -> Time {
        let rest = self.waiting.rests_until.get(&iface).copied();
        self.handshakes
            .calls(iface)
            .chain(rest)
            .chain(self.crowds.retry_at(now))
            .max()
            .unwrap_or(Time::ZERO)
    }

    /// Notes a call that `took` so long. The more links there are, the less another is worth, and
    /// the more of the time is left to what they carry.
    pub(super) fn end_call(&mut self, now: Time, iface: IfaceId, took: Duration) {
        let links = self.peers.links().filter(|link| link.id.local == iface && link.is_alive());
        let spare = links.count().saturating_sub(ENOUGH_LINKS) as u32;
        self.waiting.rests_until.insert(iface, now + (took * spare).min(LONGEST_REST));
    }

    /// Calls those whose turn it is, and returns when time alone makes it another's.
    pub(super) fn call_strangers(&mut self, now: Time) -> Time {
        self.waiting.heard.retain(|_, at| now - *at < STAYS);
        let (mut queue, mut deadline) = (std::mem::take(&mut self.waiting.queue), Time::NEVER);
        queue.retain(|&Stranger { station, place, not_before, heard_at }| {
            if now - heard_at > STAYS || self.peers.holders(station).next().is_some() {
                return false;
            }
            let at = not_before
                .max(self.free_to_call_at(now, place.iface))
                .max(self.handshakes.engaged_until(place));
            if at <= now {
                self.start_handshake(
                    now,
                    Target::Station { station, mesh: true },
                    Way::Direct(place),
                );
            } else {
                deadline = deadline.min(at);
            }
            at > now
        });
        self.waiting.queue = queue;
        deadline
    }
}
