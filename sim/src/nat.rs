//! A NAT that lets in only what answers a recent datagram.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use tresse_core::types::Time;

/// How a NAT behaves.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Nat {
    /// It forgets a mapping this long after the last datagram out.
    pub timeout: Duration,
    /// It picks another port for each destination, which defeats hole punching.
    pub symmetric: bool,
}

impl Default for Nat {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(30), symmetric: false }
    }
}

/// The state of a NAT with one socket behind it.
pub(super) struct Mappings {
    nat: Nat,
    /// By destination: the outside port, and when it was last used.
    open: BTreeMap<SocketAddr, (u16, Time)>,
    last_port: u16,
}

impl Mappings {
    pub fn new(nat: Nat) -> Self {
        Self { nat, open: BTreeMap::new(), last_port: 0 }
    }

    /// The outside port of a datagram for `to`.
    pub fn leave(&mut self, now: Time, to: SocketAddr) -> u16 {
        self.open.retain(|_, (_, used)| now - *used < self.nat.timeout);
        let known = if self.nat.symmetric { self.open.get(&to) } else { self.open.values().next() };
        let port = known.map(|&(port, _)| port).unwrap_or_else(|| {
            self.last_port = self.last_port % 20_000 + 1;
            40_000 + self.last_port
        });
        self.open.insert(to, (port, now));
        port
    }

    pub fn admits(&self, now: Time, from: SocketAddr, port: u16) -> bool {
        self.open
            .get(&from)
            .is_some_and(|&(mapped, used)| mapped == port && now - used < self.nat.timeout)
    }

    #[cfg(test)]
    pub fn forget(&mut self) {
        self.open.clear();
    }
}
