//! Brings each peer the amendments that it lacks. Nothing is said while there are none.

use std::collections::BTreeMap;

use super::directory::Directory;
use crate::identity::{Amendment, Terms};
use crate::types::NodeId;
use crate::wire::control::Control;

/// So many of the longest amendments fit in one control message.
const PER_MESSAGE: usize = 7;

/// How far each session has come.
#[derive(Default)]
pub struct AmendmentSync(BTreeMap<NodeId, Stage>);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The peer is of the first release, and can only be shown new certificates.
    CannotRead,
    Silent,
    SentDigest,
    SentAll,
}

impl AmendmentSync {
    /// What a new session starts with.
    pub fn handle_session(
        &mut self,
        id: NodeId,
        can_read: bool,
        directory: &Directory,
    ) -> Vec<Control> {
        let (held, digest) = (directory.amendments(), directory.amendments().digest());
        let (stage, messages) = match digest {
            _ if !can_read => (Stage::CannotRead, certificates(held.iter(), directory)),
            0 => (Stage::Silent, Vec::new()),
            _ => (Stage::SentDigest, vec![Control::AmendmentDigest(digest)]),
        };
        self.0.insert(id, stage);
        messages
    }

    pub fn handle_session_end(&mut self, id: NodeId) {
        self.0.remove(&id);
    }

    /// The answer to a peer's digest. All is sent once in a session at most.
    pub fn handle_digest(
        &mut self,
        id: NodeId,
        theirs: u128,
        directory: &Directory,
    ) -> Vec<Control> {
        let held = directory.amendments();
        let is_open = |stage: &&mut Stage| matches!(stage, Stage::Silent | Stage::SentDigest);
        let Some(stage) = self.0.get_mut(&id).filter(is_open).filter(|_| theirs != held.digest())
        else {
            return Vec::new();
        };
        let was_silent = std::mem::replace(stage, Stage::SentAll) == Stage::Silent;
        let digest = was_silent.then(|| Control::AmendmentDigest(held.digest()));
        digest.into_iter().chain(lists(held.iter())).collect()
    }

    /// The messages that bring `news` to every peer but the one that it came `from`.
    pub fn spread(
        &self,
        from: Option<NodeId>,
        news: &[Amendment],
        directory: &Directory,
    ) -> Vec<(NodeId, Control)> {
        let to_peer = |(&id, &stage): (&NodeId, &Stage)| {
            let messages = match stage {
                Stage::CannotRead => certificates(news.iter(), directory),
                _ => lists(news.iter()),
            };
            messages.into_iter().map(move |message| (id, message))
        };
        self.0.iter().filter(|it| Some(*it.0) != from).flat_map(to_peer).collect()
    }
}

fn lists<'a>(amendments: impl Iterator<Item = &'a Amendment>) -> Vec<Control> {
    let all = Vec::from_iter(amendments.map(|it| it.bytes().to_vec()));
    all.chunks(PER_MESSAGE).map(|some| Control::Amendments(some.to_vec())).collect()
}

fn certificates<'a>(
    amendments: impl Iterator<Item = &'a Amendment>,
    directory: &Directory,
) -> Vec<Control> {
    let certificate = |amendment: &Amendment| match &amendment.terms {
        Terms::Grants(member) if !directory.revoked().bars(amendment.key) => {
            Some(Control::Certificate(member.certificate.clone()))
        }
        _ => None,
    };
    amendments.filter_map(certificate).collect()
}
