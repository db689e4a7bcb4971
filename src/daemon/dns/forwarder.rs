//! Decides who answers a query, and asks them.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::Ipv4Net;
use tokio::sync::watch;
use tokio::time::timeout;
use tresse_core::config::Config;
use tresse_core::types::Listing;

use super::message::{self, Code, Query};
use super::transport::{PORT, Protocol};
use crate::daemon::client_limit::OverflowCounts;
use crate::daemon::exit;

/// Members are called `NAME.tresse`.
pub const DOMAIN: &str = "tresse";

/// Lets two servers be tried within the 5 s that the C library waits for the forwarder.
const SERVER_TIMEOUT: Duration = Duration::from_secs(2);
/// The exit may itself be trying two servers.
const EXIT_TIMEOUT: Duration = Duration::from_millis(4500);

/// Where queries go that the forwarder cannot answer.
#[derive(Clone, Debug, Default)]
pub struct Upstream {
    /// The machine's own name servers.
    pub servers: Vec<SocketAddr>,
    /// Ask the exit instead of them.
    pub through_exit: bool,
}

/// A DNS forwarder, with the state that it answers from.
pub struct Forwarder {
    pub config: watch::Receiver<Arc<Config>>,
    pub overlay: Ipv4Net,
    pub directory: watch::Receiver<Vec<Listing>>,
    pub upstream: watch::Receiver<Upstream>,
    pub overflows: OverflowCounts,
}

#[derive(Debug, PartialEq)]
enum Decision {
    Answer(Code, Vec<IpAddr>),
    AskExit,
    AskServers,
}

impl Forwarder {
    /// Whether to answer `client`. The LAN can reach the overlay address too, and gets no answer.
    pub(super) fn serves(&self, client: IpAddr) -> bool {
        client.is_loopback()
            || matches!(client, IpAddr::V4(client) if self.overlay.contains(&client))
    }

    pub(super) async fn respond(
        &self,
        client: IpAddr,
        protocol: Protocol,
        message: &[u8],
    ) -> Option<Vec<u8>> {
        let query = Query::parse(message)?;
        let response = match self.decide(client, &query.name) {
            Decision::Answer(code, addresses) => Some(query.respond(code, &addresses)),
            Decision::AskExit => {
                timeout(EXIT_TIMEOUT, self.ask_exit(protocol, message)).await.ok().flatten()
            }
            Decision::AskServers => self.ask_servers(protocol, message).await,
        };
        Some(response.unwrap_or_else(|| query.respond(Code::Failure, &[])))
    }

    fn decide(&self, client: IpAddr, name: &str) -> Decision {
        if name == DOMAIN {
            return Decision::Answer(Code::Found, Vec::new());
        }
        if let Some(name) = name.strip_suffix(DOMAIN).and_then(|name| name.strip_suffix('.')) {
            return match self
                .directory
                .borrow()
                .iter()
                .find(|it| it.name.eq_ignore_ascii_case(name))
            {
                Some(member) => {
                    Decision::Answer(Code::Found, vec![member.ipv4.into(), member.ipv6.into()])
                }
                None => Decision::Answer(Code::NoSuchName, Vec::new()),
            };
        }
        let is_local = client.is_loopback() || client == self.overlay.addr();
        let config = self.config.borrow();
        if !is_local && !config.offer_exit {
            return Decision::Answer(Code::Refused, Vec::new());
        }
        // The peers' own names must resolve before the tunnel is up.
        let mut hosts = config.peers.iter().filter_map(|peer| peer.rsplit_once(':'));
        let is_peer = hosts.any(|(host, _)| host.trim_end_matches('.').eq_ignore_ascii_case(name));
        if self.upstream.borrow().through_exit && !is_peer {
            Decision::AskExit
        } else {
            Decision::AskServers
        }
    }

    async fn ask_exit(&self, protocol: Protocol, query: &[u8]) -> Option<Vec<u8>> {
        let mut directory = self.directory.clone();
        let address = |members: &Vec<_>| exit::address(&self.config.borrow(), members);
        let exit = address(&*directory.wait_for(|members| address(members).is_some()).await.ok()?)?;
        protocol.ask((exit, PORT).into(), false, query).await.ok()
    }

    async fn ask_servers(&self, protocol: Protocol, query: &[u8]) -> Option<Vec<u8>> {
        let (servers, around_exit) =
            (self.upstream.borrow().servers.clone(), self.config.borrow().exit.is_some());
        for server in servers {
            let asked = timeout(SERVER_TIMEOUT, protocol.ask(server, around_exit, query)).await;
            if let Ok(Ok(response)) = asked
                && !message::is_failure(&response)
            {
                return Some(response);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const OWN: [u8; 4] = [10, 99, 0, 2];
    const MEMBER: [u8; 4] = [10, 99, 0, 1];

    fn forwarder(config: Config, through_exit: bool) -> Forwarder {
        let (ipv4, ipv6) = (MEMBER.into(), 1.into());
        let server =
            Listing { name: "Server".into(), ipv4, ipv6, exit: true, prefixes: Vec::new() };
        Forwarder {
            config: watch::channel(Arc::new(config)).1,
            overlay: Ipv4Net::new_assert(OWN.into(), 24),
            directory: watch::channel(vec![server]).1,
            upstream: watch::channel(Upstream { servers: Vec::new(), through_exit }).1,
            overflows: OverflowCounts::default(),
        }
    }

    #[test]
    fn names_follow_the_exit_except_those_of_members_and_of_endpoints() {
        let config = Config { peers: vec!["Home.example:7373".into()], ..Config::default() };
        let decide = |name| forwarder(config.clone(), true).decide(OWN.into(), name);
        assert_eq!(decide("web.example"), Decision::AskExit);
        assert_eq!(decide("detresse"), Decision::AskExit);
        assert_eq!(decide("home.example"), Decision::AskServers);
        assert_eq!(decide("nobody.tresse"), Decision::Answer(Code::NoSuchName, Vec::new()));
        let addresses = vec![MEMBER.into(), "::1".parse().unwrap()];
        assert_eq!(decide("server.tresse"), Decision::Answer(Code::Found, addresses));
    }

    #[test]
    fn only_an_exit_looks_names_up_for_members_and_no_one_does_for_strangers() {
        let plain = forwarder(Config::default(), false);
        let exit = forwarder(Config { offer_exit: true, ..Config::default() }, false);
        let refused = Decision::Answer(Code::Refused, Vec::new());
        assert_eq!(plain.decide(MEMBER.into(), "web.example"), refused);
        assert_eq!(exit.decide(MEMBER.into(), "web.example"), Decision::AskServers);
        assert!(exit.serves(MEMBER.into()) && !exit.serves([192, 168, 1, 9].into()));
    }
}
