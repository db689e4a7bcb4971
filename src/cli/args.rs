//! The flags that several verbs share.

use std::path::{Path, PathBuf};

#[cfg(unix)]
use nix::unistd::{Uid, User};

/// The default node folder of root, and so of a system service.
const SYSTEM_DIR: &str = "/var/lib/tresse";

/// The default node folder of anyone else, under their home.
const USER_DIR: &str = ".config/tresse";

// The `--authority` flag of the verbs that sign.
#[derive(clap::Args)]
pub struct AuthorityArg {
    /// Where authority.toml is, if it is kept outside the node's folder
    #[arg(long, value_name = "PATH")]
    authority: Option<PathBuf>,
}

impl AuthorityArg {
    pub fn path(&self) -> Option<&Path> {
        self.authority.as_deref()
    }
}

// The `--dir` flag of every verb that belongs to a node.
#[derive(clap::Args, Clone, Debug)]
pub struct DirArg {
    /// The node's folder [default: ~/.config/tresse, or /var/lib/tresse for root]
    #[arg(long, env = "TRESSE_DIR", value_name = "DIR")]
    dir: Option<PathBuf>,
}

impl DirArg {
    pub fn path(&self) -> PathBuf {
        self.dir.clone().unwrap_or_else(usual_dir)
    }
}

#[cfg(unix)]
fn usual_dir() -> PathBuf {
    let own = callers_home().map(|home| home.join(USER_DIR));
    default_dir(own, Path::new(SYSTEM_DIR), Uid::effective().is_root())
}

/// An administrator's prompt has the same home as the user's own.
#[cfg(windows)]
fn usual_dir() -> PathBuf {
    std::env::home_dir().unwrap_or_default().join(USER_DIR)
}

/// Prefers a folder that exists, so that a node is found both with and without `sudo`.
fn default_dir(own: Option<PathBuf>, system: &Path, root: bool) -> PathBuf {
    own.filter(|own| own.exists() || !(root || system.exists())).unwrap_or_else(|| system.into())
}

/// The home of the person at the keyboard, even under `sudo`.
#[cfg(unix)]
fn callers_home() -> Option<PathBuf> {
    let sudoer = std::env::var("SUDO_UID").ok().and_then(|uid| uid.parse().ok());
    match sudoer {
        Some(uid) if Uid::effective().is_root() => {
            Some(User::from_uid(Uid::from_raw(uid)).ok()??.dir)
        }
        _ => std::env::home_dir(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_folder_is_the_same_with_and_without_sudo() {
        for made_as_root in [false, true] {
            let machine = tempfile::tempdir().unwrap();
            let (own, system) = (machine.path().join("own"), machine.path().join("system"));
            let made = default_dir(Some(own.clone()), &system, made_as_root);
            assert_eq!(&made, if made_as_root { &system } else { &own });
            std::fs::create_dir(&made).unwrap();
            assert_eq!(default_dir(Some(own), &system, !made_as_root), made);
        }
    }
}
