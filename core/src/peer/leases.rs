//! An exit's side of published ports: which member each one leads to.

use std::collections::BTreeMap;

use super::notices::Notices;
use crate::control::Directory;
use crate::types::{Lease, NodeId, PortRequest, PortVerdict, PublicPort};

/// Each costs the host up to two descriptors, of the 1,024 that it may have.
const MAX_LEASES: usize = 128;

/// The ports that members have asked this node for.
#[derive(Default)]
pub struct Leases {
    /// Each with whether the host has got the port, once it has tried.
    by_port: BTreeMap<PublicPort, (Lease, Option<bool>)>,
    refusals: BTreeMap<(NodeId, PublicPort), PortVerdict>,
    /// Changes when the leases do.
    pub version: u64,
    /// The requests that there was no room for.
    pub refused: u64,
}

impl Leases {
    /// Follows the requests. A port stays with its holder while that is in reach and asks for it.
    pub fn review(&mut self, notices: &Notices, directory: &Directory) {
        let asked = notices.heard().flat_map(|(member, notice)| {
            notice.requests.iter().map(move |&request| Lease { member, request })
        });
        let mut wanted: Vec<_> = asked.collect();
        wanted.retain(|lease| directory.is_exit() && directory.is_reachable(lease.member));
        let held = |lease: &Lease| {
            self.by_port.get(&lease.request.port).filter(|it| it.0.member == lease.member)
        };
        wanted.sort_by_key(|lease| held(lease).is_none());
        let (mut by_port, mut refusals) = (BTreeMap::new(), BTreeMap::new());
        for lease in wanted {
            let (member, port) = (lease.member, lease.request.port);
            let is_allowed = directory.member(member).is_some_and(|it| it.may_publish(port.number));
            let refusal = match () {
                () if !is_allowed => PortVerdict::NotAllowed,
                () if by_port.contains_key(&port) => PortVerdict::Taken,
                () if by_port.len() >= MAX_LEASES => PortVerdict::Full,
                () => {
                    let is_open = held(&lease).filter(|it| it.0 == lease).and_then(|it| it.1);
                    by_port.insert(port, (lease, is_open));
                    continue;
                }
            };
            let is_news = self.refusals.get(&(member, port)) != Some(&refusal);
            self.refused += u64::from(refusal == PortVerdict::Full && is_news);
            refusals.insert((member, port), refusal);
        }
        self.version += u64::from(by_port != self.by_port);
        (self.by_port, self.refusals) = (by_port, refusals);
    }

    /// Those that the host is to set up.
    pub fn all(&self) -> Vec<Lease> {
        self.by_port.values().map(|&(lease, _)| lease).collect()
    }

    /// Takes from the host whether it has got a lease's port, and says whether that is news.
    pub fn confirm(&mut self, lease: Lease, is_open: bool) -> bool {
        let held = self.by_port.get_mut(&lease.request.port).filter(|it| it.0 == lease);
        held.is_some_and(|held| held.1.replace(is_open) != Some(is_open))
    }

    /// The answers for a member, as far as they are known.
    pub fn verdicts(
        &self,
        member: NodeId,
        requests: &[PortRequest],
    ) -> Vec<(PublicPort, PortVerdict)> {
        let verdict = |&PortRequest { port, .. }: &_| {
            let held =
                self.by_port.get(&port).filter(|it| it.0.member == member).and_then(|it| it.1);
            let held =
                held.map(|is_open| if is_open { PortVerdict::Open } else { PortVerdict::InUse });
            Some((port, held.or(self.refusals.get(&(member, port)).copied())?))
        };
        requests.iter().filter_map(verdict).collect()
    }
}
