//! How QUIC is set up, and the opening of conversations.

use super::{Conversation, MAX_MESSAGE, NOWHERE};
use crate::identity::Identity;
use crate::types::Time;
use quinn_proto::crypto::rustls::{NoInitialCipherSuite, QuicClientConfig, QuicServerConfig};
use quinn_proto::{
    ClientConfig, ConnectionId, Endpoint, EndpointConfig, RandomConnectionIdGenerator,
    ServerConfig, TimeSource, TransportConfig,
};
use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

/// Messages in flight each way.
const MAX_STREAMS: u32 = 32;

/// The round trip assumed at first. RFC 9002's 333 ms would make each lost packet cost a second,
/// but suits a shared channel, where radios repeat what is lost and what is late is in a queue.
const INITIAL_RTTS: [Duration; 2] = [Duration::from_millis(60), Duration::from_millis(333)];

/// What a node's conversations have in common.
pub struct Quic {
    /// For private links, and for shared channels.
    configs: [(ClientConfig, Arc<ServerConfig>); 2],
    epoch: Instant,
}

impl Quic {
    /// `epoch` is the instant that quinn is given for [`Time::ZERO`].
    pub fn new(identity: &Identity, epoch: Instant) -> Result<Self, NoInitialCipherSuite> {
        let [private, shared] = INITIAL_RTTS.map(|rtt| Self::configs(identity, rtt));
        Ok(Self { configs: [private?, shared?], epoch })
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

    /// Opens a conversation, which may be across a `shared` channel.
    pub fn connect(&self, now: Time, shared: bool, rng: &mut fastrand::Rng) -> Conversation {
        let id = rng.u64(..);
        let mut conversation = self.conversation(id, None, rng);
        let mut config = self.configs[usize::from(shared)].0.clone();
        config.initial_dst_cid_provider(Arc::new(move || ConnectionId::new(&id.to_be_bytes())));
        let connection =
            conversation.endpoint.connect(self.epoch + now.elapsed(), config, NOWHERE, "tresse");
        conversation.connection = Some(connection.expect("the address and the name are valid"));
        conversation
    }

    /// Makes ready for the conversation that a peer has opened as `id`.
    pub fn accept(&self, id: u64, shared: bool, rng: &mut fastrand::Rng) -> Conversation {
        self.conversation(id, Some(self.configs[usize::from(shared)].1.clone()), rng)
    }

    fn conversation(
        &self,
        id: u64,
        server: Option<Arc<ServerConfig>>,
        rng: &mut fastrand::Rng,
    ) -> Conversation {
        let mut seed = [0; 32];
        rng.fill(&mut seed);
        // With empty connection IDs, one key would give every peer the same stateless-reset token.
        let mut config = EndpointConfig::default();
        config.cid_generator(|| Box::new(RandomConnectionIdGenerator::new(0)));
        Conversation {
            id,
            is_client: server.is_none(),
            epoch: self.epoch,
            endpoint: Endpoint::new(Arc::new(config), server, false, Some(seed)),
            connection: None,
            sent: 0,
            unanswered: 0,
            next_nudge: Time::ZERO,
            due: Time::ZERO,
            whole: false,
            partial: VecDeque::new(),
            queued: VecDeque::new(),
            writing: None,
            reading: BTreeMap::new(),
        }
    }
}

/// Quinn dates address tokens by the wall clock. None is issued here, and no clock is read.
struct NoClock;

impl TimeSource for NoClock {
    fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH
    }
}
