//! A limit on the bytes beyond the bandwidth-delay product, after more of them have been dropped.

use std::time::Duration;

use crate::transport::datagram::FULL_DATAGRAM;

/// A policer leaves a limit of nothing, so growth is reckoned as if it were this much higher.
const OFFSET: f64 = 4.0 * FULL_DATAGRAM as f64;
/// The age at which it has grown three-thousandfold, and limits nothing.
const LIFETIME: f64 = 2.0;

#[derive(Clone, Copy, Debug)]
pub struct Ceiling {
    initial: f64,
    /// In units of the time that it takes to regrow.
    age: f64,
}

impl Ceiling {
    pub fn new(bytes: f64) -> Self {
        Self { initial: bytes, age: 0.0 }
    }

    /// The same `span` later, if it takes `regrowth` to grow by a factor of e.
    pub fn after(self, span: Duration, regrowth: Duration) -> Option<Self> {
        let age = self.age + span.div_duration_f64(regrowth);
        (age < LIFETIME).then_some(Self { age, ..self })
    }

    /// Like CUBIC's window, it stays level at first and then grows ever faster, so it seldom
    /// overflows a buffer and soon ceases to hold back a path that has changed.
    pub fn bytes(self) -> usize {
        ((self.initial + OFFSET) * self.age.powi(3).exp() - OFFSET) as usize
    }
}
