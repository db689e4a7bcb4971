//! Draws a network and a workload from a seed.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tresse_core::types::Rate;

use crate::call::Call;
use crate::emulator::{LinkModel, Trace};

/// A workload runs for this long before it is measured.
pub const WARM_UP: Duration = Duration::from_secs(4);
/// And then for this long.
pub const MEASURED: Duration = Duration::from_secs(10);
/// How many links a draw has, each entry being equally likely.
const LINK_COUNTS: [usize; 16] = [1, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2, 3, 3, 4, 6, 8];
/// The least buffer of any link: ten full packets.
const MIN_QUEUE: usize = 15_000;

/// Links between a client and a server, and what the client does over them.
#[derive(Clone, Debug)]
pub struct Draw {
    pub seed: u64,
    pub links: Vec<DrawnLink>,
    pub workload: Workload,
}

/// An access link.
#[derive(Clone, Debug)]
pub struct DrawnLink {
    pub kind: &'static str,
    /// Towards the client, and from it.
    pub down: LinkModel,
    pub up: LinkModel,
    /// From each of these times on, both directions have this part of their rate.
    pub changes: Vec<(Duration, f64)>,
    /// Someone else's download crosses it.
    pub rival: bool,
}

/// What runs over the links.
#[derive(Clone, Debug, Default)]
pub struct Workload {
    pub kind: &'static str,
    pub downloads: usize,
    pub uploads: usize,
    /// A page that is loaded again and again: the sizes that each connection fetches in turn.
    pub page: Vec<Vec<u64>>,
    /// Streams towards the client that have a deadline.
    pub calls: Vec<Call>,
    /// A stream that the links cannot carry, and that never slows down.
    pub flood: Option<Call>,
}

impl Draw {
    /// The draw of `seed`. Some of its links follow one of `recordings`, if there are any.
    pub fn new(seed: u64, recordings: &[Arc<Trace>]) -> Self {
        let mut dice = Dice(Rng::with_seed(seed));
        let count = dice.pick(&LINK_COUNTS);
        let links: Vec<_> = (0..count).map(|_| dice.link(recordings)).collect();
        Self { seed, workload: dice.workload(&links), links }
    }
}

impl DrawnLink {
    pub fn new(kind: &'static str, down: LinkModel, up: LinkModel) -> Self {
        Self { kind, down, up, changes: Vec::new(), rival: false }
    }

    /// The rate at which one of its directions delivers while the workload is measured. Beside a
    /// rival, half of that is the client's.
    pub fn capacity(&self, upward: bool) -> Rate {
        let model = if upward { &self.up } else { &self.down };
        let steps = (0..100).map(|step| WARM_UP + MEASURED * step / 100);
        let part_at = |at| self.changes.iter().rfind(|it| it.0 <= at).map_or(1.0, |it| it.1);
        let rate = match &model.trace {
            Some(trace) => trace.mean_rate(WARM_UP..WARM_UP + MEASURED),
            None => model.rate.unwrap_or_default() * (steps.map(part_at).sum::<f64>() / 100.0),
        };
        let share = if self.rival && !upward { 0.5 } else { 1.0 };
        model.police.map_or(rate, |police| police.min(rate)) * (1.0 - model.loss) * share
    }
}

impl fmt::Display for Draw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} over", self.workload.kind)?;
        self.links.iter().enumerate().try_for_each(|(index, link)| {
            let (comma, rival) =
                (if index > 0 { "," } else { "" }, if link.rival { " with a rival" } else { "" });
            write!(f, "{comma} {} {:.2}{rival}", link.kind, link.capacity(false).mbit())
        })
    }
}

struct Dice(Rng);

impl Dice {
    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.0.usize(..choices.len())].clone()
    }

    /// Uniform on a logarithmic scale.
    fn between(&mut self, low: f64, high: f64) -> f64 {
        low * (high / low).powf(self.0.f64())
    }

    fn millis(&mut self, low: f64, high: f64) -> Duration {
        Duration::from_micros((self.between(low, high) * 1e3) as u64)
    }

    /// One direction, from ranges of Mbit/s, of one-way milliseconds, and of milliseconds of buffer.
    fn model(&mut self, mbit: [f64; 2], delay: [f64; 2], buffer: [f64; 2]) -> LinkModel {
        let rate = Rate::from_mbit(self.between(mbit[0], mbit[1]));
        let queue = rate.bytes_in(self.millis(buffer[0], buffer[1])).max(MIN_QUEUE);
        let delay = self.millis(delay[0], delay[1]);
        LinkModel { rate: Some(rate), delay, queue: Some(queue), ..LinkModel::default() }
    }

    fn link(&mut self, recordings: &[Arc<Trace>]) -> DrawnLink {
        let kind = self.pick(&[
            "wifi",
            "wifi",
            "wifi",
            "wifi",
            "cell",
            "cell",
            "cell",
            "fading",
            "walking",
            "line",
            "line",
            "fibre",
            "policed",
            "reordering",
            "satellite",
            "slow",
        ]);
        let (mut down, asymmetry) = match kind {
            "wifi" => {
                let (slot, jitter) = (self.millis(0.5, 8.0), self.millis(0.5, 15.0));
                let loss = self.pick(&[0.0, 0.0, 0.001, 0.005, 0.02, 0.05]);
                let model = self.model([4.0, 100.0], [2.0, 30.0], [20.0, 400.0]);
                (LinkModel { slot, jitter, loss, ..model }, 1.0)
            }
            "cell" | "fading" | "walking" => {
                let (slot, jitter) = (self.millis(1.0, 10.0), self.millis(1.0, 25.0));
                let model = self.model([2.0, 60.0], [12.0, 60.0], [100.0, 2_000.0]);
                (LinkModel { slot, jitter, ..model }, self.between(1.0, 10.0))
            }
            "line" => {
                (self.model([5.0, 80.0], [4.0, 25.0], [10.0, 250.0]), self.between(4.0, 80.0))
            }
            "fibre" => {
                (self.model([100.0, 1_000.0], [1.0, 10.0], [5.0, 50.0]), self.between(1.0, 4.0))
            }
            "policed" => {
                let police = Some(Rate::from_mbit(self.between(1.0, 30.0)));
                let bucket = self.between(20e3, 1e6) as usize;
                let model = self.model([50.0, 200.0], [5.0, 50.0], [20.0, 100.0]);
                (LinkModel { police, bucket, ..model }, 1.0)
            }
            "reordering" => {
                let reorder = self.millis(0.5, 15.0);
                (LinkModel { reorder, ..self.model([4.0, 50.0], [5.0, 40.0], [50.0, 300.0]) }, 1.0)
            }
            "satellite" => {
                (self.model([5.0, 40.0], [270.0, 330.0], [200.0, 1_000.0]), self.between(3.0, 10.0))
            }
            _ => (self.model([0.064, 1.0], [10.0, 150.0], [200.0, 2_000.0]), 1.0),
        };
        let rate = down.rate.unwrap_or_default();
        let up_rate = (rate * asymmetry.recip()).max(rate.min(Rate::from_mbit(0.5)));
        let queue = down.queue.map(|bytes| ((bytes as f64 / asymmetry) as usize).max(MIN_QUEUE));
        let up = LinkModel { rate: Some(up_rate), queue, ..down.clone() };
        let mut changes = Vec::new();
        if kind == "fading" {
            down.trace = Some(match recordings {
                [] => Arc::new(self.fading(rate)),
                _ => self.pick(recordings),
            });
        } else if kind == "walking" {
            let mut at = Duration::ZERO;
            while at < WARM_UP + MEASURED {
                at += self.millis(1_000.0, 5_000.0);
                changes.push((at, self.between(0.15, 1.5)));
            }
        }
        let rival = matches!(kind, "wifi" | "line" | "cell") && self.0.u8(..8) == 0;
        DrawnLink { changes, rival, ..DrawnLink::new(kind, down, up) }
    }

    /// A capacity that wanders around `mean`, with its chances to send at random moments.
    fn fading(&mut self, mean: Rate) -> Trace {
        let (mut opportunities, mut level) = (Vec::new(), 1.0f64);
        for millis in 0..(WARM_UP + MEASURED).as_millis() as u64 + 1_000 {
            if millis % 100 == 0 {
                level = (level.powf(0.95) * self.between(0.7, 1.4)).min(2.5);
            }
            let expected = (mean * level).bits_per_second() / 8.0 / 1_500.0 / 1e3;
            let count = (2.0 * expected * self.0.f64() + self.0.f64()) as usize;
            opportunities.extend(std::iter::repeat_n(Duration::from_millis(millis), count));
        }
        Trace::new(opportunities)
    }

    fn workload(&mut self, links: &[DrawnLink]) -> Workload {
        let capacities = || links.iter().map(|link| link.capacity(false));
        let (best, total) = (capacities().fold(Rate::ZERO, Rate::max), capacities().sum::<Rate>());
        let kind = self.pick(&[
            "download",
            "download",
            "download",
            "downloads",
            "upload",
            "both ways",
            "pages",
            "pages",
            "calls",
            "video",
            "flood",
        ]);
        let voice = Call::voice(WARM_UP + MEASURED);
        let stream = |rate: Rate, size: usize, burst: usize| Call {
            size,
            per_second: rate.bits_per_second() / 8.0 / (size + 28) as f64,
            burst,
            ..voice
        };
        // A call takes 80 kbit/s, and is only made where that is a small part.
        let room = (best.mbit() / 0.08 * 0.6) as usize;
        let beside = vec![voice; usize::from(room >= 4)];
        let workload = match kind {
            "download" => Workload { downloads: 1, calls: beside, ..Workload::default() },
            "downloads" => {
                Workload { downloads: self.0.usize(2..=8), calls: beside, ..Workload::default() }
            }
            "upload" => Workload { uploads: 1, calls: beside, ..Workload::default() },
            "both ways" => {
                Workload { downloads: 1, uploads: 1, calls: beside, ..Workload::default() }
            }
            "pages" => {
                let (connections, objects) = (self.0.usize(1..=6), self.0.usize(1..=8));
                // A slow link gets a lighter page, so that it loads within the time.
                let largest =
                    (best.bytes_in(MEASURED / 8) / (connections * objects)).clamp(2_000, 400_000);
                let mut sizes =
                    || (0..objects).map(|_| self.between(1e3, largest as f64) as u64).collect();
                Workload {
                    page: (0..connections).map(|_| sizes()).collect(),
                    ..Workload::default()
                }
            }
            "calls" if room == 0 => Workload {
                calls: vec![Call { size: 20, per_second: 25.0, ..voice }],
                ..Workload::default()
            },
            "calls" => Workload {
                calls: vec![voice; self.0.usize(1..=room.min(30))],
                ..Workload::default()
            },
            "video" => {
                let rate = (best * self.between(0.15, 0.6)).min(Rate::from_mbit(8.0));
                let size = self
                    .pick(&[1_000, 1_200, 1_332, 1_472])
                    .min(rate.bytes_in(Duration::from_millis(50)));
                let burst = (rate.bytes_in(Duration::from_secs(1) / 30) / size).max(1);
                Workload { calls: vec![stream(rate, size, burst)], ..Workload::default() }
            }
            _ => {
                let flood = stream(total * self.between(1.2, 3.0), 1_200, 1);
                Workload { flood: Some(flood), calls: beside, ..Workload::default() }
            }
        };
        Workload { kind, ..workload }
    }
}
