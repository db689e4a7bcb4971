//! Admits the multicast of other members: at a limited rate, and once even if it comes both ways.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::time::Duration;

use rustc_hash::FxBuildHasher;

use crate::types::{MULTICAST_INTAKE, NodeId, RecentMap, Time, TokenBucket};

/// A member that its sender believes to be beyond a flood may overhear that, and get a copy too.
/// The two come within this time of each other.
const PAIR_WITHIN: Duration = Duration::from_secs(3);
/// What ten members can send in that time.
const MAX_RECENT: usize = 4_096;

/// How a packet for a group has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Carriage {
    Copy,
    Flood,
}

pub struct Groups {
    /// Only a member that has a session or has signed a flood gets an entry.
    budgets: BTreeMap<NodeId, TokenBucket>,
    /// For each packet, by its hash: the way by which more of it have come, how many more, and when.
    recent: RecentMap<u64, (Carriage, u32, Time)>,
    /// The packets that were over the rate.
    pub refused: u64,
}

impl Default for Groups {
    fn default() -> Self {
        Self { budgets: BTreeMap::new(), recent: RecentMap::new(MAX_RECENT), refused: 0 }
    }
}

impl Groups {
    /// An application may send the same bytes again, so only what comes by the other way is a duplicate.
    pub fn admits(&mut self, now: Time, sender: NodeId, packet: &[u8], by: Carriage) -> bool {
        let hash = FxBuildHasher.hash_one(packet);
        let known =
            self.recent.get(&hash).filter(|&(_, lead, at)| lead > 0 && now - at < PAIR_WITHIN);
        if let Some((other, lead, at)) = known.filter(|it| it.0 != by) {
            self.recent.insert(hash, (other, lead - 1, at));
            return false;
        }
        let has_room = self.budgets.entry(sender).or_insert(MULTICAST_INTAKE).try_spend(now);
        self.refused += u64::from(!has_room);
        if has_room {
            self.recent
                .insert(hash, (by, known.map_or(1, |it| it.1 + 1), known.map_or(now, |it| it.2)));
        }
        has_room
    }
}
