//! The network's certificate authority.

use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};
use ring::rand::{SecureRandom, SystemRandom};

use super::certificate::{self, Claims, MAX_PORT_RANGES, MAX_PREFIXES};
use super::key::{Key, PublicKey};
use super::member::is_valid_name;
use super::{Grants, Identity, Member, Network};

/// The key that admits nodes to a network. It does not remember whom it has admitted.
pub struct Authority {
    pub(super) key: Key,
    pub(super) network: Network,
}

/// Why a network could not be founded, or a node enrolled.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EnrolError {
    /// The name is not a DNS label.
    #[error(
        "{0:?} cannot be a node's name; use 1 to 63 letters (a to z), digits and inner hyphens"
    )]
    BadName(String),
    /// The subnet is too large, too small or reserved.
    #[error("{0} cannot be a network; use a private address and /8 to /30, such as 10.99.0.1/24")]
    BadSubnet(Ipv4Net),
    /// The address is not a host's in the subnet.
    #[error("{0} cannot be a node's address; choose one inside {1}, other than its first and last")]
    BadAddress(Ipv4Addr, Ipv4Net),
    /// The prefix would cover other members' addresses.
    #[error("{0} is part of the overlay itself; allow the prefix of a LAN behind the node")]
    OverlayPrefix(IpNet),
    /// The certificate would be too large.
    #[error("a node can be allowed at most {MAX_PREFIXES} prefixes; allow a wider one")]
    TooManyPrefixes,
    /// The same for ports.
    #[error("a node can be allowed at most {MAX_PORT_RANGES} ranges of ports; allow a wider one")]
    TooManyPorts,
    /// A member has that name.
    #[error("{0} is already a member, at {1}; choose another name, or revoke it first")]
    NameTaken(String, Ipv4Addr),
    /// A member has that address.
    #[error("{0} already belongs to {1}; choose another address, or leave it out")]
    AddressTaken(Ipv4Addr, String),
    /// A member has that key.
    #[error("that key already belongs to {0}; run `tresse key` on the new node")]
    KeyTaken(String),
    /// The key can never be used again.
    #[error("that key has been revoked; make a new one with `tresse key`, in an empty folder")]
    KeyRevoked,
    /// Members have all the addresses.
    #[error("every address of {0} is taken; found a network with a larger subnet")]
    Full(Ipv4Net),
    /// The system's random source failed.
    #[error("cannot make a key: the system gave no random bytes")]
    NoRandomness,
}

/// Bytes from the system's random source.
pub fn random_secret() -> Result<[u8; 32], EnrolError> {
    let mut secret = [0; 32];
    SystemRandom::new().fill(&mut secret).map_err(|_| EnrolError::NoRandomness)?;
    Ok(secret)
}

impl Authority {
    /// Founds a network, whose first node has `address` and may offer an exit and any prefix.
    pub fn found(name: &str, address: Ipv4Net) -> Result<(Self, Identity), EnrolError> {
        let reserved = matches!(address.addr().octets(), [0 | 127 | 224.., ..] | [169, 254, ..]);
        if reserved || !(8..=30).contains(&address.prefix_len()) {
            return Err(EnrolError::BadSubnet(address));
        }
        let key = Key::from_seed(random_secret()?);
        let network = Network::new(address, key.public(), random_secret()?);
        let authority = Self { key, network };
        let founder = authority.enrol(name, address.addr(), Grants::everything())?;
        Ok((authority, founder))
    }

    /// The authority of `network`, if `key` is its key.
    pub fn with_key(network: Network, key: Key) -> Option<Self> {
        (key.public() == network.authority).then_some(Self { key, network })
    }

    /// Its private key.
    pub fn key(&self) -> &Key {
        &self.key
    }

    /// The network that it admits nodes to.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// Makes a key and a certificate for a new node.
    pub fn enrol(
        &self,
        name: &str,
        address: Ipv4Addr,
        grants: Grants,
    ) -> Result<Identity, EnrolError> {
        let key = Key::from_seed(random_secret()?);
        let member = self.certify(name, address, key.public(), grants)?;
        Ok(Identity { member, network: self.network.clone(), key: key.into() })
    }

    /// Makes a certificate for a node that has its own key.
    pub fn certify(
        &self,
        name: &str,
        address: Ipv4Addr,
        key: PublicKey,
        mut grants: Grants,
    ) -> Result<Member, EnrolError> {
        let network = &self.network;
        if !is_valid_name(name) {
            return Err(EnrolError::BadName(name.to_owned()));
        }
        if !network.is_host(address) {
            return Err(EnrolError::BadAddress(address, network.ipv4));
        }
        if grants.prefixes.len() > MAX_PREFIXES {
            return Err(EnrolError::TooManyPrefixes);
        }
        if grants.ports.len() > MAX_PORT_RANGES {
            return Err(EnrolError::TooManyPorts);
        }
        for prefix in &mut grants.prefixes {
            *prefix = prefix.trunc();
            let overlay = [IpNet::from(network.ipv4), network.ipv6.into()];
            if overlay.iter().any(|subnet| subnet.contains(&*prefix)) {
                return Err(EnrolError::OverlayPrefix(*prefix));
            }
        }
        let claims = Claims { name, address, key, grants: &grants };
        let certificate = certificate::issue(&self.key, network, &claims);
        Ok(network.verify(&certificate).expect("an authority's own certificates are valid"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::tests::network_of_two;

    fn net(text: &str) -> IpNet {
        text.parse().unwrap()
    }

    #[test]
    fn the_founder_may_offer_anything_and_others_only_what_they_were_given() {
        let (authority, hub, laptop) = network_of_two();
        let (hub, laptop) = (hub.member(), laptop.member());
        assert!(hub.may_exit && hub.may_offer(net("10.0.0.0/8")) && hub.may_offer(net("fd00::/8")));
        assert!(!laptop.may_exit && !laptop.may_offer(net("192.168.7.0/24")));

        let grants = Grants { exit: true, prefixes: vec![net("192.168.7.1/24")], ports: vec![] };
        let gate = authority.enrol("Gate", [10, 99, 0, 3].into(), grants).unwrap();
        let gate = gate.member();
        assert!(gate.may_exit && gate.is_named("gATE"));
        assert!(gate.may_offer(net("192.168.7.0/24")) && gate.may_offer(net("192.168.7.128/25")));
        assert!(!gate.may_offer(net("192.168.6.0/23")) && !gate.may_offer(net("192.168.8.0/24")));
    }

    #[test]
    fn unusable_names_addresses_and_grants_are_refused() {
        let (authority, ..) = network_of_two();
        let refusal = |name: &str, host: [u8; 4], prefixes| {
            authority
                .enrol(name, host.into(), Grants { prefixes, ..Grants::default() })
                .unwrap_err()
        };
        let free = [10, 99, 0, 9];
        for name in ["", "-a", "a-", "a b", "a.b", "a_b", "zoé", &"a".repeat(64)] {
            assert_eq!(refusal(name, free, vec![]), EnrolError::BadName(name.into()));
        }
        for host in [[10, 99, 0, 0], [10, 99, 0, 255], [10, 99, 1, 1]] {
            assert!(matches!(refusal("a", host, vec![]), EnrolError::BadAddress(..)));
        }
        let inside = net("10.99.0.0/25");
        assert_eq!(refusal("a", free, vec![inside]), EnrolError::OverlayPrefix(inside));
        let many = vec![net("192.168.0.0/24"); MAX_PREFIXES + 1];
        assert_eq!(refusal("a", free, many), EnrolError::TooManyPrefixes);
    }

    #[test]
    fn unusable_subnets_are_refused() {
        for subnet in ["10.0.0.1/32", "10.0.0.1/7", "127.0.0.1/8", "224.0.0.1/24", "169.254.0.1/16"]
        {
            let subnet = subnet.parse().unwrap();
            assert_eq!(Authority::found("a", subnet).err(), Some(EnrolError::BadSubnet(subnet)));
        }
    }
}
