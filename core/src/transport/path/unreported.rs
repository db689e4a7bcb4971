//! Sending on a path without asking what became of it.

use super::Path;
use crate::transport::Carrier;
use crate::wire::frame::{Fragment, Frame};

impl Path {
    /// Sends a description at once. With no probes, the first interface's MTU stands for the path's.
    pub(in crate::transport) fn send_unreported(
        &mut self,
        frame: &Frame,
        carrier: &mut dyn Carrier,
    ) {
        self.sent += 1;
        let room = self.profile().max_text;
        let mut text = Vec::new();
        Frame::Unreported.emit(&mut text);
        let mark = text.len();
        frame.emit(&mut text);
        if text.len() <= room {
            carrier.send(self.lane, &self.offer.hops, &text);
            return;
        }
        let whole = text.split_off(mark);
        let shares = whole.chunks(room - mark - Fragment::OVERHEAD);
        let count = shares.len() as u8;
        for (index, bytes) in (0..).zip(shares) {
            text.truncate(mark);
            Frame::Fragment(Fragment { index, count, bytes }).emit(&mut text);
            carrier.send(self.lane, &self.offer.hops, &text);
        }
    }
}
