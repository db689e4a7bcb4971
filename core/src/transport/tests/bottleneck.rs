//! One path that always has data, through a model bottleneck, under any congestion controller.

use std::collections::VecDeque;
use std::time::Duration;

use crate::transport::congestion::Controller;
use crate::transport::datagram::{Arrival, DatagramSink, FULL_DATAGRAM};
use crate::transport::estimate::Delay;
use crate::transport::path::{Path, PathOffer};
use crate::transport::profile::PathProfile;
use crate::transport::receiver::Arrivals;
use crate::types::{Cost, Hop, LinkId, LinkProfile, Medium, Phase, Rate, Time};
use crate::wire::datagram::Lane;
use crate::wire::frame::Feedback;

const TICK: Duration = Duration::from_micros(500);

/// Makes a controller from a path's first estimates.
pub type NewController = fn(&Delay) -> Box<dyn Controller>;

/// A drop-tail link. Its settings may be changed between runs.
#[derive(Clone, Copy)]
pub struct Link {
    pub rate: Rate,
    /// Each way.
    pub delay: Duration,
    /// The longest that a datagram may queue.
    pub buffer: Duration,
    /// The chance that a datagram is lost after the queue.
    pub loss: f64,
    /// A Reno flow shares it.
    pub rival: bool,
}

/// What one run showed.
#[derive(Debug)]
pub struct Report {
    /// The part of the link's rate that the path took.
    pub share: f64,
    /// The 95th percentile of the queue that its datagrams met.
    pub queue: Duration,
    /// The part of them that overflowed the buffer.
    pub overflow: f64,
    /// Each phase that the controller was in.
    pub phases: Vec<Phase>,
}

pub struct Model {
    pub path: Path,
    pub bottleneck: Bottleneck,
    arrivals: Arrivals,
    feedback: VecDeque<(Time, Feedback)>,
    rival: Reno,
}

pub struct Bottleneck {
    pub link: Link,
    now: Time,
    free_at: Time,
    overhead: usize,
    next_number: u64,
    in_transit: VecDeque<(Time, u64)>,
    rng: fastrand::Rng,
    /// The queue that each of the path's datagrams met in this run, or `None` if it overflowed.
    queues: Vec<Option<Duration>>,
    crossed: usize,
}

#[derive(Default)]
struct Reno {
    /// In datagrams, above the least of two.
    window: f64,
    /// When the fate of each datagram in flight becomes known, and whether it arrived.
    in_flight: VecDeque<(Time, bool)>,
    /// The datagrams that were in flight at the last decrease, and still are.
    recovering: usize,
}

impl Model {
    pub fn new(controller: NewController, link: Link, seed: u64) -> Self {
        let (cost, medium) = (Cost::Free, Medium::Dedicated);
        // A reliable link has its whole MTU at once.
        let first = LinkProfile {
            mtu: FULL_DATAGRAM,
            overhead: 28,
            reliable: true,
            cost,
            medium,
            crowded: false,
        };
        let (profile, rtt) = (PathProfile::new(&first, 1, cost), 2 * link.delay);
        let offer = PathOffer { hops: vec![Hop::default()], profile, reserved: None, rtt };
        Self {
            path: Path::new(Lane(0), offer, controller(&Delay::new(rtt))),
            bottleneck: Bottleneck {
                link,
                now: Time::ZERO,
                free_at: Time::ZERO,
                overhead: profile.overhead,
                next_number: 0,
                in_transit: VecDeque::new(),
                rng: fastrand::Rng::with_seed(crate::seeds::vary(seed)),
                queues: Vec::new(),
                crossed: 0,
            },
            arrivals: Arrivals::default(),
            feedback: VecDeque::new(),
            rival: Reno::default(),
        }
    }

    pub fn run(&mut self, seconds: f64) -> Report {
        let (span, mut phases) = (Duration::from_secs_f64(seconds), Vec::new());
        let end = self.bottleneck.now + span;
        while self.bottleneck.now < end {
            self.tick();
            if !phases.contains(&self.path.control().phase) {
                phases.push(self.path.control().phase);
            }
        }
        let Bottleneck { link, queues, crossed, .. } = &mut self.bottleneck;
        let offered = queues.len();
        let mut queues: Vec<_> = queues.drain(..).flatten().collect();
        queues.sort();
        Report {
            share: Rate::of(std::mem::take(crossed), span) / link.rate,
            queue: queues[queues.len() * 95 / 100],
            overflow: 1.0 - queues.len() as f64 / offered as f64,
            phases,
        }
    }

    fn tick(&mut self) {
        let Self { path, bottleneck, arrivals, feedback, rival } = self;
        bottleneck.now += TICK;
        let (now, link) = (bottleneck.now, LinkId::default());
        while let Some(&(at, number)) = bottleneck.in_transit.front().filter(|it| it.0 <= now) {
            bottleneck.in_transit.pop_front();
            arrivals.record(Arrival { now: at, lane: Lane(0), number, link }, true, None);
        }
        if arrivals.due().is_some_and(|(due, _)| due <= now) {
            arrivals.report(now, link, |it| feedback.push_back((now + bottleneck.link.delay, it)));
        }
        while let Some((_, report)) = feedback.front().filter(|it| it.0 <= now) {
            path.handle_feedback(now, report, false, &mut |_, _| {});
            feedback.pop_front();
        }
        path.settle(now, &mut |_, _| {});
        while path.ready_at(false) <= now {
            path.ping(now, path.room() - 1, bottleneck);
        }
        if path.health().ping_interval(now).is_some_and(|gap| now >= path.last_sent() + gap) {
            path.ping(now, 0, bottleneck);
        }
        path.end_poll(now);
        if bottleneck.link.rival {
            rival.tick(bottleneck);
        }
    }
}

impl Bottleneck {
    /// The time that `bytes` queue for, unless they overflow the buffer.
    fn enqueue(&mut self, bytes: usize) -> Option<Duration> {
        let queue = Some(self.free_at - self.now).filter(|&it| it <= self.link.buffer)?;
        self.free_at = self.now + queue + self.link.rate.time_for(bytes);
        Some(queue)
    }
}

impl DatagramSink for Bottleneck {
    fn send(&mut self, _: Lane, _: &[Hop], text: &[u8]) -> u64 {
        let (number, bytes) = (self.next_number, text.len() + self.overhead);
        self.next_number += 1;
        let queue = self.enqueue(bytes);
        self.queues.push(queue);
        if queue.is_some() {
            self.crossed += bytes;
            if self.rng.f64() >= self.link.loss {
                self.in_transit.push_back((self.free_at + self.link.delay, number));
            }
        }
        number
    }
}

impl Reno {
    fn tick(&mut self, bottleneck: &mut Bottleneck) {
        while let Some(&(_, arrived)) = self.in_flight.front().filter(|it| it.0 <= bottleneck.now) {
            self.in_flight.pop_front();
            if self.recovering > 0 {
                self.recovering -= 1;
            } else if arrived {
                self.window += 1.0 / (self.window + 2.0);
            } else {
                (self.window, self.recovering) = (self.window / 2.0, self.in_flight.len());
            }
        }
        while self.in_flight.len() < self.window as usize + 2 {
            let arrived = bottleneck.enqueue(FULL_DATAGRAM).is_some();
            self.in_flight.push_back((bottleneck.free_at + 2 * bottleneck.link.delay, arrived));
        }
    }
}
