//! The LINKS TLV, which tells apart the links to one neighbour, and the form of a metric.

use super::require;
use crate::olsr::events::Refusal;
use crate::topology::Edge;
use crate::types::{IfaceId, LinkId, NodeId};

/// The most links to one neighbour: five interfaces at each end, all paired, and some to spare.
pub const MAX_PARALLEL: usize = 32;
/// MAXIMUM_METRIC of RFC 7181.
pub const MAX_METRIC: u32 = (1 << 24) - 256;

/// The kinds of a LINK_METRIC TLV (RFC 7181, section 13.3.2).
pub const INCOMING_LINK: u16 = 0x8000;
pub const OUTGOING_LINK: u16 = 0x4000;
pub const INCOMING_NEIGHBOUR: u16 = 0x2000;
pub const OUTGOING_NEIGHBOUR: u16 = 0x1000;

const METERED: u16 = 0x4000;

/// The state of a link (RFC 6130, section 7.1), from worst to best.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Status {
    #[default]
    Lost,
    Heard,
    Symmetric,
}

impl Status {
    /// The value of a LINK_STATUS TLV.
    pub fn code(self) -> u8 {
        match self {
            Self::Lost => 0,
            Self::Symmetric => 1,
            Self::Heard => 2,
        }
    }

    pub fn of(code: u8) -> Option<Self> {
        [Self::Lost, Self::Heard, Self::Symmetric].into_iter().find(|status| status.code() == code)
    }
}

pub fn write(links: impl IntoIterator<Item = (Edge, Status)>) -> Vec<u8> {
    let entry = |(edge, status): (Edge, Status)| {
        let flags = u16::from(status.code()) << 12 | if edge.metered { METERED } else { 0 };
        let [high, low] = (flags | compress(edge.metric)).to_be_bytes();
        [edge.link.local.0, edge.link.remote.0, high, low]
    };
    links.into_iter().flat_map(entry).collect()
}

pub fn read(neighbour: NodeId, value: &[u8]) -> Result<Vec<(Edge, Status)>, Refusal> {
    let (entries, []) = value.as_chunks() else { return Err(Refusal::Malformed) };
    require(entries.len() <= MAX_PARALLEL, Refusal::OverLimit)?;
    let entry = |&[local, remote, high, low]: &[u8; 4]| {
        let link = LinkId { neighbour, local: IfaceId(local), remote: IfaceId(remote) };
        require(link.local != IfaceId::ANY && link.remote != IfaceId::ANY, Refusal::Malformed)?;
        let word = u16::from_be_bytes([high, low]);
        let status = Status::of(high >> 4 & 3).ok_or(Refusal::Malformed)?;
        Ok((Edge { link, metric: expand(word), metered: word & METERED != 0 }, status))
    };
    entries.iter().map(entry).collect()
}

/// The value of a LINK_METRIC TLV.
pub fn metric_value(kind: u16, metric: u32) -> Vec<u8> {
    (kind | compress(metric)).to_be_bytes().into()
}

/// The metric that others read when this one is written.
pub fn representable(metric: u32) -> u32 {
    expand(compress(metric))
}

/// The 12-bit form of RFC 7181, section 6.2, rounded up.
fn compress(metric: u32) -> u16 {
    let shifted = metric.clamp(1, MAX_METRIC) + 256;
    let exponent = (shifted - 1).ilog2() - 8;
    (exponent << 8 | (shifted.div_ceil(1 << exponent) - 257)) as u16
}

/// The metric in the low 12 bits of `word`.
pub fn expand(word: u16) -> u32 {
    ((257 + u32::from(word & 0xff)) << (word >> 8 & 0x0f)) - 256
}
