//! One Noise connection: two messages of handshake, and then a [`Stream`].
//!
//! The first message can be replayed, so it carries only a certificate. The second carries the
//! responder's certificate and its first control message. The responder takes the initiator for
//! authenticated only once a segment has come under the new keys.

use std::collections::VecDeque;
use std::time::Duration;

use ring::hmac;
use snow::{HandshakeState, StatelessTransportState};

use super::Noise;
use super::stream::Stream;
use crate::session::connection::{ControlConnection, Event, FRAGMENT};
use crate::session::keys::short_mac;
use crate::types::Time;
use crate::wire::control::{Control, Segment};
use crate::wire::datagram::{Beacon, NoiseMessage, NoiseStep, Signal};

/// What a message of the handshake has beside its payload, at most: two keys and two tags.
const OVERHEAD: usize = 96;
/// With its headers and a long route, a segment of this many bytes fits an MTU of 1,400.
const WHOLE_SEGMENT: usize = 1_100;
/// After so many timeouts in a row, whole segments may be too long for the path.
const MAX_TIMEOUTS: u32 = 2;

/// One end of a connection.
pub struct NoiseConnection {
    noise: Noise,
    id: u64,
    is_initiator: bool,
    beacon: Option<Beacon>,
    state: State,
    /// This end's message of the handshake, until the peer is known to have it.
    message: Vec<u8>,
    is_message_due: bool,
    stream: Stream,
    events: VecDeque<Event>,
    has_input: bool,
}

enum State {
    /// No message has been sent or taken.
    New,
    /// The initiator has sent the first message.
    Asking(Box<HandshakeState>),
    /// The responder has taken it, with this certificate, and waits for something to answer with.
    Asked(Box<HandshakeState>, Vec<u8>),
    Open {
        keys: Box<StatelessTransportState>,
        /// The next nonce to seal with.
        nonce: u64,
        /// What the responder reports once the initiator has shown that it has the keys.
        unconfirmed: Option<Event>,
    },
    Failed,
}

impl NoiseConnection {
    pub(super) fn initiator(noise: Noise, id: u64, beacon: Option<Beacon>) -> Self {
        let mut connection = Self { is_initiator: true, beacon, ..Self::responder(noise, id) };
        let result = connection.ask();
        connection.fail_on(result);
        connection
    }

    pub(super) fn responder(noise: Noise, id: u64) -> Self {
        Self {
            noise,
            id,
            is_initiator: false,
            beacon: None,
            state: State::New,
            message: Vec::new(),
            is_message_due: false,
            stream: Stream::default(),
            events: VecDeque::new(),
            has_input: true,
        }
    }

    fn ask(&mut self) -> Result<(), snow::Error> {
        let mut state = Box::new(self.noise.start(self.id, true)?);
        self.write(&mut state, &[])?;
        self.state = State::Asking(state);
        Ok(())
    }

    /// Makes this end's message of the handshake: its certificate, and then `rest`.
    fn write(&mut self, state: &mut HandshakeState, rest: &[u8]) -> Result<(), snow::Error> {
        let certificate = &self.noise.identity.member().certificate;
        let payload = [&(certificate.len() as u16).to_be_bytes(), &certificate[..], rest].concat();
        self.message.resize(payload.len() + OVERHEAD, 0);
        let len = state.write_message(&payload, &mut self.message)?;
        self.message.truncate(len);
        self.is_message_due = true;
        Ok(())
    }

    /// The certificate in the peer's message of the handshake, and what follows it.
    fn read(&self, state: &mut HandshakeState, bytes: &[u8]) -> Option<(Vec<u8>, Vec<u8>)> {
        let mut payload = vec![0; bytes.len()];
        let len = state.read_message(bytes, &mut payload).ok()?;
        let (length, rest) = payload[..len].split_first_chunk()?;
        let (certificate, rest) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
        self.noise.certifies(certificate, state).then(|| (certificate.to_vec(), rest.to_vec()))
    }

    fn handle_first(&mut self, bytes: &[u8]) -> Result<(), snow::Error> {
        let mut state = Box::new(self.noise.start(self.id, false)?);
        let (certificate, _) = self.read(&mut state, bytes).ok_or(snow::Error::Decrypt)?;
        self.events.push_back(Event::Introduced(certificate.clone()));
        self.state = State::Asked(state, certificate);
        Ok(())
    }

    fn handle_second(
        &mut self,
        mut state: Box<HandshakeState>,
        bytes: &[u8],
    ) -> Result<(), snow::Error> {
        let (certificate, first) = self.read(&mut state, bytes).ok_or(snow::Error::Decrypt)?;
        self.events.push_back(authenticated(&mut state, certificate));
        self.events.extend(Event::of_message(&first));
        self.message = Vec::new();
        self.open(*state, None)
    }

    fn answer(
        &mut self,
        mut state: Box<HandshakeState>,
        certificate: Vec<u8>,
        first: &[u8],
    ) -> Result<(), snow::Error> {
        self.write(&mut state, first)?;
        let unconfirmed = Some(authenticated(&mut state, certificate));
        self.open(*state, unconfirmed)
    }

    fn open(
        &mut self,
        state: HandshakeState,
        unconfirmed: Option<Event>,
    ) -> Result<(), snow::Error> {
        let keys = Box::new(state.into_stateless_transport_mode()?);
        self.state = State::Open { keys, nonce: 0, unconfirmed };
        Ok(())
    }

    /// One that is forged changes nothing. One that is replayed only repeats what has been said.
    fn handle_segment(&mut self, now: Time, bytes: &[u8]) -> Option<()> {
        let State::Open { keys, unconfirmed, .. } = &mut self.state else { return None };
        let ((nonce, sealed), mut text) = (bytes.split_first_chunk()?, vec![0; bytes.len()]);
        let len = keys.read_message(u64::from_be_bytes(*nonce), sealed, &mut text).ok()?;
        if let Some(event) = unconfirmed.take() {
            self.events.push_back(event);
            self.stream.retry.handle_answer(now);
            (self.message, self.is_message_due) = (Vec::new(), false);
        }
        self.stream.handle(now, Segment::parse(&text[..len]).ok()?);
        Some(())
    }

    fn fail_on(&mut self, result: Result<(), snow::Error>) {
        if let Err(error) = result {
            self.state = State::Failed;
            self.events.push_back(Event::Failed(format!("Noise: {error}")));
        }
    }
}

impl ControlConnection for NoiseConnection {
    fn id(&self) -> u64 {
        self.id
    }

    fn handle(&mut self, now: Time, signal: Signal) {
        let Signal::Noise(NoiseMessage { step, bytes, .. }) = signal else { return };
        if step.is_from_initiator() == self.is_initiator {
            return;
        }
        self.has_input = true;
        let result = match (step, std::mem::replace(&mut self.state, State::Failed)) {
            (NoiseStep::First, State::New) => self.handle_first(bytes),
            (NoiseStep::Second, State::Asking(state)) => {
                self.stream.retry.handle_answer(now);
                self.is_message_due = false;
                self.handle_second(state, bytes)
            }
            (_, state) => {
                self.state = state;
                match step {
                    // The responder repeats its message only when it is asked again.
                    NoiseStep::First => self.is_message_due = !self.message.is_empty(),
                    NoiseStep::Second => {}
                    _ => _ = self.handle_segment(now, bytes),
                }
                Ok(())
            }
        };
        self.fail_on(result);
    }

    fn send(&mut self, message: &Control) -> bool {
        self.has_input = true;
        match std::mem::replace(&mut self.state, State::Failed) {
            State::Asked(state, certificate) => {
                let result = self.answer(state, certificate, &message.emit());
                self.fail_on(result);
                true
            }
            state => {
                self.state = state;
                self.stream.write(&message.emit())
            }
        }
    }

    fn hurry(&mut self, _: Time) {
        self.stream.retry.hurry();
    }

    fn rtt(&self) -> Option<Duration> {
        self.stream.retry.rtt
    }

    fn is_repeating(&self) -> bool {
        self.stream.retry.count > MAX_TIMEOUTS
    }

    fn poll_event(&mut self, _: Time) -> Option<Event> {
        let messages = std::iter::from_fn(|| self.stream.read());
        self.events.pop_front().or_else(|| messages.filter_map(|it| Event::of_message(&it)).next())
    }

    fn transmit(&mut self, now: Time, whole: bool, send: &mut dyn FnMut(Signal)) {
        // Messages may wait behind the greeting, for the session to read.
        self.has_input = self.stream.has_message();
        let (connection, is_initiator) = (self.id, self.is_initiator);
        if let State::Open { keys, nonce, unconfirmed: None } = &mut self.state {
            let step = if is_initiator { NoiseStep::Forth } else { NoiseStep::Back };
            let size = if whole { WHOLE_SEGMENT } else { FRAGMENT };
            return self.stream.transmit(now, size, |segment| {
                let (text, mut bytes) = (segment.emit(), nonce.to_be_bytes().to_vec());
                let start = bytes.len();
                bytes.resize(start + text.len() + crate::wire::datagram::TAG, 0);
                keys.write_message(*nonce, &text, &mut bytes[start..]).expect("a segment is short");
                *nonce += 1;
                send(Signal::Noise(NoiseMessage { beacon: None, connection, step, bytes: &bytes }));
            });
        }
        let is_overdue = self.stream.retry.take_timeout(now) && is_initiator;
        if std::mem::take(&mut self.is_message_due) || is_overdue {
            let step = if is_initiator { NoiseStep::First } else { NoiseStep::Second };
            let (beacon, bytes) = (self.beacon, &self.message[..]);
            send(Signal::Noise(NoiseMessage { beacon, connection, step, bytes }));
            self.stream.retry.start(now);
        }
    }

    fn poll_timeout(&self) -> Time {
        if self.has_input { Time::ZERO } else { self.stream.retry.poll_timeout() }
    }
}

/// The session's secrets are made from Noise's keys by a hash, which keeps the two apart.
fn authenticated(state: &mut HandshakeState, certificate: Vec<u8>) -> Event {
    let keys = <[_; 2]>::from(state.dangerously_get_raw_split());
    let [forth, back] =
        keys.map(|key| short_mac(&hmac::Key::new(hmac::HMAC_SHA256, &key), b"tresse session"));
    let (sending, receiving) = if state.is_initiator() { (forth, back) } else { (back, forth) };
    Event::Authenticated { certificate, sending, receiving }
}
