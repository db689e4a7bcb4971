//! Which numbers of a growing sequence have been seen.

#[cfg(any(test, feature = "test-hooks"))]
thread_local! {
    /// Has the counters that this thread makes start so far short of their wrap.
    pub static WRAP_AFTER: std::cell::Cell<Option<u64>> = const { std::cell::Cell::new(None) };
}

/// Where a counter starts of which `bits` bits are sent: at 0, unless a test wants to see it wrap.
#[cfg_attr(not(any(test, feature = "test-hooks")), expect(unused_variables))]
pub fn first_number(bits: u32) -> u64 {
    #[cfg(any(test, feature = "test-hooks"))]
    if let Some(left) = WRAP_AFTER.get() {
        return (1 << bits) - left;
    }
    0
}

/// A sliding bitmap. Numbers that have slid out of it count as seen.
#[derive(Debug)]
pub struct Window {
    words: Box<[u64]>,
    /// One more than the highest number seen.
    next: u64,
}

impl Window {
    /// A window that remembers at least the last `span - 64` numbers. `span` is a power of two.
    pub fn new(span: usize) -> Self {
        assert!(span.is_power_of_two() && span >= 128);
        Self { words: vec![0; span / 64].into(), next: 0 }
    }

    /// The number nearest to the window whose low 32 bits are `low`.
    pub fn expand(&self, low: u32) -> u64 {
        let ahead = low.wrapping_sub(self.next as u32) as i32;
        self.next.checked_add_signed(ahead.into()).unwrap_or(low.into())
    }

    /// Whether `number` has been seen, or is too old to tell.
    pub fn contains(&self, number: u64) -> bool {
        number < self.next
            && ((self.next - 1) / 64 - number / 64 >= self.words.len() as u64
                || self.words[self.slot(number / 64)] >> (number % 64) & 1 == 1)
    }

    /// Whether `number` is above all that have been seen.
    pub fn is_newest(&self, number: u64) -> bool {
        number >= self.next
    }

    /// Records `number`, and says whether it was new.
    pub fn insert(&mut self, number: u64) -> bool {
        if self.contains(number) {
            return false;
        }
        if number >= self.next {
            for word in (self.next.div_ceil(64)..=number / 64).take(self.words.len()) {
                self.words[self.slot(word)] = 0;
            }
            self.next = number + 1;
        }
        self.words[self.slot(number / 64)] |= 1 << (number % 64);
        true
    }

    fn slot(&self, word: u64) -> usize {
        word as usize & (self.words.len() - 1)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_number_is_new_once_and_never_refused_while_in_range(
            steps in prop::collection::vec(-300i64..400, 1..400),
        ) {
            let (mut window, mut seen, mut number) = (Window::new(256), BTreeSet::new(), 0u64);
            for step in steps {
                number = number.saturating_add_signed(step);
                let in_range = seen.last().is_none_or(|&highest| number + 192 >= highest);
                let unseen = !seen.contains(&number);
                if window.insert(number) {
                    prop_assert!(seen.insert(number));
                } else {
                    prop_assert!(!(unseen && in_range));
                }
            }
        }
    }

    #[test]
    fn truncated_numbers_expand_across_the_wrap() {
        let mut window = Window::new(128);
        assert_eq!(window.expand(u32::MAX), u64::from(u32::MAX));
        window.insert((1 << 32) - 2);
        assert_eq!(window.expand(3), (1 << 32) + 3);
        window.insert((1 << 32) + 3);
        assert_eq!(window.expand(u32::MAX), (1 << 32) - 1);
    }
}
