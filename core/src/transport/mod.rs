//! Carries packets between two nodes over several paths.
//!
//! On the way out a packet waits in its flow's `queue`. The `sender` makes it a row of a block and
//! schedules it on one of the `paths`, where each `path` paces it under `congestion` control. On the
//! way in the `receiver` rebuilds it if it was lost and puts it back in its flow's order, and the
//! `reporter` acknowledges it.

mod ack_filter;
mod airtime;
mod compression;
mod congestion;

mod datagram;
mod estimate;
mod overflow;
mod path;
mod paths;
mod payload;
mod profile;
mod queue;
mod quota;
mod receiver;
mod reporter;
mod round_robin;
mod sender;
mod shared;
#[cfg(test)]
mod tests;
mod trace;

use std::time::Duration;

use ack_filter::AckFilter;
pub use datagram::{Arrival, DatagramSink};
use overflow::Shortage;
pub use path::{Path, PathOffer};
use paths::Paths;
pub use profile::PathProfile;
pub use queue::Sharing;
use queue::{FlowQueue, Tier};
use quota::SPARE_PLACES;
use receiver::Receiver;
use reporter::Reporter;
use round_robin::RoundRobinSender;
use sender::Sender;
pub use shared::Shared;
pub use trace::Trace;

use crate::config::Scheduler;
use crate::types::{DestinationStatus, Rate, Time, Traffic};
use crate::wire::Malformed;
use crate::wire::control::Capabilities;
use crate::wire::frame::Frame;
use crate::wire::ip::{FlowKey, Summary};

/// The paths are kept measured for this long after the last packet.
const ACTIVE_FOR: Duration = Duration::from_millis(2_500);
/// The first packets for a peer wait this long for a session: several tries over a satellite.
const SESSION_WAIT: Duration = Duration::from_secs(8);

/// Both directions of the traffic with one peer, for the life of one session.
#[derive(Default)]
pub struct Transport {
    queue: FlowQueue,
    sender: Sender,
    /// Takes the place of `sender` if the settings say so.
    round_robin: RoundRobinSender,
    paths: Paths,
    receiver: Receiver,
    reporter: Reporter,
    ack_filter: AckFilter,
    shortage: Shortage,
    active_until: Time,
    /// When packets were first found waiting for a session.
    waiting_since: Option<Time>,
    has_started: bool,
}

impl Transport {
    /// Replaces the paths that routing proposes. What is known of a path is kept while there is room.
    /// Says whether there was room for all.
    pub fn set_paths(&mut self, now: Time, offers: Vec<PathOffer>) -> bool {
        self.queue.tcp_is_bulk = offers.iter().any(|it| it.reserved == Some(Traffic::BestEffort));
        self.paths.set(now, offers, |lane| !self.sender.has_assigned(lane))
    }

    /// Takes what both ends of the session can read.
    pub fn set_capabilities(&mut self, capabilities: Capabilities) {
        self.sender.set_compression(capabilities.has(Capabilities::COMPRESSION));
    }

    /// Takes the end at which the devices behind a router are to take turns.
    pub fn set_sharing(&mut self, sharing: Sharing) {
        self.queue.sharing = sharing;
    }

    /// The paths on offer.
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.paths.offered()
    }

    /// Those of them that bulk uses.
    pub fn bulk_paths(&self) -> impl Iterator<Item = &Path> {
        self.paths.bulk_paths()
    }

    /// The paths that have been full since the last call, each with its rate then.
    pub fn take_capacities(&mut self) -> impl Iterator<Item = (&Path, Rate)> {
        self.paths.take_capacities()
    }

    /// The longest packet that crosses every path in use in one datagram.
    pub fn packet_room(&self) -> usize {
        self.sender.packet_room()
    }

    /// Makes a flow bulk, and returns how many of its packets wait.
    pub fn presume_bulk(&mut self, now: Time, flow: &FlowKey) -> usize {
        self.queue.presume_bulk(now, flow)
    }

    /// What has become of the packets sent, with the name that only the node knows.
    pub fn status(&self, name: String) -> DestinationStatus {
        let (confirmed, expired) = self.sender.retired();
        DestinationStatus { name, confirmed, expired }
    }

    /// Whether packets have been queued lately.
    pub fn is_active(&self, now: Time) -> bool {
        now < self.active_until
    }

    /// Whether it has been polled or has taken a datagram, which ties it to its session.
    pub fn has_started(&self) -> bool {
        self.has_started
    }

    /// Keeps the first packet of each flow from growing old, while there is no session to send it in.
    pub fn wait_for_session(&mut self, now: Time) {
        if self.queue.waiting() > 0 && now - *self.waiting_since.get_or_insert(now) < SESSION_WAIT {
            self.queue.renew_heads(now);
            self.active_until = now + ACTIVE_FOR;
        }
    }

    /// Queues an IP packet for the peer.
    pub fn enqueue(&mut self, now: Time, packet: &[u8], summary: Summary, shared: &mut Shared) {
        // Peers that start together must not each take the whole of a quota for its share.
        if !self.is_active(now) {
            shared.queued.add_peer();
            shared.unconfirmed.add_peer();
        }
        self.active_until = now + ACTIVE_FOR;
        self.ack_filter.handle_sent(packet);
        self.shortage.handle_packet(packet.len());
        self.queue.enqueue(now, packet, summary, self.sender.policy(), shared);
    }

    /// Takes the text of a datagram, and hands `deliver` the packets that it makes ready.
    pub fn handle(
        &mut self,
        arrival: Arrival,
        mut text: &[u8],
        shared: &mut Shared,
        deliver: &mut impl FnMut(&[u8]),
    ) -> Result<(), Malformed> {
        self.has_started = true;
        let (mut wants_feedback, mut unreported, mut unhurried) = (false, false, None);
        while !text.is_empty() {
            match Frame::parse(&mut text)? {
                Frame::Feedback(feedback) => {
                    let notify =
                        &mut |payload, outcome| self.sender.handle_outcome(payload, outcome);
                    let has_siblings = shared.bulk_senders.has_several(arrival.now);
                    self.paths.handle_feedback(
                        arrival.now,
                        &feedback,
                        has_siblings,
                        &mut shared.trace,
                        notify,
                    );
                }
                Frame::Unreported => unreported = true,
                Frame::Unhurried(units) => unhurried = Some(Frame::WAIT_UNIT * units.into()),
                frame => {
                    wants_feedback = true;
                    self.receiver.handle(arrival, frame, shared, &mut |packet| {
                        if self.ack_filter.passes(packet) {
                            deliver(packet);
                        }
                    })?;
                }
            }
        }
        shared.packets.arrived += 1;
        self.receiver.arrivals.record(arrival, wants_feedback && !unreported, unhurried);
        Ok(())
    }

    /// Delivers the packets that have waited long enough, and returns when the next will have.
    pub fn release(
        &mut self,
        now: Time,
        shared: &mut Shared,
        deliver: &mut impl FnMut(&[u8]),
    ) -> Time {
        self.receiver.poll(now, shared, deliver)
    }

    /// Sends what may be sent, and returns when there may be more.
    pub fn poll(&mut self, now: Time, shared: &mut Shared, sink: &mut dyn DatagramSink) -> Time {
        self.has_started = true;
        let Self { queue, sender, paths, .. } = self;
        if shared.sending.scheduler == Scheduler::RoundRobin {
            if paths.ranking().active.is_empty() {
                return Time::NEVER;
            }
            let due = self.round_robin.poll(now, queue, sender.policy(), paths, shared, sink);
            // The peer may have another scheduler, which needs to hear what arrives.
            return due.min(self.report_and_flush(now, sink));
        }
        shared.packets.lost +=
            paths.settle(now, &mut |payload, outcome| sender.handle_outcome(payload, outcome));
        paths.update_airtime(now, queue.has(Tier::Bulk));
        let mut due = sender.poll(now, queue, paths, shared, sink);
        queue.report(shared);
        let waits = queue.has(Tier::Bulk) && paths.bulk_paths().all(|path| !path.is_starting());
        let is_short = self.shortage.update(now, waits, || paths.free_rate());
        paths.set_shortage(is_short);
        if self.shortage.take_full() {
            paths.handle_full(now);
        }
        self.ack_filter.set_goal(sender.far_window());
        if queue.has(Tier::Bulk)
            && let Some(path) = paths.best()
        {
            shared.bulk_senders.note(now, path.peer());
        }
        let saturated = queue.has(Tier::Bulk) && sender.policy().capacity.is_some();
        due = due.min(self.report_and_flush(now, sink));
        // A path that has just fallen silent is probed even without traffic, or the next packet
        // would find it still silent.
        if self.is_active(now) || self.paths.is_in_doubt(now) {
            due = due.min(self.paths.probe(now, saturated, sink));
        }
        if shared.trace.is_on() {
            self.paths.sample(now, self.queue.waiting(), &mut shared.trace);
        }
        self.trim(now, shared);
        due.min(self.paths.end_poll(now))
    }

    fn report_and_flush(&mut self, now: Time, sink: &mut dyn DatagramSink) -> Time {
        let due = self.reporter.poll(now, &mut self.receiver.arrivals, &mut self.paths, sink);
        self.paths.flush(now, sink);
        due
    }

    /// Frees what has grown stale. Once in a few seconds is enough.
    pub fn tidy(&mut self, now: Time, shared: &mut Shared) {
        self.receiver.tidy(now, shared);
        self.queue.tidy(now, shared);
        self.sender.tidy(now, shared);
        self.trim(now, shared);
    }

    /// Gives up the room that a burst has left, beyond this peer's share.
    fn trim(&mut self, now: Time, shared: &Shared) {
        let spare = if self.is_active(now) { shared.queued.share(SPARE_PLACES) } else { 0 };
        self.queue.set_spare(spare);
        self.sender.trim(spare);
        self.paths.trim(spare);
    }
}
