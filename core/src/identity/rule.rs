//! One thing that a restricted member may open.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

use super::member::is_valid_name;
use crate::types::PortRange;

/// A destination, and the ports of TCP and UDP there. With no ports, every protocol is open.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub scope: Scope,
    pub ports: Vec<PortRange>,
}

/// The destination of a [`Rule`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scope {
    /// The member of this name, and not the LAN behind it.
    Member(String),
    Prefix(IpNet),
    /// Whatever is reached through an exit.
    Exit,
}

/// A text that is not a [`Rule`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0:?} is not a member, a prefix or `exit`, with ports from 1 to 65535 if any; \
     write it as server:22,8000-8099, 192.168.1.0/24:80 or exit"
)]
pub struct RuleError(String);

impl Rule {
    /// Whether it covers a port, or with `None` a protocol that has no ports.
    pub fn has_port(&self, port: Option<u16>) -> bool {
        self.ports.is_empty()
            || port.is_some_and(|port| self.ports.iter().any(|it| it.contains(port)))
    }
}

impl Scope {
    fn parse(text: &str) -> Option<Self> {
        let bare = text.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(text);
        let prefix = bare.parse().or_else(|_| bare.parse::<IpAddr>().map(IpNet::from));
        match prefix {
            Ok(prefix) => Some(Self::Prefix(IpNet::trunc(&prefix))),
            Err(_) if text.eq_ignore_ascii_case("exit") => Some(Self::Exit),
            Err(_) => is_valid_name(text).then(|| Self::Member(text.into())),
        }
    }
}

impl FromStr for Rule {
    type Err = RuleError;

    /// Reads `MEMBER|CIDR|exit[:PORTS]`. An IPv6 address needs a length or brackets before ports.
    fn from_str(text: &str) -> Result<Self, RuleError> {
        let whole = Scope::parse(text.trim()).map(|scope| Self { scope, ports: Vec::new() });
        let with_ports = || {
            let (scope, ports) = text.trim().rsplit_once(':')?;
            let ports = ports.split(',').map(|it| it.parse().ok()).collect::<Option<_>>()?;
            Some(Self { scope: Scope::parse(scope)?, ports })
        };
        whole.or_else(with_ports).ok_or_else(|| RuleError(text.into()))
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.scope {
            Scope::Member(name) => f.write_str(name)?,
            Scope::Prefix(prefix) => write!(f, "{prefix}")?,
            Scope::Exit => f.write_str("exit")?,
        }
        let mut ports = self.ports.iter().enumerate();
        ports.try_for_each(|(at, range)| write!(f, "{}{range}", if at == 0 { ':' } else { ',' }))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn each_spelling_is_understood_and_a_mistake_opens_nothing() {
        for (text, read) in [
            ("Server:22,8000-8099", "Server:22,8000-8099"),
            ("EXIT:443", "exit:443"),
            ("192.168.1.7/24:80", "192.168.1.0/24:80"),
            ("192.168.1.7", "192.168.1.7/32"),
            ("fd00::/64:443", "fd00::/64:443"),
            ("[fd00::1]:443", "fd00::1/128:443"),
            ("fd00::1:443", "fd00::1:443/128"),
        ] {
            assert_eq!(text.parse::<Rule>().unwrap().to_string(), read);
        }
        for text in ["", ":80", "server:", "server:0", "server:http", "a b", "10.0.0.0/33", "a:1,"]
        {
            assert!(text.parse::<Rule>().is_err(), "{text}");
        }
    }

    proptest! {
        #[test]
        fn what_is_read_is_written_so_that_it_reads_the_same(text in "[a1:.,/\\[\\]-]{0,12}") {
            if let Ok(rule) = text.parse::<Rule>() {
                prop_assert_eq!(rule.to_string().parse(), Ok(rule));
            }
        }
    }
}
