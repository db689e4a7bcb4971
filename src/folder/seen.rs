//! What a node has seen of the other members, across its restarts. Losing it loses nothing else.

use serde::{Deserialize, Serialize};
use tresse_core::identity::{Member, Network};

use super::store::{self, Base64};
use super::{Folder, FolderError, SEEN};

/// The contents of `seen.toml`.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Seen {
    #[serde(default)]
    pub members: Vec<SeenMember>,
}

/// One member.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct SeenMember {
    /// As `tresse key` prints it.
    pub key: String,
    pub certificate: Base64<Vec<u8>>,
    /// When it was last in reach, in Unix seconds.
    pub last_seen: Option<u64>,
    /// The release that it last had, and whether that enforces access rules.
    pub release: Option<(String, bool)>,
    /// The year and the month that the counts are of, in UTC.
    pub month: (i32, u16),
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub relayed_bytes: u64,
}

impl Seen {
    /// What is known of a member.
    pub fn of(&self, member: &Member) -> Option<&SeenMember> {
        let key = member.key().to_string();
        self.members.iter().find(|it| it.key == key)
    }

    /// The members whose certificates are of `network`.
    pub fn verified(&self, network: &Network) -> impl Iterator<Item = Member> {
        self.members.iter().filter_map(|it| network.verify(&it.certificate.0).ok())
    }
}

impl Folder {
    /// What the node has seen. A file that cannot be read is an error.
    pub fn seen(&self) -> Result<Seen, FolderError> {
        Ok(store::load(&self.path.join(SEEN))?.unwrap_or_default())
    }

    /// The same for the node itself, which sets such a file aside and starts anew.
    pub fn seen_or_anew(&self) -> Seen {
        self.seen().unwrap_or_else(|error| {
            tracing::warn!("the members' data is counted from zero: {error}");
            self.set_aside(SEEN, "unread").ok();
            Seen::default()
        })
    }

    /// Stores it.
    pub fn save_seen(&self, seen: &Seen) -> Result<(), FolderError> {
        let _lock = self.lock()?;
        store::save(
            &self.path.join(SEEN),
            "When members were last seen, and their data. It can be removed.",
            seen,
        )
    }
}
