//! The node's only notion of time.

use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

/// A moment on a clock that starts with the node and never steps back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(u64);

impl Time {
    /// The moment at which the clock starts.
    pub const ZERO: Self = Self(0);
    /// The deadline of something that has nothing to wait for.
    pub const NEVER: Self = Self(u64::MAX);

    /// How long the clock had run at this moment.
    #[inline]
    pub fn elapsed(self) -> Duration {
        Duration::from_nanos(self.0)
    }

    /// The same in microseconds, wrapping as a timestamp on the wire does.
    #[inline]
    pub fn wrapping_micros(self) -> u32 {
        (self.0 / 1_000) as u32
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    #[inline]
    fn add(self, span: Duration) -> Self {
        let nanos = u64::try_from(span.as_nanos()).unwrap_or(u64::MAX);
        Self(self.0.saturating_add(nanos))
    }
}

impl AddAssign<Duration> for Time {
    #[inline]
    fn add_assign(&mut self, span: Duration) {
        *self = *self + span;
    }
}

impl Sub for Time {
    type Output = Duration;

    /// Zero if `earlier` is in fact later.
    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}
