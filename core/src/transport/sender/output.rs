//! Puts descriptions on the paths that the scheduler has chosen, and counts them.

use super::plan::Plan;
use super::rows::{Description, Rows};
use crate::transport::datagram::DatagramSink;
use crate::transport::paths::Paths;
use crate::transport::shared::Shared;
use crate::types::Time;

/// Where the descriptions of one poll go.
pub struct Output<'a> {
    pub now: Time,
    pub plan: &'a Plan,
    pub paths: &'a mut Paths,
    pub shared: &'a mut Shared,
    pub sink: &'a mut dyn DatagramSink,
}

impl Output<'_> {
    /// Sends a description unless the receiver no longer needs it, and says whether it did.
    pub fn send(&mut self, rows: &mut Rows, lane: usize, description: Description) -> bool {
        let Some(frame) = rows.frame(&description, self.shared) else {
            rows.discard(description, self.shared);
            return false;
        };
        let path = &mut self.paths[lane].path;
        path.put(self.now, &frame, Some(description.payload()), self.sink);
        drop(frame);
        if let Description::Repair { bytes, slack, .. } = description {
            if self.plan.pads_repairs && (1..=path.spare_room()).contains(&slack.into()) {
                path.ping(self.now, usize::from(slack) - 1, self.sink);
            }
            self.shared.pool.give(bytes);
        }
        true
    }

    /// Sends and counts a repair, or a row that has been sent before.
    pub fn send_redundant(&mut self, rows: &mut Rows, lane: usize, description: Description) {
        if let Description::Row(id) = description
            && !self.shared.sending.resend
        {
            return rows.give_up(id, self.shared);
        }
        let is_row = matches!(description, Description::Row(_));
        if self.send(rows, lane, description) {
            let packets = &mut self.shared.packets;
            *if is_row { &mut packets.resent } else { &mut packets.repairs } += 1;
            self.paths[lane].path.redundant += 1;
        }
    }

    /// Sends the datagram that a path is filling.
    pub fn flush(&mut self, lane: usize) {
        self.paths[lane].path.flush(self.now, self.sink);
    }
}
