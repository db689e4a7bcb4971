//! Orders the paths by when they would deliver, and chooses those for each kind of traffic.

use std::time::Duration;

use super::slot::{Lanes, Slot};
use crate::types::{Cost, Rate, Time, Traffic};

/// A transfer does not notice a path that is only this much slower than the others.
const FREE_DELAY: Duration = Duration::from_millis(20);
/// The delay that a transfer will bear for a path that doubles its rate, and pro rata for less.
const DELAY_PER_GAIN: Duration = Duration::from_secs(1);
/// With this much loss, nearly every round trip of a transfer waits for a repair.
pub const CONSTANT_LOSS: f64 = 0.05;

/// Each list has the best path first.
#[derive(Default)]
pub struct Ranking {
    /// Every offered path that is not on standby, with silent ones last.
    pub active: Lanes,
    /// Those in the best state that any is in.
    pub usable: Lanes,
    /// Those that make a transfer faster.
    pub bulk: Lanes,
    /// Those that light flows take: the same, unless some path is reserved.
    pub light: Lanes,
    /// Those of `active` that may carry a light flow's repairs.
    pub repair: Lanes,
    /// The free paths are full, so those of overflow links are not on standby.
    pub(super) is_short: bool,
}

impl Ranking {
    pub(super) fn update(&mut self, now: Time, slots: &mut [Slot], offered: &Lanes) {
        let price = |slot: &Slot| slot.path.profile().cost;
        let works = |slot: &Slot| !slot.path.health().is_failing(now) && !slot.lossy;
        let working = offered.iter().map(|&lane| &slots[lane]).filter(|slot| works(slot));
        let cheapest = working.map(price).min().unwrap_or(Cost::Metered);
        let dearest = if self.is_short { cheapest.max(Cost::Overflow) } else { cheapest };
        self.active.clear();
        for &lane in offered {
            slots[lane].path.on_standby = price(&slots[lane]) > dearest;
            self.active.extend((!slots[lane].path.on_standby).then_some(lane));
        }
        // A path that only helps comes after those that it helps, and so takes what they leave.
        self.active.sort_unstable_by_key(|&lane| {
            let slot = &slots[lane];
            (slot.faults(now), price(slot) > cheapest, slot.cost(), lane)
        });
        self.usable = soundest(now, slots, &self.active);
        self.choose_bulk(now, slots);
        self.choose_light(now, slots);
    }

    /// The active paths that are meant for `traffic`, or all if none of those works.
    pub(super) fn lanes_for(&self, now: Time, slots: &[Slot], traffic: Traffic) -> Lanes {
        let own: Lanes =
            self.active.iter().copied().filter(|&lane| slots[lane].path.serves(traffic)).collect();
        // A call cannot wait for as long as a transfer to see whether its path comes back.
        let is_lost = |&lane: &usize| match traffic {
            Traffic::RealTime => slots[lane].path.health().is_failing(now),
            Traffic::BestEffort => slots[lane].path.health().is_out(now),
        };
        if own.iter().all(is_lost) { self.active.clone() } else { own }
    }

    /// Whether bulk does not use a path, but would if it turned out to be faster.
    pub(super) fn is_candidate(&self, slots: &[Slot], lane: usize) -> bool {
        self.usable.contains(&lane)
            && !self.bulk.contains(&lane)
            && slots[lane].path.serves(Traffic::BestEffort)
    }

    fn choose_bulk(&mut self, now: Time, slots: &mut [Slot]) {
        let usable = soundest(now, slots, &self.lanes_for(now, slots, Traffic::BestEffort));
        self.bulk.clear();
        let (mut total, mut longest) = (Rate::ZERO, Duration::ZERO);
        for &lane in &usable {
            // Two routes that need one radio only take each other's airtime.
            let is_taken =
                |radio| self.bulk.iter().any(|&other| slots[other].radios().any(|it| it == radio));
            if slots[lane].radios().any(is_taken) {
                continue;
            }
            let Slot { path, transit, prober, .. } = &mut slots[lane];
            let repairing = (path.loss().scattered() / CONSTANT_LOSS).min(1.0);
            let wait = *transit + path.delay().base_rtt.mul_f64(repairing);
            let rate = path.control().bandwidth;
            if self.bulk.is_empty()
                || wait <= longest + FREE_DELAY + DELAY_PER_GAIN.mul_f64((rate / total).min(1.0))
            {
                self.bulk.push(lane);
                (total, longest) = (total + rate, longest.max(wait));
                if !path.is_starting() {
                    prober.reset_backoff();
                }
            }
        }
    }

    fn choose_light(&mut self, now: Time, slots: &[Slot]) {
        if !self.active.iter().any(|&lane| slots[lane].path.is_reserved()) {
            self.repair.clone_from(&self.active);
            return self.light.clone_from(&self.bulk);
        }
        self.repair = self.lanes_for(now, slots, Traffic::RealTime);
        self.light = soundest(now, slots, &self.repair);
        let fit = |lane: &usize| {
            self.bulk.contains(lane) || !slots[*lane].path.serves(Traffic::BestEffort)
        };
        if self.light.iter().any(fit) {
            self.light = self.light.iter().copied().filter(fit).collect();
        }
    }
}

/// Those of `lanes`, which are in order, that are in the best state that any is in.
fn soundest(now: Time, slots: &[Slot], lanes: &Lanes) -> Lanes {
    let faults = |lane: usize| slots[lane].faults(now);
    lanes.iter().copied().take_while(|&lane| faults(lane) == faults(lanes[0])).collect()
}
