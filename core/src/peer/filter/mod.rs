//! The last check on a packet from a peer: its source must be the peer's, its destination ours, and
//! if the peer is restricted, it must be one that the rules allow or an answer.

mod access;
mod cache;
mod connections;
mod fragments;
mod groups;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::time::Duration;

use access::Access;
use cache::FlowCache;
use connections::{Connections, End};
use fragments::Fragments;
use groups::{Carriage, Groups};

use super::broadcasts::Broadcasts;
use crate::control::Directory;
use crate::identity::Rule;
use crate::types::{Limit, NodeId, Outbox, Overflows, Time};
use crate::wire::icmp;
use crate::wire::ip::{FlowKey, Summary, UDP, is_broadcast};
use crate::wire::upper::{Role, Upper};

/// The least time between two refusals by ICMP.
const REFUSE_EVERY: Duration = Duration::from_millis(10);

/// Checks the packets of all peers.
#[derive(Default)]
pub struct Filter {
    /// The packets that it has refused.
    pub forbidden: u64,
    /// The packets sent beyond the exit since one last came from there.
    pub unanswered_by_exit: u64,
    /// The ICMP message for a refused packet, until it is taken.
    pub refusal: Option<Vec<u8>>,
    next_refusal: Time,
    /// What the rules are read against.
    pub access: Access,
    /// Multicast and broadcast are turned off.
    pub refuses_groups: bool,
    pub broadcasts: Broadcasts,
    groups: Groups,
    connections: Connections,
    fragments: Fragments,
    /// The flows of restricted members that have just passed, each with its sender and the version
    /// of the directory that it was judged by.
    passed: FlowCache<(NodeId, u64)>,
}

impl Filter {
    /// For a node that takes `multicast`, or does not.
    pub fn new(multicast: bool) -> Self {
        Self { refuses_groups: !multicast, ..Self::default() }
    }

    /// Delivers a packet of `sender`, if it may send it.
    pub fn deliver(
        &mut self,
        now: Time,
        sender: NodeId,
        packet: &[u8],
        directory: &Directory,
        out: &mut Outbox,
    ) {
        let flow = Summary::parse(packet).ok().map(|it| FlowKey { bare_ack: false, ..it.flow });
        if let Some(flow) = flow.as_ref().filter(|flow| directory.is_group(flow.destination)) {
            return self.deliver_to_group(
                now,
                (sender, Carriage::Copy),
                flow,
                packet,
                directory,
                out,
            );
        }
        let flow = flow.filter(|flow| directory.may_send_from(sender, flow.source));
        if let Some(flow) = &flow
            && (directory.serves(flow.destination) || self.answers_visitor(now, flow, directory))
        {
            if self.unanswered_by_exit > 0 && directory.is_beyond_exit(flow.source) {
                self.unanswered_by_exit = 0;
            }
            let role = Upper::plain_role(flow, packet);
            let Some(rules) = directory.restriction(sender) else {
                self.note(now, flow, role, packet, End::Far);
                return out.deliver(packet);
            };
            let pass = (sender, directory.version());
            let goes_on = role.is_some_and(|role| role != Role::Opens);
            if goes_on && self.passed.holds(now, flow, pass) {
                return out.deliver(packet);
            }
            if self.judge(now, rules, packet, directory, out) {
                if goes_on {
                    self.passed.insert(now, *flow, pass);
                }
                return;
            }
        }
        self.forbidden += 1;
        // Only what has ports is answered, so that one refusal never prompts another.
        if let Some(flow) = flow.filter(|flow| flow.ports != 0 && now >= self.next_refusal) {
            self.next_refusal = now + REFUSE_EVERY;
            self.refusal = Some(match flow.source {
                IpAddr::V4(to) => icmp::prohibited_v4(directory.own().id.into(), to, packet),
                IpAddr::V6(to) => icmp::prohibited_v6(directory.own().ipv6, to, packet),
            });
        }
    }

    /// Delivers a packet that `originator` has flooded, if it may send it.
    pub fn deliver_flooded(
        &mut self,
        now: Time,
        originator: NodeId,
        packet: &[u8],
        directory: &Directory,
        out: &mut Outbox,
    ) {
        if let Ok(Summary { flow, .. }) = Summary::parse(packet) {
            self.deliver_to_group(
                now,
                (originator, Carriage::Flood),
                &flow,
                packet,
                directory,
                out,
            );
        }
    }

    /// A refusal gets no answer, as no error is sent about multicast (RFC 1122, section 3.2.2).
    fn deliver_to_group(
        &mut self,
        now: Time,
        (sender, by): (NodeId, Carriage),
        flow: &FlowKey,
        packet: &[u8],
        directory: &Directory,
        out: &mut Outbox,
    ) {
        if by == Carriage::Copy && is_broadcast(flow.destination) {
            let port = (flow.protocol == UDP && flow.ports != 0).then_some(flow.ports as u16);
            self.broadcasts.handle_copy(sender, port);
        }
        if directory.node_at(flow.source) != Some(sender) {
            self.forbidden += 1;
        } else if !self.refuses_groups && self.groups.admits(now, sender, packet, by) {
            match directory.restriction(sender) {
                Some(rules) => {
                    self.forbidden += u64::from(!self.judge(now, rules, packet, directory, out))
                }
                None => out.deliver(packet),
            }
        }
    }

    /// Notes a packet that goes to `peer`.
    #[inline]
    pub fn handle_sent(
        &mut self,
        now: Time,
        peer: NodeId,
        flow: FlowKey,
        packet: &[u8],
        directory: &Directory,
    ) {
        let (flow, role) = (FlowKey { bare_ack: false, ..flow }, Upper::plain_role(&flow, packet));
        if role == Some(Role::Continues) && directory.restriction(peer).is_some() {
            self.connections.resume(now, flow);
        }
        self.note(now, &flow, role, packet, End::Near);
    }

    /// The limits that it has reached. A forgotten connection matters only where there are rules.
    pub fn count_overflows(&self, overflows: &mut Overflows, directory: &Directory) {
        overflows.add(Limit::FilteredFragments, self.fragments.evicted);
        overflows.add(Limit::MulticastRate, self.groups.refused);
        overflows.add(Limit::BroadcastPorts, self.broadcasts.refused);
        if directory.has_restrictions() {
            overflows.add(Limit::Connections, self.connections.forgotten);
        }
    }

    #[inline]
    fn note(&mut self, now: Time, flow: &FlowKey, role: Option<Role>, packet: &[u8], from: End) {
        let (flow, role) = match role {
            Some(Role::Continues) => return,
            Some(role) => (*flow, role),
            None => match Upper::parse(packet) {
                Ok(upper) => (upper.flow, upper.role),
                Err(_) => return,
            },
        };
        self.connections.note(
            now,
            if from == End::Near { flow } else { flow.reversed() },
            role,
            from,
        );
    }

    /// Whether a packet answers one that this exit has passed on from a private address.
    fn answers_visitor(&mut self, now: Time, flow: &FlowKey, directory: &Directory) -> bool {
        directory.is_exit() && flow.ports != 0 && self.connections.is_ours(now, flow.reversed())
    }

    /// Takes a packet of a member that is restricted to `rules`, and says whether it may pass.
    fn judge(
        &mut self,
        now: Time,
        rules: &[Rule],
        packet: &[u8],
        directory: &Directory,
        out: &mut Outbox,
    ) -> bool {
        let Ok(upper @ Upper { flow, role, fragment }) = Upper::parse(packet) else { return false };
        if let Some(piece) = fragment.filter(|piece| piece.offset > 0) {
            self.fragments.handle_later(now, &flow, piece, packet, out);
            return true;
        }
        let is_allowed = self.access.allows(rules, &upper, directory);
        let passes = is_allowed
            || match role {
                Role::Opens | Role::Alone => false,
                Role::Reports(quoted) => {
                    quoted.source == flow.destination
                        && self.connections.opener(now, &quoted).is_some()
                }
                _ => self.connections.is_ours(now, flow.reversed()),
            };
        if is_allowed {
            self.connections.note(now, flow.reversed(), role, End::Far);
        }
        if passes {
            out.deliver(packet);
            fragment
                .into_iter()
                .for_each(|piece| self.fragments.handle_first(now, &flow, piece, out));
        }
        passes
    }
}
