//! The founder's list of the nodes that it has enrolled.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

use super::store::Base64;
use super::{EnrolError, Member};

/// Keeps each name and each address to one node.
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

impl Register {
    pub fn add(&mut self, member: &Member) -> Result<(), EnrolError> {
        let address = member.id.into();
        if let Some(entry) = self.entries.iter().find(|entry| member.is_named(&entry.name)) {
            return Err(EnrolError::NameTaken(entry.name.clone(), entry.address));
        }
        if let Some(entry) = self.entries.iter().find(|entry| entry.address == address) {
            return Err(EnrolError::AddressTaken(address, entry.name.clone()));
        }
        let certificate = Base64(member.certificate.clone());
        self.entries.push(Entry { name: member.name.clone(), address, certificate });
        Ok(())
    }

    pub fn lowest_free_address(&self, subnet: Ipv4Net) -> Result<Ipv4Addr, EnrolError> {
        let taken: BTreeSet<_> = self.entries.iter().map(|entry| entry.address).collect();
        subnet.hosts().find(|address| !taken.contains(address)).ok_or(EnrolError::Full(subnet))
    }

    pub fn has_only_the_founder(&self) -> bool {
        self.entries.len() == 1
    }
}
