//! The loop that owns the node. Over UDP, packets cross no channel and allocate nothing here.

mod journal;
mod moderation;
mod underlay;

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context as _, anyhow};
use journal::Journal;
use moderation::Moderator;
use tokio::sync::{mpsc, oneshot, watch};
use tresse_core::node::Node;
use tresse_core::types::{
    ChannelReading, Endpoints, IfaceId, Interface, Listing, Outbox, RadioReading, Status, Time,
};

pub use underlay::Attachment;
use underlay::Underlay;

use super::client_limit::OverflowCounts;
use super::flows::Flows;
use super::meter::Meter;
use super::streams::{Streams, WebTarget};
use crate::host::{Clock, Packets};

/// How many packets to take from a TUN device before the sockets have their turn: a couple of
/// the kernel's GSO batches, which keeps batches large and their data in the cache.
const TUN_TURN: usize = 96;
/// A question about the members waits this long for a resting node to catch up, and looks this often.
const CATCH_UP: (Duration, Duration) = (Duration::from_millis(1_500), Duration::from_millis(10));

type Job = Box<dyn FnOnce(&mut Engine) + Send>;

/// Reaches an engine from another thread.
#[derive(Clone)]
pub struct Handle {
    /// Each caller waits for its answer, so this holds at most one command for each.
    commands: mpsc::UnboundedSender<Job>,
    directory: watch::Receiver<Vec<Listing>>,
    /// What the daemon adds to the node's counts of limits reached.
    pub overflows: OverflowCounts,
}

/// A node with its devices.
pub struct Engine {
    node: Node,
    clock: Clock,
    tun: Box<dyn Packets>,
    apps: Option<Apps>,
    underlay: Underlay,
    outbox: Outbox,
    /// The datagrams and packets that have left the outbox in this turn.
    moved: u32,
    moderator: Moderator,
    commands: mpsc::UnboundedReceiver<Job>,
    directory: watch::Sender<Vec<Listing>>,
    directory_version: Option<u64>,
    journal: Journal,
    /// Of the status that the journal has last seen.
    status_version: u64,
    overflows: OverflowCounts,
    /// What the host has to add to the status: its warnings, and whether traffic goes around the exit.
    notices: (Vec<String>, bool),
    stopping: bool,
}

/// The TUN device of the applications that `tresse exec` starts, and the flows that they began.
struct Apps {
    tun: Box<dyn Packets>,
    flows: Flows,
}

/// How much input a turn found.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Load {
    None,
    Drained,
    More,
}

/// Starts an engine on its own thread, which ends when it is stopped or the TUN device fails.
/// `open_tun` is called in the engine's runtime.
pub fn spawn(
    node: Node,
    open_tun: impl FnOnce() -> anyhow::Result<Box<dyn Packets>>,
) -> anyhow::Result<(Handle, JoinHandle<anyhow::Result<()>>)> {
    let runtime = Clock::runtime()?;
    let _registering = runtime.enter();
    let (handle, engine) = Engine::new(node, open_tun()?)?;
    // As a task it is woken without a system call, which the future of `block_on` is not.
    let task = runtime.spawn(engine.run());
    let thread = std::thread::Builder::new().name("engine".into());
    let thread = thread.spawn(move || runtime.block_on(task)?)?;
    Ok((handle, thread))
}

impl Handle {
    /// Runs `command` between two batches, and returns its result.
    pub async fn call<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let (answer, answered) = oneshot::channel();
        self.commands.send(Box::new(|engine| drop(answer.send(command(engine))))).ok();
        answered.await.map_err(|_| anyhow!("the node has stopped"))
    }

    /// The same for a command that needs only the node.
    pub async fn on_node<T: Send + 'static>(
        &self,
        act: impl FnOnce(&mut Node, Time, &mut Outbox) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        self.call(|engine| act(&mut engine.node, engine.clock.now(), &mut engine.outbox)).await
    }

    /// Waits, briefly, until the node knows of the members what its neighbours do. Says whether it does.
    pub async fn catch_up(&self) -> bool {
        let end = tokio::time::Instant::now() + CATCH_UP.0;
        while let Ok(false) = self.on_node(|node, now, _| node.catch_up(now)).await {
            if tokio::time::Instant::now() >= end {
                return false;
            }
            tokio::time::sleep(CATCH_UP.1).await;
        }
        true
    }

    /// Follows the members that the node knows. It closes when the engine ends.
    pub fn directory(&self) -> watch::Receiver<Vec<Listing>> {
        self.directory.clone()
    }

    /// Makes the node say goodbye and the engine end.
    pub fn stop(&self) {
        self.commands.send(Box::new(|engine| engine.stopping = true)).ok();
    }
}

impl Engine {
    /// Tells the node of a new or changed interface.
    pub fn interface_up(
        &mut self,
        interface: Interface,
        attachment: Attachment,
    ) -> std::io::Result<()> {
        self.underlay.attach(&interface, attachment)?;
        self.node.interface_up(self.clock.now(), interface);
        Ok(())
    }

    /// Closes an interface's sockets and tells the node.
    pub fn interface_down(&mut self, id: IfaceId) {
        self.close_sockets(id);
        self.node.interface_down(self.clock.now(), id);
    }

    /// The same without telling the node.
    pub fn close_sockets(&mut self, id: IfaceId) {
        self.underlay.detach(id);
    }

    /// Has the interfaces of these names counted, and no others.
    pub fn set_meters(&mut self, meters: BTreeMap<String, Arc<Meter>>) {
        self.underlay.set_meters(meters);
    }

    /// Whether an uplink has only IPv6.
    pub fn needs_nat64(&self) -> bool {
        self.underlay.needs_nat64()
    }

    /// Tells the node what the endpoints resolve to. `web` has the WebSockets that they refer to.
    pub fn set_endpoints(&mut self, endpoints: Endpoints, web: Vec<WebTarget>) {
        self.underlay.streams.targets = web;
        self.node.set_endpoints(self.clock.now(), endpoints);
    }

    /// Takes a connection from a listener. With `tls` it may be a WebSocket's.
    #[cfg(target_os = "linux")]
    pub fn accept_stream(
        &mut self,
        from: tresse_core::types::LinkAddr,
        socket: std::net::TcpStream,
        tls: Option<Arc<rustls::ServerConfig>>,
    ) -> std::io::Result<()> {
        let (socket, linked) =
            (tokio::net::TcpStream::from_std(socket)?, Vec::from_iter(self.node.link_addresses()));
        self.underlay.streams.accept(self.clock.now(), (from, socket), tls, &linked);
        self.underlay.handle_accepted();
        Ok(())
    }

    /// Sets what the status shows first, and whether it says that traffic goes around the exit.
    pub fn set_notices(&mut self, warnings: Vec<String>, around_exit: bool) {
        self.notices = (warnings, around_exit);
    }

    /// Tells the node how busy the interfaces of these names are.
    pub fn read_channels(&mut self, readings: &[(String, ChannelReading)]) {
        let now = self.clock.now();
        readings.iter().for_each(|(name, reading)| self.node.read_channel(now, name, *reading));
    }

    /// Tells the node what the radios of these names know, and returns how soon it wants to hear again.
    pub fn read_radios(&mut self, readings: &[(String, RadioReading)]) -> Option<Duration> {
        let now = self.clock.now();
        readings.iter().map(|(name, reading)| self.node.read_radio(now, name, reading)).min()
    }

    /// Tells the node what is left of the battery.
    pub fn set_battery(&mut self, level: Option<f64>) {
        self.node.set_battery(self.clock.now(), level);
    }

    /// Carries the packets of a second TUN device, which has the same addresses as the first.
    pub fn attach_apps(&mut self, tun: Box<dyn Packets>) {
        self.apps = Some(Apps { tun, flows: Flows::default() });
    }

    /// What the node reports of itself.
    pub fn status(&mut self) -> Status {
        let mut status = self.overflows.complete(self.node.status(self.clock.now()));
        status.count(&self.underlay.streams.overflows);
        status.warnings.splice(..0, self.notices.0.iter().cloned());
        status.around_exit = self.notices.1;
        status.caps = self.underlay.caps();
        self.underlay.report_usage(&mut status.interfaces);
        status.exit_interfaces =
            status.exit.as_ref().map(|exit| self.node.interfaces_to(exit)).unwrap_or_default();
        status.events = self.journal.events(self.clock.now());
        status
    }

    fn new(node: Node, tun: Box<dyn Packets>) -> std::io::Result<(Handle, Self)> {
        let (command_sender, commands) = mpsc::unbounded_channel();
        let (directory, directory_receiver) = watch::channel(Vec::new());
        let engine = Self {
            underlay: Underlay::new(Streams::new(node.network_secret())),
            node,
            clock: Clock::start()?,
            tun,
            apps: None,
            notices: Default::default(),
            outbox: Outbox::default(),
            moved: 0,
            moderator: Moderator::default(),
            commands,
            directory,
            directory_version: None,
            journal: Journal::default(),
            status_version: 0,
            overflows: OverflowCounts::default(),
            stopping: false,
        };
        let overflows = engine.overflows.clone();
        Ok((Handle { commands: command_sender, directory: directory_receiver, overflows }, engine))
    }

    async fn run(mut self) -> anyhow::Result<()> {
        let mut load = Load::None;
        while !self.stopping {
            let now = self.clock.now();
            let deadline = self.answer(now);
            let round_trip = |since| self.node.shortest_round_trip(now, since);
            let pause =
                self.moderator.handle_turn(now, std::mem::take(&mut self.moved), round_trip);
            if load == Load::More || pause.is_zero() {
                load = self.wait_for_input(deadline, load).await?;
            } else {
                // The streams write what they have been given, since they too are about to pause.
                tokio::task::yield_now().await;
                // A wait in the runtime would be ended by each packet that arrives.
                std::thread::sleep(now + pause - self.clock.now());
                load = self.take_gathered().await?;
            }
        }
        self.node.shut_down(self.clock.now(), &mut self.outbox);
        self.empty_outbox(self.clock.now());
        // The streams have their goodbyes to write.
        tokio::task::yield_now().await;
        Ok(())
    }

    /// Waits for input or for the deadline, and takes what there is. `last` is what the last turn found.
    async fn wait_for_input(&mut self, deadline: Time, last: Load) -> anyhow::Result<Load> {
        self.clock.wake_by(deadline).context("cannot set the timer")?;
        if last == Load::More {
            // Lets the runtime learn which of the other sources have become ready.
            tokio::task::yield_now().await;
        }
        poll_fn(|cx| match self.take_input(cx) {
            Ok(Load::None) => Poll::Pending,
            load => Poll::Ready(load),
        })
        .await
    }

    /// Takes what has gathered in a pause, and then what the system answers to it at once, such as
    /// TCP's acknowledgements, which would otherwise wait for a whole pause.
    async fn take_gathered(&mut self) -> anyhow::Result<Load> {
        tokio::task::yield_now().await;
        let load = poll_fn(|cx| Poll::Ready(self.take_input(cx))).await?;
        if self.outbox.packets().next().is_none() {
            return Ok(load);
        }
        self.empty_outbox(self.clock.now());
        tokio::task::yield_now().await;
        poll_fn(|cx| Poll::Ready(self.take_input(cx))).await
    }

    /// Gives each source one turn.
    fn take_input(&mut self, cx: &mut Context<'_>) -> anyhow::Result<Load> {
        let mut load = Load::None;
        if let Poll::Ready(command) = self.commands.poll_recv(cx) {
            match command {
                Some(command) => command(self),
                None => self.stopping = true,
            }
            load = Load::Drained;
        }
        if self.clock.poll_alarm(cx)?.is_ready() {
            load = Load::Drained;
        }
        let Self { node, clock, underlay, outbox, .. } = self;
        let take =
            |now, from, datagram: &mut [u8]| node.handle_datagram(now, from, datagram, outbox);
        load = load.max(underlay.receive(cx, || clock.now(), take));
        let from_tun = read_tun(&mut *self.tun, cx, clock, node, |_| {});
        load = load.max(from_tun.context("the TUN device is gone")?);
        if let Some(Apps { tun, flows }) = &mut self.apps {
            match read_tun(&mut **tun, cx, clock, node, |packet| flows.note_sent(packet)) {
                Ok(from_apps) => load = load.max(from_apps),
                Err(_) => self.apps = None,
            }
        }
        Ok(load)
    }

    /// Lets the node act on its input and on the time, and returns when it must do so again.
    fn answer(&mut self, now: Time) -> Time {
        // A node that is busy with many peers hands over its datagrams in parts.
        let deadline = loop {
            let deadline = self.node.poll(now, &mut self.outbox);
            let has_more = self.outbox.is_full() && deadline <= now;
            self.empty_outbox(now);
            if !has_more {
                break deadline;
            }
        };
        let deadline = deadline.min(self.underlay.sweep(now, || self.node.link_addresses()));
        let version = Some(self.node.directory_version());
        if std::mem::replace(&mut self.directory_version, version) != version {
            self.directory.send_replace(self.node.directory());
        }
        self.journal.sample(now, || self.node.missed());
        if std::mem::replace(&mut self.status_version, self.node.status_version())
            != self.status_version
        {
            self.journal.observe(now, &self.node.status(now));
        }
        deadline
    }

    fn empty_outbox(&mut self, now: Time) {
        for transmit in self.outbox.transmits() {
            self.moved += transmit.datagrams().count() as u32;
            self.underlay.send(now, transmit);
        }
        for packet in self.outbox.packets() {
            self.moved += 1;
            let apps = self.apps.as_mut();
            let apps = apps.and_then(|Apps { tun, flows }| flows.expects(packet).then_some(tun));
            apps.unwrap_or(&mut self.tun).write(packet);
        }
        self.tun.flush();
        if let Some(apps) = &mut self.apps {
            apps.tun.flush();
        }
        self.outbox.clear();
    }
}

fn read_tun(
    tun: &mut dyn Packets,
    cx: &mut Context<'_>,
    clock: &Clock,
    node: &mut Node,
    mut observe: impl FnMut(&[u8]),
) -> std::io::Result<Load> {
    let (mut taken, mut batch_time) = (0, None);
    while taken < TUN_TURN {
        let mut take = |packet: &[u8]| {
            observe(packet);
            node.handle_packet(*batch_time.get_or_insert_with(|| clock.now()), packet);
        };
        let Poll::Ready(count) = tun.poll_packets(cx, &mut take)? else {
            return Ok(if taken == 0 { Load::None } else { Load::Drained });
        };
        taken += count.max(1);
    }
    Ok(Load::More)
}

#[cfg(test)]
mod tests;
