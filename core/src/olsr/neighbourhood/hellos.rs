//! When HELLOs are sent, and what they list.

use super::Neighbourhood;
use crate::olsr::Destination;
use crate::olsr::link::Link;
use crate::olsr::message::hello::{Hello, Listed, Sender};
use crate::olsr::message::kind;
use crate::olsr::message::links::Status;
use crate::olsr::mpr::{self};
use crate::olsr::pace::Trigger;
use crate::topology::Edge;
use crate::types::{LinkId, NodeId, Time};

/// With more channels, as on a hub, a new neighbour waits for their periodic HELLOs to be named.
const FEW_CHANNELS: usize = 16;
/// With more neighbours, an IHello names only its receiver, or their cost would grow as the square.
const FEW_NEIGHBOURS: usize = 16;

impl Neighbourhood {
    /// Says HELLO wherever `node` may be listening.
    pub fn greet(&mut self, now: Time, node: NodeId) {
        for (destination, channel) in &mut self.channels {
            if !matches!(destination, Destination::Link(link) if link.neighbour != node) {
                channel.hello.fire_and_repeat(self.jitter.soon(now));
            }
        }
    }

    /// Says HELLO soon on every channel, unless there are many.
    pub fn announce(&mut self, now: Time) {
        if self.channels.len() <= FEW_CHANNELS {
            for channel in self.channels.values_mut() {
                channel.hello.fire_if_spare(self.jitter.soon(now));
            }
        }
    }

    /// The HELLOs that are triggered for now or, if `periodic`, those of every channel.
    pub fn hellos(
        &mut self,
        now: Time,
        periodic: bool,
        digest: u32,
    ) -> Vec<(Destination, Sender, Hello)> {
        let mut due = Vec::new();
        for (&destination, channel) in &mut self.channels {
            if channel.hello.take(now, &mut self.jitter) || periodic {
                due.push(destination);
            }
        }
        due.retain(|&destination| self.is_open(destination));
        let hub = !due.is_empty() && self.neighbours.len() > FEW_NEIGHBOURS;
        // Its TC does not say which of its metered links are awake, and so must be flooded over.
        let needed = hub && self.links.values().any(|link| link.metered && link.carries());
        let mut messages = Vec::new();
        for destination in due {
            let (kind, iface, only) = match destination {
                Destination::Broadcast(iface) => (kind::HELLO, iface, None),
                Destination::Link(link) => {
                    (kind::IHELLO, link.local, hub.then_some(link.neighbour))
                }
            };
            self.edition.number = self.edition.number.wrapping_add(1);
            let (node, edition, interval) = (self.id, self.edition, self.interval);
            let hello = Hello {
                validity: self.validity(),
                willingness: if needed { mpr::WILL_ALWAYS } else { mpr::WILL_DEFAULT },
                weight: self.weight,
                digest,
                neighbours: self.list(destination, only),
                brief: only.is_some(),
                channels: Vec::new(),
                standing: None,
            };
            messages.push((destination, Sender { kind, node, iface, edition, interval }, hello));
        }
        messages
    }

    /// The number of the next packet, unless it is a unicast on a mesh link, which others miss.
    pub fn next_sequence(&mut self, destination: Destination) -> Option<u16> {
        let channel = self.channels.get_mut(&destination)?;
        channel.sequence = channel.sequence.wrapping_add(1);
        Some(channel.sequence)
    }

    pub fn deadline(&self) -> Time {
        self.channels.values().map(|channel| channel.hello.due()).min().unwrap_or(Time::NEVER)
    }

    pub(super) fn trigger(&mut self, now: Time, channel: Destination, how: fn(&mut Trigger, Time)) {
        if let Some(channel) = self.channels.get_mut(&channel) {
            how(&mut channel.hello, self.jitter.soon(now));
        }
    }

    pub(super) fn trigger_towards(&mut self, now: Time, node: NodeId, how: fn(&mut Trigger, Time)) {
        let channels: Vec<_> = self.links_to(node).map(|(id, _)| self.channel_of(id)).collect();
        for channel in channels {
            self.trigger(now, channel, how);
        }
    }

    /// Every neighbour or `only` one, with its links on `channel`, and its lost links elsewhere if
    /// it listens.
    fn list(&self, channel: Destination, only: Option<NodeId>) -> Vec<Listed> {
        let mut links: Vec<_> =
            only.map_or_else(|| self.links().collect(), |node| self.links_to(node).collect());
        links.retain(|(_, link)| !link.standby);
        let describe = |links: &[(LinkId, &Link)]| {
            let node = links[0].0.neighbour;
            let here = |id: LinkId| self.channel_of(id) == channel;
            let listens = links.iter().any(|&(id, _)| here(id));
            let links: Vec<_> = (links.iter())
                .filter(|&&(id, link)| here(id) || listens && link.status == Status::Lost)
                .map(|&(id, link)| {
                    let (metric, metered) = (link.meter.metric(), link.metered);
                    (Edge { link: id, metric, metered }, link.status)
                })
                .collect();
            let (symmetric, mpr) = (self.neighbours.contains(&node), self.is_mpr(node));
            (symmetric || listens).then_some(Listed { node, symmetric, mpr, links })
        };
        links.chunk_by(|a, b| a.0.neighbour == b.0.neighbour).filter_map(describe).collect()
    }
}
