//! The event queue: one deadline for each of a row of things, of which few change at a time.

use tresse_core::types::Time;

/// A tournament tree. The second half holds the deadlines, and entry `i` of the first half the
/// earlier of entries `2i` and `2i + 1`.
#[derive(Default)]
pub(super) struct Agenda {
    tree: Vec<Time>,
}

impl Agenda {
    pub fn set(&mut self, index: usize, deadline: Time) {
        if index >= self.width() {
            self.grow(index + 1);
        }
        let (mut place, mut earliest) = (self.width() + index, deadline);
        while place > 0 && self.tree[place] != earliest {
            self.tree[place] = earliest;
            earliest = earliest.min(self.tree[place ^ 1]);
            place /= 2;
        }
    }

    pub fn deadline(&self) -> Time {
        self.tree.get(1).copied().unwrap_or(Time::NEVER)
    }

    /// The lowest index, `from` or above, that is due by `now`.
    pub fn due(&self, now: Time, from: usize) -> Option<usize> {
        if self.deadline() > now || from >= self.width() {
            return None;
        }
        let mut place = if from == 0 { 1 } else { self.width() + from };
        while self.tree[place] > now {
            place >>= place.trailing_ones();
            if place == 0 {
                return None;
            }
            place += 1;
        }
        while place < self.width() {
            place = 2 * place + usize::from(self.tree[2 * place] > now);
        }
        Some(place - self.width())
    }

    fn width(&self) -> usize {
        self.tree.len() / 2
    }

    fn grow(&mut self, count: usize) {
        let deadlines = self.tree.split_off(self.width());
        self.tree = vec![Time::NEVER; 2 * count.next_power_of_two()];
        deadlines.into_iter().enumerate().for_each(|(index, deadline)| self.set(index, deadline));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::time::Duration;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_answers_as_a_search_of_all_deadlines_would(
            steps in prop::collection::vec((0..40usize, 0..20u64, 0..20u64, 0..70usize), 1..100),
        ) {
            let at = |seconds| Time::ZERO + Duration::from_secs(seconds);
            let (mut agenda, mut all) = (Agenda::default(), BTreeMap::new());
            for (index, deadline, now, from) in steps {
                agenda.set(index, at(deadline));
                all.insert(index, deadline);
                prop_assert_eq!(agenda.deadline(), at(*all.values().min().unwrap()));
                let first = all.range(from..).find(|(_, deadline)| **deadline <= now);
                prop_assert_eq!(agenda.due(at(now), from), first.map(|(&index, _)| index));
            }
        }
    }
}
