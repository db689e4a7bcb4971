//! OLSR's packets to all the neighbours on a radio, and the keys that keep them private.

use super::Node;
use super::peers::{Peer, Place};
use crate::session::{Rejection, Unheard};
use crate::types::{IfaceId, LinkId, NodeId, Outbox, Time};
use crate::wire::control::Control;
use crate::wire::datagram::{Header, Lane};

/// One broadcast in so many also goes over IPv6, for a neighbour that IPv4 does not reach.
const BOTH_FAMILIES_EVERY: u64 = 8;

impl Node {
    pub(super) fn broadcast(&mut self, iface: IfaceId, packet: &[u8], out: &mut Outbox) {
        if self.broadcasts.is_worn() {
            self.roll_broadcast_key();
        }
        let (datagram, number) = self.seal_broadcast(iface, packet);
        let [v4, v6] = self.mesh_groups(iface);
        let needs_v6 = (self.peers.links())
            .any(|link| link.id.local == iface && link.mesh && link.address.is_ipv6());
        let v6 =
            v6.filter(|_| v4.is_none() || needs_v6 || number.is_multiple_of(BOTH_FAMILIES_EVERY));
        [v4, v6].into_iter().flatten().for_each(|group| out.send(iface, group, &datagram));
    }

    /// Returns the datagram and its number.
    pub(super) fn seal_broadcast(&mut self, iface: IfaceId, packet: &[u8]) -> (Vec<u8>, u64) {
        let listens = |peer: &&Peer| peer.links.iter().any(|it| it.mesh && it.id.local == iface);
        let peers = self.peers.iter().map(|(_, peer)| peer);
        let listeners: Vec<_> = peers.filter(listens).map(|peer| &peer.voucher).collect();
        self.broadcasts.seal(Lane(iface.0), packet, &listeners, self.directory.identity())
    }

    /// Changes the key at once. Until the new one reaches a neighbour, it misses what is sent.
    pub(super) fn roll_broadcast_key(&mut self) {
        self.broadcasts.roll();
        self.tell_all(None, &Control::BroadcastKey(self.broadcasts.key()));
    }

    pub(super) fn handle_broadcast(
        &mut self,
        now: Time,
        place: Place,
        header: Header,
        datagram: &[u8],
        out: &mut Outbox,
    ) -> Result<(), Rejection> {
        if header.index == self.station || !self.interfaces[&place.iface].mesh {
            return Ok(());
        }
        let link =
            |neighbour| LinkId { neighbour, local: place.iface, remote: IfaceId(header.lane.0) };
        let mut refusal = None;
        // Any member can claim another's station, so each claimant is tried.
        for id in self.peers.holders(header.index).collect::<Vec<_>>() {
            match self.open_broadcast(id, datagram) {
                Ok(packet) => return self.overhear(now, link(id), place.address, &packet, out),
                Err(why) => refusal = refusal.max(Some((why, id))),
            }
        }
        match refusal {
            None => {
                self.shared.dropped.unknown_session += 1;
                self.ask_stranger(now, place, header.index, out);
            }
            Some((Unheard::NoKey, _)) => self.shared.dropped.unknown_session += 1,
            Some((Unheard::Forged, _)) => return Err(Rejection::Forged),
            Some((Unheard::Unproven, id)) => {
                // The echo makes a link at the far end, which from then on vouches to this node.
                if self.strangers.may_answer(now, place) {
                    self.explore(now, id, place, true, out);
                }
                if self.olsr.link_metric(link(id)).is_some() {
                    return Err(Rejection::Forged);
                }
            }
            // One broadcast may come in both families, or to two interfaces on one channel.
            Some((Unheard::Old, _)) => {}
        }
        Ok(())
    }

    fn open_broadcast(&mut self, id: NodeId, datagram: &[u8]) -> Result<Vec<u8>, Unheard> {
        let known = self.peers.get_mut(id).zip(self.directory.member(id));
        let (peer, member) = known.ok_or(Unheard::NoKey)?;
        peer.broadcasts.open(datagram, member)
    }
}
