//! The Link Tuple of RFC 6130, and the 2-Hop Tuples behind it.

use std::time::Duration;

use super::metric::MetricEstimator;
use super::rest::Rest;
use crate::olsr::limits::MAX_LINKS;
use crate::olsr::message::hello::Hello;
use crate::olsr::message::links::Status;
use crate::olsr::message::weight::Weight;
use crate::olsr::message::{Edition, Stamp};
use crate::types::{LinkId, NodeId, Time, TokenBucket};

/// Stored messages handed over in a burst, and the time for each further one: a little more than
/// an honest neighbour asks for.
const HANDOVER_BURST: u32 = 256;
const HANDOVER_INTERVAL: Duration = Duration::from_micros(500);

pub struct Link {
    pub backbone: bool,
    pub metered: bool,
    /// Metered and not needed, so it carries no OLSR packets.
    pub standby: bool,
    pub rest: Rest,
    /// Its neighbour would let it rest.
    pub can_rest: bool,
    /// Of what the neighbour holds, if it has said so since the link last woke.
    pub digest: Option<u32>,
    /// What the node last found by probing.
    pub alive: Option<bool>,
    /// As of the last time that the links were updated.
    pub status: Status,
    /// When the neighbour last became able to exchange messages over it.
    pub joined: Time,
    /// When a mesh link is forgotten.
    pub expires: Time,
    pub incoming: MetricEstimator,
    pub handovers: TokenBucket,
    pub willingness: u8,
    pub weight: Weight,
    /// The neighbour has selected this node as a flooding MPR.
    pub mpr_selector: bool,
    /// Its HELLOs list only this node. Its other neighbours are in its TC.
    pub brief: bool,
    /// The neighbour's symmetric neighbours, for each part of its HELLO.
    two_hops: Vec<Vec<NodeId>>,
    heard_until: Time,
    symmetric_until: Time,
    /// The metric that the neighbour measures.
    outgoing: Option<u32>,
    /// The latest HELLO that mentioned this link.
    latest: Option<Edition>,
}

/// What a HELLO has shown or changed.
#[derive(Default)]
pub struct HelloEffects {
    /// No later HELLO has come before it.
    pub is_latest: bool,
    /// The neighbour does not know that the link works.
    pub unaware: bool,
    pub restarted: bool,
    /// MPRs have to be selected again.
    pub two_hops_changed: bool,
    /// The same, but it can wait.
    pub weight_changed: bool,
}

impl Link {
    pub fn new(expires: Time) -> Self {
        Self {
            backbone: false,
            metered: false,
            standby: false,
            rest: Rest::Awake,
            can_rest: false,
            digest: None,
            alive: None,
            status: Status::Lost,
            joined: Time::ZERO,
            expires,
            incoming: MetricEstimator::new(),
            handovers: TokenBucket::new(HANDOVER_BURST, HANDOVER_INTERVAL),
            willingness: 0,
            weight: Weight::default(),
            mpr_selector: false,
            brief: false,
            two_hops: Vec::new(),
            heard_until: Time::ZERO,
            symmetric_until: Time::ZERO,
            outgoing: None,
            latest: None,
        }
    }

    pub fn status_at(&self, now: Time) -> Status {
        match self.alive {
            Some(false) => Status::Lost,
            Some(true) if self.standby || self.rest != Rest::Awake => Status::Symmetric,
            _ if now < self.symmetric_until => Status::Symmetric,
            _ if now < self.heard_until => Status::Heard,
            _ => Status::Lost,
        }
    }

    /// Whether it is symmetric, awake and not on standby, so that flooded messages cross it.
    pub fn is_active(&self) -> bool {
        self.status == Status::Symmetric && !self.standby && self.rest == Rest::Awake
    }

    pub fn outgoing_metric(&self) -> u32 {
        self.outgoing.filter(|_| !self.standby).unwrap_or(self.incoming.metric())
    }

    pub fn two_hops(&self) -> impl Iterator<Item = NodeId> {
        self.two_hops.iter().flatten().copied()
    }

    /// Ends the standby or the rest. A live link stays symmetric until IHellos have had time to
    /// confirm it.
    pub fn wake(&mut self, now: Time, validity: Duration) {
        if std::mem::take(&mut self.standby) {
            self.outgoing = None;
        }
        (self.rest, self.digest) = (Rest::Awake, None);
        self.joined = now;
        self.incoming.resynchronise();
        if self.alive == Some(true) {
            self.symmetric_until = now + validity;
        }
    }

    /// Processes a HELLO that arrived on this link, `id`, of the node `us` (section 12.5).
    pub fn handle_hello(
        &mut self,
        now: Time,
        us: NodeId,
        id: LinkId,
        stamp: Stamp,
        hello: &Hello,
    ) -> HelloEffects {
        let restarted = self.latest.is_some_and(|latest| latest.boot != stamp.edition.boot);
        if !self.accept(stamp.edition) {
            return HelloEffects::default();
        }
        if restarted {
            self.joined = now;
            self.incoming.resynchronise();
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
            self.mpr_selector = listed.is_some_and(|listed| listed.mpr);
        }
        let unaware = conclusive && !matches!(entry, Some((_, Status::Symmetric)));
        let weight_changed = std::mem::replace(&mut self.weight, hello.weight) != hello.weight;
        (self.digest, self.can_rest) = (Some(hello.digest), hello.rest.is_some());
        HelloEffects {
            is_latest: true,
            unaware,
            restarted,
            weight_changed,
            two_hops_changed: self.update_two_hops(stamp, hello),
        }
    }

    /// A probe has shown that it works both ways.
    pub fn handle_proof(&mut self, until: Time) {
        self.symmetric_until = self.symmetric_until.max(until);
    }

    /// A HELLO on another link has reported this one as lost.
    pub fn handle_loss(&mut self, edition: Edition) {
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

    fn update_two_hops(&mut self, stamp: Stamp, hello: &Hello) -> bool {
        let reshaped = (self.two_hops.len(), self.willingness, self.brief)
            != (stamp.parts, hello.willingness, hello.brief);
        (self.willingness, self.brief) = (hello.willingness, hello.brief);
        self.two_hops.resize(stamp.parts, Vec::new());
        let before = std::mem::take(&mut self.two_hops[stamp.part]);
        let room = MAX_LINKS.saturating_sub(self.two_hops().count());
        let symmetric = hello.neighbours.iter().filter(|listed| listed.symmetric);
        self.two_hops[stamp.part] = symmetric.map(|listed| listed.node).take(room).collect();
        reshaped || self.two_hops[stamp.part] != before
    }
}
