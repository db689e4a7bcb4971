//! The topology as a NetJSON NetworkGraph. The field names are those of `tresse topology`.

use std::net::Ipv4Addr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// The nodes that one node reaches, and the links between them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type")]
pub struct NetworkGraph {
    protocol: String,
    version: String,
    metric: String,
    /// The node whose view this is.
    pub router_id: Ipv4Addr,
    pub nodes: Vec<GraphNode>,
    /// Each direction of a link is an entry.
    pub links: Vec<GraphLink>,
}

/// A node. A plain router knows only its address.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GraphNode {
    pub id: Ipv4Addr,
    /// Its name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub properties: Option<NodeProperties>,
}

/// What a member offers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NodeProperties {
    pub exit: bool,
    pub prefixes: Vec<IpNet>,
}

/// One direction of a link.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct GraphLink {
    pub source: Ipv4Addr,
    pub target: Ipv4Addr,
    /// The OLSR metric.
    pub cost: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub properties: Option<LinkProperties>,
}

/// What a member knows of a link besides its cost.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct LinkProperties {
    /// The numbers that the source and the target give their interfaces.
    pub interfaces: [u8; 2],
    /// The name of the interface, if one end is the node whose view this is.
    pub interface: Option<String>,
    pub metered: bool,
    /// The destinations of that node's paths in use that cross it in this direction.
    pub paths_to: Vec<String>,
}

impl NetworkGraph {
    /// The view of `router_id`.
    pub fn new(router_id: Ipv4Addr, nodes: Vec<GraphNode>, links: Vec<GraphLink>) -> Self {
        let [protocol, version, metric] =
            ["olsrv2", env!("CARGO_PKG_VERSION"), "link_metric"].map(String::from);
        Self { protocol, version, metric, router_id, nodes, links }
    }
}
