//! Choosing the channel for a hop that its route leaves open (QoS routing, section III).
//!
//! The paper picks the least loaded for each packet, which reorders a flow whenever the channels'
//! queues differ. Here a flow moves only when its link is known to hold nothing more of it: an echo
//! that followed its last datagram has been answered. A flow too dense for that stays where it is.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::time::Duration;

use super::Node;
use super::bandwidth::Estimate;
use super::link::Link;
use crate::route::COMPARABLE;
use crate::types::{ChannelReading, Hop, IfaceId, LinkId, NodeId, Rate, Time, Traffic};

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
pub struct Standing {
    metric: Option<u32>,
    /// Each kind of traffic may use it.
    admits: [bool; 2],
    /// The available bandwidth at its far end.
    far: Option<Rate>,
}

/// A datagram that is about to make an open hop.
pub struct Passing {
    /// The two ends of its route.
    pub ends: (NodeId, NodeId),
    pub hop: Hop,
    /// The interface that it came by.
    pub arrival: Option<IfaceId>,
    pub len: usize,
}

pub struct Switchboard {
    pub estimates: BTreeMap<IfaceId, Estimate>,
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
    /// Where it is to go once its link has drained, with its rate.
    wish: Option<(LinkId, Rate)>,
}

impl Switchboard {
    pub fn new(seed: u64) -> Self {
        let rng = fastrand::Rng::with_seed(seed);
        Self { unswitched: 0, estimates: BTreeMap::new(), flows: BTreeMap::new(), rng }
    }

    /// The link to take, of `links` to the hop's neighbour, and when an echo on it is due.
    pub fn pick(
        &mut self,
        now: Time,
        passing: &Passing,
        links: &mut [Link],
    ) -> Option<(LinkId, Time)> {
        let (key, traffic) = ((passing.ends, passing.hop), passing.hop.open_to()?);
        let known = self.flows.remove(&key).filter(|flow| now - flow.sent_at < FLOW_LIFETIME);
        let place = |id: LinkId| links.iter().position(|link| link.id == id && link.is_alive());
        let mut echo_at = Time::NEVER;
        let mut flow = match known.and_then(|flow| Some((place(flow.link)?, flow))) {
            Some((current, mut flow)) => {
                let drained = links[current].drained_at >= flow.sent_at + ECHO_AFTER / 2;
                if let Some((link, rate)) = flow.wish.filter(|it| drained && place(it.0).is_some())
                {
                    self.shift(flow.link.local, link.local, rate);
                    (flow.link, flow.wish) = (link, None);
                } else if now >= flow.review_at {
                    flow.wish = self.better(now, traffic, &flow, &links[current], links);
                    (flow.counted, flow.review_at) = ((0, now), self.next_review(now));
                    if flow.wish.is_some() {
                        links[current].check();
                        echo_at = now + ECHO_AFTER;
                    }
                }
                flow
            }
            None if self.flows.len() >= MAX_FLOWS => {
                self.unswitched += 1;
                return None;
            }
            None => {
                let link = self.best(traffic, passing.arrival, links)?.id;
                self.estimates.entry(link.local).and_modify(|it| it.used = it.used + NEW_FLOW);
                let review_at = self.next_review(now);
                Flow { link, sent_at: now, counted: (0, now), review_at, wish: None }
            }
        };
        (flow.sent_at, flow.counted.0) = (now, flow.counted.0 + passing.len);
        let link = flow.link;
        self.flows.insert(key, flow);
        Some((link, echo_at))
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
        let fitter = faults(best, traffic, links) < faults(current, traffic, links);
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
            (faults(link, traffic, links), Reverse(width))
        })
    }

    fn width(&self, link: &Link) -> Rate {
        let near = self.estimates.get(&link.id.local).map(Estimate::available);
        near.zip(link.standing.far).map_or(Rate::ZERO, |(near, far)| near.min(far))
    }

    /// Counts a move at once, and not only at the next reading.
    fn shift(&mut self, from: IfaceId, to: IfaceId, rate: Rate) {
        self.estimates.entry(from).and_modify(|it| it.used = it.used - rate);
        self.estimates.entry(to).and_modify(|it| it.used = it.used + rate);
    }
}

/// What speaks against a link whatever its load, the gravest first.
fn faults(link: &Link, traffic: Traffic, links: &[Link]) -> [bool; 5] {
    let Standing { metric, admits, .. } = link.standing;
    let rivals = links.iter().filter(|other| other.standing.admits[traffic as usize]);
    let least = rivals.filter_map(|other| other.standing.metric).min();
    let dear = metric.zip(least).is_some_and(|(it, least)| it >= least.saturating_mul(COMPARABLE));
    [!link.is_alive(), metric.is_none(), link.is_metered(), !admits[traffic as usize], dear]
}

impl Node {
    /// Gives the links what OLSR now knows of them, and forgets the flows that have ended.
    pub(super) fn tidy_switchboard(&mut self, now: Time) {
        self.peers.switchboard.flows.retain(|_, flow| now - flow.sent_at < FLOW_LIFETIME);
        let channels = self.olsr.channels();
        for link in self.peers.links_mut() {
            let far = channels.available_kbit(link.id.neighbour, link.id.remote);
            link.standing = Standing {
                metric: self.olsr.link_metric(link.id),
                admits: Traffic::ALL.map(|traffic| channels.admit(self.id, link.id, traffic)),
                far: far.map(|kbit| Rate::from_mbit(f64::from(kbit) / 1e3)),
            };
        }
    }
}
