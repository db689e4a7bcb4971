//! Lets the nodes of a simulation share the work of checking one signature.

use std::cell::RefCell;

use rustc_hash::FxHashSet;

/// About 30 MB: several rounds of the messages of thousands of nodes. A full memo starts afresh.
const CAPACITY: usize = 1 << 16;

thread_local! {
    /// Each is a key, a signature and a message that passed. Only the simulator's threads have one.
    static PASSED: RefCell<Option<FxHashSet<[Vec<u8>; 3]>>> = const { RefCell::new(None) };
}

/// From now on, this thread does not check again the very bytes that it has found well signed.
pub fn remember_signatures() {
    PASSED.set(Some(FxHashSet::default()));
}

pub(super) fn recall_or(inputs: [&[u8]; 3], check: impl FnOnce() -> bool) -> bool {
    PASSED.with_borrow_mut(|passed| {
        let Some(passed) = passed else { return check() };
        let inputs = inputs.map(<[u8]>::to_vec);
        if passed.len() >= CAPACITY {
            passed.clear();
        }
        passed.contains(&inputs) || check() && passed.insert(inputs)
    })
}

#[cfg(test)]
mod tests {
    use super::super::key::Key;
    use super::*;

    #[test]
    fn a_remembered_signature_passes_for_no_other_key_or_message() {
        remember_signatures();
        let [key, other] = [1, 2].map(|seed| Key::from_seed([seed; 32]));
        let signature = key.sign(b"a");
        for _ in 0..2 {
            assert!(key.public().verify(b"a", &signature));
            assert!(!key.public().verify(b"b", &signature));
            assert!(!other.public().verify(b"a", &signature));
        }
        assert!(recall_or([&key.public().0, &signature, b"a"], || false));
    }
}
