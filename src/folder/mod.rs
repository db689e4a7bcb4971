//! A node's state on disk.
//!
//! Every change is made under a lock and takes effect with one rename, so two commands can run at
//! once and either can be killed.

mod amendments;
mod enrolment;
mod error;
mod learned;
mod register;
mod revoked;
mod seen;
mod store;

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

pub use amendments::parse_amendments;
pub use enrolment::Applicant;
pub use error::FolderError;
use ipnet::Ipv4Net;
pub use learned::{Learned, LearnedMember};
use register::Register;
pub use revoked::parse_revoked;
pub use seen::{Seen, SeenMember};
use serde::{Deserialize, Serialize};
use store::Base64;
use tresse_core::identity::{Authority, EnrolError, Identity, Key, Network, PublicKey};

use crate::files;

const IDENTITY: &str = "identity.toml";
const AUTHORITY: &str = "authority.toml";
const MEMBERS: &str = "members.toml";
const KEY: &str = "key.toml";
const REVOKED: &str = "revoked.toml";
const RULES: &str = "rules.toml";
const SEEN: &str = "seen.toml";
const BOOT: &str = "boot.toml";
const LEARNED: &str = "learned.toml";
const CONFIG: &str = "tresse.toml";
const SOCKET: &str = "control.sock";
const LOCK: &str = "write.lock";
/// Ends the names of the files that belonged to a node which has been replaced.
const REPLACED: &str = "replaced";

/// From 2025 to 2100, in Unix seconds. A clock outside it was never set, or was set wrong.
const PLAUSIBLE_TIME: Range<u64> = 1_735_689_600..4_102_444_800;

/// The folder that holds all of a node's state.
#[derive(Clone, Debug)]
pub struct Folder {
    path: PathBuf,
}

impl Folder {
    /// Names a folder, which need not exist yet.
    pub fn new(path: impl AsRef<Path>) -> Self {
        Self { path: path.as_ref().to_owned() }
    }

    /// The folder itself.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Its `tresse.toml`.
    pub fn config_path(&self) -> PathBuf {
        self.path.join(CONFIG)
    }

    /// Where the daemon listens for other verbs.
    pub fn socket_path(&self) -> PathBuf {
        self.path.join(SOCKET)
    }

    /// Reads who this node is.
    pub fn identity(&self) -> Result<Identity, FolderError> {
        let path = self.path.join(IDENTITY);
        let record: IdentityRecord =
            store::load(&path)?.ok_or_else(|| FolderError::Empty(self.path.clone()))?;
        let network = Network::new(record.subnet, PublicKey(record.authority.0), record.secret.0);
        Identity::assemble(network, Key::from_seed(record.private_key.0), &record.certificate.0)
            .map_err(|error| FolderError::Certificate(path, error))
    }

    /// Stores and returns a number above any that it returned before.
    ///
    /// It also follows the wall clock, so that a folder restored from a backup still moves forward.
    /// If the count cannot be read or stored, the node starts all the same: it outbids any higher
    /// one that it hears of.
    pub fn next_boot(&self, unix_seconds: u64) -> u32 {
        let (_lock, path) = (self.lock(), self.path.join(BOOT));
        let warn = |error: &FolderError| {
            tracing::warn!("the count of starts is left to the clock: {error}")
        };
        let last = store::load(&path).inspect_err(warn).ok().flatten();
        let by_clock = if PLAUSIBLE_TIME.contains(&unix_seconds) {
            (unix_seconds - PLAUSIBLE_TIME.start) as u32
        } else {
            0
        };
        let next = last.and_then(|record: BootRecord| record.count.checked_add(1));
        let count = next.unwrap_or(1).max(by_clock);
        store::save(&path, "Grows each time this node starts.", &BootRecord { count })
            .inspect_err(warn)
            .ok();
        count
    }

    /// What the node has learned in earlier runs, as far as that can be read.
    pub fn learned(&self) -> Learned {
        let warn = |error: &FolderError| {
            tracing::warn!("the members' endpoints must be learned anew: {error}")
        };
        store::load(&self.path.join(LEARNED)).inspect_err(warn).ok().flatten().unwrap_or_default()
    }

    /// Stores it.
    pub fn save_learned(&self, learned: &Learned) -> Result<(), FolderError> {
        let _lock = self.lock()?;
        store::save(
            &self.path.join(LEARNED),
            "Where members were last seen. It can be removed.",
            learned,
        )
    }

    /// Makes this the folder of `identity`, with `authority` if it is the founder, and with
    /// `config`, if any, as its `tresse.toml`. Fails if it is another node's.
    pub fn create(
        &self,
        identity: &Identity,
        authority: Option<&Authority>,
        config: Option<&str>,
    ) -> Result<(), FolderError> {
        self.make_directory().map_err(FolderError::io("create", &self.path))?;
        let _lock = self.lock()?;
        if self.has(IDENTITY)? {
            return Err(FolderError::Occupied(self.path.clone()));
        }
        self.discard_unfinished_founding()?;
        if let Some(authority) = authority {
            let mut register = Register::default();
            register.add(identity.member());
            self.save_register(&register)?;
            let record = KeyRecord { private_key: Base64(*authority.key().seed()) };
            let comment =
                "Secret: whoever has this file can add nodes to the network, and revoke them.";
            store::save(&self.path.join(AUTHORITY), comment, &record)?;
        }
        if let Some(config) = config {
            let path = self.config_path();
            files::write_atomically(&path, config).map_err(FolderError::io("write", &path))?;
        }
        // Written last: until it exists, the folder holds no node.
        self.save_identity(identity)
    }

    /// Whether the folder holds a node that knows that it has been revoked.
    pub fn is_revoked(&self) -> bool {
        self.identity()
            .is_ok_and(|it| self.revoked(it.network()).is_ok_and(|all| all.bars(it.member().key())))
    }

    /// Makes `new` the node of this folder, in place of one that has been revoked. The authority
    /// gives a name again only after a revocation, so that too shows that there was one. What is
    /// replaced is kept, under another name.
    pub fn replace(&self, new: &Identity) -> Result<(), FolderError> {
        let (_lock, old) = (self.lock()?, self.identity()?);
        let stays = old.network().authority() == new.network().authority();
        let (was, is) = (old.member(), new.member());
        if stays && self.revoked(old.network())?.bars(is.key()) {
            return Err(EnrolError::KeyRevoked.into());
        }
        if !(self.is_revoked() || stays && was.is_named(&is.name) && was.key() != is.key()) {
            return Err(FolderError::NotRevoked(self.path.clone()));
        }
        if !stays && self.has(AUTHORITY)? {
            return Err(FolderError::StrayAuthority(self.path.join(AUTHORITY)));
        }
        let (kept, record) =
            (self.path.join(format!("{IDENTITY}.{REPLACED}")), IdentityRecord::of(&old));
        store::save(&kept, "Secret: the node that was here before.", &record)?;
        if !stays {
            // The revocations go last, so that after a crash the node is still known to be revoked.
            for name in [RULES, SEEN, LEARNED, MEMBERS, CONFIG, REVOKED] {
                self.set_aside(name, REPLACED)?;
            }
        }
        self.save_identity(new)
    }

    fn save_identity(&self, identity: &Identity) -> Result<(), FolderError> {
        let comment = "Secret: whoever has this file is this node.";
        store::save(&self.path.join(IDENTITY), comment, &IdentityRecord::of(identity))?;
        self.retire_key(identity.member().key());
        Ok(())
    }

    /// Gives a file, if it exists, a further ending.
    fn set_aside(&self, name: &str, ending: &str) -> Result<(), FolderError> {
        let path = self.path.join(name);
        match fs::rename(&path, self.path.join(format!("{name}.{ending}"))) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            moved => moved.map_err(FolderError::io("move", &path)),
        }
    }

    fn save_register(&self, register: &Register) -> Result<(), FolderError> {
        store::save(&self.path.join(MEMBERS), "The nodes enrolled so far.", register)
    }

    /// A killed `init` can leave an authority that has invited nobody. Any other is kept.
    fn discard_unfinished_founding(&self) -> Result<(), FolderError> {
        let register: Option<Register> = store::load(&self.path.join(MEMBERS))?;
        if register.is_some_and(|register| register.has_only_the_founder()) {
            for path in [AUTHORITY, MEMBERS].map(|name| self.path.join(name)) {
                match fs::remove_file(&path) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                    removed => removed.map_err(FolderError::io("remove", &path))?,
                }
            }
        }
        for name in [AUTHORITY, MEMBERS] {
            if self.has(name)? {
                return Err(FolderError::StrayAuthority(self.path.join(name)));
            }
        }
        Ok(())
    }

    fn has(&self, name: &str) -> Result<bool, FolderError> {
        let path = self.path.join(name);
        path.try_exists().map_err(FolderError::io("read", &path))
    }

    fn make_directory(&self) -> io::Result<()> {
        let path = std::path::absolute(&self.path)?;
        let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
        fs::create_dir_all(parent)?;
        files::create_folder(&path)?;
        files::sync_folder(parent)
    }

    /// Waits for other writers. The lock lasts as long as the file stays open.
    fn lock(&self) -> Result<File, FolderError> {
        let acquire = || {
            let path = self.path.join(LOCK);
            let file = match files::create_file(&path) {
                Ok(file) => files::give_to_owner_of(&self.path, &file).map(|()| file)?,
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                    File::options().write(true).open(&path)?
                }
                Err(error) => return Err(error),
            };
            files::lock_file(&file, true)?;
            for name in
                [IDENTITY, AUTHORITY, MEMBERS, KEY, REVOKED, RULES, SEEN, BOOT, LEARNED, CONFIG]
            {
                files::remove_temporaries(&self.path.join(name))?;
            }
            Ok(file)
        };
        acquire().map_err(FolderError::io("write in", &self.path))
    }
}

#[derive(Serialize, Deserialize)]
struct IdentityRecord {
    subnet: Ipv4Net,
    authority: Base64<[u8; 32]>,
    secret: Base64<[u8; 32]>,
    private_key: Base64<[u8; 32]>,
    certificate: Base64<Vec<u8>>,
}

impl IdentityRecord {
    fn of(identity: &Identity) -> Self {
        let network = identity.network();
        Self {
            subnet: network.ipv4,
            authority: Base64(network.authority().0),
            secret: Base64(*network.secret()),
            private_key: Base64(*identity.key().seed()),
            certificate: Base64(identity.member().certificate.clone()),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct KeyRecord {
    private_key: Base64<[u8; 32]>,
}

#[derive(Serialize, Deserialize)]
struct BootRecord {
    count: u32,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_boot_count_grows_whatever_the_clock_says() {
        let scratch = tempfile::tempdir().unwrap();
        let folder = Folder::new(&scratch);
        let today = PLAUSIBLE_TIME.start + 1_000;
        let clocks = [0, 0, today, today, 5, u64::MAX, today + 60];
        let counts = clocks.map(|clock| folder.next_boot(clock));
        assert_eq!(counts, [1, 2, 1_000, 1_001, 1_002, 1_003, 1_060]);

        fs::remove_file(folder.path().join(BOOT)).unwrap();
        assert_eq!(folder.next_boot(today + 61), 1_061);
        fs::write(folder.path().join(BOOT), "count = ").unwrap();
        assert_eq!([today + 62, 0].map(|clock| folder.next_boot(clock)), [1_062, 1_063]);
    }

    #[test]
    fn a_stored_identity_reads_back() {
        let scratch = tempfile::tempdir().unwrap();
        let folder = Folder::new(scratch.path().join("a/b"));
        let (_, laptop) = Authority::found("laptop", "10.99.0.1/24".parse().unwrap()).unwrap();
        folder.create(&laptop, None, None).unwrap();
        let stored = folder.identity().unwrap();
        assert_eq!(stored.member(), laptop.member());
        assert_eq!(stored.network().secret(), laptop.network().secret());
        assert_eq!(stored.sign(b"hello"), laptop.sign(b"hello"));
    }
}
