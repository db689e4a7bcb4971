//! The part of the network that a flood covers: links whose two interfaces have been announced for it.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::olsr::Olsr;
use crate::types::{IfaceId, LinkId, NodeId};
use crate::wire::flood::MAX_RELAYS;

/// A radio broadcasts at its lowest rate. At 6 Mbit/s these bytes take the airtime of a whole
/// unicast at 54, with its wait and its acknowledgement.
const BYTES_PER_UNICAST: f64 = 250.0;

/// What a flood from this node would do.
pub struct Coverage {
    /// The nodes that it reaches, each with its distance in hops.
    pub hops: BTreeMap<NodeId, usize>,
    /// The transmissions that it takes at the least: to one neighbour, and to several.
    unicasts: usize,
    broadcasts: usize,
}

impl Coverage {
    /// What a flood of a packet of this length costs, in unicasts over one hop.
    pub fn cost(&self, len: usize) -> f64 {
        self.unicasts as f64 + self.broadcasts as f64 * (1.0 + len as f64 / BYTES_PER_UNICAST)
    }
}

/// Whether floods cross a link of `from`.
pub fn carries(olsr: &Olsr, from: NodeId, link: LinkId) -> bool {
    radios(olsr, from).contains(&link.local) && radios(olsr, link.neighbour).contains(&link.remote)
}

fn radios(olsr: &Olsr, node: NodeId) -> &[IfaceId] {
    olsr.listening(node).map_or(&[], |it| &it.radios)
}

fn links_of(olsr: &mut Olsr, node: NodeId) -> Vec<LinkId> {
    olsr.topology().edges(node).iter().map(|edge| edge.link).collect()
}

/// Searches breadth first, and counts one transmission for each interface that reaches a new node.
pub fn coverage(olsr: &mut Olsr, own: NodeId) -> Coverage {
    let (mut hops, mut senders) = (BTreeMap::from([(own, 0)]), BTreeMap::new());
    let mut pending = VecDeque::from([(own, own, 0)]);
    while let Some((node, parent, distance)) = pending.pop_front() {
        let mut links = links_of(olsr, node);
        links.retain(|&link| ![parent, own].contains(&link.neighbour) && carries(olsr, node, link));
        for link in &links {
            if let Entry::Vacant(new) = hops.entry(link.neighbour) {
                pending.push_back((link.neighbour, node, *new.insert(distance + 1)));
                let is_broadcast = links.iter().any(|it| it.local == link.local && it != link);
                senders.insert((node, link.local), is_broadcast);
            }
        }
    }
    let broadcasts = senders.values().filter(|&&is_broadcast| is_broadcast).count();
    Coverage { hops, unicasts: senders.len() - broadcasts, broadcasts }
}

/// The neighbours that are to pass on what this node floods: its MPRs. But OLSR has chosen those
/// over all links, so if it counts on one that floods do not cross, every neighbour must.
pub fn relays(olsr: &mut Olsr, own: NodeId) -> Option<Vec<NodeId>> {
    let neighbours = BTreeSet::from_iter(links_of(olsr, own).iter().map(|link| link.neighbour));
    let mprs = Vec::from_iter(neighbours.into_iter().filter(|&node| olsr.is_mpr(node)));
    let mut reaches_all = |node: NodeId| {
        let links = links_of(olsr, node);
        let is_crossed = |to| links.iter().any(|&it| it.neighbour == to && carries(olsr, node, it));
        links
            .iter()
            .map(|it| it.neighbour)
            .all(|to| to == own || radios(olsr, to).is_empty() || is_crossed(to))
    };
    (mprs.len() <= MAX_RELAYS && reaches_all(own) && mprs.iter().all(|&mpr| reaches_all(mpr)))
        .then_some(mprs)
}
