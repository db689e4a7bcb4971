//! The revocations that a node keeps. The file holds no secret, and can be carried to another node.

use std::path::Path;

use serde::{Deserialize, Serialize};
use tresse_core::identity::{Network, Revocation, Revocations};

use super::store::{self, Base64};
use super::{Folder, FolderError, REVOKED};

#[derive(Default, Serialize, Deserialize)]
struct Record {
    revoked: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    /// For whoever opens the file. The name that counts is inside the revocation.
    name: String,
    revocation: Base64<Vec<u8>>,
}

impl Folder {
    /// Where the revocations are stored.
    pub fn revoked_path(&self) -> std::path::PathBuf {
        self.path.join(REVOKED)
    }

    /// The revocations that are stored.
    pub fn revoked(&self, network: &Network) -> Result<Revocations, FolderError> {
        let path = self.revoked_path();
        store::load::<Record>(&path)?.unwrap_or_default().verify(&path, network)
    }

    /// Stores revocations beside those that are there, and returns the ones that were new.
    pub fn add_revoked(
        &self,
        network: &Network,
        revocations: &[Revocation],
    ) -> Result<Vec<Revocation>, FolderError> {
        let (_lock, path) = (self.lock()?, self.revoked_path());
        let mut all = self.revoked(network)?;
        let before = all.entries().len();
        for revocation in revocations {
            all.insert(revocation.clone())
                .map_err(|error| FolderError::Revocation(path.clone(), error))?;
        }
        if all.entries().len() > before {
            let entry = |revocation: &Revocation| Entry {
                name: revocation.name.clone(),
                revocation: Base64(revocation.bytes().to_vec()),
            };
            let record = Record { revoked: all.entries().iter().map(entry).collect() };
            store::save(&path, "The keys that the network has revoked.", &record)?;
        }
        Ok(all.entries()[before..].to_vec())
    }
}

/// Reads the text of another folder's file, which was found at `path`.
pub fn parse_revoked(
    network: &Network,
    path: &Path,
    text: &str,
) -> Result<Revocations, FolderError> {
    match store::parse::<Record>(path, text.replace('\r', "\n").as_bytes()) {
        Err(FolderError::Damaged(path)) => Err(FolderError::NoList(path)),
        record => record?.verify(path, network),
    }
}

impl Record {
    fn verify(self, path: &Path, network: &Network) -> Result<Revocations, FolderError> {
        let mut all = Revocations::default();
        for entry in self.revoked {
            Revocation::verify(network, &entry.revocation.0)
                .and_then(|revocation| all.insert(revocation))
                .map_err(|error| FolderError::Revocation(path.to_owned(), error))?;
        }
        Ok(all)
    }
}
