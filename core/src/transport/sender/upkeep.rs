//! What is sent besides descriptions: feedback for the peer, and probes of the paths.

use super::Sender;
use super::paths::Lanes;
use crate::transport::queue::Tier;
use crate::transport::receiver::Arrivals;
use crate::transport::{Carrier, FEEDBACK_DELAY};
use crate::types::{LinkId, Time};
use crate::wire::frame::Frame;

/// Feedback rides along in a datagram that has this much room left, which is enough for most.
const RIDE_ALONG_ROOM: usize = 128;

impl Sender {
    /// Sends the feedback that is due or can ride along, and returns when more is due.
    pub(super) fn report(
        &mut self,
        now: Time,
        arrivals: &mut Arrivals,
        carrier: &mut dyn Carrier,
    ) -> Time {
        for lane in self.paths.awake.clone() {
            let slot = &self.paths.slots[lane];
            let (news, at) = slot.reported;
            if news != arrivals.news()
                && now - at >= FEEDBACK_DELAY / 2
                && slot.path.spare_room() >= RIDE_ALONG_ROOM
            {
                self.report_on(now, lane, slot.path.hops()[0], arrivals, carrier);
            }
        }
        while let Some((due, link)) = arrivals.due() {
            if due > now {
                return due;
            }
            let Some(lane) = self.way_back(link) else { break };
            self.report_on(now, lane, link, arrivals, carrier);
        }
        Time::NEVER
    }

    /// Probes the paths that need it, and returns when the next one does.
    pub(super) fn probe(&mut self, now: Time, carrier: &mut dyn Carrier) -> Time {
        let mut deadline = Time::NEVER;
        let saturated = self.queue.has(Tier::Bulk) && self.plan.policy.capacity.is_some();
        for lane in self.paths.awake.clone() {
            let on_trial = saturated
                && self.paths.usable.contains(&lane)
                && !self.paths.helpful.contains(&lane);
            let audition = on_trial && self.paths.auditions(now, lane);
            let slot = &mut self.paths.slots[lane];
            let path = &mut slot.path;
            if !path.health.is_silent() {
                path.probe_mtu(now, carrier);
            }
            if audition {
                while path.ready_at(false) <= now {
                    path.ping(now, path.room() - 1, carrier);
                }
                deadline = deadline.min(path.ready_at(false));
            }
            let profile = path.profile();
            let usual = if slot.lossy { Some(profile.lossy_ping) } else { profile.idle_ping };
            let silent = path.health.ping_interval(now).map(|it| it * profile.silent_ping_factor);
            let Some(interval) = silent.or(usual) else { continue };
            // On a very slow link, pings must not be the load.
            let interval = interval
                .max(path.delay.bare_rtt / 4)
                .max(path.delay.rtt * profile.ping_round_trips);
            if now >= path.last_sent() + interval {
                path.ping(now, 0, carrier);
            }
            deadline = deadline.min(path.last_sent() + interval);
        }
        deadline
    }

    /// A path that starts on `link`, or else any that is awake. Where there are several they take
    /// turns, since a node that only receives cannot tell which of them work.
    fn way_back(&mut self, link: LinkId) -> Option<usize> {
        let mirrors: Lanes =
            self.paths.offered_lanes().filter(|&lane| self.paths.starts_on(lane, link)).collect();
        let lanes = if mirrors.is_empty() { &self.paths.usable } else { &mirrors };
        let awake: Lanes =
            lanes.iter().copied().filter(|lane| self.paths.usable.contains(lane)).collect();
        let lanes = if awake.is_empty() { lanes } else { &awake };
        self.turn = self.turn.wrapping_add(1);
        // Scrambled, so that two links that take turns do not each keep to one path.
        lanes
            .get((self.turn.wrapping_mul(0x9e37_79b9) >> 16) as usize % lanes.len().max(1))
            .copied()
    }

    fn report_on(
        &mut self,
        now: Time,
        lane: usize,
        link: LinkId,
        arrivals: &mut Arrivals,
        carrier: &mut dyn Carrier,
    ) {
        let slot = &mut self.paths.slots[lane];
        slot.reported = (arrivals.news(), now);
        arrivals.report(now, link, |feedback| {
            slot.path.put(now, &Frame::Feedback(feedback), None, carrier)
        });
    }
}
