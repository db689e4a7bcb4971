//! Who a node is: its key, its certificate, and the network that vouches for it.

mod amendment;
mod authority;
mod certificate;
mod invitation;
mod key;
mod key_text;
mod member;
mod memo;
mod network;
mod revocation;
mod rule;
mod tls;

use std::fmt;
use std::sync::Arc;

pub use amendment::{Amendment, AmendmentError, Amendments, Terms};
pub use authority::{Authority, EnrolError, random_secret};
pub use certificate::CertificateError;
pub use invitation::{Invitation, InvitationError, invitation_text};
pub use key::{Key, PublicKey};
pub use key_text::KeyTextError;
pub use member::{Grants, Member};
pub use memo::remember_signatures;
pub use network::Network;
pub use revocation::{Revocation, RevocationError, Revocations};
use ring::hkdf::{HKDF_SHA256, Salt};
pub use rule::{Rule, Scope};

/// A member of a network, with the private key that proves it.
#[derive(Clone)]
pub struct Identity {
    member: Member,
    network: Network,
    key: Arc<Key>,
}

impl Identity {
    /// What this node's certificate says.
    pub fn member(&self) -> &Member {
        &self.member
    }

    /// The network that it belongs to.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// Its private key.
    pub fn key(&self) -> &Key {
        &self.key
    }

    /// Signs a message for [`Member::verify`].
    pub fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.key.sign(&member::in_context(message))
    }

    /// A secret that only this node can make, the same at every start.
    pub fn derive_secret(&self, purpose: &str) -> ring::hmac::Key {
        let seed = Salt::new(HKDF_SHA256, b"tresse/1 derived").extract(self.key.seed());
        let info = [purpose.as_bytes()];
        seed.expand(&info, ring::hmac::HMAC_SHA256).expect("a key is within HKDF's limit").into()
    }

    /// The same node, believing of itself what its certificate does not say.
    #[cfg(any(test, feature = "test-hooks"))]
    pub fn claiming(mut self, claim: impl FnOnce(&mut Member)) -> Self {
        claim(&mut self.member);
        self
    }

    /// Puts an identity together, if `certificate` is from `network` and for `key`.
    pub fn assemble(
        network: Network,
        key: Key,
        certificate: &[u8],
    ) -> Result<Self, CertificateError> {
        let member = network.verify(certificate)?;
        if member.key != key.public() {
            return Err(CertificateError::OtherKey);
        }
        Ok(Self { member, network, key: Arc::new(key) })
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity")
            .field("name", &self.member.name)
            .field("id", &self.member.id)
            .field("network", &self.network)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A new network's authority, its founder and one more member.
    pub fn network_of_two() -> (Authority, Identity, Identity) {
        let (authority, hub) = Authority::found("hub", "10.99.0.1/24".parse().unwrap()).unwrap();
        let laptop = authority.enrol("laptop", [10, 99, 0, 2].into(), Grants::default()).unwrap();
        (authority, hub, laptop)
    }

    #[test]
    fn a_signature_holds_only_for_its_signer_and_its_message() {
        let (_, hub, laptop) = network_of_two();
        let signature = hub.sign(b"hello");
        assert!(hub.member().verify(b"hello", &signature));
        assert!(!hub.member().verify(b"hullo", &signature));
        assert!(!laptop.member().verify(b"hello", &signature));
    }

    #[test]
    fn a_signature_made_for_tls_is_not_one_of_a_message() {
        let (_, hub, _) = network_of_two();
        assert!(!hub.member().verify(b"hello", &hub.key.sign(b"hello")));
    }

    #[test]
    fn debug_output_holds_no_secret() {
        let (_, hub, _) = network_of_two();
        let ula = hub.network().ipv6;
        assert_eq!(
            format!("{hub:?}"),
            format!(
                "Identity {{ name: \"hub\", id: 10.99.0.1, \
                 network: Network {{ ipv4: 10.99.0.0/24, ipv6: {ula}, .. }}, .. }}"
            )
        );
    }

    #[test]
    fn a_certificate_is_no_use_without_its_key() {
        let (_, hub, _) = network_of_two();
        let other = Key::from_seed([7; 32]);
        let outcome = Identity::assemble(hub.network.clone(), other, &hub.member.certificate);
        assert_eq!(outcome.unwrap_err(), CertificateError::OtherKey);
    }
}
