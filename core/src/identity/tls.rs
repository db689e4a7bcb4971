//! Mutual TLS 1.3 between members.

use std::sync::Arc;
use std::time::Duration;

use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::NoServerSessionStorage;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::time_provider::TimeProvider;
use rustls::version::TLS13;
use rustls::{
    ClientConfig, DigitallySignedStruct, DistinguishedName, Error, OtherError, PeerIncompatible,
    ServerConfig, SignatureScheme,
};

use super::{Identity, Member, Network};

const ALPN: &[u8] = b"tresse/1";

impl Identity {
    /// TLS settings that accept any member as the server, whatever name is asked for.
    pub fn tls_client(&self) -> Arc<ClientConfig> {
        Arc::new(client(self))
    }

    /// TLS settings that accept any member, and nobody else, as the client.
    pub fn tls_server(&self) -> Arc<ServerConfig> {
        Arc::new(server(self))
    }
}

fn client(identity: &Identity) -> ClientConfig {
    let mut config = ClientConfig::builder_with_details(provider(), Arc::new(StoppedClock))
        .with_protocol_versions(&[&TLS13])
        .expect("the provider has a TLS 1.3 suite")
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(MembersOnly(identity.network.clone())))
        .with_client_cert_resolver(credentials(identity));
    config.alpn_protocols = vec![ALPN.to_vec()];
    config.enable_sni = false;
    config.resumption = Resumption::disabled();
    config
}

fn server(identity: &Identity) -> ServerConfig {
    let mut config = ServerConfig::builder_with_details(provider(), Arc::new(StoppedClock))
        .with_protocol_versions(&[&TLS13])
        .expect("the provider has a TLS 1.3 suite")
        .with_client_cert_verifier(Arc::new(MembersOnly(identity.network.clone())))
        .with_cert_resolver(credentials(identity));
    config.alpn_protocols = vec![ALPN.to_vec()];
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    config
}

/// Both ends run this program, so there is nothing to negotiate. QUIC requires this suite.
#[expect(deprecated, reason = "ring has no post-quantum key exchange, so X25519 is a known limit")]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(CryptoProvider {
        cipher_suites: vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256],
        kx_groups: vec![ring::kx_group::X25519],
        ..ring::default_provider()
    })
}

fn credentials(identity: &Identity) -> Arc<SingleCertAndKey> {
    let key = ring::sign::any_eddsa_type(&identity.key.to_pkcs8().into())
        .expect("any seed makes an Ed25519 key");
    Arc::new(CertifiedKey::new(vec![identity.member.certificate.clone().into()], key).into())
}

/// Field boards boot in 1970, and a node reads no clock.
#[derive(Debug)]
struct StoppedClock;

impl TimeProvider for StoppedClock {
    fn current_time(&self) -> Option<UnixTime> {
        Some(UnixTime::since_unix_epoch(Duration::ZERO))
    }
}

/// Trusts exactly what [`Network::verify`] does.
#[derive(Debug)]
struct MembersOnly(Network);

impl MembersOnly {
    fn member(&self, certificate: &[u8]) -> Result<Member, Error> {
        self.0
            .verify(certificate)
            .map_err(|error| rustls::CertificateError::Other(OtherError(Arc::new(error))).into())
    }

    fn check_signature(
        &self,
        transcript: &[u8],
        certificate: &[u8],
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = self.member(certificate)?.key;
        if signed.scheme == SignatureScheme::ED25519 && key.verify(transcript, signed.signature()) {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(rustls::CertificateError::BadSignature.into())
        }
    }
}

impl ServerCertVerifier for MembersOnly {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        self.member(certificate).map(|_| ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        transcript: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.check_signature(transcript, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}

impl ClientCertVerifier for MembersOnly {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        self.member(certificate).map(|_| ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        transcript: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.check_signature(transcript, certificate, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}

#[cfg(test)]
mod tests {
    use quinn_proto::crypto::rustls::{QuicClientConfig, QuicServerConfig};
    use rustls::{ClientConnection, Connection, ServerConnection};

    use super::*;
    use crate::identity::tests::network_of_two;

    /// Returns the client, the server, and every byte that passed between them.
    fn handshake(
        client: Arc<ClientConfig>,
        server: Arc<ServerConfig>,
    ) -> Result<([Connection; 2], Vec<u8>), Error> {
        let mut ends: [Connection; 2] = [
            ClientConnection::new(client, "any.example".try_into().unwrap())?.into(),
            ServerConnection::new(server)?.into(),
        ];
        let mut wire = Vec::new();
        while let Some(from) = ends.iter().position(|end| end.wants_write()) {
            let start = wire.len();
            ends[from].write_tls(&mut wire).unwrap();
            ends[1 - from].read_tls(&mut &wire[start..]).unwrap();
            ends[1 - from].process_new_packets()?;
        }
        assert!(!ends.iter().any(|end| end.is_handshaking()));
        Ok((ends, wire))
    }

    #[test]
    fn members_learn_who_the_other_is_and_an_onlooker_does_not() {
        let (_, hub, laptop) = network_of_two();
        let (ends, wire) = handshake(laptop.tls_client(), hub.tls_server()).unwrap();
        for (end, peer) in ends.iter().zip([&hub, &laptop]) {
            assert_eq!(*end.peer_certificates().unwrap()[0], peer.member().certificate);
            assert_eq!(end.alpn_protocol(), Some(ALPN));
        }
        for name in [&b"laptop"[..], b"any.example"] {
            assert!(!wire.windows(name.len()).any(|window| window == name));
        }
    }

    #[test]
    fn every_handshake_has_the_same_size() {
        let (_, hub, laptop) = network_of_two();
        let (_, other_hub, other_laptop) = network_of_two();
        let (client, server) = (laptop.tls_client(), hub.tls_server());
        let size = |client, server| handshake(client, server).unwrap().1.len();
        let first = size(client.clone(), server.clone());
        assert_eq!(size(client, server), first, "a session was resumed");
        assert_eq!(size(other_laptop.tls_client(), other_hub.tls_server()), first);
    }

    #[test]
    fn neither_end_accepts_a_stranger_or_a_borrowed_certificate() {
        let ((_, hub, laptop), (_, stranger, _)) = (network_of_two(), network_of_two());
        // Both of these trust the hub, so it is the hub that refuses.
        let stranger = Identity { network: hub.network.clone(), ..stranger };
        let borrower = Identity { key: stranger.key.clone(), ..laptop };
        for outsider in [stranger, borrower] {
            for (client, server) in [(&outsider, &hub), (&hub, &outsider)] {
                let refusal = handshake(client.tls_client(), server.tls_server()).unwrap_err();
                assert!(matches!(refusal, Error::InvalidCertificate(_)), "{refusal}");
            }
        }
    }

    #[test]
    fn a_client_without_a_certificate_is_refused() {
        let (_, hub, _) = network_of_two();
        let anonymous = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])
            .unwrap()
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(MembersOnly(hub.network.clone())))
            .with_no_client_auth();
        let refusal = handshake(Arc::new(anonymous), hub.tls_server()).unwrap_err();
        assert_eq!(refusal, Error::NoCertificatesPresented);
    }

    #[test]
    fn the_settings_are_fit_for_quic() {
        let (_, hub, _) = network_of_two();
        assert!(QuicClientConfig::try_from(hub.tls_client()).is_ok());
        assert!(QuicServerConfig::try_from(hub.tls_server()).is_ok());
    }
}
