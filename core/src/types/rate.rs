//! Data rates.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, Div, Mul, Sub};
use std::time::Duration;

/// A data rate.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Rate {
    bytes_per_second: f64,
}

impl Rate {
    /// No traffic.
    pub const ZERO: Self = Self::from_bits_per_second(0.0);

    /// A rate in bit/s.
    pub const fn from_bits_per_second(bits: f64) -> Self {
        Self { bytes_per_second: bits / 8.0 }
    }

    /// A rate in Mbit/s.
    pub const fn from_mbit(mbit: f64) -> Self {
        Self::from_bits_per_second(mbit * 1e6)
    }

    /// The rate that moves `bytes` in `span`, which is taken as at least a nanosecond.
    pub fn of(bytes: usize, span: Duration) -> Self {
        Self { bytes_per_second: bytes as f64 / span.as_secs_f64().max(1e-9) }
    }

    /// This rate in bit/s.
    pub fn bits_per_second(self) -> f64 {
        self.bytes_per_second * 8.0
    }

    /// This rate in Mbit/s.
    pub fn mbit(self) -> f64 {
        self.bits_per_second() / 1e6
    }

    /// The bytes moved in `span`.
    pub fn bytes_in(self, span: Duration) -> usize {
        (self.bytes_per_second * span.as_secs_f64()) as usize
    }

    /// How long `bytes` take. A rate of zero counts as one byte a second, so the answer is finite.
    pub fn time_for(self, bytes: usize) -> Duration {
        Duration::from_nanos((bytes as f64 * 1e9 / self.bytes_per_second.max(1.0)) as u64)
    }

    /// The greater of two rates.
    pub fn max(self, other: Self) -> Self {
        if other > self { other } else { self }
    }

    /// The lesser of two rates.
    pub fn min(self, other: Self) -> Self {
        if other < self { other } else { self }
    }
}

impl Add for Rate {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { bytes_per_second: self.bytes_per_second + other.bytes_per_second }
    }
}

impl Sub for Rate {
    type Output = Self;

    /// Zero if `other` is the greater.
    fn sub(self, other: Self) -> Self {
        Self { bytes_per_second: (self.bytes_per_second - other.bytes_per_second).max(0.0) }
    }
}

impl Sum for Rate {
    fn sum<I: Iterator<Item = Self>>(rates: I) -> Self {
        rates.fold(Self::ZERO, Add::add)
    }
}

impl Mul<f64> for Rate {
    type Output = Self;

    fn mul(self, factor: f64) -> Self {
        Self { bytes_per_second: self.bytes_per_second * factor }
    }
}

impl Div for Rate {
    type Output = f64;

    fn div(self, other: Self) -> f64 {
        self.bytes_per_second / other.bytes_per_second
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&match self.bits_per_second() {
            bits if bits >= 1e9 => format!("{:.2} Gbit/s", bits / 1e9),
            bits if bits >= 1e6 => format!("{:.1} Mbit/s", bits / 1e6),
            bits => format!("{:.0} kbit/s", bits / 1e3),
        })
    }
}
