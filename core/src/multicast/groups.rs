//! The groups that this machine listens to on the overlay, as its own reports tell (RFC 4541).

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::olsr::MAX_GROUPS;
use crate::wire::igmp::{Change, Record};
use crate::wire::ip::is_broadcast;

/// A group with more sources than this counts as open to all, until it is left.
const MAX_SOURCES: usize = 64;

/// How far the packets for an address go.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// Not into the overlay: they are about a link or its routers, or are of LLMNR. A system joins
    /// these groups unasked.
    Nowhere,
    /// To every member: a broadcast, or the group of all hosts.
    Everyone,
    /// To the listeners that can be reached for free: the chatter of service discovery.
    Nearby,
    Listeners,
}

/// Each group, with the only sources that are wanted, unless all are.
#[derive(Default)]
pub struct Groups {
    joined: BTreeMap<IpAddr, Option<BTreeSet<IpAddr>>>,
    /// The groups that there was no room for.
    pub refused: u64,
}

impl Reach {
    /// For an address of multicast or of broadcast.
    pub fn of(address: IpAddr) -> Self {
        match address {
            _ if is_broadcast(address) => Self::Everyone,
            IpAddr::V4(address) => match address.octets() {
                [224, 0, 0, 2 | 22 | 106 | 109 | 252] => Self::Nowhere,
                [224, 0, 0, _] | [239, 255, 255, 250] => Self::Nearby,
                _ => Self::Listeners,
            },
            IpAddr::V6(address) => match address.segments() {
                [first, ..] if first & 15 < 2 => Self::Nowhere,
                [_, 0, 0, 0, 0, 0, 0, 2 | 0x16 | 0x6a | 0x6d] | [_, 0, 0, 0, 0, 0, 1, 2 | 3] => {
                    Self::Nowhere
                }
                [0xff02, 0, 0, 0, 0, 1 | 2, _, _] => Self::Nowhere,
                [0xff02, ..] | [_, 0, 0, 0, 0, 0, 0, 0xc] => Self::Nearby,
                _ => Self::Listeners,
            },
        }
    }
}

impl Groups {
    pub fn handle(&mut self, Record { group, change, sources }: Record) {
        if !matches!(Reach::of(group), Reach::Nearby | Reach::Listeners) {
            return;
        }
        let sources = BTreeSet::from_iter(sources);
        let old = self.joined.remove(&group).unwrap_or(Some(BTreeSet::new()));
        let wanted = match change {
            Change::Include => Some(sources),
            Change::Exclude => None,
            Change::Allow => old.map(|old| &old | &sources),
            Change::Block => old.map(|old| &old - &sources),
        };
        match wanted.filter(|sources| sources.len() <= MAX_SOURCES) {
            Some(sources) if sources.is_empty() => {}
            _ if self.joined.len() >= MAX_GROUPS => self.refused += 1,
            wanted => _ = self.joined.insert(group, wanted),
        }
    }

    pub fn contains(&self, group: IpAddr) -> bool {
        self.joined.contains_key(&group)
    }

    pub fn list(&self) -> Vec<IpAddr> {
        self.joined.keys().copied().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(group: &str, change: Change, sources: &[u8]) -> Record {
        let sources = sources.iter().map(|&last| [10, 99, 0, last].into()).collect();
        Record { group: group.parse().unwrap(), change, sources }
    }

    #[test]
    fn a_group_is_kept_until_its_last_source_is_given_up() {
        use Change::*;
        let mut groups = Groups::default();
        let steps: [(_, &[u8], _); 7] = [
            (Allow, &[1, 2], 1),
            (Block, &[1], 1),
            (Block, &[2], 0),
            (Exclude, &[], 1),
            (Block, &[3], 1),
            (Include, &[], 0),
            (Block, &[3], 0),
        ];
        for (change, sources, count) in steps {
            groups.handle(record("232.1.1.1", change, sources));
            assert_eq!(groups.list().len(), count, "{change:?} {sources:?}");
        }
    }

    #[test]
    fn what_a_system_joins_unasked_is_not_announced_and_the_table_is_bounded() {
        let mut groups = Groups::default();
        let unasked = "224.0.0.1 224.0.0.2 224.0.0.252 ff01::1 ff02::1 ff02::2 ff05::2 ff02::1:3 ff02::1:ff63:2";
        unasked.split(' ').for_each(|group| groups.handle(record(group, Change::Exclude, &[])));
        assert_eq!(groups.list(), Vec::<IpAddr>::new());
        (0..70).for_each(|last| {
            groups.handle(record(&format!("ff02::{last}fb"), Change::Exclude, &[]))
        });
        assert_eq!((groups.list().len(), groups.refused), (MAX_GROUPS, 6));
    }
}
