//! Decides when the exit has been unreachable for long enough to suspect a captive portal.

use std::net::Ipv4Addr;
use std::time::Duration;

use tokio::time::Instant;
use tresse_core::config::Config;
use tresse_core::types::Listing;

/// Longer than a start or a change of network takes, and about as long as a person waits for a page.
const GRACE: Duration = Duration::from_secs(5);

/// Since when the exit has been out of reach.
#[derive(Default)]
pub struct ExitWatch {
    lost: Option<Instant>,
}

/// The address of the configured exit, if it is among `members` and offers to be one.
pub fn address(config: &Config, members: &[Listing]) -> Option<Ipv4Addr> {
    let name = config.exit.as_ref()?;
    let exit =
        members.iter().find(|member| member.exit && member.name.eq_ignore_ascii_case(name))?;
    Some(exit.ipv4)
}

/// Whether the whole machine's traffic, and so its DNS, goes through an exit.
pub fn takes_everything(config: &Config) -> bool {
    config.exit.is_some() && !config.exec_only && config.include.is_empty()
}

impl ExitWatch {
    /// Notes whether the exit is among `members`, and says if it has been missing for too long.
    pub fn is_overdue(&mut self, now: Instant, config: &Config, members: &[Listing]) -> bool {
        let missing = config.exit.is_some() && address(config, members).is_none();
        self.lost = missing.then(|| self.lost.unwrap_or(now));
        self.lost.is_some_and(|lost| now >= lost + GRACE)
    }

    /// When the exit becomes overdue if it stays unreachable.
    pub fn deadline(&self) -> Option<Instant> {
        self.lost.map(|lost| lost + GRACE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_unbroken_absence_makes_the_exit_overdue() {
        let config = Config { exit: Some("server".into()), ..Config::default() };
        let (ipv4, ipv6) = ([10, 99, 0, 1].into(), 1.into());
        let server =
            Listing { name: "server".into(), ipv4, ipv6, exit: true, prefixes: Vec::new() };
        let (mut watch, start) = (ExitWatch::default(), Instant::now());
        assert!(!watch.is_overdue(start, &config, &[]));
        assert!(!watch.is_overdue(start + GRACE, &config, std::slice::from_ref(&server)));
        assert!(!watch.is_overdue(start + GRACE * 2, &config, &[]));
        assert!(watch.is_overdue(start + GRACE * 3, &config, &[Listing { exit: false, ..server }]));
    }
}
