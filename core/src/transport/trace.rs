//! Keeps the transport's trace events until the host takes them.

use std::collections::VecDeque;

use super::path::Path;
use crate::types::{IfaceId, NodeId, Time, TraceBatch, TraceEvent, TraceRecord};

/// About 8 MB, which is half a minute of ten busy paths.
const MAX_EVENTS: usize = 65_536;

/// A node's events. It is off, and holds no memory, until it is first taken from.
#[derive(Default)]
pub struct Trace {
    events: Option<VecDeque<Entry>>,
    dropped: u64,
}

struct Entry {
    at: Time,
    peer: NodeId,
    lane: u8,
    iface: IfaceId,
    event: TraceEvent,
}

impl Trace {
    /// Takes the events so far, and keeps those that follow. The node supplies the names.
    pub fn take(
        &mut self,
        now: Time,
        node: &str,
        peer_name: impl Fn(NodeId) -> String,
        interface_name: impl Fn(IfaceId) -> String,
    ) -> TraceBatch {
        let record = |Entry { at, peer, lane, iface, event }| TraceRecord {
            time: at.elapsed().as_secs_f64(),
            node: node.into(),
            to: peer_name(peer),
            path: lane,
            interface: interface_name(iface),
            event,
        };
        TraceBatch {
            now: now.elapsed().as_secs_f64(),
            dropped: std::mem::take(&mut self.dropped),
            records: self.events.get_or_insert_default().drain(..).map(record).collect(),
        }
    }

    pub(super) fn is_on(&self) -> bool {
        self.events.is_some()
    }

    /// Adds an event if the trace is on. When it is full, the oldest makes room.
    pub(super) fn record(&mut self, at: Time, path: &Path, event: impl FnOnce() -> TraceEvent) {
        let Some(events) = &mut self.events else { return };
        if events.len() == MAX_EVENTS {
            events.pop_front();
            self.dropped += 1;
        }
        let (peer, iface) = (path.peer(), path.hops()[0].local);
        events.push_back(Entry { at, peer, lane: path.lane().0, iface, event: event() });
    }
}
