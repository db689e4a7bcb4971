//! Lets the later fragments of a restricted member's packet pass only behind a first one that has.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use crate::types::{Outbox, Time};
use crate::wire::ip::FlowKey;
use crate::wire::upper::Piece;

/// The packets under way, and the fragments that wait for their first: 2 MB at the largest MTU.
const MAX_ENTRIES: usize = 256;
/// Longer than the slowest path lags behind the fastest.
const LIFETIME: Duration = Duration::from_secs(2);

/// The addresses and the identification that a packet's fragments share.
type Key = (IpAddr, IpAddr, u32);

/// The oldest come first in both lists.
#[derive(Default)]
pub struct Fragments {
    /// Each with how much of its first fragment has been read.
    passed: VecDeque<(Key, Time, usize)>,
    /// Each with its offset.
    waiting: VecDeque<(Key, Time, usize, Vec<u8>)>,
    /// The fragments that were pushed out while they waited.
    pub evicted: u64,
}

impl Fragments {
    /// Notes a first fragment that has passed, and delivers those that have overtaken it.
    pub fn handle_first(&mut self, now: Time, flow: &FlowKey, piece: Piece, out: &mut Outbox) {
        let key = (flow.source, flow.destination, piece.id);
        if self.passed.len() == MAX_ENTRIES {
            self.passed.pop_front();
        }
        self.passed.push_back((key, now, piece.read));
        self.waiting.retain(|(other, at, offset, packet)| {
            if *other == key && now - *at < LIFETIME && *offset >= piece.read {
                out.deliver(packet);
            }
            *other != key
        });
    }

    /// Delivers a later fragment, or keeps it until its first has passed.
    pub fn handle_later(
        &mut self,
        now: Time,
        flow: &FlowKey,
        piece: Piece,
        packet: &[u8],
        out: &mut Outbox,
    ) {
        let key = (flow.source, flow.destination, piece.id);
        let first = self.passed.iter().rev().find(|it| it.0 == key && now - it.1 < LIFETIME);
        if first.is_some_and(|&(.., read)| piece.offset >= read) {
            return out.deliver(packet);
        }
        if self.waiting.len() == MAX_ENTRIES {
            self.evicted +=
                u64::from(self.waiting.pop_front().is_some_and(|it| now - it.1 < LIFETIME));
        }
        self.waiting.push_back((key, now, piece.offset, packet.to_vec()));
    }
}
