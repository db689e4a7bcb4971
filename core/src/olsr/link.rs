//! What is known of one link: the Link Tuple of RFC 6130, and the 2-Hop Tuples behind it.

use std::time::Duration;

use super::MAX_LINKS;
use super::message::hello::Hello;
use super::message::links::Status;
use super::message::{Edition, Stamp};
use super::meter::Meter;
use super::weight::Weight;
use crate::types::{Budget, LinkId, NodeId, Time};

/// Stored messages handed over in a burst, and the time for each further one: a little more than
/// an honest neighbour asks for.
const HANDOVER_BURST: u32 = 256;
const HANDOVER_INTERVAL: Duration = Duration::from_micros(500);

pub struct Link {
    pub backbone: bool,
    pub metered: bool,
    /// Metered and not needed, so it carries no OLSR packets.
    pub standby: bool,
    /// What the node last found by probing.
    pub alive: Option<bool>,
    /// As of the last time that the links were reviewed.
    pub status: Status,
    /// When the neighbour last became able to exchange messages over it.
    pub joined: Time,
    /// When a mesh link is forgotten.
    pub expires: Time,
    pub meter: Meter,
    pub handovers: Budget,
    pub willingness: u8,
    pub weight: Weight,
    /// The neighbour has chosen this node as a flooding MPR.
    pub selects_us: bool,
    /// Its HELLOs leave its other neighbours to its TC.
    pub brief: bool,
    /// The neighbour's symmetric neighbours, for each part of its HELLO.
    reach: Vec<Vec<NodeId>>,
    heard_until: Time,
    symmetric_until: Time,
    /// The metric that the neighbour measures.
    outgoing: Option<u32>,
    /// The latest HELLO to have spoken of this link.
    latest: Option<Edition>,
}

/// What a HELLO calls for.
#[derive(Default)]
pub struct Heard {
    /// The neighbour does not know that the link works.
    pub unaware: bool,
    pub restarted: bool,
    /// MPRs need to be chosen again.
    pub reach_changed: bool,
    /// The same, but it can wait.
    pub reweighed: bool,
}

impl Link {
    pub fn new(expires: Time) -> Self {
        Self {
            backbone: false,
            metered: false,
            standby: false,
            alive: None,
            status: Status::Lost,
            joined: Time::ZERO,
            expires,
            meter: Meter::new(),
            handovers: Budget::new(HANDOVER_BURST, HANDOVER_INTERVAL),
            willingness: 0,
            weight: Weight::default(),
            selects_us: false,
            brief: false,
            reach: Vec::new(),
            heard_until: Time::ZERO,
            symmetric_until: Time::ZERO,
            outgoing: None,
            latest: None,
        }
    }

    pub fn status_at(&self, now: Time) -> Status {
        match self.alive {
            Some(false) => Status::Lost,
            Some(true) if self.standby => Status::Symmetric,
            _ if now < self.symmetric_until => Status::Symmetric,
            _ if now < self.heard_until => Status::Heard,
            _ => Status::Lost,
        }
    }

    /// Whether flooded messages cross it.
    pub fn carries(&self) -> bool {
        self.status == Status::Symmetric && !self.standby
    }

    pub fn outgoing_metric(&self) -> u32 {
        self.outgoing.filter(|_| !self.standby).unwrap_or(self.meter.metric())
    }

    pub fn reach(&self) -> impl Iterator<Item = NodeId> {
        self.reach.iter().flatten().copied()
    }

    /// Ends the standby. A live link stays symmetric until IHellos have had their time to say so.
    pub fn wake(&mut self, now: Time, validity: Duration) {
        self.standby = false;
        self.outgoing = None;
        self.joined = now;
        self.meter.resynchronise();
        if self.alive == Some(true) {
            self.symmetric_until = now + validity;
        }
    }

    /// Takes in a HELLO that arrived on this link, `id`, of the node `us` (section 12.5).
    pub fn hear(
        &mut self,
        now: Time,
        us: NodeId,
        id: LinkId,
        stamp: Stamp,
        hello: &Hello,
    ) -> Heard {
        let restarted = self.latest.is_some_and(|latest| latest.boot != stamp.edition.boot);
        if !self.accept(stamp.edition) {
            return Heard::default();
        }
        if restarted {
            self.joined = now;
            self.meter.resynchronise();
        }
        let until = now + hello.validity;
        self.heard_until = until;
        self.expires = self.expires.max(until + hello.validity);

        let listed = hello.neighbours.iter().find(|listed| listed.node == us);
        let mut entries = listed.iter().flat_map(|listed| &listed.links);
        let entry =
            entries.find(|(edge, _)| (edge.link.local, edge.link.remote) == (id.remote, id.local));
        match entry {
            Some((_, Status::Lost)) => self.symmetric_until = Time::ZERO,
            Some((edge, _)) => (self.symmetric_until, self.outgoing) = (until, Some(edge.metric)),
            None => {}
        }
        // Another part of a split HELLO may be the one that lists this node.
        let conclusive = listed.is_some() || stamp.parts == 1;
        if conclusive {
            self.selects_us = listed.is_some_and(|listed| listed.mpr);
        }
        let unaware = conclusive && !matches!(entry, Some((_, Status::Symmetric)));
        let reweighed = std::mem::replace(&mut self.weight, hello.weight) != hello.weight;
        Heard { unaware, restarted, reweighed, reach_changed: self.learn_reach(stamp, hello) }
    }

    /// Takes in that a HELLO on another link gave this one as lost.
    pub fn hear_of_loss(&mut self, edition: Edition) {
        if self.latest.is_none_or(|latest| latest.boot == edition.boot) && self.accept(edition) {
            self.symmetric_until = Time::ZERO;
        }
    }

    /// Refuses a HELLO that a later one has overtaken.
    fn accept(&mut self, edition: Edition) -> bool {
        let overtaken =
            self.latest.is_some_and(|latest| latest.boot == edition.boot && latest > edition);
        if !overtaken {
            self.latest = Some(edition);
        }
        !overtaken
    }

    fn learn_reach(&mut self, stamp: Stamp, hello: &Hello) -> bool {
        let reshaped = (self.reach.len(), self.willingness, self.brief)
            != (stamp.parts, hello.willingness, hello.brief);
        (self.willingness, self.brief) = (hello.willingness, hello.brief);
        self.reach.resize(stamp.parts, Vec::new());
        let before = std::mem::take(&mut self.reach[stamp.part]);
        let room = MAX_LINKS.saturating_sub(self.reach().count());
        let symmetric = hello.neighbours.iter().filter(|listed| listed.symmetric);
        self.reach[stamp.part] = symmetric.map(|listed| listed.node).take(room).collect();
        reshaped || self.reach[stamp.part] != before
    }
}
