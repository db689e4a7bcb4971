//! The notices that this node and each of its peers have last sent each other.

use std::collections::BTreeMap;

use crate::types::NodeId;
use crate::wire::control::Control;
use crate::wire::notice::Notice;

/// One exchange for each session whose peer can read notices.
#[derive(Default)]
pub struct Notices {
    /// What all peers are told.
    pub common: Notice,
    by_peer: BTreeMap<NodeId, Exchange>,
}

/// Each notice with its serial.
#[derive(Default)]
struct Exchange {
    sent: (u32, Notice),
    heard: (u32, Notice),
}

impl Notices {
    /// Forgets what was said in an earlier session, and starts anew if the peer `can_read` notices.
    pub fn reset(&mut self, id: NodeId, can_read: bool) {
        self.by_peer.remove(&id);
        self.by_peer.extend(can_read.then(|| (id, Exchange::default())));
    }

    /// Takes a peer's notice, unless a later one has overtaken it.
    pub fn handle(&mut self, id: NodeId, serial: u32, notice: Notice) {
        if let Some(exchange) = self.by_peer.get_mut(&id).filter(|it| it.heard.0 < serial) {
            exchange.heard = (serial, notice);
        }
    }

    /// What a peer says, if it can say anything.
    pub fn of(&self, id: NodeId) -> Option<&Notice> {
        self.by_peer.get(&id).map(|exchange| &exchange.heard.1)
    }

    /// What each peer says.
    pub fn heard(&self) -> impl Iterator<Item = (NodeId, &Notice)> {
        self.by_peer.iter().map(|(&id, exchange)| (id, &exchange.heard.1))
    }

    /// The messages for the peers whose notice has changed. Given what one has said, `complete`
    /// adds what is for that one alone.
    pub fn updates(
        &mut self,
        complete: impl Fn(NodeId, &Notice, &mut Notice),
    ) -> Vec<(NodeId, Control)> {
        let update = |(&id, Exchange { sent, heard }): (&NodeId, &mut Exchange)| {
            let mut notice = self.common.clone();
            complete(id, &heard.1, &mut notice);
            (notice != sent.1).then(|| {
                *sent = (sent.0 + 1, notice.clone());
                (id, Control::Notice(sent.0, notice))
            })
        };
        self.by_peer.iter_mut().filter_map(update).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PEER: NodeId = NodeId(1);

    #[test]
    fn only_a_change_is_sent_and_only_the_latest_is_believed() {
        let mut notices = Notices::default();
        notices.reset(PEER, true);
        notices.reset(NodeId(2), false);
        assert_eq!(notices.updates(|_, _, _| {}).len(), 0);
        notices.common.shares = true;
        assert_eq!([(); 2].map(|()| notices.updates(|_, _, _| {}).len()), [1, 0]);

        notices.handle(PEER, 2, Notice { shares: true, ..Notice::default() });
        notices.handle(PEER, 1, Notice::default());
        assert!(notices.of(PEER).unwrap().shares);
    }
}
