//! Prunes broadcasts, which no report announces a wish for. A member gets the first for a port, and
//! its notice then says if nothing listens there.

use std::collections::{BTreeMap, BTreeSet};

use crate::types::NodeId;
use crate::wire::notice::MAX_CLOSED_PORTS;

/// The broadcasts that this node gets copies of.
#[derive(Default)]
pub struct Broadcasts {
    /// For each peer that has sent any in its session, their UDP ports.
    heard: BTreeMap<NodeId, BTreeSet<u16>>,
    /// The ports on which the host has found nothing listening.
    closed: BTreeSet<u16>,
    /// The host can take none at all.
    pub are_useless: bool,
    /// Grows with each new peer or port.
    pub version: u64,
    /// The ports that there was no room for.
    pub refused: u64,
}

impl Broadcasts {
    pub fn handle_copy(&mut self, from: NodeId, port: Option<u16>) {
        self.version += u64::from(!self.heard.contains_key(&from));
        let ports = self.heard.entry(from).or_default();
        match port.filter(|port| !ports.contains(port)) {
            Some(_) if ports.len() >= MAX_CLOSED_PORTS => self.refused += 1,
            Some(port) => self.version += u64::from(ports.insert(port)),
            None => {}
        }
    }

    pub fn handle_session_end(&mut self, id: NodeId) {
        self.heard.remove(&id);
    }

    /// The ports that the host is to watch.
    pub fn ports(&self) -> BTreeSet<u16> {
        self.heard.values().flatten().copied().collect()
    }

    /// Takes those on which nothing listens, and says whether that is news.
    pub fn set_closed(&mut self, closed: BTreeSet<u16>) -> bool {
        std::mem::replace(&mut self.closed, closed) != self.closed
    }

    /// The closed ports that a peer has sent to, if it has sent any broadcast.
    pub fn closed_to(&self, id: NodeId) -> Option<Vec<u16>> {
        Some(self.heard.get(&id)?.intersection(&self.closed).copied().collect())
    }
}
