//! Passes multicast and broadcast between the component that plans them, the transports and the links.

use super::dispatch::Components;
use crate::link::LinkIo;
use crate::multicast::{Audience, Surroundings};
use crate::peer::Peers;
use crate::session::{Rejection, Sessions};
use crate::types::{NodeId, Outbox, Time};
use crate::wire::flood::Flood;

impl Audience for (&Peers, &Sessions) {
    fn may_listen(&self, id: NodeId, port: Option<u16>) -> bool {
        let is_closed =
            |port| self.0.notices.of(id).is_some_and(|it| it.closed_ports.contains(&port));
        !self.0.census.refuses_broadcasts(id) && !port.is_some_and(is_closed)
    }

    fn has_session(&self, id: NodeId) -> bool {
        self.1.get(id).is_some()
    }
}

/// Sends the packets for groups that the machine has given, and the floods that are due.
pub fn run(now: Time, parts: &mut Components, out: &mut Outbox) {
    let Components { config, rng, sessions, control, links, dialer, peers, multicast, .. } = parts;
    while let Some((packet, summary, listeners)) = multicast
        .poll_packet(&mut Surroundings { now, control, links, rng }, &(&*peers, &*sessions))
    {
        for id in listeners {
            if peers.enqueue(now, (id, &packet, summary), config, control, rng) {
                dialer.handle_change(now);
            }
        }
    }
    while let Some(outgoing) = multicast.poll_transmit(now) {
        LinkIo { now, links, sessions, out }.send_olsr(outgoing, control.directory().identity());
    }
}

/// Takes a flood from a neighbour.
pub fn handle_flood(
    now: Time,
    from: NodeId,
    flood: Flood,
    parts: &mut Components,
    out: &mut Outbox,
) -> Result<(), Rejection> {
    let Components { config, rng, control, links, peers, multicast, .. } = parts;
    if config.multicast
        && let Some((originator, packet)) =
            multicast.handle_flood(from, flood, &mut Surroundings { now, control, links, rng })?
    {
        peers.handle_flooded(now, originator, &packet, control.directory(), out);
    }
    Ok(())
}

/// Has OLSR announce the node's groups and radios.
pub fn announce(
    now: Time,
    Components { config, control, links, peers, multicast, .. }: &mut Components,
) {
    if peers.broadcasts().version > 0 {
        multicast.handle_broadcast();
    }
    let listening = config.multicast.then(|| multicast.listening(control, links));
    control.olsr.set_listening(now, listening.unwrap_or_default());
}
