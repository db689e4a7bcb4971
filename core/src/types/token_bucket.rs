//! Rate limits.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Time;

/// The packets of multicast that a member may send: 200 at once, and then 100 a second.
pub const MULTICAST_OUTPUT: TokenBucket = TokenBucket::new(200, Duration::from_millis(10));
/// Those that are taken from one member. The way may have bunched them.
pub const MULTICAST_INTAKE: TokenBucket = TokenBucket::new(400, Duration::from_millis(10));

/// A token bucket, kept as the time when it is full again.
#[derive(Clone, Copy, Debug)]
pub struct TokenBucket {
    burst: u32,
    refill: Duration,
    full_at: Time,
}

/// A bucket for each of many askers, within one for them all.
pub struct RateLimiter<K> {
    common: TokenBucket,
    fresh: TokenBucket,
    /// Only what `common` lets in adds an entry, and a full bucket needs none.
    each: BTreeMap<K, TokenBucket>,
}

impl TokenBucket {
    /// Holds `burst` tokens, and gains one in each `refill`.
    pub const fn new(burst: u32, refill: Duration) -> Self {
        Self { burst, refill, full_at: Time::ZERO }
    }

    /// How many tokens it holds when full.
    pub const fn burst(&self) -> u32 {
        self.burst
    }

    /// Takes a token, if there is one.
    pub fn try_spend(&mut self, now: Time) -> bool {
        let allowed = self.available_at(0) <= now;
        if allowed {
            self.spend(now, 1.0);
        }
        allowed
    }

    /// Takes `tokens`, on credit if need be.
    pub fn spend(&mut self, now: Time, tokens: f64) {
        self.full_at = self.full_at.max(now) + self.refill.mul_f64(tokens);
    }

    /// When a token can be spent and `reserve` others left.
    pub fn available_at(&self, reserve: u32) -> Time {
        let slack = self.refill.saturating_mul(self.burst - reserve - 1);
        Time::ZERO + self.full_at.elapsed().saturating_sub(slack)
    }
}

impl<K: Ord> RateLimiter<K> {
    /// Each asker starts with a copy of `each`.
    pub const fn new(common: TokenBucket, each: TokenBucket) -> Self {
        Self { common, fresh: each, each: BTreeMap::new() }
    }

    /// Takes a token from the asker's bucket and from the common one, if both have one.
    pub fn allow(&mut self, now: Time, asker: K) -> bool {
        let mut own = self.each.get(&asker).copied().unwrap_or(self.fresh);
        let allowed = own.try_spend(now) && self.common.try_spend(now);
        if allowed {
            self.each.retain(|_, bucket| bucket.full_at > now);
            self.each.insert(asker, own);
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_askers_are_held_to_the_common_pace_and_soon_forgotten() {
        let ms = Duration::from_millis;
        let mut limiter =
            RateLimiter::new(TokenBucket::new(256, ms(4)), TokenBucket::new(64, ms(100)));
        let allowed = (0..=10_000).filter(|&step| limiter.allow(Time::ZERO + ms(step), step));
        assert_eq!(allowed.count(), 256 + 2_500);
        assert!(limiter.each.len() <= 26);
    }
}
