//! Keeps the revocations and amendments in the node's folder and in the running node the same.

use std::time::Duration;

use anyhow::ensure;
use tresse_core::identity::{Identity, Revocation};
use tresse_core::node::Node;

use super::engine::Handle;
use crate::folder::Folder;

/// How soon to try again when the folder cannot be written, as on a full disk.
const RETRY: Duration = Duration::from_secs(10);

/// The stored revocations. Fails if the node itself is revoked.
pub fn load(folder: &Folder, identity: &Identity) -> anyhow::Result<Vec<Revocation>> {
    let revoked = folder.revoked(identity.network())?;
    ensure!(
        !revoked.bars(identity.member().key()),
        "the node in {} has been revoked; join with a new invitation and --replace",
        folder.path().display()
    );
    Ok(revoked.entries().to_vec())
}

/// Gives the node the revocations and amendments that a command has stored.
pub async fn spread(folder: &Folder, engine: &Handle) -> anyhow::Result<()> {
    let folder = folder.clone();
    let read = move || {
        let network = folder.identity()?.network().clone();
        anyhow::Ok((folder.revoked(&network)?, folder.amendments(&network)?))
    };
    let (revoked, amendments) = tokio::task::spawn_blocking(read).await??;
    let hand = move |node: &mut Node, now, _: &mut _| {
        node.revoke(now, revoked.entries().to_vec());
        node.amend(now, amendments.iter().cloned().collect());
    };
    engine.on_node(hand).await
}

/// Stores those that the node receives, until it stops.
pub async fn follow(folder: Folder, engine: Handle) {
    // A command may have stored one after `load`, and found no control socket yet.
    if let Err(error) = spread(&folder, &engine).await {
        tracing::warn!("{error:#}");
    }
    let (mut directory, mut stored, mut warned) = (engine.directory(), 0, false);
    let mut digest = 0;
    loop {
        let revocations = store_from(stored, &folder, &engine).await.map(|count| stored += count);
        match revocations.and(store_amendments(&mut digest, &folder, &engine).await) {
            Ok(()) => warned = false,
            Err(_) if directory.has_changed().is_err() => return,
            Err(error) => {
                if !std::mem::replace(&mut warned, true) {
                    tracing::warn!(
                        "a revocation or a rule is in force, but is not stored yet: {error:#}"
                    );
                }
                tokio::time::sleep(RETRY).await;
                continue;
            }
        }
        if directory.changed().await.is_err() {
            return;
        }
    }
}

/// Stores the node's revocations from the one at `first` on, and returns how many that was.
async fn store_from(first: usize, folder: &Folder, engine: &Handle) -> anyhow::Result<usize> {
    let news = engine.on_node(move |node, _, _| node.revocations()[first..].to_vec()).await?;
    let (folder, count) = (folder.clone(), news.len());
    if count > 0 {
        let write = move || folder.add_revoked(folder.identity()?.network(), &news);
        tokio::task::spawn_blocking(write).await??;
    }
    Ok(count)
}

/// Stores the node's amendments, unless they are still those of this `digest`.
async fn store_amendments(
    digest: &mut u128,
    folder: &Folder,
    engine: &Handle,
) -> anyhow::Result<()> {
    let (folder, stored) = (folder.clone(), *digest);
    let news = engine.on_node(move |node, _, _| {
        Some(node.amendments()).filter(|it| it.digest() != stored).cloned()
    });
    let Some(held) = news.await? else { return Ok(()) };
    let (new, all) = (held.digest(), held.iter().cloned().collect());
    let write = move || folder.amend(folder.identity()?.network(), |_| Ok(all));
    tokio::task::spawn_blocking(write).await??;
    *digest = new;
    Ok(())
}
