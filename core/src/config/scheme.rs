//! The settings that choose a routing and coding scheme.

use serde::Deserialize;

use crate::types::Rate;

/// How routes are found and followed.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Routing {
    /// How many paths multipath Dijkstra looks for (RFC 8218, section 8.5), from 1 to 8.
    pub paths: usize,
    /// The factor by which the links of a found path grow dearer.
    pub fp: f64,
    /// The factor by which links that lead to its relays grow dearer.
    pub fe: f64,
    /// Discard paths dearer than this many times the best.
    pub cutoff: Option<f64>,
    /// What a link costs.
    pub metric: Metric,
    /// Routing learns of failures from the traffic, and does not wait for HELLOs to stop.
    pub feedback: bool,
    /// What this node does with a route when it relays.
    pub forwarding: Forwarding,
    /// Real-time flows are offered the widest path. By default, if the scheduler is adaptive.
    pub widest: Option<bool>,
    /// The most logical hops in that path: one less than the QoS paper's H.
    pub logical_hops: usize,
    /// How the routes of multipath Dijkstra choose among the channels to a neighbour.
    pub channel: ChannelChoice,
}

/// How a route chooses among the channels to a neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ChannelChoice {
    /// It names each link, and has a relay send on another channel than it receives on.
    Alternate,
    /// It keeps to one channel, drawn at the source.
    Random,
    /// It leaves the choice to each node on the way.
    LeastLoaded,
}

/// The rate of a mesh interface, in place of what its driver says.
#[derive(Clone, Debug, PartialEq)]
pub struct Capacity {
    /// Its name.
    pub interface: String,
    /// Its rate.
    pub rate: Rate,
}

/// What a link costs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Metric {
    /// More as it is slower or loses more.
    Measured,
    /// The same as any other.
    Hops,
}

/// What a relay does with a datagram's route.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Forwarding {
    /// Follows it, and finds another way if its next link is gone.
    Recover,
    /// Follows it, whatever has become of its next link.
    Source,
    /// Replaces it with its own shortest way, as a plain OLSR router would.
    HopByHop,
}

/// How packets are put on their paths.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Sending {
    /// What chooses each description's path and time.
    pub scheduler: Scheduler,
    /// Packets that are lost or unconfirmed are sent again.
    pub resend: bool,
    /// The most rows in a block, in place of the adaptive choice.
    pub block: Option<usize>,
}

/// What chooses each description's path and time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Scheduler {
    /// The paths' measurements.
    Adaptive,
    /// The paths take turns, and nothing is measured, paced or resent.
    RoundRobin,
}

impl Default for Routing {
    /// The factors are those that RFC 8218 recommends in section 9.
    fn default() -> Self {
        Self {
            paths: 4,
            fp: 4.0,
            fe: 2.0,
            cutoff: None,
            metric: Metric::Measured,
            feedback: true,
            forwarding: Forwarding::Recover,
            widest: None,
            logical_hops: 2,
            channel: ChannelChoice::Alternate,
        }
    }
}

impl Default for Sending {
    fn default() -> Self {
        Self { scheduler: Scheduler::Adaptive, resend: true, block: None }
    }
}
