//! Changes the settings of a running node, all of them or none.

use std::sync::Arc;

use anyhow::{Context, bail, ensure};
#[cfg(unix)]
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot, watch};
use tresse_core::config::Config;

use super::{Steward, watch_machine};
use crate::daemon::exit::{self, ExitWatch};
use crate::daemon::meter::Meters;
use crate::daemon::{interfaces, metrics, unix_seconds};
use crate::folder::Folder;
use crate::host::{self, Changes, Device};
use crate::settings::{self, Change, Flags, Key, changed_keys, copy_keys};

/// What the steward is asked to do.
pub enum Order {
    /// Make this change or, with none, take what has been edited in the file.
    Change(Option<Box<Change>>, oneshot::Sender<anyhow::Result<Vec<Key>>>),
    Stop,
}

/// The settings in force, and where they came from.
pub struct Settings {
    flags: Flags,
    /// The file as it was last taken, under the flags. An edit is a difference from this, so one
    /// key's edit does not undo what `tresse set` did to another.
    read: Config,
    current: watch::Sender<Arc<Config>>,
}

impl Settings {
    /// `config` has `flags` laid over it.
    pub fn new(config: Config, flags: Flags) -> Self {
        Self { flags, read: config.clone(), current: watch::Sender::new(Arc::new(config)) }
    }

    /// Follows the settings in force.
    pub fn follow(&self) -> watch::Receiver<Arc<Config>> {
        self.current.subscribe()
    }
}

/// Keys in a sentence.
pub fn list(keys: &[Key]) -> String {
    keys.iter().map(|key| format!("`{key}`")).collect::<Vec<_>>().join(", ")
}

/// From now on SIGHUP does what `tresse reload` does, with the outcome in the log.
#[cfg(unix)]
pub fn reload_on_hangup(orders: mpsc::Sender<Order>) -> anyhow::Result<()> {
    let mut hangups = signal(SignalKind::hangup())?;
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            let (answer, answered) = oneshot::channel();
            orders.send(Order::Change(None, answer)).await.ok();
            match answered.await {
                Ok(Ok(keys)) if keys.is_empty() => tracing::info!("no setting has changed"),
                Ok(Err(error)) => tracing::warn!("nothing was changed: {error:#}"),
                _ => {}
            }
        }
    });
    Ok(())
}

impl Steward<'_> {
    /// Carries out an [`Order::Change`]. The caller then looks at everything again.
    pub(super) async fn change(
        &mut self,
        folder: &Folder,
        change: Option<Box<Change>>,
        changes: &mut Changes,
    ) -> anyhow::Result<Vec<Key>> {
        if let Some(change) = change {
            return self
                .adopt(folder, change.laid_over(Config::clone(&self.config)), changes)
                .await;
        }
        let path = folder.config_path();
        // The defaults that a missing file stands for would cut the node off from its peers.
        ensure!(path.exists(), "{} is missing", path.display());
        let read = self.settings.flags.clone().laid_over(settings::load(path)?);
        let edited = changed_keys(&self.settings.read, &read)?;
        let keys = self.adopt(folder, copy_keys(&self.config, &edited, &read), changes).await?;
        self.settings.read = read;
        Ok(keys)
    }

    async fn adopt(
        &mut self,
        folder: &Folder,
        new: Config,
        changes: &mut Changes,
    ) -> anyhow::Result<Vec<Key>> {
        let keys = changed_keys(&self.config, &new)?;
        if keys.is_empty() {
            return Ok(keys);
        }
        let (new, devices) = (Arc::new(new), host::devices()?);
        self.check(&new, &devices).await?;

        // Whatever may fail comes first, and is undone by being dropped or as the last of them is.
        let watcher = (new.forwards() != self.config.forwards()).then(|| watch_machine(&new));
        let watcher = watcher.transpose()?;
        let meters = keys.contains(&Key::Metered).then(|| {
            self.meters.save(unix_seconds())?;
            Meters::load(folder.path(), &new, unix_seconds())
        });
        let meters = meters.transpose()?;
        let address = new.metrics.filter(|_| keys.contains(&Key::Metrics));
        let metrics = address.map(|address| metrics::Server::start(address, self.engine.clone()));
        let metrics = metrics.transpose()?;
        if let Err(error) = self.machine.reconcile(&new, &devices, &self.wishes) {
            self.machine.reconcile(&self.config, &devices, &self.wishes).ok();
            return Err(error);
        }

        let config = Config::clone(&new);
        self.engine.on_node(|node, now, _| node.change_settings(now, config)).await?;
        if let Some(watcher) = watcher {
            *changes = watcher;
        }
        if let Some(meters) = meters {
            self.meters = meters;
            self.interfaces.change_meters(&self.engine, &self.meters).await?;
        }
        if keys.contains(&Key::Metrics) {
            self.metrics = metrics;
        }
        if keys.contains(&Key::Exit) {
            (self.exit, self.exit_overdue) = (ExitWatch::default(), false);
        }
        self.settings.current.send_replace(new.clone());
        self.config = new;
        tracing::info!("changed {}", list(&keys));
        Ok(keys)
    }

    /// What the old settings name may be away for now, and is no reason to refuse another change.
    async fn check(&self, new: &Arc<Config>, devices: &[Device]) -> anyhow::Result<()> {
        new.validate()?;
        let is_new = |name: &&String| interfaces::named(&self.config).all(|old| old != *name);
        interfaces::check_names(interfaces::named(new).filter(is_new), devices)?;
        let config = new.clone();
        self.engine.on_node(move |node, _, _| node.check_settings(&config)).await??;

        let members = self.directory.borrow();
        let Some(name) = new.exit.as_ref().filter(|_| new.exit != self.config.exit) else {
            return Ok(());
        };
        let exits = members.iter().filter(|it| it.exit && it.ipv4 != self.overlay.ipv4.addr());
        let exits: Vec<_> = exits.map(|member| member.name.as_str()).collect();
        if exits.is_empty() {
            bail!("cannot use {name} as the exit: no member in reach offers one");
        }
        exit::address(new, &members).map(drop).with_context(|| {
            format!("{name} is out of reach or offers no exit; choose from {}", exits.join(", "))
        })
    }
}
