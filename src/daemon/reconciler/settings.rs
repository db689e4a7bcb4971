//! The settings of a running node, and the checks on a change to them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use tokio::sync::watch;
use tresse_core::config::Config;

use crate::daemon::engine::Handle;
use crate::daemon::exit::{self, UnknownExit};
use crate::daemon::interfaces;
use crate::folder::{Folder, Learned};
use crate::host::{Device, Overlay};
use crate::settings::{self, Flags, Key, changed_keys, copy_keys};

/// How often to look for the exit's answer about a port, and how many times.
const ANSWER_WAIT: (Duration, u32) = (Duration::from_millis(50), 60);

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

    /// Tells the followers that `config` is now in force.
    pub fn publish(&self, config: Arc<Config>) {
        self.current.send_replace(config);
    }

    /// Reads `tresse.toml` again, and lays the flags over it.
    pub fn read_file(&self, folder: &Folder) -> anyhow::Result<Config> {
        let path = folder.config_path();
        // The defaults that a missing file stands for would cut the node off from its peers.
        ensure!(path.exists(), "{} is missing", path.display());
        Ok(self.flags.clone().laid_over(settings::load(path)?))
    }

    /// The settings in force, with the keys that have been edited in `read`.
    pub fn with_edits(&self, read: &Config) -> anyhow::Result<Config> {
        Ok(copy_keys(&self.current.borrow(), &changed_keys(&self.read, read)?, read))
    }

    /// Makes `read` what later edits are measured from.
    pub fn accept_file(&mut self, read: Config) {
        self.read = read;
    }
}

/// Checks that the node can change from `old` to `new`. An interface or an exit that `old` names
/// too may be absent for now, which is no reason to refuse another change.
pub async fn check(
    engine: &Handle,
    (overlay, learned): (Overlay, &Learned),
    old: &Config,
    new: &Arc<Config>,
    devices: &[Device],
) -> anyhow::Result<()> {
    new.validate()?;
    let is_new = |name: &&String| interfaces::named(old).all(|old| old != *name);
    interfaces::check_names(interfaces::named(new).filter(is_new), devices)?;
    let config = new.clone();
    engine.on_node(move |node, _, _| node.check_settings(&config)).await??;

    if new.exit.is_empty() || new.exit == old.exit {
        return Ok(());
    }
    engine.catch_up().await;
    let mut members = engine.directory().borrow().clone();
    members.retain(|member| member.ipv4 != overlay.ipv4.addr());
    let exits: Vec<_> = members.iter().filter(|it| it.exit).map(|it| it.name.as_str()).collect();
    let names = new.exit.join(" or ");
    if exits.is_empty() {
        bail!("cannot use {names} as the exit: no member in reach offers one");
    }
    let choice =
        || format!("{names} is out of reach or offers no exit; choose from {}", exits.join(", "));
    for name in new.exit.iter().filter(|name| !old.exit.contains(name)) {
        match UnknownExit::check(name, &members, learned) {
            Err(unknown) if unknown.nearest.is_none() && new.exit.len() == 1 => bail!(choice()),
            known => known?,
        }
    }
    exit::address(new, &members).map(drop).with_context(choice)
}

/// Fails if the exit refuses a port that `new` adds. One that is slow to answer is no failure.
pub async fn await_ports(engine: &Handle, old: &Config, new: &Config) -> anyhow::Result<()> {
    let added = new.publish.iter().map(|it| it.public);
    let added: Vec<_> =
        added.filter(|&port| old.publish.iter().all(|it| it.public != port)).collect();
    for _ in (0..ANSWER_WAIT.1).filter(|_| !added.is_empty()) {
        tokio::time::sleep(ANSWER_WAIT.0).await;
        let mut ports = engine.on_node(|node, _, _| node.published()).await?;
        ports.retain(|it| {
            added.iter().any(|new| (new.protocol(), new.number) == (&it.protocol, it.port))
        });
        if let Some(reason) = ports.iter().find_map(|it| it.reason.clone()) {
            bail!(reason);
        }
        if ports.iter().all(|it| it.state == "open") {
            break;
        }
    }
    Ok(())
}

/// Lists keys for a message.
pub fn list(keys: &[Key]) -> String {
    keys.iter().map(|key| format!("`{key}`")).collect::<Vec<_>>().join(", ")
}
