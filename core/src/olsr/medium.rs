//! Slows down what is sent out of turn, where many nodes share a radio channel.
//!
//! Every node forwards or hears every other's TC, so on one channel the airtime of a change grows
//! with the network, and so does the number of changes. Waiting lets them share packets and editions.

use std::time::Duration;

use super::Olsr;
use super::message::flooded::{Key, Topic};
use crate::types::{LinkId, Time};

/// Up to this many TCs and IAs, nothing is slowed. Beyond, waits grow in proportion.
const FEW_RECORDS: f64 = 5.0;
/// At which news still crosses a hop in a tenth of a second on average.
const SLOWEST: f64 = 10.0;
/// The pause between two versions of the topology, for each TC and IA.
const REST_PER_RECORD: Duration = Duration::from_millis(2);
/// Offers and exits are looked up once in so many such pauses.
const READINGS: u32 = 10;

/// What the node has found out about its mesh interfaces.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Medium {
    /// None has more than one neighbour.
    #[default]
    Private,
    /// One has, so its airtime is shared.
    Shared,
    /// And its datagrams now wait in a queue, so no repair is offered, asked for or made.
    Jammed,
}

impl Olsr {
    /// Takes the state of the mesh interfaces.
    pub fn set_medium(&mut self, now: Time, medium: Medium) {
        self.jammed_at = (medium == Medium::Jammed).then_some(now).or(self.jammed_at);
        let records = if medium == Medium::Private { 0 } else { self.store.len() };
        let slowness = (records as f64 / FEW_RECORDS).clamp(1.0, SLOWEST);
        self.medium = medium;
        for jitter in [&mut self.jitter, &mut self.neighbourhood.jitter, &mut self.repair.jitter] {
            jitter.slowness = slowness;
        }
    }

    /// Whether the far end of `link` has another neighbour on that interface.
    pub fn has_company_beyond(&self, link: LinkId) -> bool {
        let tc = self.store.content(Key { originator: link.neighbour, topic: Topic::Tc });
        let mut links = tc.into_iter().flat_map(|tc| &tc.links).map(|edge| edge.link);
        links.any(|other| other.local == link.remote && other.neighbour != self.id)
    }

    /// The least time between two editions. At the slowest it is the interval of refreshes, so that a
    /// network in constant change floods no more than a still one.
    pub(super) fn rest_between_editions(&self) -> Duration {
        self.settings.tc.mul_f64((self.jitter.slowness - 1.0) / (SLOWEST - 1.0))
    }

    /// How long to wait before asking for an edition. On a busy channel an older one will do until
    /// the next flood has had its chance.
    pub(super) fn patience_for(&self, key: Key) -> Duration {
        self.store.content(key).map_or(Duration::ZERO, |_| self.rest_between_editions())
    }

    /// The least time between two rounds of questions to the neighbours.
    pub fn rest_between_requests(&self) -> Duration {
        self.repair.rest()
    }

    /// How long a reader of the whole topology that is in no hurry leaves it alone.
    pub fn rest_between_readings(&self) -> Duration {
        (READINGS * self.rest_between_versions()).min(self.settings.tc)
    }

    /// Changes never stop in a network that moves, and each version has the routes computed anew.
    pub(super) fn rest_between_versions(&self) -> Duration {
        let records = if self.jitter.slowness > 1.0 { self.store.len() } else { 0 };
        REST_PER_RECORD * records as u32
    }
}
