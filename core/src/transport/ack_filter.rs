//! Keeps an inner TCP in slow start until its window is large enough to use a far path.
//!
//! A connection starts on the nearest path. HyStart (RFC 9406) ends its slow start as soon as the
//! round trip grows, which is long before the window covers a satellite's delay, and CUBIC then
//! takes ten seconds or more to get there. HyStart decides on eight samples of one round trip, so
//! while the window is too small, fewer acknowledgements than that are passed in each. They are
//! cumulative, so the sender loses nothing else (RFC 3449, section 5.2.1).

use std::collections::VecDeque;

use crate::wire::tcp::{self, Ports};

/// An acknowledgement passes when it covers this part of the bytes in flight.
const STRIDE: u32 = 6;
/// Slow start is over after this many round trips with little growth, as in BBR. It may rest for
/// fewer while the receiver's window catches up.
const FLAT_ROUNDS: u32 = 3;
/// More connections than this fill a far path together, with no help.
const CONNECTIONS: usize = 16;

#[derive(Default)]
pub(super) struct AckFilter {
    /// The bytes in flight up to which a connection is helped.
    goal: u32,
    /// The newest is last.
    connections: VecDeque<Connection>,
}

struct Connection {
    ports: Ports,
    /// The end of the data sent.
    sent: u32,
    /// The latest acknowledgement that was passed.
    passed: u32,
    /// What `sent` was when this round trip began.
    round_end: u32,
    /// The bytes in flight when they had last grown by a quarter, and the round trips since then.
    growth: (u32, u32),
}

impl AckFilter {
    /// Takes the window that the paths need. With none, the filter does nothing.
    pub fn set_goal(&mut self, bytes: usize) {
        self.goal = bytes.try_into().unwrap_or(u32::MAX);
        if bytes == 0 {
            self.connections.clear();
        }
    }

    /// Takes a packet on its way to the peer.
    pub fn handle_sent(&mut self, packet: &[u8]) {
        let Some((ports, data)) = (self.goal > 0).then(|| tcp::data(packet)).flatten() else {
            return;
        };
        if let Some(known) = self.connections.iter_mut().find(|it| it.ports == ports) {
            if is_after(data.end, known.sent) {
                known.sent = data.end;
            }
            return;
        }
        if self.connections.len() == CONNECTIONS {
            self.connections.pop_front();
        }
        let (sent, passed) = (data.end, data.start);
        let connection = Connection { ports, sent, passed, round_end: sent, growth: (0, 0) };
        self.connections.push_back(connection);
    }

    /// Whether a packet from the peer is to be delivered. The acknowledgement of all that was sent
    /// always is, so nothing waits for a timer.
    pub fn passes(&mut self, packet: &[u8]) -> bool {
        if self.connections.is_empty() {
            return true;
        }
        let Some((ports, ack)) = tcp::plain_ack(packet) else { return true };
        let connection = self.connections.iter_mut().find(|it| it.ports == ports);
        connection.is_none_or(|connection| connection.passes(ack, self.goal))
    }
}

impl Connection {
    fn passes(&mut self, ack: u32, goal: u32) -> bool {
        let [flight, advance] = [self.sent, ack].map(|it| it.wrapping_sub(self.passed));
        if advance == 0 || advance > flight {
            return true;
        }
        let (grown, flat_rounds) = self.growth;
        if flat_rounds < FLAT_ROUNDS && flight < goal && advance < flight / STRIDE {
            return false;
        }
        if !is_after(self.round_end, ack) {
            let has_grown = flight.saturating_sub(grown) > grown / 4;
            self.growth =
                if has_grown { (flight, 0) } else { (grown, flat_rounds.saturating_add(1)) };
            self.round_end = self.sent;
        }
        self.passed = ack;
        true
    }
}

fn is_after(a: u32, b: u32) -> bool {
    a.wrapping_sub(b) as i32 > 0
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::tcp::tests::{ack, sent};

    const SIZE: u32 = 1_000;

    /// Sends flights of so many segments across the wrap of the sequence numbers, acknowledges
    /// each segment, and counts the acknowledgements that pass.
    fn passed(goal: usize, flights: &[u32]) -> Vec<usize> {
        let (mut filter, mut next) = (AckFilter::default(), u32::MAX - 50 * SIZE);
        filter.set_goal(goal);
        let round = |&segments: &u32| {
            let starts: Vec<_> = (0..segments).map(|it| next.wrapping_add(it * SIZE)).collect();
            starts.iter().for_each(|&start| filter.handle_sent(&sent(start, SIZE as usize)));
            next = next.wrapping_add(segments * SIZE);
            let ends = starts.iter().map(|start| start.wrapping_add(SIZE));
            let passed: Vec<_> = ends.filter(|&end| filter.passes(&ack(end, None))).collect();
            assert_eq!(passed.last(), Some(&next));
            passed.len()
        };
        flights.iter().map(round).collect()
    }

    #[test]
    fn acknowledgements_are_thinned_only_below_the_goal() {
        assert_eq!(passed(0, &[200]), [200]);
        assert!(passed(usize::MAX, &[200])[0] < 25);
        assert!(passed(100_000, &[200])[0] > 100);
    }

    #[test]
    fn a_flight_that_has_stopped_growing_is_left_alone() {
        assert_eq!(passed(usize::MAX, &[200; 6])[5], 200);
    }

    #[test]
    fn a_signal_always_passes() {
        let mut filter = AckFilter::default();
        filter.set_goal(usize::MAX);
        filter.handle_sent(&sent(0, 60_000));
        assert!(!filter.passes(&ack(1_000, None)));
        assert!(filter.passes(&ack(1_000, Some([2_000, 3_000]))));
        assert!(filter.passes(&ack(0, None)));
        assert!(filter.passes(&ack(70_000, None)));
    }
}
