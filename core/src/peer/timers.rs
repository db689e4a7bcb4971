//! Which peers need attention, found without looking at those that do not.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use rustc_hash::FxHashMap;

use crate::types::{NodeId, Time};

#[derive(Default)]
pub struct Timers {
    entries: FxHashMap<NodeId, Entry>,
    /// Those that are due, in the order in which they became so.
    ready: VecDeque<NodeId>,
    /// A deadline moves with each batch, mostly forward, so a timer is left where it is until it rings.
    timers: BinaryHeap<Reverse<(Time, NodeId)>>,
}

struct Entry {
    is_ready: bool,
    due: Time,
    /// The timer that counts, which is no later than `due`.
    timer: Time,
}

impl Timers {
    /// Makes a peer due at once.
    pub fn wake(&mut self, id: NodeId) {
        if self.ready.back() != Some(&id) && !std::mem::replace(&mut self.entry(id).is_ready, true)
        {
            self.ready.push_back(id);
        }
    }

    /// Replaces a peer's deadline.
    pub fn set(&mut self, id: NodeId, due: Time) {
        let entry = self.entry(id);
        entry.due = due;
        if due < entry.timer {
            entry.timer = due;
            self.timers.push(Reverse((due, id)));
        }
    }

    /// Wakes the peers whose deadline has come, and returns how many are due.
    pub fn count_due(&mut self, now: Time) -> usize {
        while self.next_timer() <= now
            && let Some(Reverse((_, id))) = self.timers.pop()
        {
            let entry = self.entry(id);
            (entry.due, entry.timer) = (Time::NEVER, Time::NEVER);
            self.wake(id);
        }
        self.ready.len()
    }

    /// Takes a peer that is due.
    pub fn pop(&mut self) -> Option<NodeId> {
        self.ready.pop_front().inspect(|&id| self.entry(id).is_ready = false)
    }

    /// When a peer is next due.
    pub fn poll_timeout(&mut self) -> Time {
        if self.ready.is_empty() { self.next_timer() } else { Time::ZERO }
    }

    /// The earliest deadline.
    fn next_timer(&mut self) -> Time {
        while let Some(&Reverse((at, id))) = self.timers.peek() {
            let entry = self.entry(id);
            let (counts, due) = (entry.timer == at, entry.due);
            if counts && due == at {
                return at;
            }
            self.timers.pop();
            if counts {
                self.entry(id).timer = Time::NEVER;
                self.set(id, due);
            }
        }
        Time::NEVER
    }

    /// There is one for each member that there has been traffic with, so the authority bounds them.
    fn entry(&mut self, id: NodeId) -> &mut Entry {
        let idle = Entry { is_ready: false, due: Time::NEVER, timer: Time::NEVER };
        self.entries.entry(id).or_insert(idle)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};
    use std::net::Ipv4Addr;
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_finds_what_a_look_at_every_peer_would(
            steps in prop::collection::vec((0..3, 0..5u8, 0..20u64), 1..200),
        ) {
            let (mut timers, mut now) = (Timers::default(), Time::ZERO);
            let (mut deadlines, mut woken) = (BTreeMap::new(), BTreeSet::new());
            for (action, peer, millis) in steps {
                let id = NodeId::from(Ipv4Addr::new(10, 0, 0, peer));
                let then = now + Duration::from_millis(millis);
                if action == 0 {
                    timers.wake(id);
                    woken.insert(id);
                } else if action == 1 {
                    timers.set(id, then);
                    deadlines.insert(id, then);
                } else {
                    now = then;
                    woken.extend(deadlines.iter().filter(|it| *it.1 <= now).map(|(&id, _)| id));
                    deadlines.retain(|_, due| *due > now);
                    prop_assert_eq!(timers.count_due(now), woken.len());
                    let found: BTreeSet<_> = std::iter::from_fn(|| timers.pop()).collect();
                    prop_assert_eq!(found, std::mem::take(&mut woken));
                    let earliest = deadlines.values().copied().min().unwrap_or(Time::NEVER);
                    prop_assert_eq!(timers.next_timer(), earliest);
                }
            }
        }
    }
}
