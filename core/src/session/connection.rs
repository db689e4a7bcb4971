//! A QUIC connection that rides in the overlay's own framing: the handshake, then control messages.

use std::collections::{BTreeMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use quinn_proto::{
    Connection, ConnectionHandle, DatagramEvent, Dir, Endpoint, ReadError, StreamId, WriteError,
};
use rustls::pki_types::CertificateDer;

use super::keys::Secret;
use crate::types::Time;
use crate::wire::control::Control;
use crate::wire::datagram::QuicFragment;

/// A third of QUIC's smallest datagram. With its headers it crosses a link whose MTU is 576.
const FRAGMENT: usize = 400;
/// Quinn sends 1,200 bytes at most here; the margin is for later releases.
const MAX_FRAGMENTS: u8 = 8;
/// A later release may cut less finely, but not into fragments longer than a QUIC datagram.
const MAX_FRAGMENT: usize = 3 * FRAGMENT;
/// An interface with this MTU carries a whole QUIC datagram, in a third of the frames.
pub(super) const WHOLE_DATAGRAM_MTU: usize = 1_400;
/// QUIC datagrams that may be partly received at once.
const MAX_PARTIAL: usize = 4;
/// Far above a certificate, which is the longest message.
pub(super) const MAX_MESSAGE: u32 = 16_384;
/// Messages waiting for a stream: a newcomer may ask for every certificate of a large network.
const MAX_QUEUED: usize = 4_096;
/// The characters that are kept of why a connection ended.
const MAX_REASON: usize = 200;
/// A burst of certificates, and a few repeats of it.
const MAX_UNANSWERED: u32 = 8;
/// Retries that have grown further apart than this, and than so many round trips, are hurried.
const SLOW_RETRY: (Duration, u32) = (Duration::from_secs(1), 8);
/// Each connection has an endpoint to itself, so the address that quinn sees means nothing.
pub(super) const NOWHERE: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 1);

/// What happened in a connection.
pub enum Event {
    /// The peer has proved that it holds a certificate of this network.
    Authenticated {
        /// That certificate, in DER.
        certificate: Vec<u8>,
        /// The secret of what this node sends.
        sending: Secret,
        /// The secret of what it receives.
        receiving: Secret,
    },
    /// A message has arrived.
    Message(Control),
    /// The connection is over, for this reason.
    Failed(String),
}

/// One QUIC connection.
pub struct ControlConnection {
    id: u64,
    is_client: bool,
    epoch: Instant,
    endpoint: Endpoint,
    connection: Option<(ConnectionHandle, Connection)>,
    sent: u8,
    /// Datagrams sent since one last came.
    unanswered: u32,
    next_hurry: Time,
    /// As of the last transmission, or `ZERO` if it has been given something since.
    due: Time,
    partial: VecDeque<(u8, Vec<Option<Vec<u8>>>)>,
    queued: VecDeque<Vec<u8>>,
    writing: Option<StreamId>,
    reading: BTreeMap<StreamId, Vec<u8>>,
}

impl ControlConnection {
    /// `client` is the connection that `endpoint` has opened. Without one, it accepts the peer's.
    pub(super) fn new(
        id: u64,
        epoch: Instant,
        endpoint: Endpoint,
        client: Option<(ConnectionHandle, Connection)>,
    ) -> Self {
        Self {
            id,
            is_client: client.is_some(),
            epoch,
            endpoint,
            connection: client,
            sent: 0,
            unanswered: 0,
            next_hurry: Time::ZERO,
            due: Time::ZERO,
            partial: VecDeque::new(),
            queued: VecDeque::new(),
            writing: None,
            reading: BTreeMap::new(),
        }
    }

    /// The number that its fragments carry.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// Takes a fragment from the peer.
    pub fn handle(&mut self, now: Time, fragment: QuicFragment) {
        let Some(datagram) = self.reassemble(fragment) else { return };
        (self.due, self.unanswered) = (Time::ZERO, 0);
        let (now, mut reply) = (self.epoch + now.elapsed(), Vec::new());
        match (
            self.endpoint.handle(now, NOWHERE, None, None, datagram, &mut reply),
            &mut self.connection,
        ) {
            (Some(DatagramEvent::ConnectionEvent(_, event)), Some((_, connection))) => {
                connection.handle_event(event)
            }
            (Some(DatagramEvent::NewConnection(incoming)), None) => {
                self.connection = self.endpoint.accept(incoming, now, &mut reply, None).ok();
            }
            (Some(DatagramEvent::NewConnection(incoming)), Some(_)) => {
                self.endpoint.ignore(incoming)
            }
            _ => {}
        }
    }

    /// Queues a message, unless too many are waiting.
    pub fn send(&mut self, message: &Control) -> bool {
        self.due = Time::ZERO;
        let fits = self.queued.len() < MAX_QUEUED;
        if fits {
            self.queued.push_back(message.emit());
        }
        fits
    }

    /// Says that the peer is in reach. After a long outage, QUIC would wait as long again to retry.
    pub fn hurry(&mut self, now: Time) {
        let deadline = self.deadline();
        let Some((_, connection)) = &mut self.connection else { return };
        let soon = now + SLOW_RETRY.0.max(SLOW_RETRY.1 * connection.rtt());
        if deadline != Time::NEVER && deadline > soon && now >= self.next_hurry {
            self.next_hurry = now + SLOW_RETRY.0 / 2;
            connection.ping();
        }
    }

    /// Its round trip, as last measured.
    pub fn rtt(&self) -> Option<Duration> {
        self.connection.as_ref().map(|(_, connection)| connection.rtt())
    }

    /// Whether so much has gone unanswered that whole datagrams may be too long for the path.
    pub fn is_repeating(&self) -> bool {
        self.unanswered > MAX_UNANSWERED
    }

    /// Has the peer acknowledge what it has received.
    pub fn ping(&mut self) {
        if let Some((_, connection)) = &mut self.connection {
            connection.ping();
        }
    }

    /// The next thing that has happened.
    pub fn poll_event(&mut self, now: Time) -> Option<Event> {
        let (handle, connection) = self.connection.as_mut()?;
        connection.handle_timeout(self.epoch + now.elapsed());
        while let Some(event) = connection.poll_endpoint_events() {
            if let Some(answer) = self.endpoint.handle_event(*handle, event) {
                connection.handle_event(answer);
            }
        }
        while let Some(event) = connection.poll() {
            match event {
                quinn_proto::Event::Connected => {
                    let failure = || Event::Failed("the handshake gave no certificate".into());
                    return Some(authenticated(connection, self.is_client).unwrap_or_else(failure));
                }
                quinn_proto::Event::ConnectionLost { reason } => {
                    // The peer chooses these words, and they go to the log.
                    let words = reason.to_string();
                    return Some(Event::Failed(words.escape_default().take(MAX_REASON).collect()));
                }
                _ => {}
            }
        }
        self.read()
    }

    /// Hands `send` the fragments that are ready to go. A `whole` datagram is a single fragment.
    pub fn transmit(&mut self, now: Time, whole: bool, mut send: impl FnMut(QuicFragment)) {
        self.write();
        let Some((_, connection)) = &mut self.connection else { return };
        let mut datagram = Vec::new();
        while connection.poll_transmit(self.epoch + now.elapsed(), 1, &mut datagram).is_some() {
            self.sent = self.sent.wrapping_add(1);
            self.unanswered = self.unanswered.saturating_add(1);
            let fragment = if whole { datagram.len() } else { FRAGMENT };
            let count = datagram.len().div_ceil(fragment) as u8;
            for (index, bytes) in (0..).zip(datagram.chunks(fragment)) {
                send(QuicFragment {
                    connection: self.id,
                    from_client: self.is_client,
                    datagram: self.sent,
                    index,
                    count,
                    bytes,
                });
            }
            datagram.clear();
        }
        self.due = self.deadline();
    }

    /// Whether it has been given something since it last transmitted.
    pub fn has_input(&self) -> bool {
        self.due == Time::ZERO
    }

    /// Whether it has no input and no timer, so that there is no need to poll it.
    pub fn is_idle(&self) -> bool {
        self.due == Time::NEVER
    }

    /// When quinn next has something to do.
    pub fn deadline(&mut self) -> Time {
        let timeout =
            self.connection.as_mut().and_then(|(_, connection)| connection.poll_timeout());
        timeout.map_or(Time::NEVER, |instant| {
            Time::ZERO + instant.saturating_duration_since(self.epoch)
        })
    }

    #[cfg(test)]
    pub(super) fn connection(&mut self) -> &mut Connection {
        &mut self.connection.as_mut().unwrap().1
    }

    fn reassemble(&mut self, fragment: QuicFragment) -> Option<BytesMut> {
        if fragment.from_client == self.is_client
            || fragment.count > MAX_FRAGMENTS
            || fragment.index >= fragment.count
            || fragment.bytes.len() > MAX_FRAGMENT
        {
            return None;
        }
        let is_its = |(number, slots): &(u8, Vec<_>)| {
            *number == fragment.datagram && slots.len() == usize::from(fragment.count)
        };
        let at = self.partial.iter().position(is_its).unwrap_or_else(|| {
            self.partial.truncate(MAX_PARTIAL - 1);
            self.partial.push_front((fragment.datagram, vec![None; fragment.count.into()]));
            0
        });
        let slots = &mut self.partial[at].1;
        slots[usize::from(fragment.index)] = Some(fragment.bytes.to_vec());
        if slots.contains(&None) {
            return None;
        }
        Some(self.partial.remove(at)?.1.into_iter().flatten().flatten().collect())
    }

    fn write(&mut self) {
        let Some((_, connection)) = &mut self.connection else { return };
        while let Some(message) = self.queued.front_mut() {
            self.writing = self.writing.or_else(|| connection.streams().open(Dir::Uni));
            let Some(id) = self.writing else { return };
            let mut stream = connection.send_stream(id);
            let written = match stream.write(message) {
                Ok(written) => written,
                Err(WriteError::Blocked) => return,
                Err(WriteError::Stopped(_) | WriteError::ClosedStream) => message.len(),
            };
            message.drain(..written);
            if message.is_empty() {
                // This fails only if the peer stopped the stream, and then wants no more of it.
                let _ = stream.finish();
                self.writing = None;
                self.queued.pop_front();
            }
        }
    }

    fn read(&mut self) -> Option<Event> {
        let (_, connection) = self.connection.as_mut()?;
        if connection.is_handshaking() {
            return None;
        }
        while let Some(id) = connection.streams().accept(Dir::Uni) {
            self.reading.insert(id, Vec::new());
        }
        loop {
            let id = self
                .reading
                .iter_mut()
                .find_map(|(&id, message)| read_to_end(connection, id, message).then_some(id))?;
            let message = self.reading.remove(&id)?;
            let fits = message.len() <= MAX_MESSAGE as usize;
            match Control::parse(&message) {
                Ok(Some(control)) if fits => return Some(Event::Message(control)),
                Ok(None) if fits => {}
                _ => return Some(Event::Failed("it sent a malformed control message".into())),
            }
        }
    }
}

/// Appends what has arrived on a stream, and says whether there is no more to wait for.
fn read_to_end(connection: &mut Connection, id: StreamId, message: &mut Vec<u8>) -> bool {
    let mut stream = connection.recv_stream(id);
    let Ok(mut chunks) = stream.read(true) else { return true };
    let ended = loop {
        match chunks.next(usize::MAX) {
            Ok(Some(chunk)) if message.len() <= MAX_MESSAGE as usize => {
                message.extend_from_slice(&chunk.bytes)
            }
            Err(ReadError::Blocked) => break false,
            // What came of an abandoned message must not pass for the whole.
            Err(ReadError::Reset(_)) => {
                message.clear();
                break true;
            }
            _ => break true,
        }
    };
    // The caller always looks for something to transmit afterwards.
    let _ = chunks.finalize();
    ended
}

fn authenticated(connection: &Connection, is_client: bool) -> Option<Event> {
    let tls = connection.crypto_session();
    let chain = tls.peer_identity()?.downcast::<Vec<CertificateDer>>().ok()?;
    let export = |from_client: bool| {
        let mut secret = Secret::default();
        tls.export_keying_material(&mut secret, b"EXPORTER-tresse-1", &[u8::from(from_client)])
            .ok()
            .map(|()| secret)
    };
    Some(Event::Authenticated {
        certificate: chain.first()?.to_vec(),
        sending: export(is_client)?,
        receiving: export(!is_client)?,
    })
}
