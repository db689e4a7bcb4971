//! Spreading what each node says of its channels (QoS routing, section II.C).
//!
//! It rides in the HELLOs and TCs that are sent anyway, and is no part of an edition: a refresh
//! carries the latest figures. So however they change, they cause no message, repair or new route.
//! Only under MCLSR, whose renewals carry nothing, does a large change start an edition.

use super::Olsr;
use super::message::bandwidth::{MAX_CHANNELS, representable};
use super::message::flooded::{Key, Topic};
use crate::topology::{Channel, Channels};
use crate::types::{NodeId, Time, Traffic};

/// The ratio from which a change of bandwidth is worth a signed TC in place of a renewal.
const WORTH_SIGNING: f64 = 1.25;

impl Olsr {
    /// Announces this node's channels, from its next HELLO and TC on.
    pub fn set_channels(&mut self, mut channels: Vec<Channel>) {
        channels.truncate(MAX_CHANNELS);
        for channel in &mut channels {
            channel.available_kbit = channel.available_kbit.map(representable);
        }
        let real_time = channels.iter().filter(|it| it.reserved == Some(Traffic::RealTime));
        self.neighbourhood.spared = real_time.map(|channel| channel.iface).collect();
        let signed = &self.tc.channels;
        self.tc.channels_moved =
            signed.len() != channels.len() || signed.iter().zip(&channels).any(has_moved);
        self.version += u64::from(self.topology.1.channels.set(self.id, channels));
    }

    /// The channels of every node, this one included.
    pub fn channels(&self) -> &Channels {
        &self.topology.1.channels
    }

    pub(super) fn own_channels(&self) -> Vec<Channel> {
        self.channels().of(self.id).to_vec()
    }

    pub(super) fn note_channels(&mut self, now: Time, node: NodeId, channels: Vec<Channel>) {
        if self.topology.1.channels.set(node, channels) {
            self.new_version_soon(now);
        }
    }

    /// Forgets the channels of nodes that have gone.
    pub(super) fn expire_channels(&mut self) {
        self.topology.1.channels.retain(|originator| {
            originator == self.id
                || self.store.content(Key { originator, topic: Topic::Tc }).is_some()
                || self.neighbourhood.links().any(|(link, _)| link.neighbour == originator)
        });
    }
}

fn has_moved((old, new): (&Channel, &Channel)) -> bool {
    let [before, after] = [old, new].map(|channel| f64::from(channel.available_kbit.unwrap_or(0)));
    (old.iface, old.reserved) != (new.iface, new.reserved)
        || before.max(after) > WORTH_SIGNING * before.min(after)
}
