//! Choosing the channel for a hop that its route leaves open (QoS routing, section III).
//!
//! The paper picks the least loaded for each packet, which reorders a flow whenever the channels'
//! queues differ. Here a flow moves only when its link is known to hold nothing more of it: an echo
//! that followed its last datagram has been answered. A flow too dense for that stays where it is.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use super::bandwidth::Estimate;
use crate::config::Config;
use crate::control::ControlPlane;
use crate::link::{Link, LinkTable};
use crate::route::COMPARABLE;
use crate::topology::Channel;
use crate::types::{
    ChannelReading, Cost, Hop, IfaceId, Interface, LinkId, NodeId, Rate, Time, Traffic,
};

/// Several for each node of a large mesh. Further flows take the quickest link.
const MAX_FLOWS: usize = 4_096;
/// No link holds a datagram for this long, so a flow that has paused for it starts afresh.
const FLOW_LIFETIME: Duration = Duration::from_secs(3);
/// The echo follows this much later, so that its stamp shows it to be behind the datagram.
const ECHO_AFTER: Duration = Duration::from_micros(100);
/// A new flow is not yet in the load of the channel that it comes by, which is discounted to this.
const ARRIVAL_DISCOUNT: f64 = 0.9;
/// What a new flow counts for until the next reading, so that a burst of them spreads: a call.
const NEW_FLOW: Rate = Rate::from_mbit(0.1);

/// What OLSR last knew of a link.
#[derive(Clone, Copy, Debug, Default)]
struct Rating {
    metric: Option<u32>,
    /// Each kind of traffic may use it.
    admits: [bool; 2],
    /// The available bandwidth at its far end.
    far: Option<Rate>,
}

/// A datagram that is about to make an open hop.
pub(super) struct OpenHop {
    /// The two ends of its route.
    pub ends: (NodeId, NodeId),
    pub hop: Hop,
    /// The interface that it came by.
    pub arrival: Option<IfaceId>,
    pub len: usize,
}

/// Keeps each flow on one of the links to a neighbour, and moves it when another is better.
pub struct ChannelSelector {
    estimates: BTreeMap<IfaceId, Estimate>,
    ratings: BTreeMap<LinkId, Rating>,
    /// A relay cannot see inside, so a flow is one kind of traffic between two nodes.
    flows: BTreeMap<((NodeId, NodeId), Hop), Flow>,
    rng: fastrand::Rng,
    /// The datagrams of flows that there was no room for.
    pub unswitched: u64,
}

struct Flow {
    link: LinkId,
    sent_at: Time,
    /// Its bytes since it was last reviewed, and when that was.
    counted: (usize, Time),
    review_at: Time,
    /// The link that it is to take once its link has drained, with its rate.
    move_to: Option<(LinkId, Rate)>,
}

impl ChannelSelector {
    pub(super) fn new(seed: u64) -> Self {
        let (estimates, ratings, flows) = Default::default();
        Self { estimates, ratings, flows, rng: fastrand::Rng::with_seed(seed), unswitched: 0 }
    }

    /// Takes a reading of a mesh interface.
    pub fn handle_reading(&mut self, now: Time, iface: IfaceId, reading: ChannelReading) {
        self.estimates
            .entry(iface)
            .or_insert_with(|| Estimate::new(now, reading))
            .update(now, reading);
    }

    /// Takes the loss of an interface.
    pub fn handle_interface_down(&mut self, iface: IfaceId) {
        self.estimates.remove(&iface);
    }

    /// The available bandwidth of the channel that an interface is on.
    pub fn available(&self, iface: IfaceId) -> Option<Rate> {
        self.estimates.get(&iface).map(Estimate::available)
    }

    /// What to announce of the interfaces that are reserved, or whose bandwidth is known.
    pub fn channels(&self, links: &LinkTable, config: &Config) -> Vec<Channel> {
        let describe = |&Interface { id: iface, ref name, .. }: &Interface| {
            let lists = [&config.best_effort, &config.real_time];
            let reserved = Traffic::ALL.into_iter().find(|&it| lists[it as usize].contains(name));
            let available_kbit = self.estimates.get(&iface).map(Estimate::announced_kbit);
            let is_news = reserved.is_some() || available_kbit.is_some();
            is_news.then_some(Channel { iface, reserved, available_kbit })
        };
        links.interfaces().filter_map(describe).collect()
    }

    /// Rates the links by what OLSR now knows of them, and forgets the flows that have ended.
    pub fn tidy(&mut self, now: Time, links: &LinkTable, control: &ControlPlane) {
        self.flows.retain(|_, flow| now - flow.sent_at < FLOW_LIFETIME);
        let (channels, own) = (control.olsr.channels(), control.directory().own().id);
        let rate = |link: LinkId| Rating {
            metric: control.olsr.link_metric(link),
            admits: Traffic::ALL.map(|traffic| channels.admit(own, link, traffic)),
            far: (channels.available_kbit(link.neighbour, link.remote))
                .map(|kbit| Rate::from_mbit(f64::from(kbit) / 1e3)),
        };
        self.ratings = links.iter().map(|link| (link.id, rate(link.id))).collect();
    }

    /// The link to take for an open hop, if there is one.
    pub(super) fn select(
        &mut self,
        now: Time,
        open: &OpenHop,
        table: &mut LinkTable,
    ) -> Option<LinkId> {
        let links = table.to(open.hop.neighbour);
        let (key, traffic) = ((open.ends, open.hop), open.hop.open_to()?);
        let known = self.flows.remove(&key).filter(|flow| now - flow.sent_at < FLOW_LIFETIME);
        let position = |id: LinkId| links.iter().position(|link| link.id == id && link.is_alive());
        let mut flow = match known.and_then(|flow| Some((position(flow.link)?, flow))) {
            Some((current, mut flow)) => {
                let drained = links[current].drained_at >= flow.sent_at + ECHO_AFTER / 2;
                if let Some((link, rate)) =
                    flow.move_to.filter(|it| drained && position(it.0).is_some())
                {
                    self.shift(flow.link.local, link.local, rate);
                    (flow.link, flow.move_to) = (link, None);
                } else if now >= flow.review_at {
                    flow.move_to = self.better(now, traffic, &flow, &links[current], links);
                    (flow.counted, flow.review_at) = ((0, now), self.next_review(now));
                    if flow.move_to.is_some() {
                        table.request_echo(flow.link, now + ECHO_AFTER);
                    }
                }
                flow
            }
            None if self.flows.len() >= MAX_FLOWS => {
                self.unswitched += 1;
                return None;
            }
            None => {
                let link = self.best(traffic, open.arrival, links)?.id;
                self.estimates.entry(link.local).and_modify(|it| it.used = it.used + NEW_FLOW);
                let review_at = self.next_review(now);
                Flow { link, sent_at: now, counted: (0, now), review_at, move_to: None }
            }
        };
        (flow.sent_at, flow.counted.0) = (now, flow.counted.0 + open.len);
        let link = flow.link;
        self.flows.insert(key, flow);
        Some(link)
    }

    /// At random, so that the flows of a busy channel do not all leave it on one reading.
    fn next_review(&mut self, now: Time) -> Time {
        now + ChannelReading::INTERVAL.mul_f64(1.0 + self.rng.f64())
    }

    /// A link that is fitter than the flow's own, or wider by over half of what the flow sends.
    fn better(
        &self,
        now: Time,
        traffic: Traffic,
        flow: &Flow,
        current: &Link,
        links: &[Link],
    ) -> Option<(LinkId, Rate)> {
        let (best, rate) =
            (self.best(traffic, None, links)?, Rate::of(flow.counted.0, now - flow.counted.1));
        let fitter = self.faults(best, traffic, links) < self.faults(current, traffic, links);
        (fitter || self.width(best) > self.width(current) + rate * 0.5).then_some((best.id, rate))
    }

    fn best<'a>(
        &self,
        traffic: Traffic,
        arrival: Option<IfaceId>,
        links: &'a [Link],
    ) -> Option<&'a Link> {
        links.iter().min_by_key(|link| {
            let discount = if arrival == Some(link.id.local) { ARRIVAL_DISCOUNT } else { 1.0 };
            let width = (self.width(link) * discount).bits_per_second() as u64;
            (self.faults(link, traffic, links), Reverse(width))
        })
    }

    fn width(&self, link: &Link) -> Rate {
        let near = self.available(link.id.local);
        near.zip(self.rating(link).far).map_or(Rate::ZERO, |(near, far)| near.min(far))
    }

    fn rating(&self, link: &Link) -> Rating {
        self.ratings.get(&link.id).copied().unwrap_or_default()
    }

    /// What speaks against a link whatever its load, the gravest first.
    fn faults(
        &self,
        link: &Link,
        traffic: Traffic,
        links: &[Link],
    ) -> (bool, bool, Cost, bool, bool) {
        let Rating { metric, admits, .. } = self.rating(link);
        let others = links.iter().map(|other| self.rating(other));
        let least =
            others.filter(|it| it.admits[traffic as usize]).filter_map(|it| it.metric).min();
        let dear =
            metric.zip(least).is_some_and(|(it, least)| it >= least.saturating_mul(COMPARABLE));
        (!link.is_alive(), metric.is_none(), link.cost(), !admits[traffic as usize], dear)
    }

    /// Counts a move at once, and not only at the next reading.
    fn shift(&mut self, from: IfaceId, to: IfaceId, rate: Rate) {
        self.estimates.entry(from).and_modify(|it| it.used = it.used - rate);
        self.estimates.entry(to).and_modify(|it| it.used = it.used + rate);
    }
}
