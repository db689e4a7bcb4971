//! Answers to datagrams that prove nothing of their sender.
//!
//! None is much longer than its question, and all are rationed so that junk cannot fill an uplink.
//! Each kind of asker has its own ration, so that junk cannot use up what real peers need.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use tracing::warn;

use super::Node;
use super::peers::{Place, Way};
use crate::types::{Budget, IfaceId, NodeId, Outbox, Rations, Time};
use crate::wire::datagram::{Beacon, Signal, VERSION};

/// To all the askers of one kind: under 100 kbit/s.
const COMMON: Budget = Budget::new(64, Duration::from_millis(5));
/// To one of them.
const EACH: Budget = Budget::new(8, Duration::from_millis(50));
/// A beacon cannot be made up, only recorded. So many answers to each are outside any ration,
/// which is more than its sender repeats it.
const FREE_ANSWERS: u8 = 8;
/// At least so many beacons are remembered for that, and at most twice as many.
const REMEMBERED_BEACONS: usize = 4_096;
/// A beacon is shorter than this in every version, so no longer junk costs a MAC.
const LONGEST_BEACON: usize = 64;

pub struct Strangers {
    sources: Rations<(IfaceId, IpAddr)>,
    /// For what a neighbour has relayed, which is therefore from a member.
    members: Rations<NodeId>,
    /// How often each pair of a station and a nonce has come: lately, and before that.
    beacons: [BTreeMap<(u32, u32), u8>; 2],
    old_beacons: Budget,
    /// The highest wire version that has been reported.
    newest_version: u8,
    /// The answers that there was no ration for.
    pub withheld: u64,
}

impl Default for Strangers {
    fn default() -> Self {
        Self {
            sources: Rations::new(COMMON, EACH),
            members: Rations::new(COMMON, EACH),
            beacons: Default::default(),
            old_beacons: COMMON,
            newest_version: 0,
            withheld: 0,
        }
    }
}

impl Strangers {
    pub fn may_answer(&mut self, now: Time, place: Place) -> bool {
        let source = match place.address.ip() {
            // Whoever has one address of a /64 has them all.
            IpAddr::V6(address) if !address.is_unicast_link_local() => {
                Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into()
            }
            address => address,
        };
        let allowed = self.sources.allow(now, (place.iface, source));
        self.count(allowed)
    }

    pub fn may_answer_beacon(&mut self, now: Time, beacon: Beacon) -> bool {
        let ([recent, older], key) = (&mut self.beacons, (beacon.station, beacon.nonce));
        if recent.len() >= REMEMBERED_BEACONS {
            *older = std::mem::take(recent);
        }
        let count = recent.entry(key).or_insert_with(|| older.remove(&key).unwrap_or(0));
        *count = count.saturating_add(1);
        let allowed = *count <= FREE_ANSWERS || self.old_beacons.try_spend(now);
        self.count(allowed)
    }

    fn may_answer_member(&mut self, now: Time, member: NodeId) -> bool {
        let allowed = self.members.allow(now, member);
        self.count(allowed)
    }

    fn count(&mut self, allowed: bool) -> bool {
        self.withheld += u64::from(!allowed);
        allowed
    }
}

impl Node {
    /// Tells the sender that its session is gone, as after a restart.
    pub(super) fn deny_session(&mut self, now: Time, way: Way, index: u32, out: &mut Outbox) {
        self.shared.dropped.unknown_session += 1;
        let allowed = match &way {
            Way::Direct(place) => self.strangers.may_answer(now, *place),
            Way::Routed(hops) => {
                hops.last().is_some_and(|hop| self.strangers.may_answer_member(now, hop.neighbour))
            }
        };
        self.handshakes.abandon_if_stranded(now, &way, index);
        if allowed && !self.handshakes.is_pending(index) {
            let denial = Signal::UnknownSession { index, token: self.handshakes.token(index) };
            self.peers.send_signal(now, &way, &self.gate.emit(&denial), out);
        }
    }

    /// Says once that a member speaks a later version, if that is why `datagram` made no sense.
    pub(super) fn notice_version(&mut self, from: SocketAddr, datagram: &[u8]) {
        let version = datagram.first().map_or(0, |first| first >> 5);
        if version > self.strangers.newest_version.max(VERSION)
            && datagram.len() <= LONGEST_BEACON
            && self.gate.check(datagram).is_ok()
        {
            self.strangers.newest_version = version;
            warn!(
                "the member at {from} speaks protocol {version}, from a newer Tresse; \
                 upgrade this node"
            );
        }
    }
}
