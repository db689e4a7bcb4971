//! The part of a UDP datagram that is not encrypted.

use super::Malformed;
use super::reader::Reader;

/// The version of everything in a datagram, in the top three bits of its first byte.
pub const VERSION: u8 = 1;
/// The length of a [`Header`].
pub const HEADER: usize = 10;
/// The length of the tag that ends a sealed text.
pub const TAG: usize = 16;
/// The length of the MAC that ends a [`Signal`].
pub const MAC: usize = 8;

/// The kind of the signals of Noise, for which kind 3 has no room.
const NOISE: u8 = 4;

/// A sequence of datagrams under one key, with its own counter and replay window.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Lane(pub u8);

impl Lane {
    /// In a session, the lanes below this number each carry a path, and the others a link.
    pub const PATHS: u8 = 16;

    /// Whether it carries transport frames, as opposed to what passes between neighbours.
    pub fn is_path(self) -> bool {
        self.0 < Self::PATHS
    }
}

/// What a datagram is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A header, and a text sealed for one node.
    Sealed = 0,
    /// A header, a route sealed for the next hop, and a datagram for the end of the route.
    Relayed = 1,
    /// A header, and an OLSR packet sealed for all neighbours.
    Broadcast = 2,
    /// A [`Signal`].
    Signal = 3,
}

impl Kind {
    /// Reads the first byte of a datagram.
    pub fn of(datagram: &[u8]) -> Result<Self, Malformed> {
        let first = *datagram.first().ok_or(Malformed)?;
        match (first >> 5, first >> 2 & 7) {
            (VERSION, 0) => Ok(Self::Sealed),
            (VERSION, 1) => Ok(Self::Relayed),
            (VERSION, 2) => Ok(Self::Broadcast),
            (VERSION, 3 | NOISE) => Ok(Self::Signal),
            _ => Err(Malformed),
        }
    }

    fn first_byte(self, low_bits: u8) -> u8 {
        VERSION << 5 | (self as u8) << 2 | low_bits & 3
    }
}

/// What comes before a sealed text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// Any kind but `Signal`.
    pub kind: Kind,
    /// The low two bits of the key's generation.
    pub phase: u8,
    /// The receiver's number for the session or, in a broadcast, the sender's station.
    pub index: u32,
    /// In a broadcast, the number of the sender's interface.
    pub lane: Lane,
    /// The low bits of the datagram's number in its lane.
    pub counter: u32,
}

impl Header {
    /// Reads the start of a datagram.
    pub fn parse(datagram: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(datagram);
        Ok(Self {
            kind: Kind::of(datagram)?,
            phase: reader.u8()? & 3,
            index: reader.u32()?,
            lane: Lane(reader.u8()?),
            counter: reader.u32()?,
        })
    }

    /// The header's bytes.
    pub fn emit(self) -> [u8; HEADER] {
        let mut bytes = [0; HEADER];
        bytes[0] = self.kind.first_byte(self.phase);
        bytes[1..5].copy_from_slice(&self.index.to_be_bytes());
        bytes[5] = self.lane.0;
        bytes[6..].copy_from_slice(&self.counter.to_be_bytes());
        bytes
    }
}

/// Whether a datagram is on a path or a route, as opposed to keeping up links, sessions and OLSR.
pub fn is_data(datagram: &[u8]) -> bool {
    Header::parse(datagram).is_ok_and(|header| {
        header.kind == Kind::Relayed || header.kind == Kind::Sealed && header.lane.is_path()
    })
}

/// What nodes say without a session. A MAC under the network's secret follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal<'a> {
    /// "Who is there?", or the answer.
    Beacon(Beacon),
    /// A part of a QUIC datagram.
    QuicFragment(QuicFragment<'a>),
    /// A message of a Noise connection.
    Noise(NoiseMessage<'a>),
    /// "I have no session of this index."
    UnknownSession {
        /// The index.
        index: u32,
        /// What the sender's greeting promised to show once that session was gone.
        token: u64,
    },
}

/// A sign of presence that names no one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Beacon {
    /// A number that the sender draws each time it starts.
    pub station: u32,
    /// Drawn by the node that asks, and repeated in the answer.
    pub nonce: u32,
    /// It answers another beacon.
    pub answer: bool,
    /// It seeks a mesh link, as opposed to a backbone link.
    pub mesh: bool,
    /// Its sender takes handshakes by Noise.
    pub noise: bool,
}

/// A message of a Noise connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NoiseMessage<'a> {
    /// A beacon that goes in front of it, and is all that a node of the first release reads.
    pub beacon: Option<Beacon>,
    /// The connection, numbered at random by the node that opens it.
    pub connection: u64,
    /// Which message it is.
    pub step: NoiseStep,
    /// What Noise has written.
    pub bytes: &'a [u8],
}

/// The messages of a Noise connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoiseStep {
    /// The initiator's half of the handshake.
    First = 0,
    /// The responder's.
    Second = 1,
    /// A segment from the initiator.
    Forth = 2,
    /// One from the responder.
    Back = 3,
}

impl NoiseStep {
    /// Whether the node that opened the connection sends it.
    pub fn is_from_initiator(self) -> bool {
        matches!(self, Self::First | Self::Forth)
    }
}

/// A part of a QUIC datagram that is short enough for any link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QuicFragment<'a> {
    /// The QUIC connection, numbered at random by the node that opens it.
    pub connection: u64,
    /// The sender is the node that opened it.
    pub from_client: bool,
    /// Which QUIC datagram it belongs to.
    pub datagram: u8,
    /// Its place among the fragments.
    pub index: u8,
    /// How many fragments there are.
    pub count: u8,
    /// Its share of the datagram.
    pub bytes: &'a [u8],
}

impl<'a> Signal<'a> {
    /// Reads a datagram from which the MAC has been taken.
    pub fn parse(datagram: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(datagram);
        let first = reader.u8()?;
        if first >> 2 & 7 == NOISE {
            return Self::parse_noise(datagram, None);
        }
        match first & 3 {
            0 => {
                let (station, nonce, flags) = (reader.u32()?, reader.u32()?, reader.u8()?);
                let [answer, mesh, noise] = [1, 2, 4].map(|flag| flags & flag != 0);
                let beacon = Beacon { station, nonce, answer, mesh, noise };
                match reader.rest() {
                    rest @ [first, ..] if *first == VERSION << 5 | NOISE << 2 => {
                        Self::parse_noise(rest, Some(beacon))
                    }
                    _ => Ok(Self::Beacon(beacon)),
                }
            }
            1 => Ok(Self::UnknownSession { index: reader.u32()?, token: reader.u64()? }),
            side => Ok(Self::QuicFragment(QuicFragment {
                connection: reader.u64()?,
                from_client: side == 2,
                datagram: reader.u8()?,
                index: reader.u8()?,
                count: reader.u8()?,
                bytes: reader.rest(),
            })),
        }
    }

    fn parse_noise(bytes: &'a [u8], beacon: Option<Beacon>) -> Result<Self, Malformed> {
        let (mut reader, steps) = (
            Reader(bytes),
            [NoiseStep::First, NoiseStep::Second, NoiseStep::Forth, NoiseStep::Back],
        );
        let step = steps[usize::from(reader.u8()? & 3)];
        Ok(Self::Noise(NoiseMessage {
            beacon,
            step,
            connection: reader.u64()?,
            bytes: reader.rest(),
        }))
    }

    /// Appends the signal, without its MAC.
    pub fn emit(&self, out: &mut Vec<u8>) {
        match self {
            Self::Beacon(beacon) => {
                out.push(Kind::Signal.first_byte(0));
                out.extend(beacon.station.to_be_bytes());
                out.extend(beacon.nonce.to_be_bytes());
                out.push(
                    u8::from(beacon.answer)
                        | u8::from(beacon.mesh) << 1
                        | u8::from(beacon.noise) << 2,
                );
            }
            Self::Noise(message) => {
                message.beacon.into_iter().for_each(|beacon| Self::Beacon(beacon).emit(out));
                out.push(VERSION << 5 | NOISE << 2 | message.step as u8);
                out.extend(message.connection.to_be_bytes());
                out.extend(message.bytes);
            }
            Self::UnknownSession { index, token } => {
                out.push(Kind::Signal.first_byte(1));
                out.extend(index.to_be_bytes());
                out.extend(token.to_be_bytes());
            }
            Self::QuicFragment(fragment) => {
                out.push(Kind::Signal.first_byte(if fragment.from_client { 2 } else { 3 }));
                out.extend(fragment.connection.to_be_bytes());
                out.extend([fragment.datagram, fragment.index, fragment.count]);
                out.extend(fragment.bytes);
            }
        }
    }
}
