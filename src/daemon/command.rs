//! What the control socket and signals ask of the reconciler.

#[cfg(unix)]
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot};

use crate::settings::{Change, Key};

/// What the reconciler is asked to do.
pub enum Command {
    /// Make this change or, with none, take what has been edited in the file.
    Change(Option<Box<Change>>, oneshot::Sender<anyhow::Result<Vec<Key>>>),
    Stop,
}

/// From now on SIGHUP does what `tresse reload` does, with the outcome in the log.
#[cfg(unix)]
pub fn reload_on_hangup(commands: mpsc::Sender<Command>) -> anyhow::Result<()> {
    let mut hangups = signal(SignalKind::hangup())?;
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            let (answer, answered) = oneshot::channel();
            commands.send(Command::Change(None, answer)).await.ok();
            match answered.await {
                Ok(Ok(keys)) if keys.is_empty() => tracing::info!("no setting has changed"),
                Ok(Err(error)) => tracing::warn!("nothing was changed: {error:#}"),
                _ => {}
            }
        }
    });
    Ok(())
}
