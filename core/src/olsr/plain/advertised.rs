//! What other routers' TCs say (RFC 7181, section 16.3), and which of them were seen (section 11).

use std::collections::BTreeMap;
use std::time::Duration;

use ipnet::Ipv4Net;

use crate::olsr::duplicate::FloodState;
use crate::olsr::events::Refusal;
use crate::olsr::message::plain::{ORIGINATOR, PlainTc, ROUTABLE};
use crate::olsr::message::require;
use crate::types::{NodeId, Time};

/// As many as the overlay has nodes.
const MAX_ROUTERS: usize = 4096;
/// Sixteen for each of the most routers.
const MAX_CLAIMS: usize = 16 * MAX_ROUTERS;
/// Twice what the most routers send in `SEEN_FOR`, at the proposed interval.
const MAX_SEEN: usize = 12 * MAX_ROUTERS;
/// P_HOLD_TIME, RX_HOLD_TIME and F_HOLD_TIME, as RFC 7181 proposes them.
const SEEN_FOR: Duration = Duration::from_secs(30);
/// No flood is overtaken by more than this. A lower ANSN that comes later is from a restarted
/// router, which would otherwise be ignored for as long as its old TC holds.
const MAX_LATENESS: Duration = Duration::from_secs(3);

/// A message's originator and sequence number.
pub type MessageKey = (NodeId, u16);

#[derive(Default)]
pub struct Advertised {
    routers: BTreeMap<NodeId, Record>,
    claims: usize,
    seen: BTreeMap<MessageKey, (Time, FloodState)>,
}

/// What a router says that it reaches in one step.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    Router(NodeId),
    Address(Ipv4Net),
    Network(Ipv4Net),
}

#[derive(Default)]
struct Record {
    ansn: u16,
    /// Until then, a lower ANSN is a late one.
    guarded_until: Time,
    /// Each with its metric and its end.
    claims: BTreeMap<Target, (u32, Time)>,
}

impl Advertised {
    /// Each claim, as who makes it, what of, and the metric.
    pub fn claims(&self) -> impl Iterator<Item = (NodeId, Target, u32)> {
        self.routers.iter().flat_map(|(&router, record)| {
            record.claims.iter().map(move |(&target, &(metric, _))| (router, target, metric))
        })
    }

    /// The forwarding state of a message, if it has been seen.
    pub fn flood_state(&mut self, key: MessageKey) -> Option<&mut FloodState> {
        self.seen.get_mut(&key).map(|(_, flood)| flood)
    }

    /// Processes a TC that has not been seen, and returns whether it changed anything.
    pub fn insert(&mut self, now: Time, key: MessageKey, tc: &PlainTc) -> Result<bool, Refusal> {
        let old = self.routers.get(&key.0);
        let room =
            self.seen.len() < MAX_SEEN && (old.is_some() || self.routers.len() < MAX_ROUTERS);
        require(room, Refusal::OverLimit)?;
        let lower = |old: &Record| tc.ansn.wrapping_sub(old.ansn).cast_signed() < 0;
        let late = old.is_some_and(|old| lower(old) && now < old.guarded_until);
        let says_nothing = !tc.complete && tc.addresses.is_empty();
        let changed = !late && !says_nothing && self.update(now, key.0, tc)?;
        self.seen.insert(key, (now + SEEN_FOR, FloodState::default()));
        Ok(changed)
    }

    /// Drops what has run out, and returns whether a claim did.
    pub fn expire(&mut self, now: Time) -> bool {
        self.seen.retain(|_, (until, _)| now < *until);
        self.routers.retain(|_, record| {
            record.claims.retain(|_, (_, until)| now < *until);
            !record.claims.is_empty() || now < record.guarded_until
        });
        let left = self.routers.values().map(|record| record.claims.len()).sum();
        std::mem::replace(&mut self.claims, left) != left
    }

    fn update(&mut self, now: Time, router: NodeId, tc: &PlainTc) -> Result<bool, Refusal> {
        let record = self.routers.entry(router).or_default();
        let mut claims = if tc.complete { BTreeMap::new() } else { record.claims.clone() };
        for (&net, said) in &tc.addresses {
            let targets = [
                (said.nbr_addr_type & ORIGINATOR != 0, Target::Router(net.addr().into())),
                (said.nbr_addr_type & ROUTABLE != 0, Target::Address(net.trunc())),
                (said.gateway.is_some(), Target::Network(net.trunc())),
            ];
            for (_, target) in targets.into_iter().filter(|&(claimed, _)| claimed) {
                match said.outgoing_neighbour {
                    Some(metric) => claims.insert(target, (metric, now + tc.validity)),
                    None => claims.remove(&target),
                };
            }
        }
        let total = self.claims - record.claims.len() + claims.len();
        require(total <= MAX_CLAIMS, Refusal::OverLimit)?;
        let without_time = |(&target, &(metric, _)): (&Target, &(u32, Time))| (target, metric);
        let changed = !claims.iter().map(without_time).eq(record.claims.iter().map(without_time));
        *record = Record { ansn: tc.ansn, guarded_until: now + MAX_LATENESS, claims };
        self.claims = total;
        Ok(changed)
    }
}
