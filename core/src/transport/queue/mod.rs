//! FQ-CoDel (RFC 8290) with ECN: the one place where a queue is meant to form.
//!
//! Light flows take the place of the RFC's new flows: they are served before any bulk flow.

mod codel;
mod demand;
mod ring;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use codel::Codel;
pub use codel::Tolerance;
use demand::Demand;
use ring::Ring;
pub use ring::Sharing;

use super::datagram::FULL_DATAGRAM;
use super::quota::{Claim, trim};
use super::shared::Shared;
use crate::types::{Limit, Pool, Rate, Time, first_number};
use crate::wire::frame::{Order, Row};
use crate::wire::ip::{self, FlowKey, Summary};
use crate::wire::tcp;

/// For all peers together: about 12 MB, or 30 ms at 3 Gbit/s.
const MAX_PACKETS: usize = 8_192;
/// What the queues and the unconfirmed rows may hold together, and what the queues may in any case.
const MAX_HELD: (usize, usize) = (14_336, 2_048);
/// The most that one overflow drops, as in RFC 8290, section 4.1.
const SHED_BATCH: usize = 64;
/// CoDel is slow to curb a sender that ignores it. No application wants a packet older than this.
const MAX_SOJOURN: Duration = Duration::from_millis(1_500);
/// A call that is thinned loses its oldest packets from this wait on, so that the rest are in time.
const THINNED_SOJOURN: Duration = Duration::from_millis(40);
/// A light flow that has only such a packet waiting goes first. Many flows that start at once are
/// all light for a while, and a call cannot wait for a round of them.
const SMALL: usize = FULL_DATAGRAM / 4;
/// Until the capacity is known, the flows that wait share so many ceilings.
const LIGHT_AT_ONCE: f64 = 8.0;
/// A flow that has been idle for this long gives up its number.
const FLOW_LIFETIME: Duration = Duration::from_secs(10);

/// Which flows are served first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tier {
    /// Flows that send less than they could.
    Light,
    /// The light flows of TCP that have no deadline, and so wait for the window: acknowledgements,
    /// and transfers that are short or have only just started.
    Brief,
    /// Flows that take all they can get.
    Bulk,
}

/// How a packet is to be protected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// It has a deadline. The number is its layer.
    Interactive(usize),
    /// It only acknowledges, and the next one will do as well.
    Ack,
    /// Only throughput matters.
    Bulk,
}

/// A packet that has left the queue.
pub struct Dequeued {
    /// With its header stamped.
    pub row: Vec<u8>,
    pub class: Class,
    /// The number of its flow.
    pub flow: u16,
    /// When it came, if it is a call's.
    pub call_since: Option<Time>,
}

/// How the queue is to behave, given what is known of the paths.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// When to signal congestion.
    pub tolerance: Tolerance,
    /// The rate above which an unmarked flow is bulk.
    pub ceiling: Rate,
    /// What the paths carry together, once all of them have been filled.
    pub capacity: Option<Rate>,
    /// How long the receiver may hold a packet for those before it.
    pub hold: Duration,
    /// The bytes that a flow sends in its turn.
    pub quantum: usize,
    /// While calls are thinned, the bytes that are kept of each however long they wait.
    pub thinning: Option<usize>,
}

/// The packets that wait for one peer.
#[derive(Default)]
pub struct FlowQueue {
    /// Keyed at random, since the flows may come from the Internet. Its order is never used.
    numbers: HashMap<FlowKey, u16>,
    /// The flow of the latest packet. Packets come in runs of one flow, so this saves most hashing.
    latest: u16,
    flows: Vec<Flow>,
    free: Vec<u16>,
    rings: [Ring; 3],
    packets: usize,
    claim: Claim,
    /// The places that the flows keep together. Until the queue is next tidied, each may keep them all.
    spare: usize,
    /// The flow that an overflow looked at last.
    last_shed: usize,
    /// Light flows have paths of their own, which the start of each transfer would fill.
    pub tcp_is_bulk: bool,
    /// Where the devices are that take turns.
    pub sharing: Sharing,
}

#[derive(Default)]
struct Flow {
    /// `None` while the number is free.
    key: Option<FlowKey>,
    waiting: VecDeque<Waiting>,
    bytes: usize,
    deficit: isize,
    in_ring: bool,
    /// The last packet to leave was dropped, and so are its further fragments.
    dropped_last: bool,
    last_arrival: Time,
    codel: Codel,
    demand: Demand,
    /// Runs on when the number passes to another flow, so the receiver need not be told.
    next_order: u32,
}

struct Waiting {
    row: Vec<u8>,
    since: Time,
    layer: u8,
    is_later_fragment: bool,
}

impl FlowQueue {
    /// Whether `tier` may have a packet.
    pub fn has(&self, tier: Tier) -> bool {
        !self.rings[tier as usize].is_empty()
    }

    /// The length of the row that is first in `tier`, and the bytes of its whole flow.
    pub fn peek(&self, tier: Tier) -> Option<(usize, usize)> {
        let flow = &self.flows[usize::from(self.rings[tier as usize].front()?)];
        Some((flow.waiting.front()?.row.len(), flow.bytes))
    }

    /// How many packets it holds.
    pub fn waiting(&self) -> usize {
        self.packets
    }

    /// Makes a flow bulk, and returns how many of its packets wait.
    pub fn presume_bulk(&mut self, now: Time, key: &FlowKey) -> usize {
        self.numbers.get(key).map_or(0, |&number| {
            let flow = &mut self.flows[usize::from(number)];
            flow.demand.presume_greedy(now);
            flow.waiting.len()
        })
    }

    /// Adds a packet. If the queue is full, the longest flow loses its oldest.
    pub fn enqueue(
        &mut self,
        now: Time,
        packet: &[u8],
        summary: Summary,
        policy: &Policy,
        shared: &mut Shared,
    ) {
        let left = MAX_HELD.0.saturating_sub(shared.unconfirmed.used());
        let limit = left.clamp(MAX_HELD.1, MAX_PACKETS);
        let most = shared.queued.update(&mut self.claim, self.packets, limit);
        if self.packets >= most {
            self.shed(most, shared);
        }
        if self
            .flows
            .get(usize::from(self.latest))
            .is_none_or(|flow| flow.key != Some(summary.flow))
        {
            self.latest = self.number_of(summary.flow, shared);
        }
        let (number, ceiling) = (self.latest, self.ceiling(summary.flow, policy));
        let flow = &mut self.flows[usize::from(number)];
        if !summary.is_marked_interactive() && !summary.flow.bare_ack {
            flow.demand.arrive(now, packet.len(), ceiling);
        }
        if self.tcp_is_bulk && summary.flow.protocol == ip::TCP && !summary.is_marked_interactive()
        {
            flow.demand.presume_greedy(now);
        }
        // An acknowledgement that no path took when it came gives its place to a later one.
        let is_superseded = |old: &&mut Waiting| {
            old.since < now && tcp::supersedes(packet, &old.row[Row::HEADER..])
        };
        if summary.flow.bare_ack
            && let Some(old) = flow.waiting.back_mut().filter(is_superseded)
        {
            flow.bytes = flow.bytes + Row::HEADER + packet.len() - old.row.len();
            old.row.truncate(Row::HEADER);
            return old.row.extend_from_slice(packet);
        }
        let mut row = shared.pool.take_for(Row::HEADER + packet.len());
        row.extend_from_slice(&[0; Row::HEADER]);
        row.extend_from_slice(packet);
        flow.bytes += row.len();
        flow.last_arrival = now;
        let (layer, is_later_fragment) = (summary.layer() as u8, summary.is_later_fragment);
        flow.waiting.push_back(Waiting { row, since: now, layer, is_later_fragment });
        self.packets += 1;
        if !flow.in_ring {
            (flow.in_ring, flow.deficit) = (true, policy.quantum as isize);
            let (tier, device) = (flow.tier(now), self.sharing.device(flow.key.as_ref()));
            if tier != Tier::Bulk && packet.len() <= SMALL {
                self.rings[tier as usize].push_front(number, device);
            } else {
                self.rings[tier as usize].push_back(number, device);
            }
        }
    }

    /// The next row of `tier`, by deficit round robin.
    pub fn dequeue(
        &mut self,
        now: Time,
        tier: Tier,
        policy: &Policy,
        shared: &mut Shared,
    ) -> Option<Dequeued> {
        loop {
            let number = self.rings[tier as usize].pop_front()?;
            let flow = &mut self.flows[usize::from(number)];
            let device = self.sharing.device(flow.key.as_ref());
            if !flow.is_amid_fragments() && (flow.deficit <= 0 || flow.tier(now) != tier) {
                flow.deficit = flow.deficit.min(0) + policy.quantum as isize;
                self.rings[flow.tier(now) as usize].push_back(number, device);
                continue;
            }
            let head = flow.pop();
            trim(&mut flow.waiting, self.spare);
            flow.in_ring = !flow.waiting.is_empty();
            if let Some(next) = flow.waiting.front() {
                Pool::prefetch(&next.row);
                self.rings[tier as usize].push_front(number, device);
            }
            let Some(Waiting { mut row, since, layer, is_later_fragment }) = head else { continue };
            self.packets -= 1;
            flow.demand.depart(now, flow.bytes);
            let (class, ordered) = flow.treatment(tier, layer.into());
            let is_call = matches!(class, Class::Interactive(_)) && !ordered;
            if !is_later_fragment {
                let is_last = flow.bytes <= FULL_DATAGRAM;
                let signal = flow.codel.signals(now, now - since, is_last, policy.tolerance);
                let is_thinned = is_call
                    && now - since > THINNED_SOJOURN
                    && policy.thinning.is_some_and(|kept| flow.bytes + row.len() > kept);
                flow.dropped_last = now - since > MAX_SOJOURN
                    || is_thinned
                    || signal && !ip::mark_congestion(&mut row[Row::HEADER..]);
            }
            if flow.dropped_last {
                shared.dropped.congestion += 1;
                shared.pool.give(row);
                continue;
            }
            flow.deficit -= row.len() as isize;

            let order = ordered.then_some(Order {
                flow: number,
                number: flow.next_order,
                hold: policy.hold,
            });
            flow.next_order = (flow.next_order + u32::from(ordered)) % Order::MODULUS;
            Row::stamp(&mut row, order);
            return Some(Dequeued {
                row,
                class,
                flow: number,
                call_since: is_call.then_some(since),
            });
        }
    }

    /// Takes the first packet of each flow to have only just come.
    pub fn renew_heads(&mut self, now: Time) {
        let heads = self.flows.iter_mut().filter_map(|flow| flow.waiting.front_mut());
        heads.for_each(|head| head.since = now);
    }

    /// Tells the node how much waits here.
    pub fn report(&mut self, shared: &mut Shared) {
        shared.queued.update(&mut self.claim, self.packets, MAX_PACKETS);
    }

    /// Has the flows keep room for about `spare` packets together, or for those that they hold.
    pub fn set_spare(&mut self, spare: usize) {
        self.spare = spare;
    }

    /// Drops packets that no path took in time, and frees the numbers of idle flows.
    pub fn tidy(&mut self, now: Time, shared: &mut Shared) {
        shared.queued.renew(&self.claim);
        let spare = self.spare / self.flows.len().max(1);
        for (number, flow) in (0..).zip(&mut self.flows) {
            while flow.waiting.front().is_some_and(|head| now - head.since > MAX_SOJOURN) {
                flow.pop();
                self.packets -= 1;
                shared.dropped.no_route += 1;
            }
            trim(&mut flow.waiting, spare);
            if let Some(key) =
                flow.key.filter(|_| !flow.in_ring && now - flow.last_arrival > FLOW_LIFETIME)
            {
                *flow = Flow { next_order: flow.next_order, ..Flow::default() };
                self.numbers.remove(&key);
                self.free.push(number);
            }
        }
        self.report(shared);
    }

    /// Among many transfers each is slow, so TCP is bulk from half of its fair share. Other
    /// protocols keep the whole ceiling, since a video call may need more than its share.
    fn ceiling(&self, flow: FlowKey, policy: &Policy) -> Rate {
        let waiting: usize = self.rings.iter().map(Ring::len).sum();
        if flow.protocol != ip::TCP || waiting <= 1 {
            return policy.ceiling;
        }
        let shared = policy.capacity.map_or(policy.ceiling * LIGHT_AT_ONCE, |all| all * 0.5);
        policy.ceiling.min(shared * (1.0 / waiting as f64))
    }

    fn number_of(&mut self, key: FlowKey, shared: &mut Shared) -> u16 {
        if let Some(&number) = self.numbers.get(&key) {
            return number;
        }
        let number = match self.free.pop() {
            Some(number) => number,
            None if self.flows.len() < Order::FLOWS => {
                let next_order = first_number(Order::MODULUS.ilog2()) as u32;
                self.flows.push(Flow { next_order, ..Flow::default() });
                self.flows.len() as u16 - 1
            }
            // With every number taken, flows share, as they do in the RFC's hash table.
            None => {
                shared.overflows.add(Limit::Flows, 1);
                return (key.ports.wrapping_mul(0x9e37_79b9) >> 16) as u16 % Order::FLOWS as u16;
            }
        };
        self.flows[usize::from(number)].key = Some(key);
        self.numbers.insert(key, number);
        number
    }

    /// Drops a batch from the fattest flows, so that they are not searched for at every packet. They
    /// take turns and each loses little, since TCP slows down as much for one packet as for many.
    fn shed(&mut self, most: usize, shared: &mut Shared) {
        let half = self.flows.iter().map(|flow| flow.bytes).max().unwrap_or(0) / 2;
        let goal = most - SHED_BATCH.min(most.div_ceil(8));
        let fat = self.flows.iter().filter(|flow| flow.bytes > half).count();
        let each = (self.packets - goal).div_ceil(fat.max(1));
        for _ in 0..self.flows.len() {
            if self.packets <= goal {
                break;
            }
            self.last_shed = (self.last_shed + 1) % self.flows.len();
            let (flow, mut dropped) = (&mut self.flows[self.last_shed], 0);
            while (flow.bytes > half && dropped < each && self.packets > goal
                || dropped > 0 && flow.is_amid_fragments())
                && let Some(head) = flow.pop()
            {
                dropped += 1;
                shared.pool.give(head.row);
                shared.overflows.add(Limit::QueuedPackets, 1);
                self.packets -= 1;
            }
        }
    }
}

impl Flow {
    fn tier(&self, now: Time) -> Tier {
        let is_large =
            self.waiting.front().is_some_and(|head| head.row.len() > Row::HEADER + SMALL);
        match self.key {
            _ if self.demand.is_greedy(now) => Tier::Bulk,
            Some(FlowKey { protocol: ip::TCP, bare_ack, .. }) if bare_ack || is_large => {
                Tier::Brief
            }
            _ => Tier::Light,
        }
    }

    fn is_amid_fragments(&self) -> bool {
        self.waiting.front().is_some_and(|head| head.is_later_fragment)
    }

    fn pop(&mut self) -> Option<Waiting> {
        self.waiting.pop_front().inspect(|head| self.bytes -= head.row.len())
    }

    /// The class of a packet, and whether it is delivered in order. A call has its own jitter
    /// buffer, and would rather have a packet early than in turn.
    fn treatment(&self, tier: Tier, layer: usize) -> (Class, bool) {
        match (self.key, tier) {
            (Some(FlowKey { bare_ack: true, .. }), _) => (Class::Ack, false),
            (_, Tier::Brief | Tier::Bulk) => (Class::Bulk, true),
            (key, Tier::Light) => {
                (Class::Interactive(layer), key.is_some_and(|key| key.protocol == ip::TCP))
            }
        }
    }
}
