//! Messages in order and without loss, over datagrams: a byte stream with go-back-N.
//!
//! Control messages are few and small, so a fixed window stands in for congestion control.

use std::collections::VecDeque;
use std::time::Duration;

use crate::session::connection::{MAX_QUEUED, SLOW_RETRY};
use crate::types::Time;
use crate::wire::control::Segment;

/// The bytes in flight: a dozen certificates, which is no burden on the slowest radio.
const WINDOW: usize = 4_096;
/// The bytes that may wait, which is room for as many certificates as QUIC lets wait.
const MAX_WAITING: usize = MAX_QUEUED * 512;
/// The least wait for an answer, and the most. A radio repeats what is lost by itself, so an answer
/// that is late is mostly in a queue.
const TIMEOUTS: (Duration, Duration) = (Duration::from_millis(400), Duration::from_secs(60));

/// An answer that takes longer has come after an outage.
const LONGEST_RTT: Duration = Duration::from_secs(1);

/// When to repeat what has had no answer.
#[derive(Default)]
pub struct Retry {
    pub rtt: Option<Duration>,
    /// The timeouts since the last answer.
    pub count: u32,
    /// When the first attempt was made.
    asked_at: Option<Time>,
    /// When the latest was, and when the next is due.
    waiting: Option<(Time, Time)>,
}

/// Both directions of a connection.
#[derive(Default)]
pub struct Stream {
    pub retry: Retry,
    /// All from `acknowledged` on, of which `in_flight` bytes have been sent.
    outgoing: VecDeque<u8>,
    acknowledged: u64,
    in_flight: usize,
    /// The last of the `received` bytes, which are no whole message yet or have not been read.
    incoming: VecDeque<u8>,
    received: u64,
    owes_acknowledgement: bool,
}

impl Retry {
    pub fn start(&mut self, now: Time) {
        let first = TIMEOUTS.0.max(3 * self.rtt.unwrap_or_default());
        let wait = first.saturating_mul(2u32.saturating_pow(self.count)).min(TIMEOUTS.1);
        self.waiting.get_or_insert((now, now + wait));
        self.asked_at.get_or_insert(now);
    }

    /// Takes an answer, which counts as one to the first attempt: too long a wait does less harm.
    pub fn handle_answer(&mut self, now: Time) {
        self.rtt = self.asked_at.take().map(|at| (now - at).min(LONGEST_RTT)).or(self.rtt);
        (self.waiting, self.count) = (None, 0);
    }

    /// Says whether the wait is over, and if so doubles the next.
    pub fn take_timeout(&mut self, now: Time) -> bool {
        let is_due = self.waiting.take_if(|(_, until)| now >= *until).is_some();
        self.count += u32::from(is_due);
        is_due
    }

    pub fn hurry(&mut self) {
        if let Some((since, until)) = &mut self.waiting {
            let soon = SLOW_RETRY.0.max(SLOW_RETRY.1 * self.rtt.unwrap_or_default());
            *until = (*since + soon).min(*until);
        }
    }

    pub fn poll_timeout(&self) -> Time {
        self.waiting.map_or(Time::NEVER, |(_, until)| until)
    }
}

impl Stream {
    /// Queues a message, unless too much is waiting.
    pub fn write(&mut self, message: &[u8]) -> bool {
        let length =
            u16::try_from(message.len()).ok().filter(|_| self.outgoing.len() < MAX_WAITING);
        let Some(length) = length else { return false };
        self.outgoing.extend(length.to_be_bytes().iter().chain(message));
        true
    }

    /// The next message that has arrived whole.
    pub fn read(&mut self) -> Option<Vec<u8>> {
        Some(self.incoming.drain(..self.message_end()?).skip(2).collect())
    }

    pub fn has_message(&self) -> bool {
        self.message_end().is_some()
    }

    fn message_end(&self) -> Option<usize> {
        let length = u16::from_be_bytes([*self.incoming.front()?, *self.incoming.get(1)?]);
        Some(2 + usize::from(length)).filter(|&end| end <= self.incoming.len())
    }

    /// Takes a segment. One that comes twice, or ahead of its turn, only prompts an acknowledgement.
    pub fn handle(&mut self, now: Time, Segment { received, offset, bytes }: Segment) {
        let news = received.checked_sub(self.acknowledged).and_then(|it| usize::try_from(it).ok());
        if let Some(news) = news.filter(|news| (1..=self.outgoing.len()).contains(news)) {
            self.outgoing.drain(..news);
            (self.acknowledged, self.in_flight) = (received, self.in_flight.saturating_sub(news));
            self.retry.handle_answer(now);
        }
        let known = self.received.checked_sub(offset).and_then(|it| usize::try_from(it).ok());
        let fresh = known.and_then(|known| bytes.get(known..));
        if let Some(fresh) = fresh.filter(|_| self.incoming.len() < MAX_WAITING) {
            self.incoming.extend(fresh);
            self.received += fresh.len() as u64;
        }
        self.owes_acknowledgement |= !bytes.is_empty();
    }

    /// Hands `send` the segments that are due, each of at most `size` bytes.
    pub fn transmit(&mut self, now: Time, size: usize, mut send: impl FnMut(Segment)) {
        if self.retry.take_timeout(now) {
            self.in_flight = 0;
        }
        // After a timeout the peer may be gone, and one segment is enough to find out.
        let end = self.outgoing.len().min(if self.retry.count > 0 { size } else { WINDOW });
        while self.in_flight < end || self.owes_acknowledgement {
            let (from, to) = (self.in_flight, end.clamp(self.in_flight, self.in_flight + size));
            let (received, offset) = (self.received, self.acknowledged + from as u64);
            send(Segment { received, offset, bytes: &self.outgoing.make_contiguous()[from..to] });
            (self.in_flight, self.owes_acknowledgement) = (to, false);
        }
        if self.in_flight > 0 {
            self.retry.start(now);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_peer_that_lies_of_offsets_gets_only_bytes_that_were_written(
            lies in prop::collection::vec((0..12_000u64, 0..40u64, any::<Vec<u8>>(), any::<bool>()), 1..30),
        ) {
            let mut stream = Stream::default();
            prop_assert!(stream.write(&[9; 9_000]));
            for (received, offset, bytes, is_huge) in lies {
                let offset = if is_huge { !offset } else { offset };
                stream.handle(Time::ZERO, Segment { received, offset, bytes: &bytes });
                stream.read();
                stream.transmit(Time::ZERO, 400, |it| assert!(it.offset + it.bytes.len() as u64 <= 9_002));
                prop_assert!(stream.in_flight <= WINDOW);
            }
        }
    }
}
