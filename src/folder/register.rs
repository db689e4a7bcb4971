//! The founder's list of the nodes that it has enrolled.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
use tresse_core::identity::{CertificateError, EnrolError, Member, Network, Revocations};

use super::store::Base64;

/// Every certificate issued, revoked ones included.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Register {
    #[serde(rename = "member")]
    entries: Vec<Entry>,
}

#[derive(Clone, Serialize, Deserialize)]
struct Entry {
    name: String,
    address: Ipv4Addr,
    certificate: Base64<Vec<u8>>,
}

/// The current members, against which a new one's name, address and key must be unique.
pub struct Roster<'a> {
    pub enrolled: &'a [Member],
    pub revoked: &'a Revocations,
}

impl Register {
    pub fn add(&mut self, member: &Member) {
        let (name, certificate) = (member.name.clone(), Base64(member.certificate.clone()));
        self.entries.push(Entry { name, address: member.id.into(), certificate });
    }

    pub fn members(&self, network: &Network) -> Result<Vec<Member>, CertificateError> {
        self.entries.iter().map(|entry| network.verify(&entry.certificate.0)).collect()
    }

    pub fn has_only_the_founder(&self) -> bool {
        self.entries.len() == 1
    }
}

impl Roster<'_> {
    pub fn check(&self, new: &Member) -> Result<(), EnrolError> {
        if self.revoked.bars(new.key()) {
            return Err(EnrolError::KeyRevoked);
        }
        if let Some(old) = self.current().find(|old| old.is_named(&new.name)) {
            return Err(EnrolError::NameTaken(old.name.clone(), old.id.into()));
        }
        if let Some(old) = self.current().find(|old| old.id == new.id) {
            return Err(EnrolError::AddressTaken(old.id.into(), old.name.clone()));
        }
        let holder = self.current().find(|old| old.key() == new.key());
        holder.map_or(Ok(()), |old| Err(EnrolError::KeyTaken(old.name.clone())))
    }

    /// A revoked node's address comes last, since someone's firewall may still trust it.
    pub fn free_address(&self, subnet: Ipv4Net) -> Result<Ipv4Addr, EnrolError> {
        let taken: BTreeSet<_> = self.current().map(|member| member.id).collect();
        let used: BTreeSet<_> = self.revoked.entries().iter().map(|entry| entry.id).collect();
        let free = || subnet.hosts().filter(|&address| !taken.contains(&address.into()));
        let fresh = free().find(|&address| !used.contains(&address.into()));
        fresh.or_else(|| free().next()).ok_or(EnrolError::Full(subnet))
    }

    fn current(&self) -> impl Iterator<Item = &Member> {
        self.enrolled.iter().filter(|member| !self.revoked.bars(member.key()))
    }
}
