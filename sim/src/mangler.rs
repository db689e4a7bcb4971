//! What a bad network does to datagrams beyond losing them, and what must hold all the same.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::time::Duration;

use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};
use tresse_core::types::Time;
use tresse_core::wire::datagram::{HEADER, Kind, TAG};

use super::machine::Machine;
use super::packet::word;
use super::parcel::Parcel;

/// The chance of each fault for a datagram that reaches a machine.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Mangling {
    pub duplicate: f64,
    pub corrupt: f64,
    pub delay: f64,
    /// The longest that a copy or a delayed datagram is held.
    pub hold: Duration,
}

/// Stands between the links and the machines.
pub(super) struct Mangler {
    pub mangling: Mangling,
    pub arrivals: u64,
    rng: fastrand::Rng,
    held: BTreeMap<(Time, u64), Parcel>,
    /// For each relayed datagram, by its inner tag, a bit for each machine that it has been at.
    visited: FxHashMap<[u8; TAG], u64>,
    delivered: FxHashSet<u64>,
}

impl Mangler {
    pub fn new(seed: u64) -> Self {
        let (mangling, held, visited, delivered) = Default::default();
        let rng = fastrand::Rng::with_seed(seed);
        Self { mangling, arrivals: 0, rng, held, visited, delivered }
    }

    /// How many datagrams have been watched for loops.
    pub fn relayed(&self) -> usize {
        self.visited.len()
    }

    fn hold(&mut self, now: Time, parcel: Parcel) {
        // Short delays, which reorder a few datagrams, are the commonest.
        let until = now + self.mangling.hold.mul_f64(self.rng.f64().powi(3));
        self.held.insert((until, self.rng.u64(..)), parcel);
    }

    /// What is to arrive now in place of `parcel`.
    pub fn mangle(
        &mut self,
        now: Time,
        machines: &[Machine],
        mut parcel: Parcel,
    ) -> Option<Parcel> {
        let Parcel::Datagram { to, from, bytes } = &parcel else { return Some(parcel) };
        self.arrivals += 1;
        if let Some(tag) = inner_tag(bytes) {
            let sender = machines.iter().position(|machine| {
                machine.interfaces.iter().any(|it| it.addresses.contains(&from.ip()))
            });
            let visited = self.visited.entry(tag).or_insert(sender.map_or(0, |it| 1 << it));
            assert!(*visited & 1 << to.0 == 0, "a datagram came back to machine {}", to.0);
            *visited |= 1 << to.0;
        }
        let Mangling { duplicate, corrupt, delay, .. } = self.mangling;
        while self.rng.f64() < duplicate {
            self.hold(now, parcel.clone());
        }
        if self.rng.f64() < corrupt
            && let Parcel::Datagram { bytes, .. } = &mut parcel
        {
            let at = self.rng.usize(..bytes.len());
            match self.rng.u8(..4) {
                0 => bytes.truncate(at),
                1 => bytes[at % HEADER] ^= 1 << self.rng.u8(..8),
                _ => bytes[at] ^= self.rng.u8(1..),
            }
        }
        if self.rng.f64() < delay {
            self.hold(now, parcel);
            return None;
        }
        Some(parcel)
    }

    /// Checks a packet that comes out of a machine's tunnel. A call checks its own for changes.
    pub fn inspect(&mut self, machine: &Machine, packet: &[u8]) {
        let own = machine.identity.member().id;
        assert_eq!(word(packet, 16), own.0, "a packet came out at {own}");
        assert!(self.delivered.insert(FxBuildHasher.hash_one(packet)), "a packet came twice");
    }

    /// The next held datagram that is due.
    pub fn release(&mut self, now: Time) -> Option<Parcel> {
        self.held.first_entry().filter(|first| first.key().0 <= now).map(|first| first.remove())
    }
}

/// Signals may well repeat, so only sealed datagrams have a tag here.
fn inner_tag(datagram: &[u8]) -> Option<[u8; TAG]> {
    let inner = datagram.get(HEADER + 1 + usize::from(*datagram.get(HEADER)?) + TAG..)?;
    let is_relayed = (Kind::of(datagram), Kind::of(inner)) == (Ok(Kind::Relayed), Ok(Kind::Sealed));
    inner.last_chunk().copied().filter(|_| is_relayed)
}
