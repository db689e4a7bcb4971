//! A port of the exit that leads to this node, or to a device behind it.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::ValueError;
use crate::types::{PortRequest, PublicPort};

/// One value of `publish`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Publication {
    /// The port at the exit.
    pub public: PublicPort,
    /// The device that it leads to, unless that is this node.
    pub host: Option<IpAddr>,
    /// The port there.
    pub port: u16,
}

impl Publication {
    /// Whether it takes visitors over IPv4, and over IPv6. Nothing is translated between the two.
    pub fn families(self) -> [bool; 2] {
        self.host.map_or([true; 2], |host| [host.is_ipv4(), host.is_ipv6()])
    }

    /// What to ask of the exit for all of these: one request for each port.
    pub fn requests(all: &[Self]) -> Vec<PortRequest> {
        let request = |&Self { public: port, .. }: &Self| {
            let has = |at: usize| all.iter().any(|it| it.public == port && it.families()[at]);
            PortRequest { port, families: [has(0), has(1)] }
        };
        let mut requests: Vec<_> = all.iter().map(request).collect();
        requests.sort_by_key(|request| request.port);
        requests.dedup();
        requests
    }
}

impl FromStr for Publication {
    type Err = ValueError;

    /// Reads `[udp:]PORT=[HOST:]PORT`. A port alone leads to the same port of this node.
    fn from_str(text: &str) -> Result<Self, ValueError> {
        let read = || {
            let lower = text.trim().to_ascii_lowercase();
            let (udp, rest) = match lower.split_at_checked(4) {
                Some((protocol @ ("udp:" | "tcp:"), rest)) => (protocol == "udp:", rest),
                _ => (false, &*lower),
            };
            let (number, target) = rest.split_once('=').unwrap_or((rest, rest));
            let (number, target) = (number.trim().parse().ok()?, target.trim());
            let target = target.replace("localhost:", "127.0.0.1:");
            let (host, port) = match target.parse::<SocketAddr>() {
                Ok(address) => (Some(address.ip()), address.port()),
                Err(_) => (None, target.parse().ok()?),
            };
            (number != 0 && port != 0).then_some(Self {
                public: PublicPort { udp, number },
                host,
                port,
            })
        };
        let publication = read().ok_or_else(|| ValueError::Publication(text.into()))?;
        match publication.host {
            Some(host) if host.is_loopback() || host.is_unspecified() || host.is_multicast() => {
                Err(ValueError::PublishedHost(host))
            }
            _ => Ok(publication),
        }
    }
}

impl fmt::Display for Publication {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}=", if self.public.udp { "udp:" } else { "" }, self.public.number)?;
        match self.host {
            Some(host) => SocketAddr::new(host, self.port).fmt(f),
            None => self.port.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn short_forms_are_completed_and_mistakes_are_named() {
        let read = |text: &str| text.parse::<Publication>().map(|it| it.to_string());
        assert_eq!(read("8080").unwrap(), "8080=8080");
        assert_eq!(read(" TCP:443 = [fd00::2]:80").unwrap(), "443=[fd00::2]:80");
        for text in ["", "0=80", "80=0", "80=camera:80", "80=192.168.1.2", "sctp:1=1", "70000=1"] {
            assert_eq!(read(text), Err(ValueError::Publication(text.into())));
        }
        assert!(matches!(read("80=localhost:80"), Err(ValueError::PublishedHost(_))));
    }

    #[test]
    fn a_port_is_asked_for_once_in_the_families_that_lead_somewhere() {
        let all = ["80=10.0.0.2:80", "udp:80=10.0.0.2:80", "80=[fd00::2]:80"];
        let requests = Publication::requests(&all.map(|text| text.parse().unwrap()));
        let asked = Vec::from_iter(requests.iter().map(|it| (it.port.udp, it.families)));
        assert_eq!(asked, [(false, [true, true]), (true, [true, false])]);
    }

    proptest! {
        #[test]
        fn what_is_read_is_written_so_that_it_reads_the_same(
            text in "(udp:|tcp:|é)?[0-9]{0,5}(=([0-9]{1,3}\\.0\\.0\\.1:|\\[fd00::1\\]:)?[0-9]{0,5})?",
        ) {
            if let Ok(publication) = text.parse::<Publication>() {
                prop_assert_eq!(publication.to_string().parse(), Ok(publication));
            }
        }
    }
}
