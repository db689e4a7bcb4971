//! Which end opened each connection, so that a restricted member's answers can be told from its calls.
//!
//! It is kept for every peer, since a restriction may come while a connection is open. For TCP
//! that costs an entry at each SYN, and nothing after.

use std::time::Duration;

use super::cache::FlowCache;
use crate::types::{RecentMap, Time};
use crate::wire::ip::{FlowKey, TCP};
use crate::wire::upper::Role;

/// The connections that are remembered, at least: more than a busy LAN has open.
const MAX_CONNECTIONS: usize = 16_384;
/// Only TCP outlives this much silence (RFC 4787 asks for two minutes).
const LIFETIME: Duration = Duration::from_secs(180);
/// No system's ephemeral ports start lower.
const FIRST_EPHEMERAL: u32 = 32_768;

/// An end of a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    /// This node, or a machine behind it.
    Near,
    Far,
}

/// Connections by the flow that leaves this node, with the end that opened each and its last use.
pub struct Connections {
    table: RecentMap<FlowKey, (End, Time)>,
    /// The entries that have just been made or renewed.
    renewed: FlowCache<()>,
    /// The connections of the near end that were forgotten while they may have been in use.
    pub forgotten: u64,
}

impl Default for Connections {
    fn default() -> Self {
        Self { table: RecentMap::new(MAX_CONNECTIONS), renewed: FlowCache::default(), forgotten: 0 }
    }
}

impl Connections {
    /// Notes a packet that has passed `from` one end. `key` is the flow from the near end.
    #[inline]
    pub fn note(&mut self, now: Time, key: FlowKey, role: Role, from: End) {
        match role {
            Role::Opens => self.insert(now, key, from),
            Role::Either if !self.renewed.holds(now, &key, ()) => {
                self.insert(now, key, self.opener(now, &key).unwrap_or(from))
            }
            _ => {}
        }
    }

    /// Takes up a connection of TCP that is older than the table, as after a restart, if its ports
    /// show that the near end is the client.
    pub fn resume(&mut self, now: Time, key: FlowKey) {
        let is_client = key.ports >> 16 >= FIRST_EPHEMERAL && key.ports & 0xffff < FIRST_EPHEMERAL;
        if key.protocol == TCP && is_client && !self.renewed.holds(now, &key, ()) {
            self.insert(now, key, self.opener(now, &key).unwrap_or(End::Near));
        }
    }

    /// Whether the near end has opened a connection, which then counts as used.
    pub fn is_ours(&mut self, now: Time, key: FlowKey) -> bool {
        let is_ours = self.opener(now, &key) == Some(End::Near);
        if is_ours && !self.renewed.holds(now, &key, ()) {
            self.insert(now, key, End::Near);
        }
        is_ours
    }

    pub fn opener(&self, now: Time, key: &FlowKey) -> Option<End> {
        self.table
            .get(key)
            .filter(|&(_, at)| key.protocol == TCP || now - at < LIFETIME)
            .map(|it| it.0)
    }

    fn insert(&mut self, now: Time, key: FlowKey, opener: End) {
        self.renewed.insert(now, key, ());
        self.table.insert_noting(key, (opener, now), |(opener, at)| {
            self.forgotten += u64::from(opener == End::Near && now - at < LIFETIME)
        });
    }
}
