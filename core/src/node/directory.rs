//! Who is who: the members' certificates, and which member may use which address.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use crate::config::Config;
use crate::identity::{
    CertificateError, Identity, Member, Revocation, RevocationError, Revocations,
};
use crate::olsr::{Notary, Olsr, Verdict};
use crate::types::{Listing, NodeId, Time};

/// Certificates awaited at once.
const MAX_QUESTIONS: usize = 4_096;
/// A certificate that has not come by then is asked for again, of whoever next needs it.
const ASK_AGAIN: Duration = Duration::from_secs(3);

/// Why a certificate was not taken.
pub enum Unwelcome {
    Invalid(CertificateError),
    Revoked(Revocation),
}

pub struct Directory {
    identity: Identity,
    exit_name: Option<String>,
    /// The private networks that this node's exit opens, if it offers one.
    exit_allow: Option<Vec<IpNet>>,
    own_prefixes: Vec<IpNet>,
    /// Only the authority can add to these.
    members: BTreeMap<NodeId, Member>,
    revoked: Revocations,
    /// Signers that the packet being read names, and that are not known.
    unknown: Vec<NodeId>,
    /// For each unknown signer, whom to ask and when that was done.
    questions: BTreeMap<NodeId, (NodeId, Option<Time>)>,
    /// The questions that there was no room for.
    pub unasked: u64,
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
    pub fn new(identity: Identity, config: &Config) -> Self {
        Self {
            members: BTreeMap::from([(identity.member().id, identity.member().clone())]),
            identity,
            exit_name: config.exit.clone(),
            exit_allow: config.offer_exit.then(|| config.exit_allow.clone()),
            own_prefixes: config.offer_prefixes.clone(),
            revoked: Revocations::default(),
            unknown: Vec::new(),
            questions: BTreeMap::new(),
            unasked: 0,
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
    pub fn change_settings(&mut self, config: &Config) {
        self.exit_name.clone_from(&config.exit);
        self.exit_allow = config.offer_exit.then(|| config.exit_allow.clone());
        self.own_prefixes.clone_from(&config.offer_prefixes);
        self.listings.clear();
        self.followed = None;
    }

    pub fn own(&self) -> &Member {
        self.identity.member()
    }

    pub fn member(&self, id: NodeId) -> Option<&Member> {
        self.members.get(&id)
    }

    /// A member's name, or its address until its certificate is known.
    pub fn name(&self, id: NodeId) -> String {
        self.member(id).map_or_else(|| id.to_string(), |member| member.name.clone())
    }

    /// Whether a node can be reached without a metered link, so that those to it can rest.
    pub fn is_free(&self, id: NodeId) -> bool {
        self.free.contains(&id)
    }

    pub fn listings(&self) -> &[Listing] {
        &self.listings
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    pub fn members(&self) -> impl Iterator<Item = &Member> {
        self.members.values()
    }

    pub fn revoked(&self) -> &Revocations {
        &self.revoked
    }

    /// Whether this node knows that it has itself been revoked.
    pub fn is_outcast(&self) -> bool {
        self.revoked.bars(self.own().key())
    }

    /// Reads a certificate, if the authority signed it and has not revoked it.
    pub fn vet(&self, certificate: &[u8]) -> Result<Member, Unwelcome> {
        let member = self.identity.network().verify(certificate).map_err(Unwelcome::Invalid)?;
        match self.revoked.entries().iter().find(|revocation| revocation.key == member.key()) {
            Some(revocation) => Err(Unwelcome::Revoked(revocation.clone())),
            None => Ok(member),
        }
    }

    /// Adds another member, in place of any at its address.
    pub fn insert(&mut self, member: Member) {
        self.questions.remove(&member.id);
        self.members.insert(member.id, member);
        self.followed = None;
    }

    /// Says whether the revocation is new here.
    pub fn revoke(&mut self, revocation: Revocation) -> Result<bool, RevocationError> {
        let (key, own) = (revocation.key, self.own().id);
        let is_new = self.revoked.insert(revocation)?;
        if is_new {
            self.members.retain(|&id, member| id == own || member.key() != key);
            (self.followed, self.version) = (None, self.version + 1);
        }
        Ok(is_new)
    }

    /// Notes that `neighbour` knows the signers of the packet just read. Says whether any is unknown.
    pub fn refer_questions_to(&mut self, neighbour: NodeId) -> bool {
        let any = !self.unknown.is_empty();
        for signer in self.unknown.drain(..) {
            if self.questions.len() < MAX_QUESTIONS {
                self.questions.entry(signer).or_insert((neighbour, None));
            } else {
                self.unasked += 1;
            }
        }
        any
    }

    /// Whether there is a certificate to ask for.
    pub fn has_questions(&mut self, now: Time) -> bool {
        self.questions.retain(|_, (_, asked)| asked.is_none_or(|at| now - at < ASK_AGAIN));
        self.questions.values().any(|(_, asked)| asked.is_none())
    }

    /// Pairs of a neighbour and a signer to ask it about.
    pub fn take_questions(&mut self, now: Time) -> Vec<(NodeId, NodeId)> {
        let unasked = self.questions.iter_mut().filter(|(_, (_, asked))| asked.is_none());
        let ask = |(&signer, (neighbour, asked)): (&NodeId, &mut (NodeId, Option<Time>))| {
            *asked = Some(now);
            (*neighbour, signer)
        };
        unasked.map(ask).collect()
    }

    /// Brings the tables up to date with what the members offer, and says whether there was news.
    pub fn follow(&mut self, olsr: &mut Olsr) -> bool {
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

impl Notary for Directory {
    fn sign(&mut self, message: &[u8]) -> [u8; 64] {
        self.identity.sign(message)
    }

    fn verify(&mut self, originator: NodeId, message: &[u8], signature: &[u8; 64]) -> Verdict {
        match self.member(originator) {
            Some(member) if member.verify(message, signature) => Verdict::Valid,
            Some(_) => Verdict::Invalid,
            None => {
                self.unknown.push(originator);
                Verdict::UnknownSigner
            }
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
