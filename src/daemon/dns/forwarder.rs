//! Decides who answers a query, and asks them.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use ipnet::{IpNet, Ipv4Net};
use tokio::sync::watch;
use tokio::time::timeout;
use tresse_core::config::Config;
use tresse_core::types::Listing;

use super::message::{self, Code, Query};
use super::transport::{MAX_DATAGRAM, PORT, Protocol};
use crate::daemon::engine::Handle;
use crate::daemon::exit;

/// Members are called `NAME.tresse`.
pub const DOMAIN: &str = "tresse";

/// Lets two servers be tried within the 5 s that the C library waits for the forwarder.
const SERVER_TIMEOUT: Duration = Duration::from_secs(2);
/// A local cache answers at once what it knows. The rest it would ask for through the tunnel.
const CACHE_TIMEOUT: Duration = Duration::from_millis(300);
/// The exit may itself be trying two servers.
const EXIT_TIMEOUT: Duration = Duration::from_millis(4500);

/// Where queries go that the forwarder cannot answer.
#[derive(Clone, Debug, Default)]
pub struct Upstream {
    /// The machine's own name servers.
    pub servers: Vec<SocketAddr>,
    /// If those are only a cache on this machine, the servers that it is likely to ask.
    pub behind_cache: Vec<SocketAddr>,
    /// Ask the exit instead of them.
    pub through_exit: bool,
    /// This machine's addresses on the shared LANs, where another server may answer.
    pub lans: Vec<IpNet>,
}

/// Who asks.
#[derive(Clone, Copy)]
pub enum Client {
    /// A program on this machine, or a member.
    Node(IpAddr),
    /// A machine of a shared LAN.
    Lan(IpAddr),
}

/// A DNS forwarder, with the state that it answers from.
pub struct Forwarder {
    pub config: watch::Receiver<Arc<Config>>,
    pub overlay: Ipv4Net,
    pub directory: watch::Receiver<Vec<Listing>>,
    pub upstream: watch::Receiver<Upstream>,
    /// Is asked to catch up with the members before a name is denied.
    pub engine: Option<Handle>,
    /// The names that the tunnel needs, in lower case.
    pub own_names: watch::Receiver<BTreeSet<String>>,
}

#[derive(Debug, PartialEq)]
enum Decision {
    Answer(Code, Vec<IpAddr>),
    AskExit,
    AskServers,
    /// The same for a name that must resolve while the tunnel is down.
    AskAround,
}

impl Forwarder {
    /// Whether to answer `client`. Any LAN can reach the overlay address too, and gets no answer.
    /// The port for shared ones is guarded by the firewall, while there are any.
    pub(super) fn serves(&self, client: Client) -> bool {
        match client {
            Client::Node(IpAddr::V4(client)) => {
                client.is_loopback() || self.overlay.contains(&client)
            }
            Client::Node(client) => client.is_loopback(),
            Client::Lan(_) => !self.config.borrow().share.is_empty(),
        }
    }

    pub(super) async fn respond(
        &self,
        client: Client,
        protocol: Protocol,
        message: &[u8],
    ) -> Option<Vec<u8>> {
        let Some(query) = Query::parse(message) else { return message::not_implemented(message) };
        let (client, on_lan) = match client {
            Client::Node(client) => (client, None),
            Client::Lan(client) => (self.overlay.addr().into(), Some(client)),
        };
        if let (Decision::Answer(Code::NoSuchName, _), Some(engine)) =
            (self.decide(client, &query.name), &self.engine)
        {
            engine.catch_up().await;
        }
        let Upstream { servers, behind_cache, .. } = self.upstream.borrow().clone();
        let decision = self.decide(client, &query.name);
        let local = match on_lan.filter(|_| !matches!(decision, Decision::Answer(..))) {
            Some(client) => self.ask_lans_server(client, protocol, message).await,
            None => None,
        };
        let response = match decision {
            Decision::Answer(code, addresses) => Some(query.respond(code, &addresses)),
            _ if local.is_some() => local,
            Decision::AskExit => {
                timeout(EXIT_TIMEOUT, self.ask_exit(protocol, message)).await.ok().flatten()
            }
            Decision::AskAround if !behind_cache.is_empty() => {
                match timeout(CACHE_TIMEOUT, self.ask(&servers, protocol, message)).await {
                    Ok(Some(response)) => Some(response),
                    _ => self.ask(&[behind_cache, servers].concat(), protocol, message).await,
                }
            }
            Decision::AskServers | Decision::AskAround => {
                self.ask(&servers, protocol, message).await
            }
        };
        let response = response.unwrap_or_else(|| query.respond(Code::Failure, &[]));
        Some(match protocol {
            Protocol::Udp => query.fit(response, MAX_DATAGRAM),
            Protocol::Tcp => response,
        })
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
        let is_own = self.own_names.borrow().iter().any(|own| own.trim_end_matches('.') == name);
        if is_own && !config.exit.is_empty() {
            Decision::AskAround
        } else if self.upstream.borrow().through_exit {
            Decision::AskExit
        } else {
            Decision::AskServers
        }
    }

    /// Asks the server that the query was meant for, if there is one. It knows the LAN's own names
    /// at once. For the rest it may wait in vain for a server that the exit keeps it from.
    async fn ask_lans_server(
        &self,
        client: IpAddr,
        protocol: Protocol,
        query: &[u8],
    ) -> Option<Vec<u8>> {
        let Upstream { lans, through_exit, .. } = self.upstream.borrow().clone();
        let server = lans.iter().find(|lan| lan.contains(&client)).or(lans.first())?.addr();
        let patience = if through_exit { CACHE_TIMEOUT } else { SERVER_TIMEOUT };
        let asked = timeout(patience, protocol.ask((server, PORT).into(), false, query)).await;
        asked.ok()?.ok().filter(|response| !message::is_failure(response))
    }

    async fn ask_exit(&self, protocol: Protocol, query: &[u8]) -> Option<Vec<u8>> {
        let mut directory = self.directory.clone();
        let address = |members: &Vec<_>| exit::address(&self.config.borrow(), members);
        let exit = address(&*directory.wait_for(|members| address(members).is_some()).await.ok()?)?;
        protocol.ask((exit, PORT).into(), false, query).await.ok()
    }

    async fn ask(
        &self,
        servers: &[SocketAddr],
        protocol: Protocol,
        query: &[u8],
    ) -> Option<Vec<u8>> {
        let around_exit = !self.config.borrow().exit.is_empty();
        for &server in servers {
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
        let server = Listing {
            name: "Server".into(),
            ipv4,
            ipv6,
            exit: true,
            prefixes: Vec::new(),
            endpoints: Vec::new(),
        };
        Forwarder {
            config: watch::channel(Arc::new(config)).1,
            overlay: Ipv4Net::new_assert(OWN.into(), 24),
            directory: watch::channel(vec![server]).1,
            upstream: watch::channel(Upstream { through_exit, ..Upstream::default() }).1,
            engine: None,
            own_names: watch::channel(["home.example.".into()].into()).1,
        }
    }

    #[test]
    fn names_follow_the_exit_except_those_of_members_and_of_endpoints() {
        let config = Config { exit: vec!["server".into()], ..Config::default() };
        let decide = |name| forwarder(config.clone(), true).decide(OWN.into(), name);
        assert_eq!(decide("web.example"), Decision::AskExit);
        assert_eq!(decide("detresse"), Decision::AskExit);
        assert_eq!(decide("home.example"), Decision::AskAround);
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
        assert!(exit.serves(Client::Node(MEMBER.into())));
        let neighbour = [192, 168, 1, 9].into();
        assert!(!exit.serves(Client::Node(neighbour)) && !exit.serves(Client::Lan(neighbour)));
    }
}
