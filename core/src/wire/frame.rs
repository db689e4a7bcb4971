//! The frames that fill a datagram on a path, inside the end-to-end seal.

use std::time::Duration;

use arrayvec::ArrayVec;

use super::Malformed;
use super::datagram::Lane;
use super::reader::{Reader, put_varint};
use crate::types::{CodecKind, MAX_TUN_MTU};

/// How many streams of rows a session has each way. A block never mixes streams.
pub const STREAMS: usize = 8;
/// The most runs of datagrams that one feedback frame reports.
pub const MAX_RUNS: usize = 16;

/// One unit of a datagram.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame<'a> {
    /// A row, as it is.
    Source(Source<'a>),
    /// A projection or a Reed-Solomon shard of a block of rows.
    Repair(Repair<'a>),
    /// What has arrived on one lane.
    Feedback(Feedback),
    /// A part of a frame that was too large for the path. It ends its datagram.
    Fragment(Fragment<'a>),
    /// Asks for feedback. It ends its datagram, and this many bytes of padding follow it.
    Ping(usize),
    /// Asks that its datagram get no feedback.
    Unreported,
    /// Lets the feedback on its datagram wait for so many [`Frame::WAIT_UNIT`]s, 15 at most.
    Unhurried(u8),
}

/// A systematic description.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Source<'a> {
    /// The stream that it belongs to.
    pub stream: u8,
    /// Repairs may follow, so the receiver keeps the row.
    pub coded: bool,
    /// The low bits of its number in the stream.
    pub number: u32,
    /// A [`Row`]'s bytes.
    pub row: &'a [u8],
}

/// A redundant description.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Repair<'a> {
    /// The stream that it belongs to.
    pub stream: u8,
    /// The code that made it.
    pub codec: CodecKind,
    /// The low bits of the number of the block's first row.
    pub first: u32,
    /// How many rows the block has.
    pub rows: u8,
    /// Which of the block's repairs it is.
    pub index: u8,
    /// The length of the block's longest row.
    pub width: u16,
    /// The bins of the projection, or the shard.
    pub bytes: &'a [u8],
}

/// The datagrams that arrived on a lane, from the newest back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Feedback {
    /// The lane reported on.
    pub lane: Lane,
    /// The low bits of the highest number that arrived.
    pub newest: u32,
    /// When it arrived, in microseconds on the receiver's clock.
    pub arrival: u32,
    /// How long before this report that was.
    pub age: Duration,
    /// Pairs of lengths: a run that arrived, then the run below it that did not.
    pub runs: ArrayVec<(u32, u32), MAX_RUNS>,
}

/// Fragments of one frame travel in consecutive datagrams of a lane.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fragment<'a> {
    /// Its place among them.
    pub index: u8,
    /// How many there are.
    pub count: u8,
    /// Its share of the frame.
    pub bytes: &'a [u8],
}

impl Source<'_> {
    /// The bytes that the frame adds to its row.
    pub const OVERHEAD: usize = 5;
}

impl Repair<'_> {
    /// The bytes that the frame adds to its bins.
    pub const OVERHEAD: usize = 11;
}

impl Fragment<'_> {
    /// The bytes that the frame adds to its share.
    pub const OVERHEAD: usize = 3;
}

impl Feedback {
    /// No such frame is longer.
    pub const MAX_LEN: usize = 15 + 10 * MAX_RUNS;
}

impl<'a> Frame<'a> {
    /// What [`Frame::Unhurried`] counts in.
    pub const WAIT_UNIT: Duration = Duration::from_millis(50);

    /// Takes the first frame off `bytes`.
    pub fn parse(bytes: &mut &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        let first = reader.u8()?;
        let (stream, flag) = (first & 7, first & 8 != 0);
        let frame = match first >> 4 {
            0 => Self::Ping(reader.rest().len()),
            1 => {
                let number = reader.u32()?;
                let len = Row::HEADER + usize::from(Reader(reader.0).u16()? & Row::LENGTH_MASK);
                Self::Source(Source { stream, coded: flag, number, row: reader.bytes(len)? })
            }
            2 => {
                let codec = if flag { CodecKind::ReedSolomon } else { CodecKind::Mojette };
                let (first, [rows, index]) = (reader.u32()?, reader.array()?);
                let (width, len) = (reader.u16()?, reader.u16()?);
                let bytes = reader.bytes(len.into())?;
                Self::Repair(Repair { stream, codec, first, rows, index, width, bytes })
            }
            3 => {
                let (newest, arrival) = (reader.u32()?, reader.u32()?);
                let age = Duration::from_micros(reader.varint()?.into());
                let mut runs = ArrayVec::new();
                for _ in 0..reader.u8()? {
                    runs.try_push((reader.varint()?, reader.varint()?)).map_err(|_| Malformed)?;
                }
                Self::Feedback(Feedback { lane: Lane(first & 15), newest, arrival, age, runs })
            }
            4 => {
                let [index, count] = reader.array()?;
                Self::Fragment(Fragment { index, count, bytes: reader.rest() })
            }
            5 => Self::Unreported,
            6 => Self::Unhurried(first & 15),
            _ => return Err(Malformed),
        };
        // Fragments could add up to far longer rows, and the receiver keeps thousands.
        match frame {
            Self::Source(Source { row, .. }) if row.len() > Row::MAX => return Err(Malformed),
            Self::Repair(Repair { width, .. }) if usize::from(width) > Row::MAX => {
                return Err(Malformed);
            }
            _ => *bytes = reader.0,
        }
        Ok(frame)
    }

    /// Appends the frame.
    pub fn emit(&self, out: &mut Vec<u8>) {
        match self {
            Self::Ping(padding) => out.resize(out.len() + 1 + padding, 0),
            Self::Unreported => out.push(0x50),
            Self::Unhurried(units) => out.push(0x60 | units),
            Self::Source(source) => {
                out.push(0x10 | u8::from(source.coded) << 3 | source.stream);
                out.extend(source.number.to_be_bytes());
                out.extend_from_slice(source.row);
            }
            Self::Repair(repair) => {
                out.push(
                    0x20 | u8::from(repair.codec == CodecKind::ReedSolomon) << 3 | repair.stream,
                );
                out.extend(repair.first.to_be_bytes());
                out.extend([repair.rows, repair.index]);
                out.extend(repair.width.to_be_bytes());
                out.extend((repair.bytes.len() as u16).to_be_bytes());
                out.extend_from_slice(repair.bytes);
            }
            Self::Feedback(feedback) => {
                out.push(0x30 | feedback.lane.0);
                out.extend(feedback.newest.to_be_bytes());
                out.extend(feedback.arrival.to_be_bytes());
                put_varint(out, feedback.age.as_micros().try_into().unwrap_or(u32::MAX));
                out.push(feedback.runs.len() as u8);
                for &(arrived, missing) in &feedback.runs {
                    put_varint(out, arrived);
                    put_varint(out, missing);
                }
            }
            Self::Fragment(fragment) => {
                out.extend([0x40, fragment.index, fragment.count]);
                out.extend_from_slice(fragment.bytes);
            }
        }
    }
}

/// What the code protects: a packet, with all that is needed to deliver it once it is rebuilt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Row<'a> {
    /// Its place in its flow, if it is to be delivered in order.
    pub order: Option<Order>,
    /// How the packet is written.
    pub form: Form,
    /// The IP packet.
    pub packet: &'a [u8],
}

/// How a row holds its packet. All but the first need the capability of compression.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Form {
    /// As it is.
    Plain,
    /// As it is, and its headers become the template of a context.
    Defining(Context),
    /// With its headers compressed against that template.
    Compressed(Context),
}

/// Names a template: a generation of four bits, above the number of its flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Context(u16);

impl Context {
    /// The first of a flow.
    pub fn first(flow: u16) -> Self {
        Self(flow)
    }

    /// The next of the same flow.
    pub fn next(self) -> Self {
        Self(self.0.wrapping_add(Order::FLOWS as u16))
    }

    /// The number of its flow.
    pub fn flow(self) -> u16 {
        self.0 % Order::FLOWS as u16
    }
}

/// A packet's place in its flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Order {
    /// The sender's number for the flow.
    pub flow: u16,
    /// The packet's number in it, modulo [`Order::MODULUS`].
    pub number: u32,
    /// How long it may wait for those before it.
    pub hold: Duration,
}

impl Order {
    /// Packet numbers have 24 bits.
    pub const MODULUS: u32 = 1 << 24;
    /// Flow numbers are below this.
    pub const FLOWS: usize = 4_096;
    /// The longest hold that the format can express.
    pub const MAX_HOLD: Duration = Duration::from_millis(255 * Self::HOLD_UNIT_MS);
    const HOLD_UNIT_MS: u64 = 8;
}

impl<'a> Row<'a> {
    /// The bytes before the packet.
    pub const HEADER: usize = 8;
    /// No row is longer.
    pub const MAX: usize = Self::HEADER + MAX_TUN_MTU as usize;
    /// The two bits above the length give the form.
    const LENGTH_MASK: u16 = 0x3fff;

    /// Reads a row, past whose end a decoder may have left zeros.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        let (len, context, word) = (reader.u16()?, Context(reader.u16()?), reader.u32()?);
        let flow = context.flow();
        let form = match len >> 14 {
            0 if context == Context::first(flow) => Form::Plain,
            1 => Form::Defining(context),
            2 => Form::Compressed(context),
            _ => return Err(Malformed),
        };
        let hold = Duration::from_millis(u64::from(word >> 24) * Order::HOLD_UNIT_MS);
        let order =
            (!hold.is_zero()).then_some(Order { flow, number: word % Order::MODULUS, hold });
        Ok(Self { order, form, packet: reader.bytes((len & Self::LENGTH_MASK).into())? })
    }

    /// Fills in the first [`Row::HEADER`] bytes of `row`, whose other bytes are the packet.
    pub fn stamp(row: &mut [u8], order: Option<Order>) {
        let (flow, word) = order.map_or((0, 0), |order| {
            let hold = (order.hold.as_millis() as u64).div_ceil(Order::HOLD_UNIT_MS).clamp(1, 255);
            (order.flow, (hold as u32) << 24 | order.number)
        });
        let len = (row.len() - Self::HEADER) as u16;
        row[..2].copy_from_slice(&len.to_be_bytes());
        row[2..4].copy_from_slice(&flow.to_be_bytes());
        row[4..Self::HEADER].copy_from_slice(&word.to_be_bytes());
    }

    /// Gives a stamped row another form, and the length that it now has.
    pub fn set_form(row: &mut [u8], form: Form) {
        let (bits, context) = match form {
            Form::Plain => return,
            Form::Defining(context) => (1, context),
            Form::Compressed(context) => (2, context),
        };
        let len = (row.len() - Self::HEADER) as u16;
        row[..2].copy_from_slice(&(bits << 14 | len).to_be_bytes());
        row[2..4].copy_from_slice(&context.0.to_be_bytes());
    }
}
