//! Who is who: the members' certificates, and which member may use which address.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use crate::config::Config;
use crate::identity::{
    Amendment, AmendmentError, Amendments, CertificateError, Identity, Member, Revocation,
    RevocationError, Revocations, Rule,
};
use crate::olsr::{Offer, Olsr};
use crate::types::{Hop, Listing, NodeId, Time};

/// Why a certificate was not taken.
pub enum Refusal {
    /// The authority did not sign it, or it cannot be read.
    Invalid(CertificateError),
    /// Its key has been revoked.
    Revoked(Revocation),
}

/// What has changed since the directory last followed the topology.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum News {
    /// Nothing.
    None,
    /// Links or members.
    Topology,
    /// Also an exit, a prefix or a public endpoint, or whether one is in reach.
    Services,
}

/// A member that leads to a LAN or to the Internet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gateway {
    /// The member.
    pub id: NodeId,
    /// It is in reach, and makes the offer.
    pub is_available: bool,
    /// When that last changed.
    pub since: Time,
}

/// The members that a node knows of.
pub struct Directory {
    identity: Identity,
    exit_names: Vec<String>,
    /// The private networks that this node's exit opens, if it offers one.
    exit_allow: Option<Vec<IpNet>>,
    own_prefixes: Vec<IpNet>,
    /// Only the authority can add to these.
    members: BTreeMap<NodeId, Member>,
    revoked: Revocations,
    amendments: Amendments,
    /// The rules of the members that are restricted.
    restrictions: BTreeMap<NodeId, Arc<[Rule]>>,
    /// When each member that has gone out of reach last did.
    left_at: BTreeMap<NodeId, Time>,
    /// Other members' prefixes, longest first.
    prefixes: Vec<(IpNet, Gateway)>,
    /// In order of preference.
    exits: Vec<Gateway>,
    /// The members that have something for others, and whether each is in reach.
    services: Vec<(Listing, bool)>,
    /// The nodes that can be reached without a metered link.
    free: BTreeSet<NodeId>,
    /// Those that can be reached at all, and the version of the topology that both sets are of.
    reachable: (BTreeSet<NodeId>, Option<u64>),
    listings: Vec<Listing>,
    version: u64,
    /// The version of the topology that the tables above were made from.
    followed: Option<u64>,
}

impl Directory {
    pub(super) fn new(identity: Identity) -> Self {
        Self {
            members: BTreeMap::from([(identity.member().id, identity.member().clone())]),
            identity,
            exit_names: Vec::new(),
            exit_allow: None,
            own_prefixes: Vec::new(),
            revoked: Revocations::default(),
            amendments: Amendments::default(),
            restrictions: BTreeMap::new(),
            left_at: BTreeMap::new(),
            prefixes: Vec::new(),
            exits: Vec::new(),
            services: Vec::new(),
            free: BTreeSet::new(),
            reachable: Default::default(),
            listings: Vec::new(),
            version: 0,
            followed: None,
        }
    }

    /// Takes the exit, and the offers as far as they are granted. The tables follow at the next [`Self::follow`].
    pub(super) fn change_settings(&mut self, config: &Config) {
        self.exit_names.clone_from(&config.exit);
        self.exit_allow =
            (config.offer_exit && self.own().may_exit).then(|| config.exit_allow.clone());
        self.own_prefixes =
            config.offer_prefixes.iter().copied().filter(|&it| self.own().may_offer(it)).collect();
        self.listings.clear();
        self.followed = None;
    }

    /// What this node offers.
    pub(super) fn offer(&self) -> Offer {
        Offer { exit: self.is_exit(), prefixes: self.own_prefixes.clone() }
    }

    /// This node.
    pub fn own(&self) -> &Member {
        self.identity.member()
    }

    /// The member at an address, if its certificate is known.
    pub fn member(&self, id: NodeId) -> Option<&Member> {
        self.members.get(&id)
    }

    /// A member's name, or its address until its certificate is known.
    pub fn name(&self, id: NodeId) -> String {
        self.member(id).map_or_else(|| id.to_string(), |member| member.name.clone())
    }

    /// The names of the nodes between the ends of a route.
    pub fn relay_names(&self, hops: &[Hop]) -> Vec<String> {
        hops.iter().rev().skip(1).rev().map(|hop| self.name(hop.neighbour)).collect()
    }

    /// Whether a node can be reached without a metered link, so that those to it can rest.
    pub fn is_free(&self, id: NodeId) -> bool {
        self.free.contains(&id)
    }

    /// Whether there is a route to a node.
    pub fn is_reachable(&self, id: NodeId) -> bool {
        self.reachable.0.contains(&id)
    }

    /// What each member offers, this node included.
    pub fn listings(&self) -> &[Listing] {
        &self.listings
    }

    /// Changes when the listings, the revocations or the amendments do.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// This node's key and certificate.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// The members, in the order of their addresses.
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.members.values()
    }

    /// The revocations that this node holds.
    pub fn revoked(&self) -> &Revocations {
        &self.revoked
    }

    /// The amendments that this node holds.
    pub fn amendments(&self) -> &Amendments {
        &self.amendments
    }

    /// All that a member may open, if it is restricted.
    #[inline]
    pub fn restriction(&self, id: NodeId) -> Option<&[Rule]> {
        self.restrictions.get(&id).map(|rules| &**rules)
    }

    /// Whether any member that is known is restricted.
    pub fn has_restrictions(&self) -> bool {
        !self.restrictions.is_empty()
    }

    /// When a member last went out of reach.
    pub fn left_at(&self, id: NodeId) -> Option<Time> {
        self.left_at.get(&id).copied()
    }

    /// Whether this node knows that it has itself been revoked.
    pub fn is_revoked(&self) -> bool {
        self.revoked.bars(self.own().key())
    }

    /// Reads a certificate, if the authority signed it and has not revoked it. The grants are
    /// the latest, whichever certificate was shown.
    pub fn vet(&self, certificate: &[u8]) -> Result<Member, Refusal> {
        let member = self.identity.network().verify(certificate).map_err(Refusal::Invalid)?;
        match self.revoked.entries().iter().find(|revocation| revocation.key == member.key()) {
            Some(revocation) => Err(Refusal::Revoked(revocation.clone())),
            None => Ok(self.amendments.current(member)),
        }
    }

    /// Adds another member, in place of any at its address.
    pub(super) fn insert(&mut self, member: Member) {
        self.restrictions.remove(&member.id);
        self.restrictions
            .extend(self.amendments.restriction(member.key()).map(|it| (member.id, it.clone())));
        self.members.insert(member.id, member);
        self.followed = None;
    }

    /// Puts an amendment in force, and says whether it is new here.
    pub(super) fn amend(&mut self, amendment: Amendment) -> Result<bool, AmendmentError> {
        let subject = self.members.values().find(|member| member.key() == amendment.key).cloned();
        let is_new = self.amendments.insert(amendment)?;
        if is_new {
            subject.into_iter().for_each(|member| self.insert(self.amendments.current(member)));
            self.identity = self.amendments.current_identity(self.identity.clone());
            (self.followed, self.version) = (None, self.version + 1);
        }
        Ok(is_new)
    }

    /// Says whether the revocation is new here.
    pub(super) fn revoke(&mut self, revocation: Revocation) -> Result<bool, RevocationError> {
        let (key, own) = (revocation.key, self.own().id);
        let is_new = self.revoked.insert(revocation)?;
        if is_new {
            self.members.retain(|&id, member| id == own || member.key() != key);
            self.restrictions.retain(|id, _| self.members.contains_key(id));
            self.left_at.retain(|id, _| self.members.contains_key(id));
            (self.followed, self.version) = (None, self.version + 1);
        }
        Ok(is_new)
    }

    /// Brings the tables up to date with what the members offer, and says whether there was news.
    pub(super) fn follow(&mut self, now: Time, olsr: &mut Olsr) -> News {
        if self.followed.replace(olsr.version()) == Some(olsr.version()) {
            return News::None;
        }
        // A new certificate changes the listings, but is no reason to search the graph again.
        if self.reachable.1 != self.followed {
            let reachable = olsr.topology().reachable_from(self.own().id, |_| true);
            let gone =
                self.reachable.0.difference(&reachable).filter(|id| self.members.contains_key(id));
            self.left_at.extend(gone.map(|&id| (id, now)));
            self.reachable = (reachable, self.followed);
            self.free = olsr.topology().reachable_from(self.own().id, |edge| !edge.metered);
        }
        let reachable = &self.reachable.0;
        let listing = |member: &Member| {
            let (exit, offered) = match olsr.offer(member.id) {
                _ if member.id == self.own().id => {
                    (self.exit_allow.is_some(), &self.own_prefixes[..])
                }
                Some(offer) => (offer.exit && reachable.contains(&member.id), &offer.prefixes[..]),
                None => (false, &[][..]),
            };
            let prefixes =
                offered.iter().copied().filter(|&prefix| member.may_offer(prefix)).collect();
            let public = olsr.accesses(member.id).iter().filter(|access| access.public);
            let named = olsr.endpoints(member.id).iter().cloned();
            Listing {
                endpoints: public.map(|access| access.address.to_string()).chain(named).collect(),
                name: member.name.clone(),
                ipv4: member.id.into(),
                ipv6: member.ipv6,
                exit: exit && member.may_exit,
                prefixes,
            }
        };
        let listings: Vec<Listing> = self.members.values().map(listing).collect();
        let serving = listings
            .iter()
            .filter(|it| it.exit || !it.prefixes.is_empty() || !it.endpoints.is_empty());
        let services: Vec<_> =
            serving.map(|it| (it.clone(), reachable.contains(&it.ipv4.into()))).collect();
        let news = if services == self.services { News::Topology } else { News::Services };
        if listings != self.listings || news == News::Services {
            (self.listings, self.services, self.version) = (listings, services, self.version + 1);
            self.list_gateways(now);
        }
        news
    }

    fn list_gateways(&mut self, now: Time) {
        let updated = |old: Option<&Gateway>, id, is_available| {
            let same = old.filter(|old| old.is_available == is_available);
            Gateway { id, is_available, since: same.map_or(now, |old| old.since) }
        };
        let mut prefixes = Vec::new();
        for (listing, is_reachable) in
            self.services.iter().filter(|it| self.own().id != it.0.ipv4.into())
        {
            let id = NodeId::from(listing.ipv4);
            let gateway = updated(
                self.prefixes.iter().map(|it| &it.1).find(|it| it.id == id),
                id,
                *is_reachable,
            );
            prefixes.extend(listing.prefixes.iter().map(|&prefix| (prefix, gateway)));
        }
        prefixes.sort_by_key(|(prefix, _)| std::cmp::Reverse(prefix.prefix_len()));
        let exit = |name: &String| {
            let id = self.members.values().find(|it| it.may_exit && it.is_named(name))?.id;
            let offers = self.listings.iter().any(|it| it.exit && id == it.ipv4.into());
            Some(updated(self.exits.iter().find(|it| it.id == id), id, offers))
        };
        (self.exits, self.prefixes) = (self.exit_names.iter().filter_map(exit).collect(), prefixes);
    }

    /// The member that has `address`, or would have it, if that is in the overlay.
    pub fn node_at(&self, address: IpAddr) -> Option<NodeId> {
        self.identity.network().node_at(address)
    }

    /// The members that lead to an address outside the overlay, in order of preference: those that
    /// offer a prefix with it or, if none does, the exits.
    pub fn gateways(&self, address: IpAddr) -> impl Iterator<Item = &Gateway> + Clone {
        let is_remote = !contains(&self.own_prefixes, address);
        let routers = self.prefixes.iter().filter(move |it| is_remote && it.0.contains(&address));
        let exits =
            if is_remote && routers.clone().next().is_none() { &self.exits[..] } else { &[] };
        routers.map(|(_, gateway)| gateway).chain(exits)
    }

    /// Whether a member may send packets from `address`.
    pub fn may_send_from(&self, sender: NodeId, address: IpAddr) -> bool {
        match self.node_at(address) {
            Some(id) => id == sender,
            None => self.gateways(address).any(|gateway| gateway.id == sender),
        }
    }

    /// Whether this node may send packets from `address`.
    pub fn speaks_for(&self, address: IpAddr) -> bool {
        self.is_exit()
            || self.node_at(address) == Some(self.own().id)
            || contains(&self.own_prefixes, address)
    }

    /// Whether `address` is of multicast, or is a broadcast address of the overlay.
    #[inline]
    pub fn is_group(&self, address: IpAddr) -> bool {
        match address {
            IpAddr::V4(it) => {
                it.is_multicast()
                    || it.is_broadcast()
                    || it == self.identity.network().ipv4.broadcast()
            }
            IpAddr::V6(it) => it.is_multicast(),
        }
    }

    /// Whether `address` is in a prefix that this node offers.
    pub fn offers(&self, address: IpAddr) -> bool {
        contains(&self.own_prefixes, address)
    }

    /// Whether this node offers an exit.
    pub fn is_exit(&self) -> bool {
        self.exit_allow.is_some()
    }

    /// The exit that new connections take, if one is in reach.
    pub fn exit(&self) -> Option<NodeId> {
        self.exits.iter().find(|exit| exit.is_available).map(|exit| exit.id)
    }

    /// Whether the settings name one exit and no other.
    pub fn has_one_exit(&self) -> bool {
        self.exit_names.len() == 1
    }

    /// Whether `address` is reached through an exit, and is not the exit's own.
    pub fn is_beyond_exit(&self, address: IpAddr) -> bool {
        !self.exits.is_empty()
            && self.node_at(address).is_none()
            && !contains(&self.own_prefixes, address)
            && self.prefixes.iter().all(|(prefix, _)| !prefix.contains(&address))
    }

    /// Whether this node takes packets for `address`.
    pub fn serves(&self, address: IpAddr) -> bool {
        match self.identity.network().node_at(address) {
            Some(id) => id == self.own().id,
            None if contains(&self.own_prefixes, address) => true,
            None => self
                .exit_allow
                .as_ref()
                .is_some_and(|allowed| is_public(address) || contains(allowed, address)),
        }
    }
}

fn contains(prefixes: &[IpNet], address: IpAddr) -> bool {
    prefixes.iter().any(|prefix| prefix.contains(&address))
}

/// Whether an address can be meant for the Internet, as opposed to the exit's own surroundings.
fn is_public(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => {
            let [first, second, ..] = address.octets();
            let carrier_nat = first == 100 && second & 0xc0 == 64;
            !(address.is_private()
                || address.is_loopback()
                || address.is_link_local()
                || carrier_nat
                || first == 0
                || first >= 224)
        }
        // Global unicast is 2000::/3.
        IpAddr::V6(address) => address.segments()[0] >> 13 == 1,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_internet_is_public() {
        let closed = "127.0.0.1 10.1.2.3 172.31.0.1 192.168.0.1 169.254.1.1 100.64.0.1 0.1.2.3 224.0.0.1 255.255.255.255 ::1 fe80::1 fd00::1 ff02::1 ::ffff:10.0.0.1";
        assert!(closed.split(' ').all(|address| !is_public(address.parse().unwrap())));
        assert!(
            ["198.51.100.7", "172.32.0.1", "100.128.0.1", "2001:db8::1"]
                .iter()
                .all(|address| is_public(address.parse().unwrap()))
        );
    }
}
