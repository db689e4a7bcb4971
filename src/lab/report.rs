//! What a run of the lab measured. The field names are those of `tresse lab --json`.

use std::time::Duration;

use serde::Serialize;
use tresse_core::types::Status;

use super::{CallReport, TransferReport};

const VERSION: u32 = 1;

/// The outcome of a run.
#[derive(Debug, Serialize)]
pub struct Report {
    version: u32,
    pub seed: u64,
    pub seconds: f64,
    pub transfers: Vec<Flow<TransferReport>>,
    pub calls: Vec<Flow<CallReport>>,
    pub commands: Vec<CommandReport>,
    pub links: Vec<LinkReport>,
    /// Those that run a daemon.
    pub nodes: Vec<NodeReport>,
}

/// A transfer or a call, named by the way that its data went.
#[derive(Debug, Serialize)]
pub struct Flow<Figures> {
    pub from: String,
    pub to: String,
    /// `tunnel`, `default route` or the name of a bare link.
    pub over: String,
    #[serde(flatten)]
    pub figures: Figures,
}

/// A command of the lab's file.
#[derive(Debug, Serialize)]
pub struct CommandReport {
    pub node: String,
    pub run: String,
    /// `None` if it was still running at the end.
    pub exit: Option<u8>,
    pub output: String,
}

/// The IP bytes put on a link, whether or not they arrived.
#[derive(Debug, Serialize)]
pub struct LinkReport {
    pub name: String,
    pub ends: [String; 2],
    pub forward_bytes: u64,
    pub back_bytes: u64,
}

/// A daemon at the end of the run.
#[derive(Debug, Serialize)]
pub struct NodeReport {
    pub name: String,
    /// The IP bytes that its host put on its links.
    pub wire_bytes_out: u64,
    /// Those that others put on them.
    pub wire_bytes_in: u64,
    pub status: Option<Status>,
    /// Set if it crashed, hung or did not stop cleanly.
    pub error: Option<String>,
}

impl Report {
    pub(super) fn new(seed: u64, length: Duration, links: Vec<LinkReport>) -> Self {
        let (transfers, calls, commands, nodes) = Default::default();
        let seconds = length.as_secs_f64();
        Self { version: VERSION, seed, seconds, transfers, calls, commands, links, nodes }
    }

    pub(super) fn add_node(&mut self, name: &str, status: Option<Status>, error: Option<String>) {
        let mut node =
            NodeReport { name: name.into(), wire_bytes_out: 0, wire_bytes_in: 0, status, error };
        for link in &self.links {
            let ways = [link.forward_bytes, link.back_bytes];
            if let Some(side) = link.ends.iter().position(|end| end == name) {
                node.wire_bytes_out += ways[side];
                node.wire_bytes_in += ways[1 - side];
            }
        }
        self.nodes.push(node);
    }

    /// The failures, a sentence each. Poor performance is not one.
    pub fn failures(&self) -> Vec<String> {
        let mut failures = Vec::new();
        for Flow { from, to, figures, .. } in &self.transfers {
            let why = match &figures.error {
                Some(error) => error,
                None if figures.bytes == 0 => "nothing arrived",
                None if !figures.intact => "wrong bytes arrived",
                None => continue,
            };
            failures.push(format!("the transfer from {from} to {to} failed: {why}"));
        }
        for Flow { from, to, .. } in self.calls.iter().filter(|call| call.figures.corrupt > 0) {
            failures.push(format!("the call from {from} to {to} got damaged packets"));
        }
        for CommandReport { node, run, exit, .. } in &self.commands {
            if let Some(code @ 1..) = exit {
                failures.push(format!("`{run}` on {node} ended with status {code}"));
            }
        }
        failures.extend(self.nodes.iter().filter_map(|node| node.error.clone()));
        failures
    }
}
