//! The route that a relayed datagram carries, which each hop seals for the next.

use arrayvec::ArrayVec;

use super::Malformed;
use super::datagram::{HEADER, TAG};
use super::reader::Reader;
use crate::types::{Hop, IfaceId, NodeId};

/// The most hops in a route.
pub const MAX_HOPS: usize = 32;

/// A whole route, of which the hops already made are kept so that none is made twice.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SourceRoute {
    /// The node that it starts from.
    pub source: NodeId,
    /// The hop being made.
    pub position: usize,
    /// At least one hop, none of which returns to a node.
    pub hops: ArrayVec<Hop, MAX_HOPS>,
}

impl SourceRoute {
    /// The bytes that a route of `hops` hops puts in front of a datagram.
    pub const fn overhead(hops: usize) -> usize {
        HEADER + 1 + Self::len(hops) + TAG
    }

    /// The length of such a route before it is sealed.
    pub const fn len(hops: usize) -> usize {
        5 + 6 * hops
    }

    /// Reads an opened route, and refuses one with a loop.
    pub fn parse(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        let (source, position) = (NodeId(reader.u32()?), reader.u8()?.into());
        let mut route = Self { source, position, hops: ArrayVec::new() };
        while !reader.0.is_empty() {
            let neighbour = NodeId(reader.u32()?);
            let [local, remote] = reader.array()?.map(IfaceId);
            if route.nodes().any(|node| node == neighbour) {
                return Err(Malformed);
            }
            route.hops.try_push(Hop { neighbour, local, remote }).map_err(|_| Malformed)?;
        }
        if position < route.hops.len() { Ok(route) } else { Err(Malformed) }
    }

    /// Appends the route.
    pub fn emit(&self, out: &mut Vec<u8>) {
        out.extend(self.source.0.to_be_bytes());
        out.push(self.position as u8);
        for hop in &self.hops {
            out.extend(hop.neighbour.0.to_be_bytes());
            out.extend([hop.local.0, hop.remote.0]);
        }
    }

    /// The nodes on it, from the source to the destination.
    pub fn nodes(&self) -> impl Iterator<Item = NodeId> {
        std::iter::once(self.source).chain(self.hops.iter().map(|hop| hop.neighbour))
    }

    /// The way back from the destination.
    pub fn reversed(&self) -> Vec<Hop> {
        let back = |(neighbour, hop): (NodeId, &Hop)| hop.reversed(neighbour);
        let mut hops: Vec<Hop> = self.nodes().zip(&self.hops).map(back).collect();
        hops.reverse();
        hops
    }
}
