//! How QUIC is set up for each medium, and the opening of control connections.

mod connection;

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use quinn_proto::crypto::rustls::{NoInitialCipherSuite, QuicClientConfig, QuicServerConfig};
use quinn_proto::{
    ClientConfig, ConnectionId, Endpoint, EndpointConfig, RandomConnectionIdGenerator,
    ServerConfig, TimeSource, TransportConfig,
};

use super::connection::MAX_MESSAGE;
use crate::identity::Identity;
use crate::types::{Medium, Time};
use connection::NOWHERE;
pub use connection::QuicConnection;

/// Messages in flight each way.
const MAX_STREAMS: u32 = 32;
/// QUIC's retries have grown slow by now, so a fresh handshake is opened beside the old one.
pub const RETRY_AFTER: Duration = Duration::from_secs(2);

/// How a control connection behaves on one medium.
#[derive(Clone, Copy)]
pub(super) struct Timing {
    pub medium: Medium,
    /// The round trip that is assumed at first.
    initial_rtt: Duration,
    /// When a fresh handshake may be opened beside one that has not finished.
    pub retry_after: Duration,
    /// A slow handshake is taken to be losing datagrams, and not to be waiting in a queue.
    pub hurries: bool,
    /// QUIC's datagrams are not cut into fragments where the interface allows.
    pub sends_whole: bool,
}

impl Timing {
    pub fn of(medium: Medium) -> Self {
        match medium {
            // RFC 9002's 333 ms would make each lost datagram cost a second.
            Medium::Dedicated => Self {
                medium,
                initial_rtt: Duration::from_millis(60),
                retry_after: RETRY_AFTER,
                hurries: true,
                sends_whole: false,
            },
            // Radios repeat what is lost, so what is late is in a queue, which a second attempt
            // only lengthens. And each frame costs more airtime than its bytes do.
            Medium::Shared => Self {
                medium,
                initial_rtt: Duration::from_millis(333),
                retry_after: Duration::from_secs(5),
                hurries: false,
                sends_whole: true,
            },
        }
    }
}

/// What a node's control connections have in common.
pub struct Quic {
    /// For each [`Medium`].
    configs: [(ClientConfig, Arc<ServerConfig>); 2],
    epoch: Instant,
}

impl Quic {
    /// `epoch` is the instant that quinn is given for [`Time::ZERO`].
    pub fn new(identity: &Identity, epoch: Instant) -> Result<Self, NoInitialCipherSuite> {
        let [dedicated, shared] = [Medium::Dedicated, Medium::Shared]
            .map(|medium| Self::configs(identity, Timing::of(medium).initial_rtt));
        Ok(Self { configs: [dedicated?, shared?], epoch })
    }

    fn configs(
        identity: &Identity,
        rtt: Duration,
    ) -> Result<(ClientConfig, Arc<ServerConfig>), NoInitialCipherSuite> {
        let mut transport = TransportConfig::default();
        transport
            .max_idle_timeout(None)
            .initial_rtt(rtt)
            .mtu_discovery_config(None)
            .datagram_receive_buffer_size(None)
            .max_concurrent_bidi_streams(0u32.into())
            .max_concurrent_uni_streams(MAX_STREAMS.into())
            .stream_receive_window(MAX_MESSAGE.into());
        let transport = Arc::new(transport);
        let mut client =
            ClientConfig::new(Arc::new(QuicClientConfig::try_from(identity.tls_client())?));
        client.transport_config(transport.clone());
        let mut server =
            ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(identity.tls_server())?));
        server.transport_config(transport).time_source(Arc::new(NoClock)).validation_token.sent(0);
        Ok((client, Arc::new(server)))
    }

    /// Opens a connection across `medium`.
    pub fn connect(&self, now: Time, medium: Medium, rng: &mut fastrand::Rng) -> QuicConnection {
        let id = rng.u64(..);
        let (mut endpoint, mut config) =
            (endpoint(None, rng), self.configs[medium as usize].0.clone());
        config.initial_dst_cid_provider(Arc::new(move || ConnectionId::new(&id.to_be_bytes())));
        let client = endpoint.connect(self.epoch + now.elapsed(), config, NOWHERE, "tresse");
        let client = client.expect("the address and the name are valid");
        QuicConnection::new(id, self.epoch, endpoint, Some(client))
    }

    /// Makes ready for the connection that a peer has opened as `id`.
    pub fn accept(&self, id: u64, medium: Medium, rng: &mut fastrand::Rng) -> QuicConnection {
        let server = self.configs[medium as usize].1.clone();
        QuicConnection::new(id, self.epoch, endpoint(Some(server), rng), None)
    }
}

fn endpoint(server: Option<Arc<ServerConfig>>, rng: &mut fastrand::Rng) -> Endpoint {
    let mut seed = [0; 32];
    rng.fill(&mut seed);
    // With empty connection IDs, one key would give every peer the same stateless-reset token.
    let mut config = EndpointConfig::default();
    config.cid_generator(|| Box::new(RandomConnectionIdGenerator::new(0)));
    Endpoint::new(Arc::new(config), server, false, Some(seed))
}

/// Quinn dates address tokens by the wall clock. None is issued here, and no clock is read.
struct NoClock;

impl TimeSource for NoClock {
    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH
    }
}
