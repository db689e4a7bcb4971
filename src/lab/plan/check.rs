//! Finds what is wrong with a lab file before anything is built.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::{Conditions, Event, Plan};
use crate::lab::addresses::{Family, MAX_UPLINKS};

const VERSION: u32 = 1;

/// The overlay is one /24.
const MAX_NODES: usize = 254;

/// Each costs a thread and four descriptors.
const MAX_LINKS: usize = 2000;

/// Linux's limit on an interface's name. Nodes keep to it too, so that tables stay narrow.
const MAX_NAME: usize = 15;

/// A call keeps a record of each packet, and a mistyped unit should not run for weeks.
const MAX_LENGTH: Duration = Duration::from_secs(24 * 3600);

/// Which addresses a flow uses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Addressing {
    /// The overlay's.
    Tunnel,
    /// Those of the mesh link at this place in the plan.
    Link(usize),
    /// The far end's on the uplink at this place in the plan.
    Public(usize),
}

impl Plan {
    /// How traffic that one node starts gets to another, over the bare link named if one is.
    pub(in crate::lab) fn addressing(
        &self,
        from: &str,
        to: &str,
        over: Option<&str>,
    ) -> Result<Addressing> {
        let ends = [self.node(from)?, self.node(to)?];
        ensure!(from != to, "both its ends are {from}");
        let link = over.map(|name| self.link(name)).transpose()?;
        let leaves_by = match link {
            None if ends.iter().all(|&end| self.nodes[end].daemon) => {
                return Ok(Addressing::Tunnel);
            }
            None => None,
            Some(index) if index < self.links.len() => {
                let link = &self.links[index];
                let joins = link.between.iter().all(|end| end == from || end == to);
                ensure!(joins, "the link {} does not join {from} and {to}", link.name);
                return Ok(Addressing::Link(index));
            }
            Some(index) => Some(&self.uplinks[index - self.links.len()]),
        };
        let public = self.public_uplink(to).with_context(|| {
            format!(
                "outside the tunnel {to} needs an uplink with no NAT, or a link named by `over`"
            )
        })?;
        if let Some(uplink) = leaves_by {
            ensure!(uplink.node == from, "the uplink {} is not one of {from}", uplink.name);
            let families = [uplink.family, self.uplinks[public].family];
            ensure!(
                families[0] == families[1] || families.contains(&Family::Dual),
                "the uplink {} shares no IP version with {to}",
                uplink.name
            );
        }
        Ok(Addressing::Public(public))
    }

    pub(super) fn check(&self) -> Result<()> {
        ensure!(
            self.version == VERSION,
            "it is of version {}, and this program reads version {VERSION}",
            self.version
        );
        ensure!(
            !self.length.is_zero() && self.length <= MAX_LENGTH,
            "length must be above 0 and at most a day"
        );
        self.check_network()?;
        for (planned, number) in self.transfers.iter().zip(1..) {
            let transfer = planned.transfer(self.length);
            self.check_span(planned.start, transfer.length)
                .and_then(|()| transfer.check())
                .and_then(|()| {
                    self.addressing(&planned.client, &planned.server, planned.over.as_deref())
                })
                .with_context(|| format!("transfer {number}"))?;
        }
        for (planned, number) in self.calls.iter().zip(1..) {
            let call = planned.call(self.length);
            self.check_span(planned.start, call.length)
                .and_then(|()| call.check())
                .and_then(|()| self.addressing(&planned.from, &planned.to, planned.over.as_deref()))
                .with_context(|| format!("call {number}"))?;
        }
        for (command, number) in self.commands.iter().zip(1..) {
            self.check_span(command.start, Duration::ZERO)
                .and_then(|()| self.node(&command.node))
                .with_context(|| format!("command {number}"))?;
        }
        for (event, number) in self.events.iter().zip(1..) {
            self.check_event(event).with_context(|| format!("event {number}"))?;
        }
        Ok(())
    }

    fn check_network(&self) -> Result<()> {
        ensure!(!self.nodes.is_empty(), "it has no node; add a [[node]]");
        check_names("node", self.nodes.iter().map(|node| &node.name))?;
        check_names("link", self.link_names())?;
        ensure!(self.link("lo").is_err(), "the loopback interface is called lo; rename that link");
        for (kind, count, limit) in [
            ("nodes", self.nodes.len(), MAX_NODES),
            ("links", self.links.len(), MAX_LINKS),
            ("uplinks", self.uplinks.len(), MAX_UPLINKS),
        ] {
            ensure!(count <= limit, "it has {count} {kind}, and a lab holds {limit} at most");
        }
        for link in &self.links {
            let [near, far] = &link.between;
            ensure!(near != far, "link {}: both its ends are {near}", link.name);
            self.node(near).and(self.node(far)).with_context(|| format!("link {}", link.name))?;
        }
        for uplink in &self.uplinks {
            self.node(&uplink.node).with_context(|| format!("uplink {}", uplink.name))?;
            let lan = uplink.nat.and_then(|nat| nat.lan);
            ensure!(
                lan.is_none_or(|lan| lan.prefix_len() <= 30),
                "uplink {}: its lan has no room for two addresses; make it a /30 or larger",
                uplink.name
            );
        }
        Ok(())
    }

    fn check_event(&self, event: &Event) -> Result<()> {
        self.check_span(event.at, Duration::ZERO)?;
        let uplink = self.link(&event.link)?.checked_sub(self.links.len());
        if event.rebind {
            let has_nat = uplink.is_some_and(|index| self.uplinks[index].nat.is_some());
            ensure!(has_nat, "{} has no NAT to rebind", event.link);
        } else if [&event.both, &event.forward, &event.back] == [&Conditions::default(); 3] {
            bail!("it changes nothing; give it `both`, `forward`, `back` or `rebind`");
        }
        Ok(())
    }

    fn check_span(&self, start: Duration, length: Duration) -> Result<()> {
        ensure!(
            start < self.length && length <= self.length - start,
            "it does not fit in the lab's length of {:?}",
            self.length
        );
        Ok(())
    }
}

fn check_names<'a>(kind: &str, names: impl Iterator<Item = &'a String>) -> Result<()> {
    let mut seen = BTreeSet::new();
    for name in names {
        ensure!(
            name.len() <= MAX_NAME
                && name.starts_with(|c: char| c.is_ascii_lowercase())
                && name.chars().all(|c| matches!(c, 'a'..='z' | '0'..='9' | '-')),
            "{name:?} cannot name a {kind}; use a small letter, then up to {} more, digits or hyphens",
            MAX_NAME - 1
        );
        ensure!(seen.insert(name), "two {kind}s are called {name}; rename one");
    }
    Ok(())
}
