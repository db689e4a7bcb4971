//! Outgoing messages, which wait out their jitter and share packets when the first is due.

use std::collections::{BTreeMap, VecDeque};

use super::events::{Destination, Outgoing};
use super::message::{MAX_PACKET, packet_header};
use super::neighbourhood::Neighbourhood;
use crate::types::Time;

/// Messages waiting for one destination. Repair makes up for any that are dropped beyond it.
const MAX_WAITING: usize = 1024;

#[derive(Default)]
pub struct Queue {
    waiting: BTreeMap<Destination, (Time, Vec<Vec<u8>>)>,
    packets: VecDeque<Outgoing>,
    dropped: u64,
}

impl Queue {
    /// Queues messages that are to leave `by` that time.
    pub fn push(&mut self, to: Destination, by: Time, messages: impl IntoIterator<Item = Vec<u8>>) {
        for message in messages {
            let (due, waiting) = self.waiting.entry(to).or_insert((by, Vec::new()));
            *due = by.min(*due);
            if waiting.len() < MAX_WAITING {
                waiting.push(message);
            } else {
                self.dropped += 1;
            }
        }
    }

    /// Queues a copy of `message` for each destination.
    pub fn flood(&mut self, to: impl IntoIterator<Item = Destination>, by: Time, message: &[u8]) {
        to.into_iter().for_each(|to| self.push(to, by, [message.to_vec()]));
    }

    /// Packs, in order, all that waits for the destinations that are due.
    pub fn handle_timeout(&mut self, now: Time, neighbourhood: &mut Neighbourhood) {
        self.waiting.retain(|&to, (due, messages)| {
            if now >= *due && neighbourhood.is_open(to) {
                let packets = pack(messages, || {
                    let sequence = neighbourhood.next_sequence(to);
                    let backbone = sequence.is_some() && matches!(to, Destination::Link(_));
                    packet_header(sequence, backbone)
                });
                self.packets.extend(packets.into_iter().map(|packet| Outgoing { to, packet }));
            }
            now < *due
        });
    }

    pub fn has_packets(&self) -> bool {
        !self.packets.is_empty()
    }

    pub fn poll_transmit(&mut self) -> Option<Outgoing> {
        self.packets.pop_front()
    }

    pub fn poll_timeout(&self) -> Time {
        self.waiting.values().map(|(due, _)| *due).min().unwrap_or(Time::NEVER)
    }

    pub fn dropped(&self) -> u64 {
        self.dropped
    }
}

fn pack(messages: &[Vec<u8>], mut header: impl FnMut() -> Vec<u8>) -> Vec<Vec<u8>> {
    let mut packets = Vec::<Vec<u8>>::new();
    for message in messages {
        match packets.last_mut() {
            Some(packet) if packet.len() + message.len() <= MAX_PACKET => packet.extend(message),
            _ => packets.push([&header()[..], message].concat()),
        }
    }
    packets
}
