//! The restrictions and changes of grants that a node keeps. The file holds no secret, and can be
//! carried to another node.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tresse_core::identity::{Amendment, AmendmentError, Amendments, Network};

use super::store::{self, Base64};
use super::{Folder, FolderError, RULES};

#[derive(Default, Serialize, Deserialize)]
struct Record {
    amendments: Vec<Base64<Vec<u8>>>,
}

impl Folder {
    /// Where the amendments are stored.
    pub fn rules_path(&self) -> PathBuf {
        self.path.join(RULES)
    }

    /// The amendments that are stored.
    pub fn amendments(&self, network: &Network) -> Result<Amendments, FolderError> {
        let path = self.rules_path();
        store::load::<Record>(&path)?.unwrap_or_default().verify(&path, network)
    }

    /// Stores the amendments that `make` gives when it is shown those that are there. Returns how
    /// many of them were news.
    pub fn amend(
        &self,
        network: &Network,
        make: impl FnOnce(&Amendments) -> Result<Vec<Amendment>, AmendmentError>,
    ) -> Result<usize, FolderError> {
        let _lock = self.lock()?;
        let (mut all, mut news) = (self.amendments(network)?, 0);
        for amendment in make(&all)? {
            news += usize::from(all.insert(amendment)?);
        }
        if news > 0 {
            let amendments = all.iter().map(|it| Base64(it.bytes().to_vec())).collect();
            let comment =
                "The network's access rules and changes of grants. `tresse members` shows them.";
            store::save(&self.rules_path(), comment, &Record { amendments })?;
        }
        Ok(news)
    }
}

/// Reads the text of another folder's file, which was found at `path`.
pub fn parse_amendments(
    network: &Network,
    path: &Path,
    text: &str,
) -> Result<Amendments, FolderError> {
    match store::parse::<Record>(path, text.replace('\r', "\n").as_bytes()) {
        Err(FolderError::Damaged(path)) => Err(FolderError::NoRules(path)),
        record => record?.verify(path, network),
    }
}

impl Record {
    fn verify(self, path: &Path, network: &Network) -> Result<Amendments, FolderError> {
        let mut all = Amendments::default();
        for Base64(bytes) in self.amendments {
            Amendment::verify(network, &bytes)
                .and_then(|amendment| all.insert(amendment))
                .map_err(|error| FolderError::Rules(path.to_owned(), error))?;
        }
        Ok(all)
    }
}
