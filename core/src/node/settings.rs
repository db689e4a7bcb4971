//! Settings and interfaces' roles that change while the node runs. Sessions and queues stay.

use std::collections::BTreeMap;
use std::time::Duration;

use super::link::Link;
use super::{Node, SetupError};
use crate::config::Config;
use crate::identity::Member;
use crate::olsr::{LinkReport, Offer};
use crate::types::{Interface, LinkId, Outbox, Time};

/// Datagrams under way would make a link anew, and so would a neighbour that dials the address
/// that it was told of. This outlasts both.
const REFUSED_FOR: Duration = Duration::from_secs(10);

/// The links that an interface's new role has no place for, each until it may be made again.
#[derive(Default)]
pub struct Retired(BTreeMap<LinkId, Time>);

impl Retired {
    pub fn holds(&self, now: Time, link: LinkId) -> bool {
        self.0.get(&link).is_some_and(|&until| now < until)
    }
}

/// Fails if `config` asks for what `member` may not do.
pub fn check(member: &Member, config: &Config) -> Result<(), SetupError> {
    if config.offer_exit && !member.may_exit {
        return Err(SetupError::ExitNotAllowed);
    }
    if let Some(&prefix) = config.offer_prefixes.iter().find(|&&prefix| !member.may_offer(prefix)) {
        return Err(SetupError::PrefixNotAllowed(prefix));
    }
    if config.exit.as_ref().is_some_and(|exit| member.is_named(exit)) {
        return Err(SetupError::OwnExit(member.name.clone()));
    }
    Ok(())
}

impl Node {
    /// Fails if this node could not run with `config`.
    pub fn check_settings(&self, config: &Config) -> Result<(), SetupError> {
        check(self.directory.own(), config)
    }

    /// Takes settings that have passed [`Node::check_settings`], and that differ from the old ones
    /// only in a setting that can change. The host tells it of interfaces and endpoints apart.
    pub fn change_settings(&mut self, now: Time, config: Config) {
        let offer = Offer { exit: config.offer_exit, prefixes: config.offer_prefixes.clone() };
        self.olsr.set_offer(now, offer);
        self.directory.change_settings(&config);
        (self.shared.codec, self.shared.redundancy) = (config.codec, config.redundancy);
        if config.exit != self.config.exit {
            self.unanswered_by_exit = 0;
        }
        self.config = config;
        self.stir();
    }

    /// Keeps every link that the interface's new role allows.
    pub(super) fn change_role(&mut self, now: Time, old: &Interface, new: &Interface) {
        let (left_mesh, left_uplinks) = (old.mesh && !new.mesh, old.uplink && !new.uplink);
        if new.mesh && !old.mesh || new.uplink && !old.uplink {
            self.retired.0.retain(|link, _| link.local != new.id);
        }
        if left_mesh {
            self.olsr.remove_interface(now, new.id);
        }
        // The others would only dial it again.
        let is_public = self.backbone.is_public(new.id);
        for link in self.peers.links_mut().filter(|link| link.id.local == new.id) {
            link.metered_here = new.metered;
            if left_mesh && link.mesh || left_uplinks && link.dialled && !is_public {
                self.retired.0.insert(link.id, now + REFUSED_FOR);
            } else if !link.mesh && (left_mesh || old.metered != new.metered) {
                self.olsr.add_backbone_link(now, link.id, link.is_metered());
                self.olsr.report_link(
                    now,
                    link.id,
                    LinkReport { alive: link.is_alive(), rtt: link.rtt },
                );
            }
        }
        if old.metered != new.metered {
            self.renew_paths();
        }
    }

    pub(super) fn retire_links(&mut self, now: Time, out: &mut Outbox) {
        if self.retired.0.is_empty() {
            return;
        }
        let mut retired = std::mem::take(&mut self.retired);
        retired.0.retain(|_, until| now < *until);
        let doomed = |link: &Link| retired.holds(now, link.id);
        self.give_up_links(now, doomed, "its interface is no longer used for it", out);
        self.retired = retired;
    }
}
