//! The topology as a NetJSON NetworkGraph, printed whenever it changes.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::sync::mpsc::{SyncSender, TrySendError, sync_channel};
use std::thread;

use serde_json::json;
use tresse_core::topology::Topology;
use tresse_core::types::{GraphLink, GraphNode, NetworkGraph, NodeId};

/// Lines that may wait for a slow reader. Beyond them, only the latest is kept.
const BACKLOG: usize = 16;

/// The routers that `us` reaches, and the cheapest link from each to each, on one line.
pub fn graph(us: NodeId, topology: &Topology) -> String {
    let (routers, mut costs) = (topology.reachable_from(us, |_| true), BTreeMap::new());
    for &source in &routers {
        for edge in topology.edges(source) {
            let cost = costs.entry((source, edge.link.neighbour)).or_insert(edge.metric);
            *cost = edge.metric.min(*cost);
        }
    }
    let nodes =
        routers.iter().map(|&id| GraphNode { id: id.into(), label: None, properties: None });
    let links = costs.into_iter().map(|((source, target), cost)| GraphLink {
        source: source.into(),
        target: target.into(),
        cost,
        properties: None,
    });
    json!(NetworkGraph::new(us.into(), nodes.collect(), links.collect())).to_string()
}

/// Prints from a thread of its own, so that routing goes on while nobody reads.
pub struct Printer {
    lines: SyncSender<String>,
    latest: String,
    waiting: Option<String>,
}

impl Printer {
    pub fn start() -> io::Result<Self> {
        let (lines, queue) = sync_channel(BACKLOG);
        let print = move || queue.iter().try_for_each(|line| writeln!(io::stdout(), "{line}"));
        thread::Builder::new().name("netjson".into()).spawn(print)?;
        Ok(Self { lines, latest: String::new(), waiting: None })
    }

    /// Has `line` printed by [`Self::flush`], unless it repeats the last.
    pub fn show(&mut self, line: String) {
        if line != self.latest {
            self.latest.clone_from(&line);
            self.waiting = Some(line);
        }
    }

    pub fn flush(&mut self) {
        if let Some(line) = self.waiting.take()
            && let Err(TrySendError::Full(line)) = self.lines.try_send(line)
        {
            self.waiting = Some(line);
        }
    }
}
