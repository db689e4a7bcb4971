//! One route to the peer.
//!
//! A frame goes through the `packetizer`, is charged to the `pacer`, and is kept by `recovery` until
//! feedback on it updates the estimates, and through them the congestion controller.

mod black_hole;
mod health;
mod mtu;
mod pacer;
mod packetizer;
mod recovery;
mod sent_packets;

use std::time::Duration;

use health::Health;
use mtu::Mtu;
use pacer::Pacer;
use packetizer::{Emitted, Packetizer};
use recovery::Recovery;
use sent_packets::{Sent, SentPackets};

use super::congestion::{Control, Controller, Setting};
use super::datagram::{DatagramSink, FULL_DATAGRAM};
use super::estimate::{Delay, Loss, Round};
use super::payload::{Outcome, PayloadRef};
use super::profile::PathProfile;
use crate::types::{Cost, Hop, NodeId, PathSample, PathStatus, Phase, Time, Traffic};
use crate::wire::datagram::Lane;
use crate::wire::frame::{Feedback, Frame};

/// The IPv4 and UDP headers, which `status` leaves out of a path's MTU.
const IP_AND_UDP: usize = 28;
/// Whatever may exceed the window may do so by this much more, which matters on a slow link.
const WINDOW_SLACK: usize = 3 * FULL_DATAGRAM;
/// With less than this in flight, a sender that pauses overflows nothing.
const SMALL_FLIGHT: usize = 4 * FULL_DATAGRAM;
/// Delayed feedback may wait for this many more datagrams, at the pace of the last two.
const FEEDBACK_GAPS: u32 = 10;

/// A route that routing proposes.
#[derive(Clone, Debug, PartialEq)]
pub struct PathOffer {
    /// At least one hop.
    pub hops: Vec<Hop>,
    /// How it is to be used.
    pub profile: PathProfile,
    /// The only traffic that is to take it, while there is another way for the rest.
    pub reserved: Option<Traffic>,
    /// A guess at the round trip.
    pub rtt: Duration,
}

/// A route with its measurements.
pub struct Path {
    profile: PathProfile,
    reserved: Option<Traffic>,
    packetizer: Packetizer,
    pacer: Pacer,
    recovery: Recovery,
    /// The descriptions sent so far.
    sent: u64,
    /// Those of `sent` that were repairs or copies.
    pub(super) redundant: u64,
    /// When it last took bulk.
    pub(super) bulk_at: Option<Time>,
    /// It costs money, and the free paths are doing well enough without it.
    pub(super) on_standby: bool,
}

impl Path {
    pub(super) fn new(lane: Lane, offer: PathOffer, controller: Box<dyn Controller>) -> Self {
        let PathOffer { hops, profile, reserved, rtt } = offer;
        Self {
            profile,
            reserved,
            packetizer: Packetizer::new(lane, hops),
            pacer: Pacer::default(),
            recovery: Recovery::new(&profile, rtt, controller),
            sent: 0,
            redundant: 0,
            bulk_at: None,
            on_standby: profile.cost > Cost::Free,
        }
    }

    /// Takes a new offer of the same route.
    pub(super) fn renew(&mut self, PathOffer { profile, reserved, .. }: PathOffer) {
        let sizes = |it: &PathProfile| (it.min_text, it.max_text, it.overhead);
        if sizes(&profile) != sizes(&self.profile) {
            self.recovery.mtu = Mtu::of(&profile);
        }
        (self.profile, self.reserved) = (profile, reserved);
    }

    /// Its route.
    pub fn hops(&self) -> &[Hop] {
        &self.packetizer.hops
    }

    /// Where it leads.
    pub(super) fn peer(&self) -> NodeId {
        self.hops()[self.hops().len() - 1].neighbour
    }

    /// Its smoothed round trip.
    pub fn rtt(&self) -> Duration {
        self.recovery.delay.rtt
    }

    /// Whether it costs nothing to use.
    pub fn is_free(&self) -> bool {
        self.profile.cost == Cost::Free
    }

    /// Whether it is on a medium for which other nodes contend.
    pub fn shares_medium(&self) -> bool {
        self.profile.shares_medium
    }

    /// Whether it starts on such a medium, and that is crowded.
    pub fn is_crowded(&self) -> bool {
        self.profile.crowded
    }

    /// Whether it has stopped answering, or delivering, for longer than a burst of loss explains.
    pub fn is_out(&self, now: Time) -> bool {
        self.recovery.health.is_out(now) || self.is_black_hole(now)
    }

    /// Whether it is neither on standby nor out.
    pub fn is_in_use(&self, now: Time) -> bool {
        !self.on_standby && !self.is_out(now)
    }

    /// Whether the peer has confirmed something sent on it, no longer ago than `span`.
    pub fn has_answered_within(&self, now: Time, span: Duration) -> bool {
        let heard_at = self.recovery.health.heard_at;
        heard_at != Time::ZERO && now - heard_at < span && !self.is_black_hole(now)
    }

    /// Its figures, with the names that only the node knows.
    pub fn status(&self, now: Time, to: String, interface: String, via: Vec<String>) -> PathStatus {
        let Recovery { delay, loss, control, .. } = &self.recovery;
        PathStatus {
            id: self.lane().0,
            link: None,
            to,
            interface,
            via,
            state: self.state(now).into(),
            rate_mbit: control.measured.mbit(),
            rtt_ms: ms(delay.rtt),
            queue_ms: ms(delay.queue),
            loss: loss.total(),
            burst_ms: ms(loss.burst),
            mtu: (self.room() + self.profile.overhead).saturating_sub(IP_AND_UDP) as u16,
            sent: self.sent,
            lost: self.recovery.lost,
            redundant: self.redundant,
            sent_bytes: self.recovery.sent_packets.offered,
        }
    }

    /// Its figures for the trace, with those that only the sender knows.
    pub(super) fn sample(&self, now: Time, bulk: bool, waiting: usize) -> PathSample {
        let SentPackets { offered, delivered, in_flight, .. } = self.recovery.sent_packets;
        let Recovery { delay, loss, control, .. } = &self.recovery;
        PathSample {
            state: self.state(now).into(),
            bulk,
            phase: control.phase,
            rate_mbit: control.measured.mbit(),
            pacing_mbit: control.pacing.mbit(),
            window: control.window,
            in_flight,
            rtt_ms: ms(delay.rtt),
            queue_ms: ms(delay.queue),
            loss: loss.total(),
            sent_bytes: offered,
            delivered_bytes: delivered,
            lost_bytes: offered - delivered - in_flight as u64,
            waiting,
        }
    }

    pub(super) fn lane(&self) -> Lane {
        self.packetizer.lane
    }

    fn state(&self, now: Time) -> &'static str {
        match () {
            () if self.on_standby => "standby",
            () if self.recovery.health.is_silent() || self.is_black_hole(now) => "silent",
            () if self.recovery.health.is_on_probation(now) => "probation",
            () => "up",
        }
    }

    pub(super) fn profile(&self) -> &PathProfile {
        &self.profile
    }

    pub(super) fn delay(&self) -> &Delay {
        &self.recovery.delay
    }

    pub(super) fn loss(&self) -> &Loss {
        &self.recovery.loss
    }

    pub(super) fn health(&self) -> &Health {
        &self.recovery.health
    }

    pub(super) fn control(&self) -> &Control {
        &self.recovery.control
    }

    pub(super) fn is_starting(&self) -> bool {
        self.recovery.control.phase == Phase::Startup
    }

    pub(super) fn is_black_hole(&self, now: Time) -> bool {
        self.recovery.black_hole.is_suspected(now)
    }

    pub(super) fn serves(&self, traffic: Traffic) -> bool {
        traffic.may_use(self.reserved)
    }

    pub(super) fn is_reserved(&self) -> bool {
        self.reserved.is_some()
    }

    pub(super) fn has_nothing_in_flight(&self) -> bool {
        self.recovery.sent_packets.retire_deadline() == Time::NEVER
    }

    /// Whether the sender has had more for the path than it would take, within a round trip.
    pub(super) fn is_backlogged(&self, now: Time) -> bool {
        self.pacer.is_backlogged(now, self.recovery.delay.rtt)
    }

    /// The queue that a datagram sent now would meet.
    pub(super) fn queue_ahead(&self) -> Duration {
        self.recovery.queue_ahead(&self.profile)
    }

    /// How long a report has been owed, beyond the round trip without a queue.
    pub(super) fn overdue(&self, now: Time) -> Duration {
        let since = self.recovery.sent_packets.unanswered_since();
        since.map_or(Duration::ZERO, |since| now - (since + self.recovery.delay.base_rtt))
    }

    /// When a datagram that wants feedback was last sent.
    pub(super) fn last_sent(&self) -> Time {
        self.pacer.last_sent
    }

    /// The longest frame that is not fragmented.
    pub(super) fn room(&self) -> usize {
        self.recovery.mtu.confirmed
    }

    /// What [`Path::room`] is likely to be once the search for the MTU is over. Where feedback may
    /// wait, one byte is needed to say so.
    pub(super) fn likely_room(&self) -> usize {
        self.recovery.mtu.likely() - usize::from(!self.profile.max_feedback_wait.is_zero())
    }

    /// The datagrams that have been sent in this poll.
    pub(super) fn burst(&self) -> usize {
        self.pacer.burst()
    }

    /// The space left in a datagram that is going out anyway.
    pub(super) fn spare_room(&self) -> usize {
        match self.packetizer.len() {
            0 => 0,
            len => self.room().saturating_sub(len),
        }
    }

    /// How long feedback that is due may take before its absence means something.
    pub(super) fn timeout(&self) -> Duration {
        self.recovery.timeout(&self.profile)
    }

    /// When the path will take a frame, or `NEVER` until feedback opens its window.
    pub(super) fn ready_at(&self, urgent: bool) -> Time {
        // Datagrams whose report is being delayed have arrived, and must not close the window.
        let window = match self.profile.feedback_batch {
            0 => self.recovery.control.window,
            batch => self.recovery.control.window + batch + WINDOW_SLACK,
        };
        let limit = if urgent { 2 * window + WINDOW_SLACK } else { window };
        let has_room = self.recovery.sent_packets.in_flight + self.packetizer.len() < limit;
        // A datagram that has been begun is filled at once. The next frame may not fit it, though,
        // so the window still counts, or each packet of a call would take one of bulk along.
        if has_room && self.packetizer.wants_feedback() && self.packetizer.len() < self.room() / 2 {
            Time::ZERO
        } else if let Some(at) = self.pacer.burst_ends_at() {
            at
        } else if has_room {
            self.pacer.ready_at(urgent)
        } else {
            Time::NEVER
        }
    }

    /// Adds a frame to the datagram being filled, or to the next.
    pub(super) fn put(
        &mut self,
        now: Time,
        frame: &Frame,
        payload: Option<PayloadRef>,
        sink: &mut dyn DatagramSink,
    ) {
        // This saves writing a large row twice.
        if matches!(frame, Frame::Source(source) if source.row.len() > self.spare_room()) {
            self.flush(now, sink);
        }
        let (room, mut is_charged) = (self.room(), self.packetizer.wants_feedback());
        let appended = self.packetizer.append(frame, room).or_else(|len| {
            self.flush(now, sink);
            is_charged = false;
            if len > room { Err(len) } else { self.packetizer.append(frame, room) }
        });
        if let Some(payload) = payload {
            self.recovery.sent_packets.attach(payload);
            self.sent += 1;
        }
        match appended {
            Ok(_) if matches!(frame, Frame::Feedback(_)) => {}
            Ok(len) => self.charge(now, len + if is_charged { 0 } else { self.profile.overhead }),
            Err(_) => {
                let fragments = self.packetizer.send_fragments(frame, room, sink);
                self.charge(now, self.wire_bytes(&fragments));
                self.record(now, fragments, false);
            }
        }
    }

    /// Sends the datagram being filled.
    pub(super) fn flush(&mut self, now: Time, sink: &mut dyn DatagramSink) {
        if self.packetizer.len() > 0
            && let Some(sent) = self.packetizer.flush(self.feedback_wait(now), self.room(), sink)
        {
            self.record(now, sent, false);
        }
    }

    /// Asks for feedback, in a datagram with `padding` bytes more.
    pub(super) fn ping(&mut self, now: Time, padding: usize, sink: &mut dyn DatagramSink) {
        self.put(now, &Frame::Ping(padding), None, sink);
        self.flush(now, sink);
    }

    /// Sends the next probe of the search for the MTU, if one is due, and a ping to show its fate.
    pub(super) fn probe_mtu(&mut self, now: Time, sink: &mut dyn DatagramSink) {
        let Some(size) = self.recovery.mtu.next_probe(now) else { return };
        self.flush(now, sink);
        let probe = self.packetizer.send_probe(size, sink);
        self.charge(now, self.wire_bytes(&probe));
        self.record(now, probe, true);
        self.ping(now, 0, sink);
    }

    /// Sends a description at once, unpaced and unrecorded. With no probes, the first interface's
    /// MTU stands for the path's.
    pub(super) fn send_unreported(&mut self, frame: &Frame, sink: &mut dyn DatagramSink) {
        self.sent += 1;
        self.packetizer.send_unreported(frame, self.profile.max_text, sink);
    }

    /// Notes that the sender has nothing waiting for this path, ready or not.
    pub(super) fn note_drained(&mut self) {
        self.pacer.note_drained();
    }

    /// Ends a poll, and returns when [`Path::settle`] next has something to do.
    pub(super) fn end_poll(&mut self, now: Time) -> Time {
        self.pacer.end_poll(now, self.ready_at(false));
        self.recovery.deadline(&self.profile)
    }

    fn charge(&mut self, now: Time, bytes: usize) {
        self.pacer.charge(now, bytes, self.recovery.control.pacing);
    }

    fn wire_bytes(&self, emitted: &Emitted) -> usize {
        emitted.len + (emitted.numbers.end - emitted.numbers.start) as usize * self.profile.overhead
    }

    /// For how many units the feedback on a datagram sent now may wait, unless it is needed at
    /// once: to open the window, or to end a silence.
    fn feedback_wait(&self, now: Time) -> Option<u8> {
        let PathProfile { max_feedback_wait, feedback_batch, .. } = self.profile;
        let can_wait = !max_feedback_wait.is_zero()
            && self.recovery.sent_packets.in_flight < self.recovery.control.window + feedback_batch
            && !self.recovery.health.is_silent();
        can_wait.then(|| {
            let sparse = (now - self.last_sent()) * FEEDBACK_GAPS;
            let wait = sparse.max(self.recovery.control.bandwidth.time_for(feedback_batch));
            (wait.min(max_feedback_wait).div_duration_f64(Frame::WAIT_UNIT).round() as u8).max(1)
        })
    }

    fn record(&mut self, now: Time, emitted: Emitted, is_mtu_probe: bool) {
        // A probe counts for no bytes, so that its loss is not taken for congestion.
        let bytes = if is_mtu_probe { 0 } else { self.wire_bytes(&emitted) };
        self.pacer.note_sent(now);
        self.recovery.sent_packets.push(Sent {
            numbers: emitted.numbers,
            at: now,
            report_by: now + emitted.feedback_wait,
            bytes,
            text: emitted.longest,
            offered: self.recovery.sent_packets.offered + bytes as u64,
            ahead: self.recovery.sent_packets.in_flight,
            is_mtu_probe,
            calm: self.recovery.control.calm
                || self.recovery.sent_packets.in_flight < SMALL_FLIGHT && !self.is_backlogged(now),
            after_idle: !is_mtu_probe && self.pacer.take_after_idle(),
        });
    }

    /// Takes a report, and tells `notify` of each description that has arrived. Returns the round
    /// that it ends, if any.
    pub(super) fn handle_feedback(
        &mut self,
        now: Time,
        feedback: &Feedback,
        has_siblings: bool,
        notify: &mut impl FnMut(PayloadRef, Outcome),
    ) -> Option<Round> {
        let pacing = self.recovery.control.pacing;
        let carries_bulk = self.bulk_at.is_some_and(|at| now - at < self.rtt());
        let setting = Setting { probe_gain: self.profile.probe_gain, has_siblings, carries_bulk };
        let round = self.recovery.handle_feedback(now, feedback, &self.profile, setting, notify);
        self.pacer.change_rate(now, pacing, self.recovery.control.pacing);
        round
    }

    /// Has the rate measured anew.
    pub(super) fn restart_controller(&mut self, now: Time) {
        let pacing = self.recovery.control.pacing;
        self.recovery.restart_controller();
        self.pacer.change_rate(now, pacing, self.recovery.control.pacing);
    }

    /// Settles the datagrams whose time has come, and returns how many descriptions were lost.
    pub(super) fn settle(
        &mut self,
        now: Time,
        notify: &mut impl FnMut(PayloadRef, Outcome),
    ) -> u64 {
        self.recovery.settle(now, &self.profile, self.hops().len() > 1, notify)
    }

    pub(super) fn trim(&mut self, spare: usize) {
        self.recovery.sent_packets.trim(spare);
    }

    /// Stops counting on what is in flight, so that it is repaired on the other paths.
    pub(super) fn write_off(&mut self, notify: &mut impl FnMut(PayloadRef, Outcome)) {
        self.recovery.sent_packets.write_off(notify);
    }
}

fn ms(span: Duration) -> f64 {
    span.as_micros() as f64 / 1e3
}
