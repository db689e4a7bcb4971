//! What a node and its peers do for each other beyond carrying packets, and the notices about it.

use super::dispatch::Components;
use crate::config::Publication;
use crate::peer::{Leases, Publisher};
use crate::session::Target;
use crate::types::{Outbox, ReplyPath, Time};

/// The state that a node's notices are made from.
#[derive(Default)]
pub struct Services {
    pub leases: Leases,
    pub publisher: Publisher,
    /// The notices are up to date.
    is_settled: bool,
    /// Grows with each notice that may have answered this node's requests.
    pub answers: u64,
}

impl Services {
    /// Notes that the settings, the interfaces, the sessions or the members have changed.
    pub fn handle_change(&mut self) {
        self.is_settled = false;
    }
}

/// Sends the notices that have changed, and keeps up the session that published ports depend on.
pub fn run(now: Time, parts: &mut Components, out: &mut Outbox) {
    if !std::mem::replace(&mut parts.services.is_settled, true) {
        send_notices(parts);
    }
    let Some(exit) = parts.services.publisher.poll_check(now) else { return };
    if parts.links.to(exit).iter().any(|link| link.is_alive()) {
        return;
    }
    let Some(hops) = parts.control.routes().any(exit, &mut parts.rng) else { return };
    if parts.sessions.get(exit).is_some() {
        let (probes, egress) = parts.probes(now, out);
        probes.send(&hops, 0, egress);
    } else {
        parts.connect(now, Target::Node(exit), ReplyPath::Routed(hops));
    }
}

fn send_notices(
    Components { config, sessions, control, links, peers, services, .. }: &mut Components,
) {
    let (directory, Services { leases, publisher, answers, .. }) = (control.directory(), services);
    let helps = links
        .interfaces()
        .filter(|it| config.overflow.iter().any(|named| named.interface == it.name));
    peers.set_role(!config.share.is_empty(), helps.map(|it| it.id).collect());
    publisher.requests = Publication::requests(&config.publish);
    publisher.review(directory);
    *answers += u64::from(!publisher.requests.is_empty());
    leases.review(&peers.notices, directory);
    let updates = peers.notices.updates(|id, heard, notice| {
        notice.requests = publisher.requests_of(id);
        notice.verdicts = leases.verdicts(id, &heard.requests);
    });
    updates.iter().for_each(|(id, message)| sessions.send(*id, message));
}
