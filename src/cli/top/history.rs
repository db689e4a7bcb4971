//! Turns a node's totals into a series of samples for each link and path.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use tresse_core::types::{PathStatus, Rate, Status};

/// More than a graph has columns on any screen.
const KEPT: usize = 200;
/// A link or path that has gone stays in view for this many samples, so that its failure is seen.
const LINGERS: usize = 30;

pub struct History {
    /// The latest status.
    pub status: Status,
    /// The links, then the paths.
    pub rows: BTreeMap<Name, Row>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    pub is_path: bool,
    /// The neighbour, or the destination.
    pub to: String,
    pub interface: String,
    pub via: Vec<String>,
    id: u8,
}

#[derive(Default)]
pub struct Row {
    pub state: String,
    /// The newest first.
    pub samples: VecDeque<Sample>,
    absences: usize,
}

/// The figures of one interval. A ratio with nothing to divide by is `None`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sample {
    pub sent: Option<Rate>,
    /// Only a link knows this.
    pub received: Option<Rate>,
    pub rtt_ms: Option<f64>,
    /// The share of descriptions that were lost.
    pub loss: Option<f64>,
    /// The share of packets for the same destinations that no repair or other path saved.
    pub residual: Option<f64>,
    /// The share of descriptions that were repairs or copies.
    pub redundancy: Option<f64>,
}

impl History {
    pub fn new(status: Status) -> Self {
        let mut history = Self { status: status.clone(), rows: BTreeMap::new() };
        history.add(status, Duration::MAX);
        history.rows.values_mut().for_each(|row| row.samples.clear());
        history
    }

    /// Takes a status that came `span` after the last. Totals that have started anew count as 0.
    pub fn add(&mut self, status: Status, span: Duration) {
        let (old, mut samples) = (&self.status, BTreeMap::new());
        let rate =
            |new: u64, old: Option<u64>| Some(Rate::of(new.saturating_sub(old?) as usize, span));
        for link in &status.links {
            let before =
                old.links.iter().find(|it| (it.id, &it.neighbour) == (link.id, &link.neighbour));
            let leaving = status.paths.iter().filter(|path| {
                path.link == Some(link.id)
                    && *path.via.first().unwrap_or(&path.to) == link.neighbour
            });
            let sample = Sample {
                sent: rate(link.sent_bytes, before.map(|it| it.sent_bytes)),
                received: rate(link.received_bytes, before.map(|it| it.received_bytes)),
                rtt_ms: link.rtt_ms.filter(|_| link.works()),
                ..shares(old, &status, leaving)
            };
            let (to, interface) = (link.neighbour.clone(), link.interface.clone());
            samples.insert(
                Name { is_path: false, to, interface, via: Vec::new(), id: link.id },
                (&link.state, sample),
            );
        }
        for path in &status.paths {
            let before = earlier(old, path);
            // An idle path is not measured, so its last round trip is stale.
            let measured =
                before.is_some_and(|it| it.sent_bytes != path.sent_bytes) && path.state != "silent";
            let sample = Sample {
                sent: rate(path.sent_bytes, before.map(|it| it.sent_bytes)),
                rtt_ms: measured.then_some(path.rtt_ms),
                ..shares(old, &status, [path].into_iter())
            };
            let PathStatus { to, interface, via, id, .. } = path.clone();
            samples.insert(Name { is_path: true, to, interface, via, id }, (&path.state, sample));
        }

        for name in samples.keys() {
            self.rows.entry(name.clone()).or_default();
        }
        self.rows.retain(|name, row| {
            let found = samples.get(name);
            row.state = found.map_or("gone", |(state, _)| state).into();
            row.absences = if found.is_some() { 0 } else { row.absences + 1 };
            row.samples.push_front(found.map(|&(_, sample)| sample).unwrap_or_default());
            row.samples.truncate(KEPT);
            row.absences <= LINGERS
        });
        self.status = status;
    }
}

fn earlier<'a>(old: &'a Status, path: &PathStatus) -> Option<&'a PathStatus> {
    old.paths.iter().find(|it| (it.id, &it.to, &it.via) == (path.id, &path.to, &path.via))
}

/// The loss and the redundancy of some paths together.
fn shares<'a>(old: &Status, new: &Status, paths: impl Iterator<Item = &'a PathStatus>) -> Sample {
    let (mut sent, mut lost, mut redundant, mut served) = (0, 0, 0, BTreeSet::new());
    for (path, before) in paths.filter_map(|path| Some((path, earlier(old, path)?))) {
        sent += path.sent.saturating_sub(before.sent);
        lost += path.lost.saturating_sub(before.lost);
        redundant += path.redundant.saturating_sub(before.redundant);
        served.extend((path.state != "standby").then_some(&path.to));
    }
    let (mut confirmed, mut expired) = (0, 0);
    for now in new.destinations.iter().filter(|it| served.contains(&it.name)) {
        let before = old.destinations.iter().find(|it| it.name == now.name).unwrap_or(now);
        confirmed += now.confirmed.saturating_sub(before.confirmed);
        expired += now.expired.saturating_sub(before.expired);
    }
    // A loss may be noticed an interval after the sending.
    let share =
        |part: u64, whole: u64| (part.max(whole) > 0).then(|| part as f64 / part.max(whole) as f64);
    Sample {
        loss: share(lost, sent),
        residual: share(expired, confirmed + expired),
        redundancy: share(redundant, sent),
        ..Sample::default()
    }
}
