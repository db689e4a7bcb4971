//! A table of bounded size that forgets what has gone unused for longest.

use std::hash::Hash;

use rustc_hash::FxHashMap;

/// Remembers at least the latest `limit` keys that were inserted, and at most twice as many.
#[derive(Debug)]
pub struct RecentMap<K, V> {
    young: FxHashMap<K, V>,
    old: FxHashMap<K, V>,
    limit: usize,
}

impl<K: Hash + Eq, V: Copy> RecentMap<K, V> {
    /// An empty table.
    pub fn new(limit: usize) -> Self {
        Self { young: FxHashMap::default(), old: FxHashMap::default(), limit }
    }

    /// Sets the value of `key`, and makes it the latest.
    pub fn insert(&mut self, key: K, value: V) {
        self.insert_noting(key, value, |_| {});
    }

    /// The same, showing `note` the value of each key that this makes it forget.
    pub fn insert_noting(&mut self, key: K, value: V, note: impl FnMut(V)) {
        self.young.insert(key, value);
        if self.young.len() >= self.limit {
            self.old
                .iter()
                .filter(|it| !self.young.contains_key(it.0))
                .map(|it| *it.1)
                .for_each(note);
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
    }

    /// The value of `key`, unless it has been forgotten.
    pub fn get(&self, key: &K) -> Option<V> {
        self.young.get(key).or_else(|| self.old.get(key)).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_in_use_outlives_a_flood_of_others() {
        let mut table = RecentMap::new(8);
        for key in 1..1000 {
            if key % 4 == 1 {
                table.insert(0, key);
            }
            table.insert(key, key);
            assert_eq!(table.get(&0), Some(key - (key - 1) % 4));
            assert!(table.young.len() + table.old.len() <= 16);
        }
        assert_eq!(table.get(&1), None);
    }
}
