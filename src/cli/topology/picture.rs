//! What a drawing shows, in either language: each node at its distance, and each link once.

use std::collections::{BTreeMap, VecDeque};

use tresse_core::types::NetworkGraph;

use crate::cli::table::plain;

/// The colour of a link that a path in use crosses.
pub const USED: &str = "#0969da";
/// That of any other.
pub const UNUSED: &str = "#8c959f";
/// That of the node whose view this is.
pub const OWN: &str = "#ddf4ff";

pub struct Picture {
    /// Nearest first, and those that share a neighbour together. The first is the viewer.
    pub nodes: Vec<Node>,
    pub links: Vec<Link>,
}

pub struct Node {
    /// Its name, its address, and what it offers.
    pub lines: Vec<String>,
    pub hops: usize,
}

pub struct Link {
    /// Places in [`Picture::nodes`], the earlier first.
    pub ends: [usize; 2],
    /// The viewer's interface, if the link is the viewer's.
    pub label: String,
    /// Its cost and its paths, in words.
    pub tooltip: String,
    pub metered: bool,
    pub used: bool,
}

impl Picture {
    pub fn of(graph: &NetworkGraph) -> Self {
        let mut neighbours = BTreeMap::<_, Vec<_>>::new();
        for link in &graph.links {
            neighbours.entry(link.source).or_default().push(link.target);
        }
        let known: BTreeMap<_, _> = graph.nodes.iter().map(|node| (node.id, node)).collect();
        let (mut nodes, mut places) = (Vec::new(), BTreeMap::new());
        let mut waiting = VecDeque::from([(graph.router_id, 0)]);
        while let Some((id, hops)) = waiting.pop_front() {
            let Some(node) = known.get(&id).filter(|_| !places.contains_key(&id)) else { continue };
            let offer = node.properties.clone().unwrap_or_default();
            let lines = (node.label.iter().map(|name| plain(name)))
                .chain([id.to_string()])
                .chain(offer.exit.then(|| "exit".into()))
                .chain(offer.prefixes.iter().map(ToString::to_string));
            places.insert(id, nodes.len());
            nodes.push(Node { lines: lines.collect(), hops });
            waiting.extend(neighbours.get(&id).into_iter().flatten().map(|&next| (next, hops + 1)));
        }

        let mut links = BTreeMap::new();
        for link in &graph.links {
            let (Some(&from), Some(&to)) = (places.get(&link.source), places.get(&link.target))
            else {
                continue;
            };
            let about = link.properties.clone().unwrap_or_default();
            let mut ends = [(from, about.interfaces[0]), (to, about.interfaces[1])];
            ends.sort_unstable();
            let drawn = links.entry(ends).or_insert_with(|| Link {
                ends: ends.map(|(place, _)| place),
                label: plain(&about.interface.unwrap_or_default()),
                tooltip: String::new(),
                metered: about.metered,
                used: false,
            });
            let mut words = format!("To {}: cost {}", nodes[to].lines[0], link.cost);
            if !about.paths_to.is_empty() {
                drawn.used = true;
                words += &format!(", on a path to {}", plain(&about.paths_to.join(", ")));
            }
            drawn.tooltip = format!("{} {words}.", drawn.tooltip).trim_start().into();
        }
        Self { nodes, links: links.into_values().collect() }
    }
}
