//! The demo's scenario, run in virtual time, where there are no namespaces.

use std::time::Duration;

use anyhow::Result;
use tresse_core::config::Config;
use tresse_core::types::{CodecKind, Time};
use tresse_sim::emulator::{LinkModel, Pipe};
use tresse_sim::{self as sim, CallIndex, LinkIndex, Network, NodeIndex};

use super::contender::{Contender, Player, STEP, Totals};
use crate::lab::{Call, CallReport, Plan};

/// Time for the nodes to meet on every link: a few of OLSR's HELLO intervals.
const MEETING: Duration = Duration::from_secs(6);

/// The IPv4 and UDP headers of a bare packet.
const HEADERS: usize = 28;

pub fn prepare(plan: &Plan, contender: &Contender) -> Result<Player> {
    let (plan, contender) = (plan.clone(), contender.clone());
    Ok(Box::new(move |tell| {
        let call = plan.calls[0].call(plan.length);
        match contender {
            Contender::Bare(link) => {
                play(&plan, &call, Bare::new(&plan, &call, plan.link(&link)?), tell)
            }
            Contender::Tunnel(codec) => play(&plan, &call, Tunnel::new(&plan, &call, codec), tell),
        }
    }))
}

/// What carries the call. Links are named by their place in the plan.
trait Carrier {
    fn run_for(&mut self, span: Duration);
    fn change(&mut self, link: usize, change: &dyn Fn(&mut LinkModel));
    /// For each packet sent, how long it took if it has arrived.
    fn delays(&self) -> &[Option<Duration>];
    fn link_bytes(&self, link: usize) -> u64;
    fn rebuilt(&self) -> u64;
}

fn play(
    plan: &Plan,
    call: &Call,
    mut carrier: impl Carrier,
    tell: &mut dyn FnMut(Totals),
) -> Result<Totals> {
    let totals = |carrier: &dyn Carrier, now: Duration| Totals {
        call: CallReport::from_delays(call, carrier.delays(), now),
        link_bytes: (0..plan.links.len()).map(|link| carrier.link_bytes(link)).collect(),
        rebuilt: carrier.rebuilt(),
    };
    let mut events = plan.events.iter().peekable();
    let mut now = Duration::ZERO;
    while now < plan.length {
        let end = now + STEP;
        while let Some(event) = events.next_if(|event| event.at <= end) {
            carrier.run_for(event.at - now);
            carrier.change(plan.link(&event.link)?, &|model| event.both.apply(model));
            now = event.at;
        }
        carrier.run_for(end - now);
        now = end;
        tell(totals(&carrier, now));
    }
    // As in the lab, bytes are counted while the call lasts, and packets until none is awaited.
    let link_bytes = totals(&carrier, now).link_bytes;
    carrier.run_for(call.deadline + STEP);
    Ok(Totals { link_bytes, ..totals(&carrier, Duration::MAX) })
}

struct Tunnel {
    network: Network,
    /// Each with the bytes that it had carried before the call.
    links: Vec<(LinkIndex, u64)>,
    receiver: NodeIndex,
    call: CallIndex,
}

impl Tunnel {
    fn new(plan: &Plan, call: &Call, codec: CodecKind) -> Self {
        let mut network = Network::new(plan.seed);
        let [sender, receiver] = [0, 1].map(|node| {
            network.add_node_with(&plan.nodes[node].name, Config { codec, ..Config::default() })
        });
        let models = plan.links.iter().map(|link| link.both.model());
        let links: Vec<_> = models.map(|model| network.connect(sender, receiver, model)).collect();
        network.run_for(MEETING);
        let links = links.into_iter().map(|link| (link, network.link_bytes(link))).collect();
        let Call { size, per_second, length, dscp, .. } = *call;
        let mut call = sim::Call::voice(length);
        (call.size, call.per_second, call.dscp) = (size, per_second.into(), dscp);
        let call = network.start_call(sender, receiver, call);
        Self { network, links, receiver, call }
    }
}

impl Carrier for Tunnel {
    fn run_for(&mut self, span: Duration) {
        self.network.run_for(span);
    }

    fn change(&mut self, link: usize, change: &dyn Fn(&mut LinkModel)) {
        self.network.change_link(self.links[link].0, change);
    }

    fn delays(&self) -> &[Option<Duration>] {
        &self.network.call_report(self.call).delays
    }

    fn link_bytes(&self, link: usize) -> u64 {
        let (link, before) = self.links[link];
        self.network.link_bytes(link) - before
    }

    fn rebuilt(&self) -> u64 {
        self.network.status(self.receiver).packets.rebuilt
    }
}

/// With no node there is nothing to simulate but one direction of one link.
struct Bare {
    link: usize,
    /// Carries each packet's number.
    pipe: Pipe<usize>,
    call: Call,
    now: Time,
    delays: Vec<Option<Duration>>,
}

impl Bare {
    fn new(plan: &Plan, call: &Call, link: usize) -> Self {
        let pipe = Pipe::new(plan.links[link].both.model(), plan.seed + link as u64);
        Self { link, pipe, call: call.clone(), now: Time::ZERO, delays: Vec::new() }
    }
}

impl Carrier for Bare {
    fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.now < end {
            let due = self.call.time_of(self.delays.len());
            let due = if due < self.call.length { Time::ZERO + due } else { Time::NEVER };
            self.now = due.min(self.pipe.deadline()).min(end);
            while let Some(number) = self.pipe.receive(self.now) {
                self.delays[number] = Some(self.now.elapsed() - self.call.time_of(number));
            }
            if due == self.now {
                self.pipe.send(self.now, HEADERS + self.call.size, self.delays.len());
                self.delays.push(None);
            }
        }
    }

    fn change(&mut self, link: usize, change: &dyn Fn(&mut LinkModel)) {
        if link == self.link {
            let mut model = self.pipe.model().clone();
            change(&mut model);
            self.pipe.set_model(self.now, model);
        }
    }

    fn delays(&self) -> &[Option<Duration>] {
        &self.delays
    }

    fn link_bytes(&self, link: usize) -> u64 {
        if link == self.link { self.pipe.offered_bytes() } else { 0 }
    }

    fn rebuilt(&self) -> u64 {
        0
    }
}
