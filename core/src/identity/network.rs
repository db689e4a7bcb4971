//! What all members of a network share.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{Ipv4Net, Ipv6Net};
use ring::digest::{SHA256, digest};

use super::key::PublicKey;
use crate::types::NodeId;

/// A network: its subnets, its authority's public key and its shared secret.
#[derive(Clone)]
pub struct Network {
    /// The overlay's IPv4 subnet.
    pub ipv4: Ipv4Net,
    /// The overlay's IPv6 subnet, a unique local /64.
    pub ipv6: Ipv6Net,
    pub(super) authority: PublicKey,
    secret: [u8; 32],
}

impl Network {
    /// The node that would have this overlay address, or `None` if no node can.
    #[inline]
    pub fn node_at(&self, address: IpAddr) -> Option<NodeId> {
        let ipv4 = match address {
            IpAddr::V4(address) => address,
            IpAddr::V6(address) => {
                let host = address.to_bits() ^ self.ipv6.addr().to_bits();
                Ipv4Addr::from_bits(host.try_into().ok()?)
            }
        };
        self.ipv4.contains(&ipv4).then(|| ipv4.into())
    }

    /// A random secret that every member has and no stranger does.
    pub fn secret(&self) -> &[u8; 32] {
        &self.secret
    }

    /// The public key of its authority.
    pub fn authority(&self) -> PublicKey {
        self.authority
    }

    /// A network with these IPv4 addresses. Its IPv6 subnet follows from the authority's key.
    pub fn new(ipv4: Ipv4Net, authority: PublicKey, secret: [u8; 32]) -> Self {
        // RFC 4193: fd00::/8, a global ID of 40 bits, and subnet 0.
        let mut prefix = [0; 16];
        prefix[0] = 0xfd;
        prefix[1..6].copy_from_slice(&digest(&SHA256, &authority.0).as_ref()[..5]);
        Self { ipv4: ipv4.trunc(), ipv6: Ipv6Net::new_assert(prefix.into(), 64), authority, secret }
    }

    /// The IPv6 address of the node that has this IPv4 address.
    pub fn ipv6_of(&self, address: Ipv4Addr) -> Ipv6Addr {
        Ipv6Addr::from_bits(self.ipv6.addr().to_bits() | u128::from(address.to_bits()))
    }

    /// Whether `address` is in the subnet, and neither its first nor its last.
    pub(super) fn is_host(&self, address: Ipv4Addr) -> bool {
        self.ipv4.network() < address && address < self.ipv4.broadcast()
    }
}

impl fmt::Debug for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Network")
            .field("ipv4", &self.ipv4)
            .field("ipv6", &self.ipv6)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::identity::tests::network_of_two;

    #[test]
    fn both_addresses_of_a_member_lead_to_it_and_no_others_do() {
        let (_, hub, laptop) = network_of_two();
        let (network, member) = (hub.network(), laptop.member());
        assert!(member.ipv6.is_unique_local() && network.ipv6.contains(&member.ipv6));
        assert_eq!(network.node_at([10, 99, 0, 2].into()), Some(member.id));
        assert_eq!(network.node_at(member.ipv6.into()), Some(member.id));

        assert_eq!(network.node_at([10, 99, 1, 2].into()), None);
        for bit in 8..128 {
            let other = Ipv6Addr::from_bits(member.ipv6.to_bits() ^ (1 << bit));
            assert_eq!(network.node_at(other.into()), None, "{other}");
        }
    }

    #[test]
    fn members_share_a_secret_and_a_prefix_that_other_networks_do_not() {
        let ((_, hub, laptop), (_, stranger, _)) = (network_of_two(), network_of_two());
        assert_eq!(hub.network().secret(), laptop.network().secret());
        assert_ne!(hub.network().secret(), stranger.network().secret());
        assert_ne!(hub.network().ipv6, stranger.network().ipv6);
    }
}
