//! What the authority says of a node.

use std::net::Ipv6Addr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use super::key::PublicKey;
use crate::types::{NodeId, PortRange};

/// A node, as its verified certificate describes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// A DNS label, so it is safe to print anywhere. Compare it with [`Member::is_named`].
    pub name: String,
    /// Its overlay IPv4 address.
    pub id: NodeId,
    /// Its overlay IPv6 address.
    pub ipv6: Ipv6Addr,
    /// Whether it may carry other members' Internet traffic.
    pub may_exit: bool,
    /// It may offer these prefixes, or any part of one.
    pub prefixes: Vec<IpNet>,
    /// It may publish these ports at an exit.
    pub ports: Vec<PortRange>,
    /// The certificate, in DER.
    pub certificate: Vec<u8>,
    pub(super) key: PublicKey,
}

/// What a new member may offer to the others.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Grants {
    /// An exit to the Internet.
    pub exit: bool,
    /// These prefixes, or any part of one.
    pub prefixes: Vec<IpNet>,
    /// These ports of an exit's public address.
    pub ports: Vec<PortRange>,
}

impl Grants {
    /// What the founder has.
    pub(super) fn everything() -> Self {
        let prefixes = vec![Ipv4Net::default().into(), Ipv6Net::default().into()];
        Self { exit: true, prefixes, ports: Vec::new() }
    }
}

impl Member {
    /// Its public key, which stays unique when a name or an address is given again.
    pub fn key(&self) -> PublicKey {
        self.key
    }

    /// Whether this member made `signature` with [`Identity::sign`](super::Identity::sign).
    pub fn verify(&self, message: &[u8], signature: &[u8; 64]) -> bool {
        self.key.verify(&in_context(message), signature)
    }

    /// Whether its certificate covers the whole of `prefix`.
    pub fn may_offer(&self, prefix: IpNet) -> bool {
        self.prefixes.iter().any(|granted| granted.contains(&prefix))
    }

    /// Whether it has all the grants that a founder has.
    pub fn may_offer_anything(&self) -> bool {
        self.may_exit && Grants::everything().prefixes.into_iter().all(|all| self.may_offer(all))
    }

    /// Whether it may publish a port. A founder may publish any.
    pub fn may_publish(&self, port: u16) -> bool {
        self.ports.iter().any(|range| range.contains(port)) || self.may_offer_anything()
    }

    /// Compares names as DNS does, without case.
    pub fn is_named(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }
}

/// Whether `name` is a host name of one label (RFC 1123, section 2.1).
pub fn is_valid_name(name: &str) -> bool {
    (1..=63).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
        && !name.starts_with('-')
        && !name.ends_with('-')
}

/// The same key signs TLS handshakes. Those start with 64 spaces, so neither passes for the other.
pub fn in_context(message: &[u8]) -> Vec<u8> {
    [b"tresse/1 message\0", message].concat()
}
