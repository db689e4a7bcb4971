//! A QUIC connection that rides in the overlay's own framing: the handshake, then control messages.

use std::collections::{BTreeMap, VecDeque};
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use quinn_proto::{
    Connection, ConnectionHandle, DatagramEvent, Dir, Endpoint, ReadError, StreamId, WriteError,
};
use rustls::pki_types::CertificateDer;

use crate::session::connection::{
    ControlConnection, Event, FRAGMENT, MAX_MESSAGE, MAX_QUEUED, SLOW_RETRY,
};
use crate::session::keys::Secret;
use crate::types::Time;
use crate::wire::control::Control;
use crate::wire::datagram::{QuicFragment, Signal};

/// Quinn sends 1,200 bytes at most here; the margin is for later releases.
const MAX_FRAGMENTS: u8 = 8;
/// A later release may cut less finely, but not into fragments longer than a QUIC datagram.
const MAX_FRAGMENT: usize = 3 * FRAGMENT;
/// QUIC datagrams that may be partly received at once.
const MAX_PARTIAL: usize = 4;
/// The characters that are kept of why a connection ended.
const MAX_REASON: usize = 200;
/// A burst of certificates, and a few repeats of it.
const MAX_UNANSWERED: u32 = 8;
/// Each connection has an endpoint to itself, so the address that quinn sees means nothing.
pub(super) const NOWHERE: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 1);

/// One QUIC connection.
pub struct QuicConnection {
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

impl QuicConnection {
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

    /// When quinn next has something to do.
    fn deadline(&mut self) -> Time {
        let timeout =
            self.connection.as_mut().and_then(|(_, connection)| connection.poll_timeout());
        timeout.map_or(Time::NEVER, |instant| {
            Time::ZERO + instant.saturating_duration_since(self.epoch)
        })
    }

    #[cfg(test)]
    pub fn connection(&mut self) -> &mut Connection {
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
            if let Some(event) = Event::of_message(&self.reading.remove(&id)?) {
                return Some(event);
            }
        }
    }
}

impl ControlConnection for QuicConnection {
    fn id(&self) -> u64 {
        self.id
    }

    fn handle(&mut self, now: Time, signal: Signal) {
        let Signal::QuicFragment(fragment) = signal else { return };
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

    fn send(&mut self, message: &Control) -> bool {
        self.due = Time::ZERO;
        let fits = self.queued.len() < MAX_QUEUED;
        if fits {
            self.queued.push_back(message.emit());
        }
        fits
    }

    fn hurry(&mut self, now: Time) {
        let deadline = self.deadline();
        let Some((_, connection)) = &mut self.connection else { return };
        let soon = now + SLOW_RETRY.0.max(SLOW_RETRY.1 * connection.rtt());
        if deadline != Time::NEVER && deadline > soon && now >= self.next_hurry {
            self.next_hurry = now + SLOW_RETRY.0 / 2;
            connection.ping();
        }
    }

    fn rtt(&self) -> Option<Duration> {
        self.connection.as_ref().map(|(_, connection)| connection.rtt())
    }

    fn is_repeating(&self) -> bool {
        self.unanswered > MAX_UNANSWERED
    }

    fn ping(&mut self) {
        if let Some((_, connection)) = &mut self.connection {
            connection.ping();
        }
    }

    fn poll_event(&mut self, now: Time) -> Option<Event> {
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

    fn transmit(&mut self, now: Time, whole: bool, send: &mut dyn FnMut(Signal)) {
        self.write();
        let Some((_, connection)) = &mut self.connection else { return self.due = Time::NEVER };
        let mut datagram = Vec::new();
        while connection.poll_transmit(self.epoch + now.elapsed(), 1, &mut datagram).is_some() {
            self.sent = self.sent.wrapping_add(1);
            self.unanswered = self.unanswered.saturating_add(1);
            let fragment = if whole { datagram.len() } else { FRAGMENT };
            let count = datagram.len().div_ceil(fragment) as u8;
            for (index, bytes) in (0..).zip(datagram.chunks(fragment)) {
                send(Signal::QuicFragment(QuicFragment {
                    connection: self.id,
                    from_client: self.is_client,
                    datagram: self.sent,
                    index,
                    count,
                    bytes,
                }));
            }
            datagram.clear();
        }
        self.due = self.deadline();
    }

    fn poll_timeout(&self) -> Time {
        self.due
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
