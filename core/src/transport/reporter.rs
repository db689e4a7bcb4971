//! Chooses the paths that carry feedback to the peer.

use super::datagram::{DatagramSink, FEEDBACK_DELAY};
use super::paths::{Lanes, Paths};
use super::receiver::Arrivals;
use crate::types::{LinkId, Time, Traffic};
use crate::wire::frame::Frame;

/// Feedback is piggybacked on a datagram that has this much room left, which is enough for most.
const PIGGYBACK_ROOM: usize = 128;
/// It also follows a burst of so many datagrams, beside which it costs few bytes and no system call.
const PIGGYBACK_BURST: usize = 8;

#[derive(Default)]
pub struct Reporter {
    turn: u32,
}

impl Reporter {
    /// Sends the feedback that is due or can be piggybacked, and returns when more is due.
    pub fn poll(
        &mut self,
        now: Time,
        arrivals: &mut Arrivals,
        paths: &mut Paths,
        sink: &mut dyn DatagramSink,
    ) -> Time {
        let mut report = |arrivals: &mut Arrivals, paths: &mut Paths, lane: usize, link| {
            let slot = &mut paths[lane];
            slot.reported = (arrivals.news(), now);
            arrivals.report(now, link, |feedback| {
                slot.path.put(now, &Frame::Feedback(feedback), None, sink)
            });
        };
        for lane in paths.ranking().active.clone() {
            let slot = &paths[lane];
            let ((news, at), link) = (slot.reported, slot.path.hops()[0]);
            if news != arrivals.news()
                && now - at >= FEEDBACK_DELAY / 2
                && (slot.path.spare_room() >= PIGGYBACK_ROOM
                    || slot.path.burst() >= PIGGYBACK_BURST)
            {
                report(arrivals, paths, lane, link);
            }
        }
        while let Some((due, link)) = arrivals.due() {
            if due > now {
                return due;
            }
            let Some(lane) = self.return_path(paths, link) else { break };
            report(arrivals, paths, lane, link);
        }
        Time::NEVER
    }

    /// A path that starts on `link`, or else any that is usable. Where there are several they take
    /// turns, since a node that only receives cannot tell which of them work.
    fn return_path(&mut self, paths: &Paths, link: LinkId) -> Option<usize> {
        // An open hop may start on any link, but reports stay out of the channels kept for calls.
        let starts_on_link = |&lane: &usize| {
            let (path, first) = (&paths[lane].path, paths[lane].path.hops()[0]);
            first == link || first.covers(link) && path.serves(Traffic::BestEffort)
        };
        let usable = &paths.ranking().usable;
        let on_link: Lanes = paths.offered_lanes().filter(starts_on_link).collect();
        let both: Lanes = on_link.iter().copied().filter(|lane| usable.contains(lane)).collect();
        self.turn = self.turn.wrapping_add(1);
        let lanes = [&both, &on_link, usable].into_iter().find(|lanes| !lanes.is_empty())?;
        // The turn is hashed, so that two links that alternate do not each keep to one path.
        Some(lanes[(self.turn.wrapping_mul(0x9e37_79b9) >> 16) as usize % lanes.len()])
    }
}
