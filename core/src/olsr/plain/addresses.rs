//! Which addresses belong to whom, and so the translation between addresses and links.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use ipnet::{IpNet, Ipv4Net};

use crate::olsr::events::{Offer, Refusal};
use crate::olsr::limits::MAX_LINKS;
use crate::olsr::message::hello::{
    FLOODING_MPR, Hello, Listed, OTHER_IF, ROUTING_MPR, SYMMETRIC, THIS_IF,
};
use crate::olsr::message::links::Status;
use crate::olsr::message::plain::{
    Addresses, Attributes, ORIGINATOR, PlainHello, ROUTABLE, is_routable,
};
use crate::olsr::message::require;
use crate::olsr::neighbourhood::link_set::LinkSet;
use crate::olsr::neighbourhood::mpr::WILL_NEVER;
use crate::topology::Edge;
use crate::types::{IfaceId, LinkId, NodeId, Time};

/// The addresses of one router. Each part of its HELLOs has to hold them all.
const MAX_ADDRESSES: usize = 64;
/// The addresses of all neighbours together: four for each of the most links.
const MAX_BOOKED: usize = 4 * MAX_LINKS;

pub struct AddressBook {
    originator: Ipv4Addr,
    interfaces: BTreeMap<IfaceId, Vec<Ipv4Addr>>,
    /// By the interface that hears them and the address that they send from.
    peers: BTreeMap<(IfaceId, Ipv4Addr), Peer>,
}

/// The far end of a link.
pub struct Peer {
    pub link: LinkId,
    pub source: Ipv4Addr,
    /// All of the neighbour's, each with whether it is on this link.
    pub addresses: BTreeMap<Ipv4Addr, bool>,
    /// It is willing to route for others.
    pub relays: bool,
    /// Each expires separately, since a HELLO may list only some.
    two_hops: BTreeMap<Ipv4Addr, Time>,
}

impl AddressBook {
    pub fn new(originator: Ipv4Addr) -> Self {
        Self { originator, interfaces: BTreeMap::new(), peers: BTreeMap::new() }
    }

    /// Returns whether that is a change.
    pub fn set_interface(&mut self, iface: IfaceId, addresses: &[Ipv4Addr]) -> bool {
        let before = self.interfaces.remove(&iface).unwrap_or_default();
        let room = MAX_ADDRESSES - self.own().count();
        let kept = &addresses[..addresses.len().min(room)];
        if kept.len() < addresses.len() && kept != before {
            tracing::warn!("cannot announce every address: only the first {MAX_ADDRESSES} fit");
        }
        self.interfaces.insert(iface, kept.to_vec());
        kept != before
    }

    pub fn id(&self) -> NodeId {
        self.originator.into()
    }

    pub fn owns(&self, address: Ipv4Addr) -> bool {
        self.own().any(|own| own == address)
    }

    pub fn link(&self, iface: IfaceId, source: Ipv4Addr) -> Option<LinkId> {
        Some(self.peers.get(&(iface, source))?.link)
    }

    /// The peers whose links are symmetric.
    pub fn symmetric<'a>(&'a self, links: &'a LinkSet) -> impl Iterator<Item = &'a Peer> {
        self.peers.values().filter(|peer| links.metric(peer.link).is_some())
    }

    pub fn retain(&mut self, known: impl Fn(LinkId) -> bool) {
        self.peers.retain(|_, peer| known(peer.link));
    }

    /// Records a peer, and returns whether it changes what is advertised or routed.
    pub fn insert(&mut self, peer: Peer) -> bool {
        let key = (peer.link.local, peer.source);
        let same = |old: &Peer| {
            (old.link, old.relays, &old.addresses) == (peer.link, peer.relays, &peer.addresses)
        };
        let changed = !self.peers.get(&key).is_some_and(same);
        self.peers.insert(key, peer);
        changed
    }

    /// Who sent a HELLO, and what it says in terms of nodes and links.
    pub fn interpret(
        &self,
        now: Time,
        iface: IfaceId,
        source: Ipv4Addr,
        originator: Option<NodeId>,
        said: &PlainHello,
    ) -> Result<(Peer, Hello), Refusal> {
        let entries = || said.addresses.iter().map(|(net, attributes)| (net.addr(), attributes));
        let mut addresses: BTreeMap<_, _> = entries()
            .filter_map(|(address, said)| Some((address, said.local_if? == THIS_IF)))
            .collect();
        if !addresses.values().any(|&here| here) {
            addresses.insert(source, true);
        }
        // A router with one address may leave its originator out.
        let neighbour = originator.unwrap_or(source.into());
        let claimed = || addresses.keys().copied().chain([source, neighbour.into()]);
        require(!claimed().any(|address| self.owns(address)), Refusal::Forged)?;
        require(is_routable(source.into()) || source.is_link_local(), Refusal::Malformed)?;
        let others = self.peers.iter().filter(|&(&key, _)| key != (iface, source));
        let booked: usize = others.map(|(_, peer)| peer.addresses.len()).sum();
        let room = MAX_ADDRESSES.min(MAX_BOOKED.saturating_sub(booked));
        require(addresses.len() <= room, Refusal::OverLimit)?;

        let old = self.peers.get(&(iface, source)).filter(|old| old.link.neighbour == neighbour);
        let link = old.map(|old| old.link).or_else(|| self.new_link(neighbour, iface));
        let link = link.ok_or(Refusal::OverLimit)?;
        let mut two_hops = old.map(|old| old.two_hops.clone()).unwrap_or_default();
        two_hops.retain(|_, until| now < *until);
        for (address, attributes) in entries().filter(|&(address, _)| !self.owns(address)) {
            let codes = [attributes.link_status, attributes.other_neighb];
            if !codes.contains(&Some(SYMMETRIC)) {
                two_hops.remove(&address);
            } else if two_hops.len() < MAX_LINKS || two_hops.contains_key(&address) {
                two_hops.insert(address, now + said.validity);
            }
        }

        let (willingness, routing) = said.willingness;
        let mut neighbours = self.two_hop_nodes(&two_hops);
        neighbours.extend(self.what_of_us(link, said));
        let hello = Hello { validity: said.validity, willingness, neighbours, ..Hello::default() };
        Ok((Peer { link, source, addresses, relays: routing != WILL_NEVER, two_hops }, hello))
    }

    /// What a HELLO on `iface` says of each address (RFC 6130, 11.1; RFC 7181, 15.1).
    pub fn hello_addresses(&self, links: &LinkSet, iface: IfaceId, listed: &[Listed]) -> Addresses {
        let (mut all, metrics) = (Addresses::new(), neighbour_metrics(links));
        let mut peers: Vec<_> =
            (self.peers.values()).filter_map(|peer| Some((peer, links.get(peer.link)?))).collect();
        // Where two peers have one address, the better link takes precedence.
        peers.sort_by_key(|(peer, link)| (link.status, peer.link.local == iface));
        let mprs: BTreeSet<_> = listed.iter().filter(|it| it.mpr).map(|it| it.node).collect();
        for (peer, link) in peers {
            let metrics = metrics.get(&peer.link.neighbour).copied();
            let symmetric = link.status == Status::Symmetric;
            for (&address, &on_link) in &peer.addresses {
                let said: &mut Attributes = all.entry(address.into()).or_default();
                (said.incoming_neighbour, said.outgoing_neighbour) = metrics.unzip();
                if on_link && peer.link.local == iface {
                    said.link_status = Some(link.status.code());
                    said.incoming_link =
                        (link.status != Status::Lost).then(|| link.incoming.metric());
                    said.outgoing_link = symmetric.then(|| link.outgoing_metric());
                    let flooding = mprs.contains(&peer.link.neighbour);
                    said.mpr = u8::from(symmetric && flooding) * FLOODING_MPR
                        + u8::from(symmetric && peer.relays) * ROUTING_MPR;
                }
                let told = said.link_status.is_some_and(|it| it == SYMMETRIC || metrics.is_none());
                said.other_neighb = (!told).then_some(metrics.is_some().into());
            }
        }
        let here = self.interfaces.get(&iface).map_or(&[][..], Vec::as_slice);
        for address in self.own() {
            let local_if = Some(if here.contains(&address) { THIS_IF } else { OTHER_IF });
            all.insert(address.into(), Attributes { local_if, ..Attributes::default() });
        }
        all
    }

    /// What a TC says of each address (RFC 7181, section 16.1).
    pub fn tc_addresses(&self, links: &LinkSet, offer: &Offer) -> Addresses {
        let (mut all, metrics) = (Addresses::new(), neighbour_metrics(links));
        for peer in self.symmetric(links) {
            let Some(&(_, metric)) = metrics.get(&peer.link.neighbour) else { continue };
            let addresses = peer.addresses.keys().map(|&address| Ipv4Net::from(address));
            let routable = addresses.filter(|&net| is_routable(net)).map(|net| (net, ROUTABLE));
            let originator = (Ipv4Addr::from(peer.link.neighbour).into(), ORIGINATOR);
            for (address, kind) in routable.chain([originator]) {
                let said: &mut Attributes = all.entry(address).or_default();
                said.nbr_addr_type |= kind;
                said.outgoing_neighbour = Some(metric);
            }
        }
        let attached =
            Attributes { gateway: Some(1), outgoing_neighbour: Some(1), ..Attributes::default() };
        for &prefix in &offer.prefixes {
            if let IpNet::V4(network) = prefix
                && network != self.originator.into()
            {
                all.entry(network).or_insert(attached);
            }
        }
        all
    }

    fn own(&self) -> impl Iterator<Item = Ipv4Addr> {
        self.interfaces.values().flatten().copied().chain([self.originator])
    }

    /// A neighbour does not say how it numbers its interfaces, so they are numbered here.
    fn new_link(&self, neighbour: NodeId, local: IfaceId) -> Option<LinkId> {
        let mut links = (1..=u8::MAX).map(|n| LinkId { neighbour, local, remote: IfaceId(n) });
        links.find(|&link| self.peers.values().all(|peer| peer.link != link))
    }

    /// An address that is no neighbour's counts as a node of its own, which is enough to cover it.
    fn two_hop_nodes(&self, two_hops: &BTreeMap<Ipv4Addr, Time>) -> Vec<Listed> {
        let mut nodes: BTreeMap<_, _> = two_hops.keys().map(|&it| (it, NodeId::from(it))).collect();
        for peer in self.peers.values() {
            for &address in peer.addresses.keys() {
                nodes.entry(address).and_modify(|node| *node = peer.link.neighbour);
            }
        }
        let listed = |node| Listed { node, symmetric: true, mpr: false, links: Vec::new() };
        nodes.into_values().collect::<BTreeSet<_>>().into_iter().map(listed).collect()
    }

    /// What a HELLO says of the link that it came by. Until that has a metric, it cannot be used.
    fn what_of_us(&self, link: LinkId, hello: &PlainHello) -> Option<Listed> {
        let here = self.interfaces.get(&link.local)?;
        let ours = || hello.addresses.iter().filter(|(net, _)| here.contains(&net.addr()));
        let state = |(_, said): (_, &Attributes)| match Status::of(said.link_status?)? {
            Status::Lost => Some((Status::Lost, 0)),
            status => Some((status, said.incoming_link?)),
        };
        let (status, metric) = ours().filter_map(state).max()?;
        let (node, symmetric) = (self.originator.into(), status == Status::Symmetric);
        let link = LinkId { neighbour: node, local: link.remote, remote: link.local };
        let mpr = symmetric && ours().any(|(_, said)| said.mpr & FLOODING_MPR != 0);
        let links = vec![(Edge { link, metric, metered: false }, status)];
        Some(Listed { node, symmetric, mpr, links })
    }
}

/// The least incoming and outgoing metrics of the symmetric links to each neighbour.
fn neighbour_metrics(links: &LinkSet) -> BTreeMap<NodeId, (u32, u32)> {
    let mut metrics = BTreeMap::new();
    for own in links.symmetric() {
        let least = metrics.entry(own.edge.link.neighbour).or_insert((u32::MAX, u32::MAX));
        *least = (own.incoming_metric.min(least.0), own.edge.metric.min(least.1));
    }
    metrics
}
