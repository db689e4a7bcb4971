//! Who may use the control socket. Its mode keeps others out too, but a mode is easily changed.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Context, ensure};
use nix::unistd::Uid;
use tokio::net::UnixStream;

/// Fails unless the far end is root, the user who runs the daemon, or the owner of `folder`.
pub fn check_caller(stream: &UnixStream, folder: &Path) -> anyhow::Result<()> {
    let caller = Uid::from_raw(stream.peer_cred().context("cannot tell who is asking")?.uid());
    let is_owner = || folder.metadata().is_ok_and(|folder| folder.uid() == caller.as_raw());
    ensure!(
        caller.is_root() || caller == Uid::effective() || is_owner(),
        "only root and the owner of {} may use this node; run this with sudo",
        folder.display()
    );
    Ok(())
}
