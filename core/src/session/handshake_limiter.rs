//! How fast peers may open handshakes.
//!
//! Each costs a signature and a key exchange before the peer has proved who it is. Anyone who holds
//! the network's secret can open one, and so can anyone who has recorded the start of one.

use std::net::IpAddr;
use std::time::Duration;

use crate::types::{NodeId, RateLimiter, ReplyPath, Time, TokenBucket};

/// For all peers together: a hub that restarts has 500 members back within a second or so, and a
/// flood takes a few percent of a core.
const OVERALL: TokenBucket = TokenBucket::new(256, Duration::from_millis(4));
/// The same for one origin. It leaves most of the table to the others, and a site behind one NAT
/// still comes up at once.
const EACH: TokenBucket = TokenBucket::new(64, Duration::from_millis(100));

/// Where a handshake comes from. A port costs nothing to change, so it does not count.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Origin {
    Address(IpAddr),
    Node(Option<NodeId>),
}

pub struct HandshakeLimiter(RateLimiter<Origin>);

impl Default for HandshakeLimiter {
    fn default() -> Self {
        Self(RateLimiter::new(OVERALL, EACH))
    }
}

impl HandshakeLimiter {
    /// Whether a handshake may be opened from the far end of `path`.
    pub fn admits(&mut self, now: Time, path: &ReplyPath) -> bool {
        let origin = match path {
            ReplyPath::Direct(addr) => Origin::Address(addr.address.ip()),
            ReplyPath::Routed(_) => Origin::Node(path.destination()),
        };
        self.0.allow(now, origin)
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::types::{IfaceId, LinkAddr};

    fn from(host: u32, port: u16) -> ReplyPath {
        ReplyPath::Direct(LinkAddr::udp(IfaceId(1), (Ipv4Addr::from(host), port).into()))
    }

    fn at(tenths_of_ms: u32) -> Time {
        Time::ZERO + Duration::from_micros(100) * tenths_of_ms
    }

    #[test]
    fn one_address_that_floods_keeps_no_other_out() {
        let (mut limiter, mut admitted) = (HandshakeLimiter::default(), 0);
        for step in 0..=100_000 {
            admitted += u32::from(limiter.admits(at(step), &from(0, step as u16)));
            assert!(step % 100 != 0 || limiter.admits(at(step), &from(1 + step, 1)));
        }
        assert_eq!(admitted, EACH.burst() + 100);
    }

    #[test]
    fn many_addresses_are_held_to_one_pace() {
        let mut limiter = HandshakeLimiter::default();
        let admitted = (0..=100_000).filter(|&step| limiter.admits(at(step), &from(step, 1)));
        assert_eq!(admitted.count() as u32, OVERALL.burst() + 2_500);
    }
}
