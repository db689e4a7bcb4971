//! MPR selection (RFC 7181, section 18 and appendix B).
//!
//! BIC-OLSR (section 5.3.2.1) takes the heaviest relay where the RFC takes the one that covers most.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use crate::config::MprSelection;
use crate::olsr::message::weight::{Contacts, Weight};
use crate::types::NodeId;

pub const WILL_NEVER: u8 = 0;
pub const WILL_DEFAULT: u8 = 7;
pub const WILL_ALWAYS: u8 = 15;

/// A symmetric neighbour.
#[derive(Default)]
pub struct Candidate {
    pub willingness: u8,
    pub weight: Weight,
    /// One of the links to it is a backbone link.
    pub internet: bool,
    /// Of the best link to it.
    pub metric: u32,
    /// Its symmetric neighbours.
    pub reach: BTreeSet<NodeId>,
}

pub fn contacts(us: NodeId, neighbours: &BTreeMap<NodeId, Candidate>) -> Contacts {
    let beyond = neighbours.values().flat_map(|candidate| &candidate.reach);
    let reach: BTreeSet<_> = beyond.chain(neighbours.keys()).filter(|&&node| node != us).collect();
    let internet = neighbours.values().filter(|candidate| candidate.internet).count();
    Contacts { internet, one_hop: neighbours.len(), reach: reach.len() }
}

/// Few neighbours through which `us` reaches every node that is two hops away.
pub fn select(
    us: NodeId,
    neighbours: &BTreeMap<NodeId, Candidate>,
    by: MprSelection,
) -> BTreeSet<NodeId> {
    let willing = || neighbours.iter().filter(|(_, candidate)| candidate.willingness != WILL_NEVER);
    let mut relays_to = BTreeMap::<NodeId, Vec<NodeId>>::new();
    for (&relay, candidate) in willing() {
        for &far in &candidate.reach {
            if far != us && !neighbours.contains_key(&far) {
                relays_to.entry(far).or_default().push(relay);
            }
        }
    }
    let always = willing().filter(|(_, candidate)| candidate.willingness == WILL_ALWAYS);
    let sole = relays_to.values().filter(|relays| relays.len() == 1).map(|relays| relays[0]);
    let mut chosen: BTreeSet<_> = always.map(|(&relay, _)| relay).chain(sole).collect();
    let (mut uncovered, mut optional): (Vec<_>, _) = (relays_to.values().collect(), Vec::new());
    loop {
        uncovered.retain(|relays| !relays.iter().any(|relay| chosen.contains(relay)));
        let mut gains = BTreeMap::<NodeId, usize>::new();
        for &relay in uncovered.iter().copied().flatten() {
            *gains.entry(relay).or_default() += 1;
        }
        let best = gains.into_iter().max_by_key(|&(relay, gain)| {
            let candidate = &neighbours[&relay];
            let weight = (by == MprSelection::Weight).then_some(candidate.weight);
            (candidate.willingness, weight, gain, Reverse(candidate.metric), candidate.reach.len())
        });
        let Some((relay, _)) = best else { break };
        chosen.insert(relay);
        optional.push(relay);
    }
    // A heavy relay is taken however little it adds, so later ones often make it needless.
    for relay in optional.into_iter().rev() {
        let has_another = |relays: &Vec<NodeId>| {
            relays.iter().any(|other| *other != relay && chosen.contains(other))
        };
        if neighbours[&relay].reach.iter().filter_map(|far| relays_to.get(far)).all(has_another) {
            chosen.remove(&relay);
        }
    }
    chosen
}
