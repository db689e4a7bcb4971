//! Limits on the packets that a node holds for all its peers together.

use std::collections::VecDeque;

/// The part of a limit by which the total may exceed it, for the peers that have less than their share.
const OVERDRAFT: usize = 8;

/// The places that one kind of queue keeps for all peers together, however few are in use. With twice
/// as many it holds any load of one peer, which therefore allocates nothing.
pub const SPARE_PLACES: usize = 8_192;

/// One such limit. A peer may have its even share of it as soon as those who took more give that up,
/// and an eighth of that at once. So the total is a quarter over the limit at worst.
#[derive(Debug, Default)]
pub struct Quota {
    used: usize,
    peers: usize,
}

/// What one peer has taken of a [`Quota`].
#[derive(Debug, Default)]
pub struct Claim(usize);

impl Quota {
    /// Forgets all claims, since peers come and go without notice. Each must then be renewed.
    pub fn reset(&mut self, peers: usize) {
        *self = Self { used: 0, peers };
    }

    /// Counts a peer that has become active since the reset.
    pub fn add_peer(&mut self) {
        self.peers += 1;
    }

    /// The sum of the claims.
    pub fn used(&self) -> usize {
        self.used
    }

    /// A peer's even share of `limit`.
    pub fn share(&self, limit: usize) -> usize {
        limit / self.peers.max(1)
    }

    /// Counts a claim again after a reset.
    pub fn renew(&mut self, claim: &Claim) {
        self.used += claim.0;
    }

    /// Notes that a peer now holds `held`, and returns the most that it may.
    pub fn update(&mut self, claim: &mut Claim, held: usize, limit: usize) -> usize {
        let others = self.used.saturating_sub(std::mem::replace(&mut claim.0, held));
        self.used = others + held;
        let share = self.share(limit);
        let fair =
            (limit + limit / OVERDRAFT).saturating_sub(others).clamp(share / OVERDRAFT, share);
        limit.saturating_sub(others).max(fair).max(1)
    }
}

/// Frees the places of a queue that has grown to twice its needs and twice `spare`. Without that,
/// each peer that has once taken a whole quota would keep room for it.
pub fn trim<T>(queue: &mut VecDeque<T>, spare: usize) {
    let room = spare.max(queue.len() + queue.len() / 2);
    if queue.capacity() > 2 * room {
        queue.shrink_to(room);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn peers_that_give_nothing_up_keep_the_total_near_the_limit() {
        let (mut quota, mut claims) = <(Quota, [Claim; 20])>::default();
        quota.reset(claims.len());
        for claim in &mut claims {
            let most = quota.update(claim, 0, 8_000);
            assert!(most >= 50);
            quota.update(claim, most, 8_000);
        }
        assert!(quota.used() <= 10_000, "{}", quota.used());
    }

    #[test]
    fn one_peer_may_take_all_and_the_others_still_get_their_share() {
        let (mut quota, [mut first, mut second]) = <(Quota, [Claim; 2])>::default();
        quota.reset(10);
        assert_eq!(quota.update(&mut first, 1_000, 1_000), 1_000);
        assert_eq!(quota.update(&mut second, 100, 1_000), 100);
        assert_eq!(quota.update(&mut first, 1_000, 1_000), 900);

        quota.reset(1);
        quota.renew(&second);
        assert_eq!(quota.update(&mut second, 100, 1_000), 1_000);
    }
}
