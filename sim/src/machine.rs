//! A node with what its host would give it: a clock of its own, timers and interfaces.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tresse_core::config::Config;
use tresse_core::identity::Identity;
use tresse_core::node::{Node, Setup};
use tresse_core::types::{Endpoints, IfaceId, Interface, Outbox, Time};
use tresse_core::wire::control::Capabilities;

use super::battery::Battery;

/// Timers fire on the next multiple of this, as tokio's do.
const TICK: Duration = Duration::from_millis(1);

pub(super) struct Machine {
    pub identity: Identity,
    pub config: Config,
    pub capabilities: Capabilities,
    pub interfaces: Vec<Interface>,
    pub endpoints: Endpoints,
    /// `None` while the machine is off.
    pub node: Option<Node>,
    pub outbox: Outbox,
    pub due: Time,
    /// It neither runs nor receives until then.
    pub asleep_until: Time,
    /// It receives but does not run until then, as when another process has the processor.
    pub stalled_until: Time,
    /// As on a sleeping phone, its timers do not ring until then, and only input has it run.
    pub suspended_until: Time,
    has_input: bool,
    pub polls: u64,
    /// It keeps its links, and drops whatever comes with a route and is longer than this.
    #[cfg(test)]
    pub relays_up_to: usize,
    /// When its node next wants a reading of the radios.
    pub radios_due: Time,
    /// `None` on the mains.
    pub battery: Option<Battery>,
    boot: u32,
    started: Time,
}

impl Machine {
    pub fn new(identity: Identity, config: Config) -> Self {
        let (interfaces, endpoints, outbox) = Default::default();
        let zero = Time::ZERO;
        Self {
            identity,
            config,
            capabilities: Capabilities::ALL,
            interfaces,
            endpoints,
            node: None,
            outbox,
            due: Time::NEVER,
            asleep_until: zero,
            stalled_until: zero,
            suspended_until: zero,
            has_input: false,
            polls: 0,
            #[cfg(test)]
            relays_up_to: usize::MAX,
            radios_due: zero,
            battery: None,
            boot: 0,
            started: zero,
        }
    }

    /// Starts the node afresh.
    pub fn start(&mut self, now: Time, seed: u64) {
        (self.boot, self.started) = (self.boot + 1, now);
        let setup = Setup {
            identity: self.identity.clone(),
            config: self.config.clone(),
            boot: self.boot,
            seed,
            epoch: Instant::now(),
            capabilities: self.capabilities,
        };
        self.node = Some(Node::new(setup).expect("the simulator grants what a node offers"));
        self.refresh(now);
    }

    /// Tells the node its interfaces and endpoints.
    pub fn refresh(&mut self, now: Time) {
        let (interfaces, endpoints) = (self.interfaces.clone(), self.endpoints.clone());
        self.feed(now, |node, now, _| {
            interfaces.into_iter().for_each(|interface| node.interface_up(now, interface));
            node.set_endpoints(now, endpoints);
        });
    }

    pub fn next_iface(&self) -> IfaceId {
        IfaceId(u8::try_from(self.interfaces.len() + 1).expect("a node has at most 255 interfaces"))
    }

    pub fn add_interface(&mut self, now: Time, address: SocketAddr, mesh: bool) {
        let id = self.next_iface();
        let name = format!("{}{}", if mesh { "radio" } else { "uplink" }, id.0);
        self.interfaces.push(Interface {
            id,
            name,
            addresses: vec![address.ip()],
            mtu: 1_500,
            mesh,
            uplink: !mesh,
            metered: false,
        });
        self.refresh(now);
    }

    /// The time on the node's own clock.
    pub fn clock(&self, now: Time) -> Time {
        Time::ZERO + (now - self.started)
    }

    /// Gives the node an input, if it is running, and has it polled.
    pub fn feed(&mut self, now: Time, input: impl FnOnce(&mut Node, Time, &mut Outbox)) {
        let clock = self.clock(now);
        if let Some(node) = self.node.as_mut().filter(|_| now >= self.asleep_until) {
            input(node, clock, &mut self.outbox);
            (self.due, self.has_input) = (now, true);
        }
    }

    pub fn deadline(&self) -> Time {
        if self.node.is_some() {
            let due = if self.has_input { self.due } else { self.due.max(self.suspended_until) };
            due.max(self.asleep_until).max(self.stalled_until)
        } else {
            Time::NEVER
        }
    }

    pub fn poll(&mut self, now: Time) {
        let clock = self.clock(now);
        let Some(node) = &mut self.node else { return };
        let ticks =
            node.poll(clock, &mut self.outbox).elapsed().as_nanos().div_ceil(TICK.as_nanos())
                as u64;
        // A deadline that has passed costs some time too, so that a busy loop shows and ends.
        self.due = (self.started + Duration::from_nanos(ticks * TICK.as_nanos() as u64))
            .max(now + TICK / 50);
        self.polls += 1;
        self.has_input = false;
    }
}

#[cfg(test)]
impl Machine {
    /// Moves the node's clock on by `span`, in which no time passes for the others.
    pub fn step_clock(&mut self, now: Time, span: Duration) {
        self.started = Time::ZERO + (self.started.elapsed() - span);
        self.due = now;
    }

    /// Stops the machine and its clock, as when a virtual machine is paused.
    pub fn stop_clock(&mut self, now: Time, span: Duration) {
        if now >= self.asleep_until {
            (self.started, self.asleep_until) = (self.started + span, now + span);
        }
    }
}
