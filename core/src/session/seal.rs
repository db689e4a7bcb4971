//! Sealing and opening datagrams, with a counter and a replay window for each lane.

use std::time::Duration;

use ring::aead::{Aad, LessSafeKey, Nonce};

use super::keys::{Cipher, Ratchet, Secret};
use crate::types::{Time, Window, first_number};
use crate::wire::Malformed;
use crate::wire::datagram::{HEADER, Header, Kind, Lane, TAG};

/// The confidentiality limit that RFC 9001, section 6.6, sets for AES-GCM.
const DATAGRAMS_PER_KEY: u64 = 1 << 23;
/// Much longer than a silent session is kept, so that a peer is never two generations behind.
const KEY_LIFETIME: Duration = Duration::from_secs(3_600);
/// A lane follows one path, so it sees little reordering however slow the other paths are.
const REPLAY_WINDOW: usize = 2_048;

/// Why a datagram was not opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// It does not follow the format.
    Malformed,
    /// Its tag or MAC is wrong.
    Forged,
    /// Its number has been seen, or is too old to tell.
    Replayed,
}

impl From<Malformed> for Rejection {
    fn from(_: Malformed) -> Self {
        Self::Malformed
    }
}

/// The sending half of a session.
pub struct Sealer {
    index: u32,
    ratchet: Ratchet,
    key: LessSafeKey,
    phase: u8,
    uses: u64,
    /// Counters run on across generations, so no nonce is ever used twice.
    counters: Vec<u64>,
    expires: Time,
}

impl Sealer {
    /// Seals for the receiver that knows `secret` under `index`.
    pub fn new(now: Time, cipher: Cipher, secret: &Secret, index: u32) -> Self {
        let mut ratchet = Ratchet::new(cipher, secret);
        let key = ratchet.next_key();
        Self {
            index,
            ratchet,
            key,
            phase: 0,
            uses: 0,
            counters: Vec::new(),
            expires: now + KEY_LIFETIME,
        }
    }

    /// Moves to the next key if this one has served long enough.
    pub fn refresh(&mut self, now: Time) {
        if self.uses >= DATAGRAMS_PER_KEY || now >= self.expires {
            self.key = self.ratchet.next_key();
            (self.phase, self.uses, self.expires) = ((self.phase + 1) & 3, 0, now + KEY_LIFETIME);
        }
    }

    /// Appends a header and the sealed `text` to `out`, and returns the datagram's number.
    pub fn seal(&mut self, kind: Kind, lane: Lane, text: &[u8], out: &mut Vec<u8>) -> u64 {
        let (header, number) = self.start(kind, lane);
        out.extend(header);
        self.finish(lane, number, &header, text, out);
        number
    }

    /// Appends a header, the length of `route`, and `route` sealed and bound to the end of
    /// `inner`, which is a tag or a MAC; then `inner` as it is.
    pub fn wrap(&mut self, lane: Lane, route: &[u8], inner: &[u8], out: &mut Vec<u8>) {
        let (header, number) = self.start(Kind::Relayed, lane);
        out.extend(header);
        out.push(route.len() as u8);
        self.finish(lane, number, &binding(&header, inner), route, out);
        out.extend_from_slice(inner);
    }

    fn start(&mut self, kind: Kind, lane: Lane) -> ([u8; HEADER], u64) {
        let counter = entry(&mut self.counters, lane);
        let number = first_number(u32::BITS) + std::mem::replace(counter, *counter + 1);
        self.uses += 1;
        (
            Header { kind, phase: self.phase, index: self.index, lane, counter: number as u32 }
                .emit(),
            number,
        )
    }

    fn finish(&self, lane: Lane, number: u64, aad: &[u8], text: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(text);
        let tag = self.key.seal_in_place_separate_tag(
            nonce(lane, number),
            Aad::from(aad),
            &mut out[start..],
        );
        out.extend_from_slice(tag.expect("a datagram is far below the cipher's limit").as_ref());
    }
}

/// An authentic text, seen for the first time.
#[derive(Debug, PartialEq, Eq)]
pub struct Opened<'a> {
    /// The datagram's number in its lane.
    pub number: u64,
    /// No later datagram of the lane came before it.
    pub newest: bool,
    /// What was sealed.
    pub text: &'a [u8],
}

/// The receiving half of a session.
pub struct Opener {
    ratchet: Ratchet,
    phase: u8,
    /// Kept for datagrams that a slow path delivers after the change of key.
    previous: Option<LessSafeKey>,
    current: LessSafeKey,
    next: LessSafeKey,
    windows: Vec<Option<Window>>,
}

impl Opener {
    /// Opens what a [`Sealer`] seals with `secret`.
    pub fn new(cipher: Cipher, secret: &Secret) -> Self {
        let mut ratchet = Ratchet::new(cipher, secret);
        let (current, next) = (ratchet.next_key(), ratchet.next_key());
        Self { ratchet, phase: 0, previous: None, current, next, windows: Vec::new() }
    }

    /// Opens a datagram made by [`Sealer::seal`], in place.
    pub fn open<'a>(
        &mut self,
        header: Header,
        datagram: &'a mut [u8],
    ) -> Result<Opened<'a>, Rejection> {
        let (aad, sealed) = datagram.split_at_mut_checked(HEADER).ok_or(Malformed)?;
        self.open_text(header, aad, sealed)
    }

    /// Opens the route in a datagram made by [`Sealer::wrap`], and returns the inner datagram too.
    pub fn unwrap<'a>(
        &mut self,
        header: Header,
        datagram: &'a mut [u8],
    ) -> Result<(Opened<'a>, &'a mut [u8]), Rejection> {
        let (front, rest) = datagram.split_at_mut_checked(HEADER + 1).ok_or(Malformed)?;
        let (sealed, inner) =
            rest.split_at_mut_checked(usize::from(front[HEADER]) + TAG).ok_or(Malformed)?;
        Ok((self.open_text(header, &binding(&front[..HEADER], inner), sealed)?, inner))
    }

    fn open_text<'a>(
        &mut self,
        header: Header,
        aad: &[u8],
        sealed: &'a mut [u8],
    ) -> Result<Opened<'a>, Rejection> {
        let window = self.windows.get(usize::from(header.lane.0)).and_then(Option::as_ref);
        let number = window.map_or(header.counter.into(), |window| window.expand(header.counter));
        let ahead = header.phase.wrapping_sub(self.phase) & 3;
        let key = match ahead {
            0 => &self.current,
            1 => &self.next,
            _ => self.previous.as_ref().ok_or(Rejection::Forged)?,
        };
        let text = key
            .open_in_place(nonce(header.lane, number), Aad::from(aad), sealed)
            .map_err(|_| Rejection::Forged)?;
        if ahead == 1 {
            let promoted = std::mem::replace(&mut self.next, self.ratchet.next_key());
            self.previous = Some(std::mem::replace(&mut self.current, promoted));
            self.phase = header.phase;
        }
        let window =
            entry(&mut self.windows, header.lane).get_or_insert_with(|| Window::new(REPLAY_WINDOW));
        let newest = window.is_newest(number);
        if window.insert(number) {
            Ok(Opened { number, newest, text })
        } else {
            Err(Rejection::Replayed)
        }
    }
}

fn entry<T: Default>(lanes: &mut Vec<T>, lane: Lane) -> &mut T {
    let index = usize::from(lane.0);
    if lanes.len() <= index {
        lanes.resize_with(index + 1, T::default);
    }
    &mut lanes[index]
}

pub(super) fn nonce(lane: Lane, number: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[3] = lane.0;
    bytes[4..].copy_from_slice(&number.to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}

fn binding(header: &[u8], inner: &[u8]) -> [u8; HEADER + TAG] {
    let (mut aad, end) = ([0; HEADER + TAG], &inner[inner.len().saturating_sub(TAG)..]);
    aad[..HEADER].copy_from_slice(header);
    aad[HEADER..][..end.len()].copy_from_slice(end);
    aad
}
