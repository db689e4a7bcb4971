//! Putting frames on a path: packed into datagrams or cut into fragments, paced, and recorded.

use std::ops::Range;
use std::time::Duration;

use super::Path;
use super::congestion::{INITIAL_WINDOW, MIN_WINDOW};
use super::ledger::Sent;
use crate::transport::Carrier;
use crate::transport::sender::Cargo;
use crate::types::{Rate, Time};
use crate::wire::frame::{Fragment, Frame};

/// The pacer makes up for a timer that fires this late, and no later, which bounds its bursts.
const CATCH_UP: Duration = Duration::from_millis(3);
/// How far urgent frames may run ahead of the pacer. Bulk pays the debt.
const ADVANCE: Duration = Duration::from_millis(10);
/// The most datagrams in one poll, which the node holds until it is over. At the pacer's shortest
/// rest that is still over 10 Gbit/s.
const MAX_BURST: usize = 512;

/// The datagram being filled, and the pacer.
#[derive(Debug, Default)]
pub(super) struct Draft {
    text: Vec<u8>,
    /// Holds a frame while it is cut up.
    whole: Vec<u8>,
    wants_feedback: bool,
    next_send: Time,
    /// The path could have sent at the end of the last poll, and had nothing.
    left_idle: bool,
    unneeded: bool,
    after_idle: bool,
    pub offered: u64,
    last_sent: Time,
    /// The datagrams sent in this poll.
    burst: usize,
    pressed_at: Time,
    /// How long the datagram that is being sent lets its feedback wait.
    wait: Duration,
}

impl Path {
    /// When the path will take a frame, or `NEVER` until feedback opens its window.
    pub(in crate::transport) fn ready_at(&self, urgent: bool) -> Time {
        let (window, in_flight) = (
            self.congestion.window + self.unreported_room(),
            self.ledger.in_flight + self.draft.text.len(),
        );
        if self.draft.wants_feedback && self.draft.text.len() < self.room() / 2 {
            Time::ZERO
        } else if self.draft.burst >= MAX_BURST {
            self.draft.last_sent + Duration::from_micros(1)
        } else if urgent && in_flight < 2 * window + MIN_WINDOW {
            Time::ZERO + self.draft.next_send.elapsed().saturating_sub(ADVANCE)
        } else if in_flight < window {
            self.draft.next_send
        } else {
            Time::NEVER
        }
    }

    /// The space left in a datagram that is going out anyway.
    pub(in crate::transport) fn spare_room(&self) -> usize {
        if self.draft.text.is_empty() {
            0
        } else {
            self.room().saturating_sub(self.draft.text.len())
        }
    }

    /// Whether the sender has lately had more for the path than it would take.
    pub(in crate::transport) fn is_pressed(&self, now: Time) -> bool {
        !self.draft.left_idle || now - self.draft.pressed_at < self.delay.rtt
    }

    /// When a datagram that wants feedback was last sent.
    pub(in crate::transport) fn last_sent(&self) -> Time {
        self.draft.last_sent
    }

    /// Adds a frame to the datagram being filled, or to the next.
    pub(in crate::transport) fn put(
        &mut self,
        now: Time,
        frame: &Frame,
        cargo: Option<Cargo>,
        carrier: &mut dyn Carrier,
    ) {
        // Spares a large row being written twice.
        if matches!(frame, Frame::Source(source) if source.row.len() > self.spare_room()) {
            self.flush(now, carrier);
        }
        let held = self.draft.text.len();
        frame.emit(&mut self.draft.text);
        let len = self.draft.text.len() - held;
        if held + len > self.room() {
            self.draft.text.truncate(held);
            self.flush(now, carrier);
            frame.emit(if len > self.room() {
                &mut self.draft.whole
            } else {
                &mut self.draft.text
            });
        }
        if let Some(cargo) = cargo {
            self.ledger.load(cargo);
            self.sent += 1;
        }
        if len > self.room() {
            return self.send_fragments(now, carrier);
        }
        if !matches!(frame, Frame::Feedback(_)) {
            let opens = !std::mem::replace(&mut self.draft.wants_feedback, true);
            self.charge(now, len + if opens { self.profile().overhead } else { 0 });
        }
    }

    /// Sends the datagram being filled.
    pub(in crate::transport) fn flush(&mut self, now: Time, carrier: &mut dyn Carrier) {
        let len = self.draft.text.len();
        if len == 0 {
            return;
        }
        if let Some(units) =
            self.patience(now).filter(|_| self.draft.wants_feedback && len < self.room())
        {
            Frame::Unhurried(units).emit(&mut self.draft.text);
            self.draft.text.rotate_right(1);
            self.draft.wait = Frame::WAIT_UNIT * units.into();
        }
        let number = carrier.send(self.lane, &self.offer.hops, &self.draft.text);
        self.draft.text.clear();
        if std::mem::take(&mut self.draft.wants_feedback) {
            self.record(now, number..number + 1, len + self.profile().overhead, len, false);
        }
    }

    /// Asks for feedback, in a datagram with `padding` bytes more.
    pub(in crate::transport) fn ping(
        &mut self,
        now: Time,
        padding: usize,
        carrier: &mut dyn Carrier,
    ) {
        self.put(now, &Frame::Ping(padding), None, carrier);
        self.flush(now, carrier);
    }

    /// Sends the datagram being filled with `bytes` more, if it has the room.
    pub(in crate::transport) fn pad(&mut self, now: Time, bytes: usize, carrier: &mut dyn Carrier) {
        if (1..=self.spare_room()).contains(&bytes) {
            self.ping(now, bytes - 1, carrier);
        }
    }

    /// Sends the next probe of the search for the MTU, if one is due, and a ping to show its fate.
    pub(in crate::transport) fn probe_mtu(&mut self, now: Time, carrier: &mut dyn Carrier) {
        let Some(size) = self.mtu.next_probe(now) else { return };
        self.flush(now, carrier);
        Frame::Ping(size - 1).emit(&mut self.draft.text);
        let number = carrier.send(self.lane, &self.offer.hops, &self.draft.text);
        self.draft.text.clear();
        self.charge(now, size + self.profile().overhead);
        // It counts for no bytes, so that its loss is not taken for congestion.
        self.record(now, number..number + 1, 0, size, true);
        self.ping(now, 0, carrier);
    }

    /// Ends a poll.
    pub(in crate::transport) fn finish(&mut self, now: Time) {
        let (ready, unneeded) = (self.ready_at(false), std::mem::take(&mut self.draft.unneeded));
        self.draft.burst = 0;
        self.draft.left_idle = ready <= now || unneeded && ready != Time::NEVER;
        if !self.draft.left_idle {
            self.draft.pressed_at = now;
        }
    }

    /// Notes that the sender has nothing waiting for this path, ready or not.
    pub(in crate::transport) fn note_unneeded(&mut self) {
        self.draft.unneeded = true;
    }

    /// Has what the pacer is still owed paid at the new rate, in place of `old`.
    pub(super) fn repace(&mut self, now: Time, old: Rate) {
        if self.draft.next_send > now {
            self.draft.next_send =
                now + self.congestion.pacing.time_for(old.bytes_in(self.draft.next_send - now));
        }
    }

    fn send_fragments(&mut self, now: Time, carrier: &mut dyn Carrier) {
        let room = self.room() - Fragment::OVERHEAD;
        let Draft { whole, text, .. } = &mut self.draft;
        let count = whole.len().div_ceil(room);
        let (share, mut last) = (whole.len().div_ceil(count), 0);
        for (index, bytes) in whole.chunks(share).enumerate() {
            Frame::Fragment(Fragment { index: index as u8, count: count as u8, bytes }).emit(text);
            last = carrier.send(self.lane, &self.offer.hops, text);
            text.clear();
        }
        let bytes = whole.len() + count * (Fragment::OVERHEAD + self.profile().overhead);
        whole.clear();
        self.charge(now, bytes);
        self.record(
            now,
            last + 1 - count as u64..last + 1,
            bytes,
            share + Fragment::OVERHEAD,
            false,
        );
    }

    fn charge(&mut self, now: Time, bytes: usize) {
        let draft = &mut self.draft;
        if now - draft.next_send > CATCH_UP {
            draft.next_send = Time::ZERO + now.elapsed().saturating_sub(CATCH_UP);
            draft.after_idle |= draft.left_idle;
        }
        draft.next_send += self.congestion.pacing.time_for(bytes);
    }

    fn record(
        &mut self,
        at: Time,
        numbers: Range<u64>,
        bytes: usize,
        text: usize,
        is_mtu_probe: bool,
    ) {
        self.draft.offered += bytes as u64;
        self.draft.last_sent = at;
        self.draft.burst += 1;
        let (offered, pushing) = (self.draft.offered, self.congestion.is_probing());
        let filling = self.congestion.is_starting() || self.congestion.has_rival();
        let pressed = self.is_pressed(at) || self.ledger.in_flight > INITIAL_WINDOW;
        let after_idle = !is_mtu_probe && std::mem::take(&mut self.draft.after_idle);
        self.ledger.push(Sent {
            numbers,
            at,
            report_by: at + std::mem::take(&mut self.draft.wait),
            bytes,
            text,
            offered,
            is_mtu_probe,
            pushing,
            filling,
            pressed,
            after_idle,
        });
    }
}
