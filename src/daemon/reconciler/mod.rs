//! Keeps the machine's interfaces, routes and DNS in the desired state. It is level-triggered:
//! after any change it compares everything.

mod settings;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
pub use settings::{Settings, list};
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{Instant, sleep_until};
use tresse_core::config::Config;
use tresse_core::types::Listing;

use super::command::Command;
use super::dns::{self, Forwarder, Upstream};
use super::engine::Handle;
use super::exit::{self, ExitWatch};
use super::interfaces::Interfaces;
use super::meter::Meters;
use super::{battery, channels, control, endpoints, metrics, revocations, unix_seconds};
use crate::folder::Folder;
use crate::host::{self, Changes, DesiredState, Device, Machine, Overlay, Resolver};
use crate::settings::{Change, Key, changed_keys};

/// How often to poll for changes that send no notification, such as a new month or a freed port.
const ROUTINE_CHECK: Duration = Duration::from_secs(60);

/// The part of the daemon that may block, which runs beside the engine's thread.
pub struct Reconciler<'a> {
    machine: &'a mut Machine,
    engine: Handle,
    config: Arc<Config>,
    settings: Settings,
    metrics: Option<metrics::Server>,
    overlay: Overlay,
    meters: Meters,
    interfaces: Interfaces,
    moved: Arc<Notify>,
    resolver: Resolver,
    /// Whether the forwarder listens, so that the machine's resolver may be pointed at it.
    serves_dns: bool,
    upstream: watch::Sender<Upstream>,
    directory: watch::Receiver<Vec<Listing>>,
    exit: ExitWatch,
    exit_overdue: bool,
    desired: DesiredState,
    /// The warnings of the last pass, so that each is logged once.
    warnings: BTreeSet<String>,
}

impl<'a> Reconciler<'a> {
    /// Changes nothing yet.
    pub fn new(
        machine: &'a mut Machine,
        engine: Handle,
        settings: Settings,
        overlay: Overlay,
        meters: Meters,
    ) -> Self {
        Self {
            resolver: machine.resolver(),
            directory: engine.directory(),
            machine,
            engine,
            config: settings.follow().borrow().clone(),
            settings,
            metrics: None,
            overlay,
            meters,
            interfaces: Interfaces::default(),
            moved: Arc::default(),
            serves_dns: false,
            upstream: watch::Sender::default(),
            exit: ExitWatch::default(),
            exit_overdue: false,
            desired: DesiredState::default(),
            warnings: BTreeSet::new(),
        }
    }

    /// Runs until `stop`, or until the engine ends.
    pub async fn run(
        mut self,
        folder: &Folder,
        stop: impl Future<Output = ()>,
    ) -> anyhow::Result<()> {
        let outcome = self.serve(folder, stop).await;
        let released = self.resolver.release();
        outcome.and(released).and(self.meters.save(unix_seconds()))
    }

    async fn serve(
        &mut self,
        folder: &Folder,
        stop: impl Future<Output = ()>,
    ) -> anyhow::Result<()> {
        let (commands, mut pending) = mpsc::channel(1);
        #[cfg(unix)]
        super::command::reload_on_hangup(commands.clone())?;
        let mut changes = watch_machine(&self.config)?;
        self.update_desired();
        let devices = host::devices()?;
        self.machine.reconcile(&self.config, &devices, &self.desired)?;
        self.follow_interfaces(&devices).await?;
        let serve = |address| metrics::Server::start(address, self.engine.clone());
        self.metrics = self.config.metrics.map(serve).transpose()?;
        self.start_dns();
        self.reconcile().await?;
        let (engine, config) = (self.engine.clone(), self.settings.follow());
        tokio::spawn(endpoints::follow(engine.clone(), config.clone(), self.moved.clone()));
        tokio::spawn(channels::follow(engine.clone(), config.clone()));
        tokio::spawn(battery::follow(engine.clone()));
        let _control = control::Server::start(folder, engine, config, self.overlay, commands)?;
        tokio::spawn(revocations::follow(folder.clone(), self.engine.clone()));
        tracing::info!("running as {} on {}", self.overlay.ipv4.addr(), self.machine.tun_name());
        host::report_ready();

        let mut stop = std::pin::pin!(stop);
        let mut routine = Instant::now() + ROUTINE_CHECK;
        loop {
            let overdue = self.exit.deadline().filter(|_| !self.exit_overdue);
            tokio::select! {
                biased;
                () = &mut stop => return Ok(()),
                Some(command) = pending.recv() => match command {
                    Command::Stop => return Ok(()),
                    Command::Change(change, answer) => {
                        let outcome = self.change(folder, change, &mut changes).await;
                        // Whoever asked may go on at once to use the new routes.
                        self.reconcile().await?;
                        answer.send(outcome).ok();
                        continue;
                    }
                },
                () = changes.next() => {}
                () = self.meters.alarm() => self.save_usage(),
                () = sleep_until(routine) => {
                    routine = Instant::now() + ROUTINE_CHECK;
                    self.save_usage();
                }
                () = sleep_until(overdue.unwrap_or(routine)) => {}
                changed = self.directory.changed() => match changed {
                    Err(_) => return Ok(()),
                    Ok(()) if self.update_desired() => {}
                    Ok(()) => continue,
                }
            }
            self.reconcile().await?;
        }
    }

    /// Carries out an [`Command::Change`]. The caller then reconciles.
    async fn change(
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
        let read = self.settings.read_file(folder)?;
        let keys = self.adopt(folder, self.settings.with_edits(&read)?, changes).await?;
        self.settings.accept_file(read);
        Ok(keys)
    }

    /// Puts `new` in force, all of it or none, and returns the keys that changed.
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
        settings::check(&self.engine, self.overlay, &self.config, &new, &devices).await?;

        // The steps that can fail come first. All but the last are undone by being dropped.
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
        if let Err(error) = self.machine.reconcile(&new, &devices, &self.desired) {
            self.machine.reconcile(&self.config, &devices, &self.desired).ok();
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
        self.settings.publish(new.clone());
        self.config = new;
        tracing::info!("changed {}", list(&keys));
        Ok(keys)
    }

    /// Derives the desired state from the members and the settings. Returns whether it changed.
    fn update_desired(&mut self) -> bool {
        let members = self.directory.borrow_and_update();
        let overdue = self.exit.is_overdue(Instant::now(), &self.config, &members);
        let others = members.iter().filter(|member| member.ipv4 != self.overlay.ipv4.addr());
        let desired = DesiredState {
            prefixes: others.flat_map(|member| member.prefixes.clone()).collect(),
            portal: overdue && !self.config.kill_switch && !self.config.exec_only,
            capture_dns: exit::takes_everything(&self.config) && self.resolver.is_in_file(),
        };
        if self.exit_overdue && !overdue && self.config.exit.is_some() {
            tracing::info!("the exit is back");
        }
        let changed = (overdue, &desired) != (self.exit_overdue, &self.desired);
        (self.exit_overdue, self.desired) = (overdue, desired);
        changed
    }

    /// Fails only if the TUN device is gone. Other failures may pass, and are logged.
    async fn reconcile(&mut self) -> anyhow::Result<()> {
        let dns = self.reconcile_dns().await.context("the machine's DNS is left as it is");
        self.update_desired();
        let through_exit = exit::takes_everything(&self.config) && !self.desired.portal;
        self.upstream.send_replace(Upstream { servers: self.resolver.upstream(), through_exit });
        let network = match host::devices() {
            Ok(devices) => {
                let tun = self.machine.tun_name();
                ensure!(devices.iter().any(|it| it.name == tun), "the TUN device is gone");
                // Routes come first, so that the answer to an interface's first datagram gets in.
                let routed = self.machine.reconcile(&self.config, &devices, &self.desired);
                routed.and(self.follow_interfaces(&devices).await)
            }
            Err(error) => Err(error),
        };

        let failures = [dns, network].into_iter().filter_map(Result::err);
        let mut warnings: BTreeSet<_> = failures.map(|error| format!("{error:#}")).collect();
        warnings
            .extend(self.meters.spent().map(|name| format!("{name} has used up its monthly cap")));
        warnings.extend(self.exit_warning());
        for warning in warnings.difference(&self.warnings) {
            tracing::warn!("{warning}");
        }
        self.warnings = warnings;
        Ok(())
    }

    async fn follow_interfaces(&mut self, devices: &[Device]) -> anyhow::Result<()> {
        let (changed, opened) = self
            .interfaces
            .follow(&self.engine, &self.config, devices, &self.meters, host::listen)
            .await;
        if changed {
            self.moved.notify_one();
        }
        opened
    }

    async fn reconcile_dns(&mut self) -> anyhow::Result<()> {
        if self.serves_dns && self.config.dns {
            self.resolver.point(dns::DOMAIN, exit::takes_everything(&self.config)).await
        } else {
            self.resolver.release()
        }
    }

    fn start_dns(&mut self) {
        let forwarder = Forwarder {
            config: self.settings.follow(),
            overlay: self.overlay.ipv4,
            directory: self.engine.directory(),
            upstream: self.upstream.subscribe(),
            overflows: self.engine.overflows.clone(),
        };
        let local = self.config.dns.then(|| self.resolver.local_address());
        match dns::listen(forwarder, local) {
            Ok(()) => self.serves_dns = true,
            Err(error) => tracing::warn!("the machine's DNS is left as it is: {error:#}"),
        }
    }

    fn save_usage(&mut self) {
        if let Err(error) = self.meters.save(unix_seconds()) {
            tracing::warn!("{error:#}");
        }
    }

    fn exit_warning(&self) -> Option<String> {
        let name = self.config.exit.as_ref().filter(|_| self.exit_overdue)?;
        let effect = match self.desired.portal {
            true => host::PORTAL_EFFECT,
            false => "its traffic is held back",
        };
        Some(format!("the exit {name} is out of reach, or does not offer to be one; {effect}"))
    }
}

fn watch_machine(config: &Config) -> anyhow::Result<Changes> {
    Changes::watch(config.forwards()).context("cannot follow the interfaces")
}
