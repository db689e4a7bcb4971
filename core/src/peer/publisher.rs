//! A member's side of published ports: which exit it asks, and what that has answered.

use std::time::Duration;

use super::notices::Notices;
use crate::control::Directory;
use crate::types::{NodeId, PortRequest, PortVerdict, PublicPort, PublishedStatus, Time};

/// How often an exit that is no neighbour is probed, which bounds how long its restart goes unseen.
const CHECK_EVERY: Duration = Duration::from_secs(5);

/// The ports that this node publishes.
#[derive(Default)]
pub struct Publisher {
    pub requests: Vec<PortRequest>,
    /// The exit that new connections take, while there are requests for it.
    exit: Option<NodeId>,
    check_at: Time,
}

impl Publisher {
    /// Follows the exit in use, since the answers to visitors leave by that one.
    pub fn review(&mut self, directory: &Directory) {
        let exit = directory.exit().filter(|_| !self.requests.is_empty());
        if std::mem::replace(&mut self.exit, exit) != exit {
            self.check_at = Time::ZERO;
        }
    }

    /// What is asked of a peer.
    pub fn requests_of(&self, id: NodeId) -> Vec<PortRequest> {
        if self.exit == Some(id) { self.requests.clone() } else { Vec::new() }
    }

    pub fn poll_timeout(&self) -> Time {
        self.exit.map_or(Time::NEVER, |_| self.check_at)
    }

    /// The exit, if it is time to make sure of the session with it.
    pub fn poll_check(&mut self, now: Time) -> Option<NodeId> {
        let exit = self.exit.filter(|_| now >= self.check_at)?;
        self.check_at = now + CHECK_EVERY;
        Some(exit)
    }

    /// What has become of each request. `has_session` says whether there is one with a node.
    pub fn statuses(
        &self,
        notices: &Notices,
        directory: &Directory,
        has_session: impl Fn(NodeId) -> bool,
    ) -> Vec<PublishedStatus> {
        let outcome = |port: PublicPort| {
            let exit = self.exit.filter(|&exit| has_session(exit))?;
            let name = directory.name(exit);
            let Some(notice) = notices.of(exit) else {
                return Some(Err(format!(
                    "the exit {name} runs a release that is too old; upgrade it"
                )));
            };
            Some(Err(match notice.verdicts.iter().find(|it| it.0 == port)?.1 {
                PortVerdict::Open => return Some(Ok(())),
                PortVerdict::NotAllowed => format!(
                    "this node's certificate does not allow it; have it granted with --allow-port {}",
                    port.number
                ),
                PortVerdict::Taken => {
                    format!("it is taken at {name} by another member; choose another port")
                }
                PortVerdict::InUse => {
                    format!("it is taken, since it is in use on {name}; choose another port")
                }
                PortVerdict::Full => {
                    format!("{name} has as many published ports as it can; give one up")
                }
            }))
        };
        let status = |&PortRequest { port, .. }: &_| {
            let (state, reason) = match outcome(port) {
                None => ("waiting", None),
                Some(Ok(())) => ("open", None),
                Some(Err(why)) => ("refused", Some(format!("cannot publish {port}: {why}"))),
            };
            PublishedStatus {
                protocol: port.protocol().into(),
                port: port.number,
                state: state.into(),
                reason,
            }
        };
        self.requests.iter().map(status).collect()
    }
}
