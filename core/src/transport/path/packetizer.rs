//! Packs frames into datagrams, and cuts those that are too long into fragments.

use std::ops::Range;
use std::time::Duration;

use crate::transport::datagram::DatagramSink;
use crate::types::Hop;
use crate::wire::datagram::Lane;
use crate::wire::frame::{Fragment, Frame};

/// The datagram being filled for one route. `room` is always the longest text that the route takes.
#[derive(Debug)]
pub struct Packetizer {
    pub lane: Lane,
    pub hops: Vec<Hop>,
    text: Vec<u8>,
    /// Holds a frame while it is cut up.
    oversized: Vec<u8>,
    wants_feedback: bool,
}

/// A datagram that has left and wants feedback, or the fragments of one frame.
pub struct Emitted {
    pub numbers: Range<u64>,
    /// The length of all the text.
    pub len: usize,
    /// The length of the longest datagram's text.
    pub longest: usize,
    /// How long the receiver may delay its feedback.
    pub feedback_wait: Duration,
}

impl Packetizer {
    pub fn new(lane: Lane, hops: Vec<Hop>) -> Self {
        Self { lane, hops, text: Vec::new(), oversized: Vec::new(), wants_feedback: false }
    }

    /// The length of the datagram so far.
    pub fn len(&self) -> usize {
        self.text.len()
    }

    /// Whether the datagram holds anything but feedback.
    pub fn wants_feedback(&self) -> bool {
        self.wants_feedback
    }

    /// Adds a frame if it fits. Returns its length either way.
    pub fn append(&mut self, frame: &Frame, room: usize) -> Result<usize, usize> {
        let held = self.text.len();
        frame.emit(&mut self.text);
        let len = self.text.len() - held;
        if held + len > room {
            self.text.truncate(held);
            return Err(len);
        }
        self.wants_feedback |= !matches!(frame, Frame::Feedback(_));
        Ok(len)
    }

    /// Sends the datagram, and lets its feedback wait for `wait` units if there is room to say so.
    pub fn flush(
        &mut self,
        wait: Option<u8>,
        room: usize,
        sink: &mut dyn DatagramSink,
    ) -> Option<Emitted> {
        let (len, mut feedback_wait) = (self.text.len(), Duration::ZERO);
        if let Some(units) = wait.filter(|_| self.wants_feedback && len < room) {
            Frame::Unhurried(units).emit(&mut self.text);
            self.text.rotate_right(1);
            feedback_wait = Frame::WAIT_UNIT * units.into();
        }
        let number = self.send(sink);
        let emitted = Emitted { numbers: number..number + 1, len, longest: len, feedback_wait };
        std::mem::take(&mut self.wants_feedback).then_some(emitted)
    }

    /// Sends `len` bytes of padding, whatever the room. The datagram must be empty.
    pub fn send_probe(&mut self, len: usize, sink: &mut dyn DatagramSink) -> Emitted {
        Frame::Ping(len - 1).emit(&mut self.text);
        let number = self.send(sink);
        Emitted { numbers: number..number + 1, len, longest: len, feedback_wait: Duration::ZERO }
    }

    /// Sends a frame in fragments of equal length. The datagram must be empty.
    pub fn send_fragments(
        &mut self,
        frame: &Frame,
        room: usize,
        sink: &mut dyn DatagramSink,
    ) -> Emitted {
        frame.emit(&mut self.oversized);
        let whole = self.oversized.len();
        let count = whole.div_ceil(room - Fragment::OVERHEAD);
        let share = whole.div_ceil(count);
        let end = self.send_oversized(share, sink) + 1;
        self.text.clear();
        Emitted {
            numbers: end - count as u64..end,
            len: whole + count * Fragment::OVERHEAD,
            longest: share + Fragment::OVERHEAD,
            feedback_wait: Duration::ZERO,
        }
    }

    /// Sends a frame at once, and asks for no feedback. The datagram must be empty.
    pub fn send_unreported(&mut self, frame: &Frame, room: usize, sink: &mut dyn DatagramSink) {
        Frame::Unreported.emit(&mut self.text);
        frame.emit(&mut self.oversized);
        if self.text.len() + self.oversized.len() <= room {
            self.text.append(&mut self.oversized);
            self.send(sink);
        } else {
            self.send_oversized(room - self.text.len() - Fragment::OVERHEAD, sink);
            self.text.clear();
        }
    }

    /// Sends each `share` of the oversized frame behind the text so far. Returns the last number.
    fn send_oversized(&mut self, share: usize, sink: &mut dyn DatagramSink) -> u64 {
        let (prefix, shares, mut last) = (self.text.len(), self.oversized.chunks(share), 0);
        let count = shares.len() as u8;
        for (index, bytes) in (0..).zip(shares) {
            self.text.truncate(prefix);
            Frame::Fragment(Fragment { index, count, bytes }).emit(&mut self.text);
            last = sink.send(self.lane, &self.hops, &self.text);
        }
        self.oversized.clear();
        last
    }

    fn send(&mut self, sink: &mut dyn DatagramSink) -> u64 {
        let number = sink.send(self.lane, &self.hops, &self.text);
        self.text.clear();
        number
    }
}
