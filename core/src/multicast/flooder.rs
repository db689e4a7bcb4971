//! Sends and passes on floods: each packet once, through the MPRs (RFC 6621).

use std::collections::BTreeMap;
use std::time::Duration;

use super::radios;
use crate::control::ControlPlane;
use crate::link::LinkTable;
use crate::olsr::{Destination, Outgoing};
use crate::session::Rejection;
use crate::types::{
    IfaceId, Limit, LinkId, MULTICAST_INTAKE, NodeId, Overflows, Time, TokenBucket, Window,
};
use crate::wire::flood::Flood;

/// Nobody acknowledges a broadcast, so it is sent twice, or more often until the loss that is left
/// is under the last figure.
const REPEATS: (i32, i32, f64) = (2, 4, 0.005);
/// Further apart than most bursts of loss are long.
const REPEAT_AFTER: Duration = Duration::from_millis(30);
/// Keeps the relays of one packet from sending at the same moment (RFC 5148).
const JITTER: Duration = Duration::from_millis(10);
/// The transmissions that wait.
const MAX_WAITING: usize = 2_048;
/// More than an originator can send in a burst.
const WINDOW: usize = 512;

#[derive(Default)]
pub struct Flooder {
    next_number: u32,
    /// Only a member's signature makes an entry.
    heard: BTreeMap<NodeId, Heard>,
    /// By their time, and then in the order in which they came.
    waiting: BTreeMap<(Time, u64), Outgoing>,
    queued: u64,
    pub overflows: Overflows,
}

/// The duplicate set of one run of an originator.
struct Heard {
    boot: u32,
    received: Window,
    forwarded: Window,
    budget: TokenBucket,
}

/// What floods are sent with.
pub struct Surroundings<'a> {
    pub now: Time,
    pub control: &'a mut ControlPlane,
    pub links: &'a LinkTable,
    pub rng: &'a mut fastrand::Rng,
}

impl Flooder {
    /// Starts a flood of this node's own.
    pub fn originate(&mut self, packet: &[u8], around: &mut Surroundings) {
        let (identity, number) = (around.control.directory().identity(), self.next_number);
        self.next_number = number.wrapping_add(1);
        let originator = identity.member().id;
        let boot = around.control.olsr.boot_of(originator).unwrap_or_default();
        let mut flood = Flood {
            originator,
            boot,
            number,
            signature: [0; 64],
            relays: None,
            packet: packet.into(),
        };
        flood.signature = identity.sign(&flood.signed_form());
        self.send(flood, originator, around);
    }

    /// Takes a flood from a neighbour, and returns it if it is new.
    pub fn handle(
        &mut self,
        from: NodeId,
        flood: Flood,
        around: &mut Surroundings,
    ) -> Result<Option<Flood>, Rejection> {
        let (directory, originator) = (around.control.directory(), flood.originator);
        let own = directory.own().id;
        let is_current =
            originator != own && around.control.olsr.boot_of(originator) == Some(flood.boot);
        let Some(member) = directory.member(originator).filter(|_| is_current) else {
            return Ok(None);
        };
        let is_relay = flood.relays.as_ref().is_none_or(|relays| relays.contains(&own));
        let known = self.heard.get(&originator).filter(|heard| heard.boot == flood.boot);
        let number = known.map_or(flood.number.into(), |heard| heard.received.expand(flood.number));
        if known.is_some_and(|it| {
            it.received.contains(number) && (!is_relay || it.forwarded.contains(number))
        }) {
            return Ok(None);
        }
        if !member.verify(&flood.signed_form(), &flood.signature) {
            return Err(Rejection::Forged);
        }
        if known.is_none() {
            self.heard.remove(&originator);
        }
        let heard = self.heard.entry(originator).or_insert_with(|| {
            let [received, forwarded] = [(); 2].map(|()| Window::new(WINDOW));
            Heard { boot: flood.boot, received, forwarded, budget: MULTICAST_INTAKE }
        });
        let is_new = heard.received.insert(number);
        if is_new && !heard.budget.try_spend(around.now) {
            heard.forwarded.insert(number);
            self.overflows.add(Limit::MulticastRate, 1);
            return Ok(None);
        }
        if is_relay && heard.forwarded.insert(number) {
            self.send(flood.clone(), from, around);
        }
        Ok(is_new.then_some(flood))
    }

    /// Drops the duplicate set of an address, which another may have next.
    pub fn forget(&mut self, id: NodeId) {
        self.heard.remove(&id);
    }

    pub fn poll_timeout(&self) -> Time {
        self.waiting.first_key_value().map_or(Time::NEVER, |(&(at, _), _)| at)
    }

    pub fn poll_transmit(&mut self, now: Time) -> Option<Outgoing> {
        Some(self.waiting.first_entry().filter(|first| first.key().0 <= now)?.remove())
    }

    /// Queues a flood for every neighbour but the one that it came `from`, and its originator.
    fn send(
        &mut self,
        flood: Flood,
        from: NodeId,
        Surroundings { now, control, links, rng }: &mut Surroundings,
    ) {
        let (own, olsr) = (control.directory().own().id, &mut control.olsr);
        let holders = [from, flood.originator];
        let packet = Flood { relays: radios::relays(olsr, own), ..flood }.emit();
        // A broadcast reaches the mesh links of an interface, and any other link needs its own copy.
        let mut audiences = BTreeMap::<(IfaceId, Option<LinkId>), Vec<LinkId>>::new();
        for link in links.iter().filter(|it| it.is_alive() && !holders.contains(&it.id.neighbour)) {
            if radios::carries(olsr, own, link.id) {
                audiences
                    .entry((link.id.local, (!link.mesh).then_some(link.id)))
                    .or_default()
                    .push(link.id);
            }
        }
        for ((iface, _), audience) in audiences {
            // A radio repeats a unicast by itself, and sends it faster.
            let to = if let [only] = audience[..] {
                Destination::Link(only)
            } else {
                Destination::Broadcast(iface)
            };
            let loss =
                1.0 - audience.iter().filter_map(|&it| olsr.link_delivery(it)).fold(1.0, f64::min);
            let enough = (REPEATS.0..REPEATS.1).find(|&count| loss.powi(count) < REPEATS.2);
            let count = if links.congested_until(*now, iface).is_some() {
                1
            } else {
                enough.unwrap_or(REPEATS.1)
            };
            for repeat in 0..count as u32 {
                if self.waiting.len() >= MAX_WAITING {
                    self.overflows.add(Limit::MulticastQueue, 1);
                    continue;
                }
                let at = *now + REPEAT_AFTER * repeat + JITTER.mul_f64(rng.f64());
                self.queued += 1;
                self.waiting.insert((at, self.queued), Outgoing { to, packet: packet.clone() });
            }
        }
    }
}
