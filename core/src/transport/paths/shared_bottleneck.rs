//! Finds paths that cross one bottleneck, by their seeing the same queue (as in RFC 8382).
//!
//! While they only keep that queue short, sharing harms no one. Once they compete for it, all but
//! one are suspended, so that together they take one flow's share and do not compete with each other.

use std::time::Duration;

use super::slot::{Lanes, Slot};
use crate::types::{Phase, Time};

/// How often queues are compared.
const SAMPLE_EVERY: Duration = Duration::from_millis(20);
/// Shorter queues agree by chance.
const MIN_QUEUE: Duration = Duration::from_millis(6);
/// Two queues agree if they differ by less than this part of the longer.
const TOLERANCE: f64 = 0.2;
/// An agreement counts one up and a disagreement two down. This much, half a second, is proof.
const PROOF: u8 = 25;
/// A suspended path comes back when its leader has not competed for this long.
const SUSPENSION: Duration = Duration::from_secs(30);

#[derive(Debug, Default)]
pub struct SharedBottlenecks {
    /// For each pair of lanes that has agreed lately, the evidence.
    pairs: Vec<((usize, usize), u8)>,
    /// A suspended lane, the lane that it leaves the bottleneck to, and until when.
    suspended: Vec<(usize, usize, Time)>,
    next_sample: Time,
}

impl SharedBottlenecks {
    pub fn is_suspended(&self, lane: usize) -> bool {
        self.suspended.iter().any(|&(follower, ..)| follower == lane)
    }

    /// `usable` are the paths that may carry bulk, and `bulk` those that have been doing so.
    pub fn observe(&mut self, now: Time, slots: &mut [Slot], usable: &Lanes, bulk: &Lanes) {
        self.suspended.retain(|(_, leader, until)| now < *until && usable.contains(leader));
        if now < self.next_sample {
            return;
        }
        self.next_sample = now + SAMPLE_EVERY;
        let competes = |slot: &Slot| slot.path.control().phase == Phase::Compete;
        for (_, _, until) in
            self.suspended.iter_mut().filter(|(_, leader, _)| competes(&slots[*leader]))
        {
            *until = now + SUSPENSION;
        }
        let pairs =
            bulk.iter().flat_map(|&a| bulk.iter().filter(move |&&b| a < b).map(move |&b| (a, b)));
        for (a, b) in pairs {
            let [one, other] = [a, b].map(|lane| slots[lane].path.delay().queue);
            if one.max(other) < MIN_QUEUE || self.is_suspended(a) || self.is_suspended(b) {
                continue;
            }
            let agree = one.abs_diff(other) <= one.max(other).mul_f64(TOLERANCE);
            if self.weigh((a, b), agree) == PROOF && (competes(&slots[a]) || competes(&slots[b])) {
                let faster = slots[a].path.control().bandwidth >= slots[b].path.control().bandwidth;
                let (leader, follower) = if faster { (a, b) } else { (b, a) };
                slots[follower].path.restart_controller(now);
                self.suspended.push((follower, leader, now + SUSPENSION));
            }
        }
        // A queue that the leader goes on meeting and the follower's pings do not is the leader's own.
        for place in (0..self.suspended.len()).rev() {
            let (follower, leader, _) = self.suspended[place];
            let [ours, theirs] = [follower, leader].map(|lane| slots[lane].path.delay().queue);
            if competes(&slots[leader])
                && theirs >= MIN_QUEUE
                && self.weigh((follower.min(leader), follower.max(leader)), 2 * ours > theirs) == 0
            {
                self.suspended.remove(place);
            }
        }
    }

    fn weigh(&mut self, pair: (usize, usize), agree: bool) -> u8 {
        let place = self.pairs.iter().position(|&(known, _)| known == pair).unwrap_or_else(|| {
            self.pairs.push((pair, 0));
            self.pairs.len() - 1
        });
        let evidence = &mut self.pairs[place].1;
        *evidence = if agree { (*evidence + 1).min(PROOF) } else { evidence.saturating_sub(2) };
        *evidence
    }
}
