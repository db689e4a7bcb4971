//! Keeping each kind of traffic to its own paths, for as long as one of them answers.

use super::Sender;
use super::paths::{Lanes, Paths};
use crate::transport::PathOffer;
use crate::types::{LinkId, Time, Traffic};

impl Sender {
    /// Says whether every offer found a lane.
    pub fn set_paths(&mut self, now: Time, offers: Vec<PathOffer>) -> bool {
        self.queue.tcp_is_bulk = offers.iter().any(|it| it.reserved == Some(Traffic::BestEffort));
        self.paths.set(now, offers)
    }
}

impl Paths {
    /// The paths that are awake and meant for `traffic`, in order, or all if none of those works.
    pub fn meant_for(&self, now: Time, traffic: Traffic) -> Lanes {
        let path = |lane: usize| &self.slots[lane].path;
        let own: Lanes =
            self.awake.iter().copied().filter(|&it| path(it).serves(traffic)).collect();
        // A call cannot wait for as long as a transfer to see whether its path comes back.
        let lost = |&lane: &usize| match traffic {
            Traffic::RealTime => path(lane).health.is_failing(now),
            Traffic::BestEffort => path(lane).health.is_out(now),
        };
        if own.iter().all(lost) { self.awake.clone() } else { own }
    }

    /// Those of `lanes`, which are in order, that are in the best state that any is in.
    pub fn soundest(&self, now: Time, lanes: &Lanes) -> Lanes {
        let grade = |lane: usize| self.slots[lane].grade(now);
        lanes.iter().copied().take_while(|&lane| grade(lane) == grade(lanes[0])).collect()
    }

    /// Works out the paths for light flows, once those for bulk are known.
    pub(super) fn choose_prompt(&mut self, now: Time) {
        if self.awake.iter().all(|&lane| self.slots[lane].path.reserved().is_none()) {
            self.guards.clone_from(&self.awake);
            return self.prompt.clone_from(&self.helpful);
        }
        self.guards = self.meant_for(now, Traffic::RealTime);
        self.prompt = self.soundest(now, &self.guards);
        let fit = |lane: &usize| {
            self.helpful.contains(lane) || !self.slots[*lane].path.serves(Traffic::BestEffort)
        };
        if self.prompt.iter().any(fit) {
            self.prompt = self.prompt.iter().copied().filter(fit).collect();
        }
    }

    /// Whether a path starts on `link`. An open hop may, but does not take reports into the
    /// channels kept for calls.
    pub fn starts_on(&self, lane: usize, link: LinkId) -> bool {
        let path = &self.slots[lane].path;
        path.hops()[0] == link || path.hops()[0].covers(link) && path.serves(Traffic::BestEffort)
    }
}
