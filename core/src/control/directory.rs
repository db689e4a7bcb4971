//! Who is who: the members' certificates, and which member may use which address.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

use crate::config::Config;
use crate::identity::{
    CertificateError, Identity, Member, Revocation, RevocationError, Revocations,
};
use crate::olsr::Olsr;
use crate::types::{Hop, Listing, NodeId};

/// Why a certificate was not taken.
pub enum Refusal {
    /// The authority did not sign it, or it cannot be read.
    Invalid(CertificateError),
    /// Its key has been revoked.
    Revoked(Revocation),
}

/// The members that a node knows of.
pub struct Directory {
    identity: Identity,
    exit_name: Option<String>,
    /// The private networks that this node's exit opens, if it offers one.
    exit_allow: Option<Vec<IpNet>>,
    own_prefixes: Vec<IpNet>,
    /// Only the authority can add to these.
    members: BTreeMap<NodeId, Member>,
    revoked: Revocations,
    /// Other members' prefixes, longest first.
    prefixes: Vec<(IpNet, NodeId)>,
    exit: Option<NodeId>,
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
            exit_name: None,
            exit_allow: None,
            own_prefixes: Vec::new(),
            revoked: Revocations::default(),
            prefixes: Vec::new(),
            exit: None,
            free: BTreeSet::new(),
            reachable: Default::default(),
            listings: Vec::new(),
            version: 0,
            followed: None,
        }
    }

    /// Takes the exit and the offers. The tables follow at the next [`Self::follow`].
    pub(super) fn change_settings(&mut self, config: &Config) {
        self.exit_name.clone_from(&config.exit);
        self.exit_allow = config.offer_exit.then(|| config.exit_allow.clone());
        self.own_prefixes.clone_from(&config.offer_prefixes);
        self.listings.clear();
        self.followed = None;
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

    /// What each member offers, this node included.
    pub fn listings(&self) -> &[Listing] {
        &self.listings
    }

    /// Changes when the listings or the revocations do.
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

    /// Whether this node knows that it has itself been revoked.
    pub fn is_revoked(&self) -> bool {
        self.revoked.bars(self.own().key())
    }

    /// Reads a certificate, if the authority signed it and has not revoked it.
    pub fn vet(&self, certificate: &[u8]) -> Result<Member, Refusal> {
        let member = self.identity.network().verify(certificate).map_err(Refusal::Invalid)?;
        match self.revoked.entries().iter().find(|revocation| revocation.key == member.key()) {
            Some(revocation) => Err(Refusal::Revoked(revocation.clone())),
            None => Ok(member),
        }
    }

    /// Adds another member, in place of any at its address.
    pub(super) fn insert(&mut self, member: Member) {
        self.members.insert(member.id, member);
        self.followed = None;
    }

    /// Says whether the revocation is new here.
    pub(super) fn revoke(&mut self, revocation: Revocation) -> Result<bool, RevocationError> {
        let (key, own) = (revocation.key, self.own().id);
        let is_new = self.revoked.insert(revocation)?;
        if is_new {
            self.members.retain(|&id, member| id == own || member.key() != key);
            (self.followed, self.version) = (None, self.version + 1);
        }
        Ok(is_new)
    }

    /// Brings the tables up to date with what the members offer, and says whether there was news.
    pub(super) fn follow(&mut self, olsr: &mut Olsr) -> bool {
        if self.followed.replace(olsr.version()) == Some(olsr.version()) {
            return false;
        }
        // A new certificate changes the listings, but is no reason to search the graph again.
        if self.reachable.1 != self.followed {
            self.reachable =
                (olsr.topology().reachable_from(self.own().id, |_| true), self.followed);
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
            Listing {
                name: member.name.clone(),
                ipv4: member.id.into(),
                ipv6: member.ipv6,
                exit: exit && member.may_exit,
                prefixes,
            }
        };
        let listings: Vec<Listing> = self.members.values().map(listing).collect();
        if listings != self.listings {
            let others =
                listings.iter().filter(|listing| NodeId::from(listing.ipv4) != self.own().id);
            self.prefixes = others
                .flat_map(|listing| {
                    listing.prefixes.iter().map(|&prefix| (prefix, listing.ipv4.into()))
                })
                .collect();
            self.prefixes.sort_by_key(|(prefix, _)| std::cmp::Reverse(prefix.prefix_len()));
            let is_chosen = |member: &&Member| {
                member.may_exit && self.exit_name.as_ref().is_some_and(|name| member.is_named(name))
            };
            self.exit = self.members.values().find(is_chosen).map(|member| member.id);
            (self.listings, self.version) = (listings, self.version + 1);
        }
        true
    }

    /// The member that packets for `address` go to, which alone may send packets from it.
    pub fn owner(&self, address: IpAddr) -> Option<NodeId> {
        self.identity.network().node_at(address).or_else(|| {
            let offered = self.prefixes.iter().find(|(prefix, _)| prefix.contains(&address));
            offered
                .map(|&(_, id)| id)
                .or(self.exit)
                .filter(|_| !contains(&self.own_prefixes, address))
        })
    }

    /// Whether `address` is reached through the exit, and is not the exit's own.
    pub fn is_beyond_exit(&self, address: IpAddr) -> bool {
        self.exit.is_some()
            && self.identity.network().node_at(address).is_none()
            && self.owner(address) == self.exit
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
