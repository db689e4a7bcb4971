//! Keeps the machine as the node needs it: looks at everything whenever anything changes.

mod settings;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
pub use settings::{Order, Settings, list};
use tokio::sync::{Notify, mpsc, watch};
use tokio::time::{Instant, sleep_until};
use tresse_core::config::Config;
use tresse_core::types::Listing;

use super::dns::{self, Forwarder, Upstream};
use super::engine::Handle;
use super::exit::{self, ExitWatch};
use super::interfaces::Interfaces;
use super::meter::Meters;
use super::{battery, channels, control, endpoints, metrics, revocations, unix_seconds};
use crate::folder::Folder;
use crate::host::{self, Changes, Device, Machine, Overlay, Resolver, Wishes};

/// For what sends no notification: a new month, or a port that has become free.
const ROUTINE_CHECK: Duration = Duration::from_secs(60);

/// The daemon's slow half.
pub struct Steward<'a> {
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
    wishes: Wishes,
    /// What was amiss at the last look, so that each trouble is logged once.
    troubles: BTreeSet<String>,
}

impl<'a> Steward<'a> {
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
            wishes: Wishes::default(),
            troubles: BTreeSet::new(),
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
        let (orders, mut ordered) = mpsc::channel(1);
        #[cfg(unix)]
        settings::reload_on_hangup(orders.clone())?;
        let mut changes = watch_machine(&self.config)?;
        self.decide();
        let devices = host::devices()?;
        self.machine.reconcile(&self.config, &devices, &self.wishes)?;
        self.follow_interfaces(&devices).await?;
        let serve = |address| metrics::Server::start(address, self.engine.clone());
        self.metrics = self.config.metrics.map(serve).transpose()?;
        self.start_dns();
        self.tend().await?;
        let (engine, config) = (self.engine.clone(), self.settings.follow());
        tokio::spawn(endpoints::follow(engine.clone(), config.clone(), self.moved.clone()));
        tokio::spawn(channels::follow(engine.clone(), config.clone()));
        tokio::spawn(battery::follow(engine.clone()));
        let _control = control::Server::start(folder, engine, config, self.overlay, orders)?;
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
                Some(order) = ordered.recv() => match order {
                    Order::Stop => return Ok(()),
                    Order::Change(change, answer) => {
                        let outcome = self.change(folder, change, &mut changes).await;
                        // Whoever asked may go on at once to use the new routes.
                        self.tend().await?;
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
                    Ok(()) if self.decide() => {}
                    Ok(()) => continue,
                }
            }
            self.tend().await?;
        }
    }

    /// Works out what the members call for. Returns whether that has changed.
    fn decide(&mut self) -> bool {
        let members = self.directory.borrow_and_update();
        let overdue = self.exit.is_overdue(Instant::now(), &self.config, &members);
        let others = members.iter().filter(|member| member.ipv4 != self.overlay.ipv4.addr());
        let wishes = Wishes {
            prefixes: others.flat_map(|member| member.prefixes.clone()).collect(),
            portal: overdue && !self.config.kill_switch && !self.config.exec_only,
            capture_dns: exit::takes_everything(&self.config) && self.resolver.is_in_file(),
        };
        if self.exit_overdue && !overdue && self.config.exit.is_some() {
            tracing::info!("the exit is back");
        }
        let changed = (overdue, &wishes) != (self.exit_overdue, &self.wishes);
        (self.exit_overdue, self.wishes) = (overdue, wishes);
        changed
    }

    /// Fails only if the TUN device is gone. Other troubles may pass, and are logged.
    async fn tend(&mut self) -> anyhow::Result<()> {
        let dns = self.tend_dns().await.context("the machine's DNS is left as it is");
        self.decide();
        let through_exit = exit::takes_everything(&self.config) && !self.wishes.portal;
        self.upstream.send_replace(Upstream { servers: self.resolver.upstream(), through_exit });
        let network = match host::devices() {
            Ok(devices) => {
                let tun = self.machine.tun_name();
                ensure!(devices.iter().any(|it| it.name == tun), "the TUN device is gone");
                // Routes come first, so that the answer to an interface's first datagram gets in.
                let routed = self.machine.reconcile(&self.config, &devices, &self.wishes);
                routed.and(self.follow_interfaces(&devices).await)
            }
            Err(error) => Err(error),
        };

        let failures = [dns, network].into_iter().filter_map(Result::err);
        let mut troubles: BTreeSet<_> = failures.map(|error| format!("{error:#}")).collect();
        troubles
            .extend(self.meters.spent().map(|name| format!("{name} has used up its monthly cap")));
        troubles.extend(self.exit_trouble());
        for trouble in troubles.difference(&self.troubles) {
            tracing::warn!("{trouble}");
        }
        self.troubles = troubles;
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

    async fn tend_dns(&mut self) -> anyhow::Result<()> {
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
            tally: self.engine.tally.clone(),
        };
        let local = self.config.dns.then(|| self.resolver.local_address());
        match forwarder.start(local) {
            Ok(()) => self.serves_dns = true,
            Err(error) => tracing::warn!("the machine's DNS is left as it is: {error:#}"),
        }
    }

    fn save_usage(&mut self) {
        if let Err(error) = self.meters.save(unix_seconds()) {
            tracing::warn!("{error:#}");
        }
    }

    fn exit_trouble(&self) -> Option<String> {
        let name = self.config.exit.as_ref().filter(|_| self.exit_overdue)?;
        let effect = match self.wishes.portal {
            true => host::PORTAL_EFFECT,
            false => "its traffic is held back",
        };
        Some(format!("the exit {name} is out of reach, or does not offer to be one; {effect}"))
    }
}

fn watch_machine(config: &Config) -> anyhow::Result<Changes> {
    Changes::watch(config.forwards()).context("cannot follow the interfaces")
}
