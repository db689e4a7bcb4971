//! Messages that wait out their jitter, and share packets when the first of them is due.

use std::collections::BTreeMap;

use super::Destination;
use super::message::MAX_PACKET;
use crate::types::Time;

/// Messages waiting for one destination. Repair makes up for any that are dropped beyond it.
const MAX_WAITING: usize = 1024;

#[derive(Default)]
pub struct Queue {
    waiting: BTreeMap<Destination, (Time, Vec<Vec<u8>>)>,
    pub dropped: u64,
}

impl Queue {
    pub fn push(&mut self, to: Destination, by: Time, message: Vec<u8>) {
        let (due, messages) = self.waiting.entry(to).or_insert((by, Vec::new()));
        *due = by.min(*due);
        if messages.len() < MAX_WAITING {
            messages.push(message);
        } else {
            self.dropped += 1;
        }
    }

    /// All that waits for the destinations that are due.
    pub fn take(&mut self, now: Time) -> Vec<(Destination, Vec<Vec<u8>>)> {
        let due = self.waiting.iter().filter(|(_, (due, _))| *due <= now);
        let due: Vec<_> = due.map(|(&to, _)| to).collect();
        due.into_iter().filter_map(|to| Some((to, self.waiting.remove(&to)?.1))).collect()
    }

    pub fn deadline(&self) -> Time {
        self.waiting.values().map(|(due, _)| *due).min().unwrap_or(Time::NEVER)
    }
}

/// Packs messages in order, starting each packet with a new `header`.
pub fn pack(messages: Vec<Vec<u8>>, mut header: impl FnMut() -> Vec<u8>) -> Vec<Vec<u8>> {
    let mut packets = Vec::<Vec<u8>>::new();
    for message in messages {
        match packets.last_mut() {
            Some(packet) if packet.len() + message.len() <= MAX_PACKET => packet.extend(message),
            _ => packets.push([header(), message].concat()),
        }
    }
    packets
}
