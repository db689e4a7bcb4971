//! Multicast and broadcast: who listens, and whether a flood or a copy for each is cheaper.
//!
//! A node learns its own `groups` from its machine's reports, and OLSR announces them. A copy takes
//! the transport, as any packet does. The `flooder` serves the listeners on the `radios` all at once.

mod flooder;
mod groups;
mod radios;

use std::collections::{BTreeMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use flooder::Flooder;
pub use flooder::Surroundings;
use groups::{Groups, Reach};
use radios::Coverage;

use crate::control::ControlPlane;
use crate::link::LinkTable;
use crate::olsr::{Listening, Outgoing};
use crate::session::Rejection;
use crate::types::{GroupStatus, Limit, MULTICAST_OUTPUT, NodeId, Overflows, Time, TokenBucket};
use crate::wire::flood::{self, Flood};
use crate::wire::igmp;
use crate::wire::ip::{Header, Summary, UDP};

/// The copies that a node sends, which a hub's uplink can bear: 2,000 a second.
const COPIES: TokenBucket = TokenBucket::new(2_000, Duration::from_micros(500));
/// The handshakes that one packet may prompt. Further members are reached by the next.
const STRANGERS: usize = 32;
/// The bytes for a listener behind a metered link: a burst of reports, and then 1 kB a second.
const METERED_BYTES: TokenBucket = TokenBucket::new(48_000, Duration::from_millis(1));
/// A node that has rested holds so many packets for so long, while it learns who listens.
const CATCH_UP: (usize, Duration) = (64, Duration::from_secs(1));

/// One node's multicast.
pub struct Multicast {
    groups: Groups,
    flooder: Flooder,
    /// A flood may be of use in this network, so the node offers its radios for it.
    is_in_use: bool,
    /// With the version of the topology that it is of.
    coverage: Option<(u64, Coverage)>,
    packets: TokenBucket,
    copies: TokenBucket,
    metered: BTreeMap<NodeId, TokenBucket>,
    pending: VecDeque<Vec<u8>>,
    /// Until then the node may not know who listens.
    catches_up_until: Option<Time>,
    overflows: Overflows,
}

/// What the node knows of a member, as a receiver of broadcasts.
pub trait Audience {
    /// Whether it may have a use for one to this UDP port, or to none.
    fn may_listen(&self, id: NodeId, port: Option<u16>) -> bool;
    /// Whether a copy for it would need no handshake.
    fn has_session(&self, id: NodeId) -> bool;
}

impl Default for Multicast {
    fn default() -> Self {
        let (groups, flooder, metered, pending, overflows) = Default::default();
        let (packets, copies) = (MULTICAST_OUTPUT, COPIES);
        Self {
            groups,
            flooder,
            is_in_use: false,
            coverage: None,
            packets,
            copies,
            metered,
            pending,
            catches_up_until: None,
            overflows,
        }
    }
}

impl Multicast {
    /// Takes a packet for a group from the machine, and says whether the announcement may have changed.
    pub fn handle_packet(
        &mut self,
        now: Time,
        packet: &[u8],
        is_on: bool,
        control: &mut ControlPlane,
        links: &LinkTable,
    ) -> bool {
        let (Ok(header), Ok(records)) = (Header::parse(packet), igmp::parse(packet)) else {
            return false;
        };
        if let Some(records) = records {
            records.into_iter().for_each(|record| self.groups.handle(record));
            return true;
        }
        let (directory, reach) = (control.directory(), Reach::of(header.destination));
        if !is_on
            || reach == Reach::Nowhere
            || directory.node_at(header.source) != Some(directory.own().id)
        {
            return false;
        }
        if !self.packets.try_spend(now) {
            self.overflows.add(Limit::MulticastRate, 1);
            return false;
        }
        if links.iter().any(|link| control.olsr.is_resting(link.id)) && !control.olsr.is_in_step() {
            self.catches_up_until.get_or_insert(now + CATCH_UP.1);
        }
        control.olsr.need_link_state(now);
        if self.catches_up_until.is_some() && self.pending.len() >= CATCH_UP.0 {
            self.overflows.add(Limit::MulticastQueue, 1);
        } else {
            self.pending.push_back(packet.into());
        }
        reach == Reach::Everyone && self.handle_broadcast()
    }

    /// Notes that broadcasts are in use, and says whether that is news.
    pub fn handle_broadcast(&mut self) -> bool {
        !std::mem::replace(&mut self.is_in_use, true)
    }

    /// What this node is to announce. It offers its radios once two members listen to one group.
    pub fn listening(&mut self, control: &ControlPlane, links: &LinkTable) -> Listening {
        let radios =
            Vec::from_iter(links.interfaces().filter(|it| it.mesh && !it.metered).map(|it| it.id));
        self.is_in_use = self.is_in_use
            || !radios.is_empty() && listeners(control).values().any(|all| all.len() > 1);
        Listening {
            groups: self.groups.list(),
            radios: if self.is_in_use { radios } else { Vec::new() },
        }
    }

    /// Sends the next packet by a flood where that is cheaper, and returns it with the members that
    /// need a copy.
    pub fn poll_packet(
        &mut self,
        around: &mut Surroundings,
        audience: &impl Audience,
    ) -> Option<(Vec<u8>, Summary, Vec<NodeId>)> {
        let now = around.now;
        if self
            .catches_up_until
            .is_some_and(|until| now < until && !around.control.olsr.is_in_step())
        {
            return None;
        }
        self.catches_up_until = None;
        let packet = self.pending.pop_front()?;
        let summary = Summary::parse(&packet).ok()?;
        let mut listeners = self.listeners_of(now, (&packet, summary), around.control, audience);
        if listeners.len() > 1 && packet.len() <= flood::MAX_PACKET {
            let coverage = self.coverage(around.control);
            let hops: usize = listeners.iter().filter_map(|id| coverage.hops.get(id)).sum();
            if coverage.cost(packet.len()) < hops as f64 {
                listeners.retain(|id| !coverage.hops.contains_key(id));
                self.flooder.originate(&packet, around);
            }
        }
        let (wanted, mut strangers) = (listeners.len(), 0..STRANGERS);
        listeners.retain(|&id| {
            (audience.has_session(id) || strangers.next().is_some()) && self.copies.try_spend(now)
        });
        self.overflows.add(Limit::MulticastCopies, (wanted - listeners.len()) as u64);
        Some((packet, summary, listeners))
    }

    /// Takes a flood from a neighbour. Returns its originator and its packet, if that is new and is
    /// for this machine.
    pub fn handle_flood(
        &mut self,
        from: NodeId,
        flood: Flood,
        around: &mut Surroundings,
    ) -> Result<Option<(NodeId, Vec<u8>)>, Rejection> {
        let to = Header::parse(&flood.packet)?.destination;
        if !around.control.directory().is_group(to) {
            return Err(Rejection::Malformed);
        }
        let is_wanted = Reach::of(to) == Reach::Everyone || self.groups.contains(to);
        let new = self.flooder.handle(from, flood, around)?;
        Ok(new.filter(|_| is_wanted).map(|flood| (flood.originator, flood.packet)))
    }

    /// The next packet of a flood that is due.
    pub fn poll_transmit(&mut self, now: Time) -> Option<Outgoing> {
        self.flooder.poll_transmit(now)
    }

    pub fn poll_timeout(&self) -> Time {
        self.flooder.poll_timeout().min(self.catches_up_until.unwrap_or(Time::NEVER))
    }

    /// Drops what is known of an address, which another may have next.
    pub fn forget(&mut self, id: NodeId) {
        self.flooder.forget(id);
        self.metered.remove(&id);
    }

    /// The limits that it and its flooder have reached.
    pub fn overflows(&self) -> [Overflows; 2] {
        let mut overflows = self.overflows;
        overflows.add(Limit::MulticastGroups, self.groups.refused);
        [overflows, self.flooder.overflows]
    }

    fn listeners_of(
        &mut self,
        now: Time,
        (packet, Summary { flow, .. }): (&[u8], Summary),
        control: &ControlPlane,
        audience: &impl Audience,
    ) -> Vec<NodeId> {
        let (directory, reach) = (control.directory(), Reach::of(flow.destination));
        let port = (flow.protocol == UDP && flow.ports != 0).then_some(flow.ports as u16);
        let listens = |&id: &NodeId| match reach {
            Reach::Everyone => audience.may_listen(id, port),
            _ => control.olsr.listening(id).is_some_and(|it| it.groups.contains(&flow.destination)),
        };
        let mut is_worth_paying = |id| {
            let budget = self.metered.entry(id).or_insert(METERED_BYTES);
            let has_room = budget.available_at(0) <= now;
            budget.spend(now, if has_room { packet.len() as f64 } else { 0.0 });
            self.overflows.add(Limit::MulticastMetered, (!has_room).into());
            has_room
        };
        let others = directory.members().map(|it| it.id).filter(|&id| id != directory.own().id);
        let listeners = others.filter(|&id| directory.is_reachable(id)).filter(listens);
        listeners
            .filter(|&id| directory.is_free(id) || reach == Reach::Listeners && is_worth_paying(id))
            .collect()
    }

    fn coverage(&mut self, control: &mut ControlPlane) -> &Coverage {
        let (own, version) = (control.directory().own().id, control.olsr.version());
        self.coverage.take_if(|(known, _)| *known != version);
        &self.coverage.get_or_insert_with(|| (version, radios::coverage(&mut control.olsr, own))).1
    }
}

/// The groups that members in reach listen to.
pub fn statuses(control: &ControlPlane) -> Vec<GroupStatus> {
    let names = |ids: Vec<_>| ids.into_iter().map(|id| control.directory().name(id)).collect();
    listeners(control)
        .into_iter()
        .map(|(group, ids)| GroupStatus { group, listeners: names(ids) })
        .collect()
}

fn listeners(control: &ControlPlane) -> BTreeMap<IpAddr, Vec<NodeId>> {
    let (directory, mut listeners) = (control.directory(), BTreeMap::<_, Vec<_>>::new());
    for id in directory.members().map(|it| it.id) {
        let groups = control.olsr.listening(id).filter(|_| directory.is_reachable(id));
        groups
            .iter()
            .flat_map(|it| &it.groups)
            .for_each(|&group| listeners.entry(group).or_default().push(id));
    }
    listeners
}
