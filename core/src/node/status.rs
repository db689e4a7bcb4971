//! What a node says of itself.

use std::net::Ipv4Addr;

use super::Node;
use super::link::Link;
use crate::types::{Hop, IfaceId, Limit, LinkStatus, NeighbourStatus, PathStatus, Status, Time};

impl Node {
    /// The node's neighbours, links, paths and counts.
    pub fn status(&self, now: Time) -> Status {
        let own = self.directory.own();
        let neighbours = self.peers.iter().filter(|(_, peer)| {
            peer.links.iter().any(|link| self.olsr.link_metric(link.id).is_some())
        });
        let neighbour = |(id, _)| NeighbourStatus {
            name: self.directory.name(id),
            address: id.into(),
            mpr: self.olsr.is_mpr(id),
        };
        let mut status = Status {
            name: own.name.clone(),
            addresses: vec![Ipv4Addr::from(own.id).into(), own.ipv6.into()],
            codec: self.config.codec.to_string(),
            weight: self.olsr.weight(),
            spread: self.olsr.spread().to_string(),
            role: self.olsr.role().into(),
            cluster_head: self.olsr.cluster_head().map(|head| self.directory.name(head)),
            packets: self.shared.packets,
            dropped: self.shared.dropped,
            limits: Default::default(),
            neighbours: neighbours.map(neighbour).collect(),
            links: self.peers.links().map(|link| self.link_status(link)).collect(),
            paths: self.path_statuses(now),
            destinations: (self.channels.iter())
                .map(|(&id, channel)| channel.transport.status(self.directory.name(id)))
                .collect(),
        };
        let mut overflows = self.shared.overflows;
        overflows.add(Limit::Answers, self.strangers.withheld);
        overflows.add(Limit::CertificateRequests, self.directory.unasked);
        overflows.add(Limit::SwitchedFlows, self.peers.switchboard.unswitched);
        status.count(&overflows);
        status.count(&self.olsr.overflows());
        status
    }

    pub(super) fn interface_name(&self, id: IfaceId) -> String {
        let unnamed = if id == IfaceId::ANY { "any" } else { "(gone)" };
        self.interfaces.get(&id).map_or_else(|| unnamed.into(), |interface| interface.name.clone())
    }

    /// The names of the nodes between the ends of a route.
    pub(super) fn relays(&self, hops: &[Hop]) -> Vec<String> {
        hops.iter().rev().skip(1).rev().map(|hop| self.directory.name(hop.neighbour)).collect()
    }

    fn link_status(&self, link: &Link) -> LinkStatus {
        let metric = self.olsr.link_metric(link.id);
        let state = match (link.is_alive(), metric) {
            (false, _) => "down",
            (true, None) => "pending",
            (true, Some(_)) if link.is_metered() && self.directory.is_free(link.id.neighbour) => {
                "standby"
            }
            (true, Some(_)) => "up",
        };
        LinkStatus {
            id: link.number(),
            neighbour: self.directory.name(link.id.neighbour),
            interface: self.interface_name(link.id.local),
            endpoint: link.address,
            kind: if link.mesh { "mesh" } else { "backbone" }.into(),
            state: state.into(),
            rtt_ms: link.rtt.map(|rtt| rtt.as_micros() as f64 / 1e3),
            metric,
            available_mbit: self
                .peers
                .switchboard
                .estimates
                .get(&link.id.local)
                .map(|it| it.available().mbit()),
            sent_bytes: link.sent,
            received_bytes: link.received,
        }
    }

    fn path_statuses(&self, now: Time) -> Vec<PathStatus> {
        let paths = self
            .channels
            .iter()
            .flat_map(|(&id, channel)| channel.transport.paths().map(move |path| (id, path)));
        let statuses = paths.map(|(id, path)| {
            let (to, first) = (self.directory.name(id), path.hops()[0]);
            let status =
                path.status(now, to, self.interface_name(first.local), self.relays(path.hops()));
            PathStatus { link: self.peers.link(first).map(Link::number), ..status }
        });
        statuses.collect()
    }
}
