//! The handshake of shared radios: Noise IX, which takes one round trip and no padding.
//!
//! A node's static key is its certified Ed25519 key in the form of X25519. So a certificate is all
//! that it needs to show, and a released folder needs no new key.

mod connection;
mod stream;

use curve25519_dalek::edwards::CompressedEdwardsY;
use ring::digest::{SHA512, digest};
use snow::resolvers::{DefaultResolver, FallbackResolver, RingResolver};
use snow::{Builder, HandshakeState};

use super::keys::{Secret, short_mac};
use crate::identity::Identity;
use crate::wire::datagram::Beacon;
pub use connection::NoiseConnection;

/// The key that is shared beforehand hides the first message from strangers.
const PROTOCOL: &str = "Noise_IXpsk0_25519_ChaChaPoly_SHA256";

/// What a node's Noise connections have in common.
#[derive(Clone)]
pub struct Noise {
    identity: Identity,
    private_key: Secret,
    shared_key: Secret,
}

impl Noise {
    /// For the node that is `identity`.
    pub fn new(identity: &Identity) -> Self {
        // The scalar of an Ed25519 key (RFC 8032, section 5.1.5). X25519 clamps it in the same way.
        let hash = digest(&SHA512, identity.key().seed());
        let secret = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, identity.network().secret());
        Self {
            identity: identity.clone(),
            private_key: std::array::from_fn(|at| hash.as_ref()[at]),
            shared_key: short_mac(&secret, b"tresse noise"),
        }
    }

    /// Opens a connection as `id`. With a `beacon`, a node that knows no Noise answers that.
    pub fn connect(&self, id: u64, beacon: Option<Beacon>) -> NoiseConnection {
        NoiseConnection::initiator(self.clone(), id, beacon)
    }

    /// Makes ready for the connection that a peer has opened as `id`.
    pub fn accept(&self, id: u64) -> NoiseConnection {
        NoiseConnection::responder(self.clone(), id)
    }

    fn start(&self, id: u64, is_initiator: bool) -> Result<HandshakeState, snow::Error> {
        let resolver = FallbackResolver::new(Box::new(RingResolver), Box::new(DefaultResolver));
        let prologue = [&b"tresse/1 noise"[..], &id.to_be_bytes()].concat();
        let builder = Builder::with_resolver(PROTOCOL.parse()?, Box::new(resolver))
            .prologue(&prologue)?
            .psk(0, &self.shared_key)?
            .local_private_key(&self.private_key)?;
        if is_initiator { builder.build_initiator() } else { builder.build_responder() }
    }

    /// Whether the authority has signed `certificate`, for the static key that the peer has used.
    fn certifies(&self, certificate: &[u8], state: &HandshakeState) -> bool {
        let member = self.identity.network().verify(certificate).ok();
        let point = member.and_then(|member| CompressedEdwardsY(member.key().0).decompress());
        point.is_some_and(|it| state.get_remote_static() == Some(it.to_montgomery().as_bytes()))
    }
}
