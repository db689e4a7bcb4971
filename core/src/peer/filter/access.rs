//! Whether a member's rules open a destination that this node serves.

use std::net::IpAddr;

use crate::control::Directory;
use crate::identity::{Rule, Scope};
use crate::types::PublicPort;
use crate::wire::ip::UDP;
use crate::wire::upper::Upper;

const DNS: u16 = 53;

/// What the rules are read against, besides the directory.
#[derive(Default)]
pub struct Access {
    /// The addresses of this node's interfaces, which lead to the node and not beyond it.
    pub addresses: Vec<IpAddr>,
    /// The ports that this node has itself opened to its exit's visitors.
    pub published: Vec<PublicPort>,
}

impl Access {
    pub fn allows(&self, rules: &[Rule], upper: &Upper, directory: &Directory) -> bool {
        let (own, to, port) = (directory.own(), upper.flow.destination, upper.port());
        // What is sent to a group is sent to each member that gets it.
        let is_group = directory.is_group(to);
        let in_overlay = is_group || directory.node_at(to).is_some();
        let is_own = || in_overlay || self.addresses.contains(&to);
        let opens = |rule: &Rule| match &rule.scope {
            // An exit is of no use without its name server.
            Scope::Exit if in_overlay => directory.is_exit() && !is_group && port == Some(DNS),
            _ if !rule.has_port(port) => false,
            Scope::Member(name) => own.is_named(name) && is_own(),
            Scope::Prefix(prefix) if in_overlay => [to, IpAddr::V4(own.id.into()), own.ipv6.into()]
                .iter()
                .any(|it| prefix.contains(it)),
            Scope::Prefix(prefix) => prefix.contains(&to),
            Scope::Exit => !is_own() && !directory.offers(to),
        };
        let is_visitor = |number| {
            self.published.contains(&PublicPort { udp: upper.flow.protocol == UDP, number })
                && directory.is_beyond_exit(upper.flow.source)
        };
        rules.iter().any(opens) || in_overlay && port.is_some_and(is_visitor)
    }
}
