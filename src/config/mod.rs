//! A node's settings.

pub mod text;
pub mod units;

use std::time::Duration;

use ipnet::IpNet;

use crate::types::{PORT, TUN_MTU};

/// The contents of `tresse.toml`, with the flags of `up` laid over them.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    /// The UDP port to listen on. All nodes on one radio need the same.
    pub port: u16,
    /// The MTU of the TUN device, at least 1,280.
    pub mtu: u16,
    /// Interfaces on which to find neighbours by multicast.
    pub mesh: Vec<String>,
    /// Interfaces through which to reach endpoints. If empty, each that has a default route.
    pub uplinks: Vec<String>,
    /// Interfaces to keep on standby.
    pub metered: Vec<Metered>,
    /// Where others can reach this node, as `HOST:PORT`.
    pub endpoints: Vec<String>,
    /// Where this node can reach others, as `HOST:PORT`.
    pub peers: Vec<String>,
    /// The code that protects what this node sends.
    pub codec: CodecKind,
    /// Repairs per packet, in place of the adaptive choice.
    pub redundancy: Option<f64>,
    /// How paths are chosen.
    pub routing: Routing,
    /// How often OLSR speaks.
    pub olsr: OlsrTimers,
    /// The name of the node through which to reach the Internet.
    pub exit: Option<String>,
    /// Send only the applications started by `tresse exec` through the exit.
    pub exec_only: bool,
    /// If not empty, only these destinations go through the exit.
    pub include: Vec<IpNet>,
    /// Destinations that never go through the exit.
    pub exclude: Vec<IpNet>,
    /// Block what should go through the exit, even after a crash.
    pub kill_switch: bool,
    /// Carry other members' Internet traffic.
    pub offer_exit: bool,
    /// Private networks that this node's exit opens all the same.
    pub exit_allow: Vec<IpNet>,
    /// LAN prefixes that this node offers to the members.
    pub offer_prefixes: Vec<IpNet>,
    /// Point the machine's resolver at Tresse, for members' names and the exit's DNS.
    pub dns: bool,
}

/// An interface on standby.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Metered {
    /// Its name.
    pub interface: String,
    /// The bytes that it may carry in a calendar month, both ways together.
    pub monthly_cap: Option<u64>,
}

pub use crate::types::CodecKind;

/// The parameters of multipath Dijkstra (RFC 8218, section 8.5).
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Routing {
    /// How many paths to look for, from 1 to 8.
    pub paths: usize,
    /// The factor by which the links of a found path grow dearer.
    pub fp: f64,
    /// The factor by which links that lead to its relays grow dearer.
    pub fe: f64,
    /// Discard paths dearer than this many times the best.
    pub cutoff: Option<f64>,
}

/// The intervals of OLSR's periodic messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OlsrTimers {
    /// Between HELLOs.
    pub hello: Duration,
    /// Between TCs.
    pub tc: Duration,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            port: PORT,
            mtu: TUN_MTU,
            mesh: Vec::new(),
            uplinks: Vec::new(),
            metered: Vec::new(),
            endpoints: Vec::new(),
            peers: Vec::new(),
            codec: CodecKind::default(),
            redundancy: None,
            routing: Routing::default(),
            olsr: OlsrTimers::default(),
            exit: None,
            exec_only: false,
            include: Vec::new(),
            exclude: Vec::new(),
            kill_switch: false,
            offer_exit: false,
            exit_allow: Vec::new(),
            offer_prefixes: Vec::new(),
            dns: true,
        }
    }
}

impl Default for Routing {
    /// The factors are those that RFC 8218 recommends in section 9.
    fn default() -> Self {
        Self { paths: 4, fp: 4.0, fe: 2.0, cutoff: None }
    }
}

impl Default for OlsrTimers {
    /// The values proposed by RFC 6130 and RFC 7181.
    fn default() -> Self {
        Self { hello: Duration::from_secs(2), tc: Duration::from_secs(5) }
    }
}
