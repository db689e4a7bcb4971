//! A model of a TCP connection, on which a client fetches objects one after another.

mod segment;
mod sender;

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use segment::{HEADERS, Segment};
use sender::Sender;
use tresse_core::types::Time;

use super::packet::Route;

const ACK_DELAY: Duration = Duration::from_millis(40);
/// The client repeats a SYN or a request that has brought nothing for this long.
const ASK_AGAIN: Duration = Duration::from_secs(1);
/// Linux acknowledges each of so many first segments at once.
const QUICK_ACKS: u32 = 16;

/// How a transfer has gone so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TransferReport {
    /// The bytes that the receiver has been given in order.
    pub bytes: u64,
    /// Segments that arrived after a later one was sent and had arrived.
    pub reordered: u64,
    /// Segments sent again.
    pub retransmitted: u64,
    /// Expiries of the retransmission timer.
    pub timeouts: u64,
}

/// Which end a packet leaves.
#[derive(Clone, Copy)]
pub(super) enum End {
    Server,
    Client,
}

pub(super) struct Transfer {
    /// From the server to the client.
    route: Route,
    /// The largest packet that the server sends, which the client's SYN may lower.
    mtu: usize,
    is_open: bool,
    /// The sizes of the objects that have not been asked for yet.
    objects: VecDeque<u64>,
    /// The segments that the client has asked for, and when it repeats its question.
    wanted: u32,
    ask_at: Time,
    sender: Sender,
    /// The transmissions that have arrived and that the sender has not heard of.
    arrivals: VecDeque<u32>,
    arrived: u32,
    highest_arrived: u32,
    in_order: u32,
    beyond: BTreeSet<u32>,
    unacknowledged: Option<Time>,
    reordered: u64,
    /// When the last object had arrived.
    pub finished_at: Option<Time>,
}

impl Transfer {
    /// Each object is rounded up to whole segments.
    pub fn new(now: Time, route: Route, mtu: usize, objects: &[u64]) -> Self {
        Self {
            route,
            mtu,
            is_open: false,
            objects: objects.iter().copied().collect(),
            wanted: 0,
            ask_at: now,
            sender: Sender::new(),
            arrivals: VecDeque::new(),
            arrived: 0,
            highest_arrived: 0,
            in_order: 0,
            beyond: BTreeSet::new(),
            unacknowledged: None,
            reordered: 0,
            finished_at: None,
        }
    }

    pub fn report(&self) -> TransferReport {
        let Sender { retransmitted, timeouts, .. } = self.sender;
        let bytes = u64::from(self.in_order) * (self.mtu - HEADERS) as u64;
        TransferReport { bytes, reordered: self.reordered, retransmitted, timeouts }
    }

    pub fn deadline(&self) -> Time {
        let ack_at = self.unacknowledged.map_or(Time::NEVER, |since| since + ACK_DELAY);
        self.sender.timeout().min(ack_at).min(self.ask_at)
    }

    /// The next packet that either end sends by itself.
    pub fn poll(&mut self, now: Time) -> Option<(End, Vec<u8>)> {
        if let Some((number, transmission)) = self.sender.poll(now) {
            return Some(self.emit(now, End::Server, Segment::Data { number, transmission }));
        }
        if now >= self.ask_at {
            self.ask_at = now + ASK_AGAIN;
            let syn = Segment::Syn { mtu: self.mtu, is_answer: false };
            let question = if self.is_open { Segment::Request(self.wanted) } else { syn };
            return Some(self.emit(now, End::Client, question));
        }
        self.unacknowledged.take_if(|since| now >= *since + ACK_DELAY).map(|_| self.ack(now))
    }

    /// Takes a packet at either end, and returns the answer that it prompts at once.
    pub fn receive(&mut self, now: Time, packet: &[u8]) -> Option<(End, Vec<u8>)> {
        match Segment::parse(packet, self.mtu, self.sender.acknowledged) {
            Segment::Syn { mtu, is_answer: false } => {
                self.mtu = if self.is_open { self.mtu } else { self.mtu.min(mtu) };
                return Some(self.emit(
                    now,
                    End::Server,
                    Segment::Syn { mtu: self.mtu, is_answer: true },
                ));
            }
            Segment::Syn { .. } if self.is_open => {}
            Segment::Syn { .. } => {
                self.is_open = true;
                self.ask_for_next(now);
            }
            Segment::Request(wanted) => self.sender.wanted = self.sender.wanted.max(wanted),
            Segment::Ack { in_order, arrived, .. } => {
                let heard = self.arrived - self.arrivals.len() as u32;
                let news = usize::try_from(arrived.wrapping_sub(heard as u16) as i16).unwrap_or(0);
                self.sender.acknowledged = self.sender.acknowledged.max(in_order);
                self.arrivals.drain(..news).for_each(|it| self.sender.confirm(now, it));
                self.sender.watch_slow_start(now);
            }
            Segment::Data { number, transmission } => {
                self.arrivals.push_back(transmission);
                (self.arrived, self.ask_at) = (self.arrived + 1, Time::NEVER);
                self.reordered += u64::from(transmission < self.highest_arrived);
                self.highest_arrived = self.highest_arrived.max(transmission);
                let expected = number == self.in_order && self.beyond.is_empty();
                self.beyond.extend((number >= self.in_order).then_some(number));
                while self.beyond.remove(&self.in_order) {
                    self.in_order += 1;
                }
                if self.in_order == self.wanted {
                    self.ask_for_next(now);
                }
                let may_wait = expected && self.arrived > QUICK_ACKS && self.in_order < self.wanted;
                self.unacknowledged = (may_wait && self.unacknowledged.is_none()).then_some(now);
                return self.unacknowledged.is_none().then(|| self.ack(now));
            }
        }
        None
    }

    fn ask_for_next(&mut self, now: Time) {
        let Some(size) = self.objects.pop_front() else {
            self.ask_at = Time::NEVER;
            self.finished_at.get_or_insert(now);
            return;
        };
        let segments = size.div_ceil((self.mtu - HEADERS) as u64).try_into().unwrap_or(u32::MAX);
        (self.wanted, self.ask_at) = (self.wanted.saturating_add(segments), now);
    }

    fn ack(&self, now: Time) -> (End, Vec<u8>) {
        let (in_order, has_gap) = (self.in_order, !self.beyond.is_empty());
        self.emit(
            now,
            End::Client,
            Segment::Ack { in_order, arrived: self.arrived as u16, has_gap },
        )
    }

    fn emit(&self, now: Time, from: End, segment: Segment) -> (End, Vec<u8>) {
        let route = match from {
            End::Server => self.route,
            End::Client => self.route.reversed(),
        };
        (from, segment.emit(now, route, self.mtu))
    }
}
