//! The paths to one peer, ranked by when they would deliver and sorted by what they are good for.

use std::collections::VecDeque;
use std::time::Duration;

use arrayvec::ArrayVec;

use super::rows::Description;
use super::sharing::Sharing;
use crate::transport::FULL_DATAGRAM;
use crate::transport::contention::Contention;
use crate::transport::path::{HEADROOM, Path, PathOffer};
use crate::types::{Rate, Time, Traffic};
use crate::wire::datagram::Lane;

/// The most paths that are remembered.
pub const LANES: usize = Lane::PATHS as usize;
/// Beyond this loss a path costs more in repairs and waiting than it adds.
const HEAVY_LOSS: f64 = 0.25;
/// A path that is shunned for its loss is taken back below this, so that it does not flap.
const BEARABLE_LOSS: f64 = 0.15;
/// The delay that a transfer will bear for a path that doubles its rate, and pro rata for less.
const DELAY_PER_GAIN: Duration = Duration::from_secs(1);
/// With this much loss, nearly every round trip of a transfer waits for a repair.
pub const CONSTANT_LOSS: f64 = 0.05;
/// A path that does not help is measured again after this long, doubling up to the second figure.
const AUDITIONS: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(32));

/// Indices of paths.
pub type Lanes = ArrayVec<usize, LANES>;

/// A path, with the scheduler's notes on it.
pub struct Slot {
    pub path: Path,
    /// Repairs and copies that must take this path, each until the time when it is of no use.
    pub pinned: VecDeque<(Description, Time)>,
    /// How long a datagram sent now would take to arrive.
    pub transit: Duration,
    /// It loses so much that it is used only for want of better.
    pub lossy: bool,
    /// The count of arrivals that it last reported, and when.
    pub reported: (u64, Time),
    /// When routing stopped offering it.
    withdrawn: Option<Time>,
    next_audition: Time,
    audition_interval: Duration,
}

pub struct Paths {
    pub slots: Vec<Slot>,
    /// Every path that may be sent on, the earliest to deliver first, and silent ones last.
    pub awake: Lanes,
    /// Those in the best state that any is in.
    pub usable: Lanes,
    /// Those of `usable` that make a transfer faster.
    pub helpful: Lanes,
    /// Those that light flows take: the same, unless some path is reserved.
    pub prompt: Lanes,
    /// Those of `awake` that may carry a light flow's repairs.
    pub guards: Lanes,
    contention: Contention,
    sharing: Sharing,
    rng: fastrand::Rng,
}

impl Slot {
    /// What speaks against it, the gravest first.
    pub fn grade(&self, now: Time) -> (bool, bool, bool) {
        (
            self.path.health.is_silent() || self.path.is_hollow(now),
            self.lossy,
            self.path.health.is_on_probation(now),
        )
    }
}

impl Paths {
    pub fn new(seed: u64) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        Self {
            slots: Vec::new(),
            awake: Lanes::new(),
            usable: Lanes::new(),
            helpful: Lanes::new(),
            prompt: Lanes::new(),
            guards: Lanes::new(),
            contention: Contention::default(),
            sharing: Sharing::default(),
            rng,
        }
    }

    /// Says whether every offer found a lane.
    pub fn set(&mut self, now: Time, offers: Vec<PathOffer>) -> bool {
        let count = offers.len();
        for slot in &mut self.slots {
            let offered = offers.iter().any(|offer| offer.hops == slot.path.hops());
            slot.withdrawn = if offered { None } else { slot.withdrawn.or(Some(now)) };
        }
        for offer in offers {
            if let Some(slot) = self.slots.iter_mut().find(|slot| slot.path.hops() == offer.hops) {
                slot.path.renew(offer);
                continue;
            }
            let spare = self
                .slots
                .iter()
                .enumerate()
                .filter(|(_, slot)| slot.path.is_quiet() && slot.pinned.is_empty());
            let oldest = spare.filter_map(|(lane, slot)| Some((slot.withdrawn?, lane))).min();
            let Some(lane) =
                Some(self.slots.len()).filter(|&len| len < LANES).or(oldest.map(|(_, lane)| lane))
            else {
                continue;
            };
            let slot = Slot {
                transit: offer.rtt / 2,
                path: Path::new(Lane(lane as u8), offer, self.rng.u64(..)),
                pinned: VecDeque::new(),
                lossy: false,
                reported: (0, now),
                withdrawn: None,
                next_audition: now,
                audition_interval: AUDITIONS.0,
            };
            match self.slots.get_mut(lane) {
                Some(old) => *old = slot,
                None => self.slots.push(slot),
            }
        }
        self.survey(now);
        self.offered_lanes().count() == count
    }

    pub fn offered(&self) -> impl Iterator<Item = &Path> {
        self.offered_lanes().map(|lane| &self.slots[lane].path)
    }

    pub fn offered_lanes(&self) -> impl Iterator<Item = usize> {
        (0..self.slots.len()).filter(|&lane| self.slots[lane].withdrawn.is_none())
    }

    pub fn best(&self) -> Option<&Path> {
        self.usable.first().map(|&lane| &self.slots[lane].path)
    }

    /// The paths that carry bulk.
    pub fn carrying(&self) -> impl Iterator<Item = &Path> {
        self.helpful.iter().map(|&lane| &self.slots[lane].path)
    }

    /// Ranks the paths from their latest measurements.
    pub fn survey(&mut self, now: Time) {
        let offered: Lanes = self.offered_lanes().collect();
        self.time(now, &offered);
        self.watch_airtime(now);
        let is_sound = |slot: &Slot| {
            !slot.path.is_standby() && !slot.path.health.is_failing(now) && !slot.lossy
        };
        let rest = offered.iter().any(|&lane| is_sound(&self.slots[lane]));
        self.awake.clear();
        for lane in offered {
            let path = &mut self.slots[lane].path;
            path.resting = rest && path.is_standby();
            self.awake.extend((!path.resting).then_some(lane));
        }
        let slots = &self.slots;
        // A loss costs a row the time to notice it, on average.
        let expected = |lane: usize| {
            let Slot { path, transit, .. } = &slots[lane];
            *transit + path.delay.rtt.mul_f64(path.loss.scattered()) + path.airtime_cost()
        };
        self.awake.sort_unstable_by_key(|&lane| (slots[lane].grade(now), expected(lane), lane));
        self.usable = self.soundest(now, &self.awake);
        self.sharing.observe(now, &mut self.slots, &self.usable, &self.helpful);
        self.choose_helpful(now);
        self.choose_prompt(now);
    }

    /// Whether a path that does not help should be filled with padding, to see if it now would.
    pub fn auditions(&mut self, now: Time, lane: usize) -> bool {
        if self.sharing.stands_aside(lane) || !self.slots[lane].path.serves(Traffic::BestEffort) {
            return false;
        }
        let slot = &mut self.slots[lane];
        if !slot.path.profile().probes_with_padding {
            return false;
        }
        if slot.path.congestion.is_starting() {
            slot.next_audition = now + slot.audition_interval;
        } else if now >= slot.next_audition && slot.path.delay.queue < HEADROOM {
            slot.audition_interval = (2 * slot.audition_interval).min(AUDITIONS.1);
            slot.path.congestion.restart();
        }
        slot.path.congestion.is_starting()
    }

    /// Whether one failure could take both paths: they share a relay, or an interface at either
    /// end that some other path does without.
    pub fn entangled(&self, a: usize, b: usize) -> bool {
        let hops = |lane: usize| self.slots[lane].path.hops();
        let ends = |lane: usize| [hops(lane)[0].local, hops(lane)[hops(lane).len() - 1].remote];
        let shares_end = |end: usize| {
            ends(a)[end] == ends(b)[end]
                && self.awake.iter().any(|&lane| ends(lane)[end] != ends(a)[end])
        };
        let mut relays = hops(a).iter().rev().skip(1);
        a == b
            || shares_end(0)
            || shares_end(1)
            || relays.any(|hop| hops(b).iter().any(|other| other.neighbour == hop.neighbour))
    }

    /// The best path, and the best of those that would not fail with it, or else the second best.
    pub fn best_two(&self) -> impl Iterator<Item = usize> + use<> {
        let best = self.guards.first().copied();
        let apart = self.guards.iter().find(|&&lane| {
            Some(lane) != best && best.is_some_and(|best| !self.entangled(best, lane))
        });
        best.into_iter().chain(apart.or(self.guards.get(1)).copied())
    }

    /// Whether a path can take copies of a call. On a busy channel they would cause more loss than they mend.
    pub fn affords_copies(&self, now: Time, lane: usize, node: &Contention) -> bool {
        !self.slots[lane].path.shares_medium() || self.contention.has_spare_airtime(now, node)
    }

    fn watch_airtime(&mut self, now: Time) {
        for Slot { path, .. } in self.slots.iter().filter(|slot| slot.withdrawn.is_none()) {
            if let Some(limit) = path.profile().contention_queue
                && path.delay.base(now).is_some()
            {
                self.contention.note_path(now, path.delay.queue > limit);
            }
        }
    }

    /// One-way readings differ from path to path as the delays do, and the nearest path's delay is
    /// taken as half of its round trip.
    fn time(&mut self, now: Time, offered: &Lanes) {
        let delays = offered.iter().map(|&lane| &self.slots[lane].path.delay);
        let nearest = delays.filter_map(|delay| Some((delay.bare_rtt, delay.base(now)?))).min();
        for &lane in offered {
            let Slot { path, transit, lossy, .. } = &mut self.slots[lane];
            let distance = match (nearest, path.delay.base(now)) {
                (Some((rtt, reference)), Some(base)) => {
                    let micros =
                        rtt.as_micros() as i64 / 2 + i64::from(base.wrapping_sub(reference) as i32);
                    Duration::from_micros(micros.max(0) as u64).min(path.delay.bare_rtt)
                }
                _ => path.delay.bare_rtt / 2,
            };
            // Small pings meet no queue on a very slow link, where a full datagram is itself one.
            let serialisation = if path.congestion.is_untried() {
                Duration::ZERO
            } else {
                path.congestion.bandwidth().time_for(FULL_DATAGRAM)
            };
            *transit = distance + path.delay.queue.max(serialisation);
            *lossy = path.loss.scattered() > if *lossy { BEARABLE_LOSS } else { HEAVY_LOSS };
        }
    }

    fn choose_helpful(&mut self, now: Time) {
        let usable = self.soundest(now, &self.meant_for(now, Traffic::BestEffort));
        self.helpful.clear();
        let wait = |slot: &Slot| {
            slot.transit
                + slot
                    .path
                    .delay
                    .bare_rtt
                    .mul_f64((slot.path.loss.scattered() / CONSTANT_LOSS).min(1.0))
        };
        let (mut total, mut longest) = (Rate::ZERO, Duration::ZERO);
        for &lane in usable.iter().filter(|&&lane| !self.sharing.stands_aside(lane)) {
            // Two routes that need one radio only take each other's airtime.
            let is_taken = |radio| self.carrying().any(|path| path.radios().any(|it| it == radio));
            if self.slots[lane].path.radios().any(is_taken) {
                continue;
            }
            let slot = &mut self.slots[lane];
            let rate = slot.path.congestion.bandwidth();
            if self.helpful.is_empty()
                || wait(slot)
                    <= longest + HEADROOM + DELAY_PER_GAIN.mul_f64((rate / total).min(1.0))
            {
                self.helpful.push(lane);
                (total, longest) = (total + rate, longest.max(wait(slot)));
                if !slot.path.congestion.is_starting() {
                    slot.audition_interval = AUDITIONS.0;
                }
            }
        }
    }
}
