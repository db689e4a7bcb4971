//! Mesh interfaces that have several neighbours, who are taken to share one radio channel.
//!
//! There every datagram costs everyone airtime, and silence more often means a queue than a failure.
//! Whatever is repeated on a timer then lengthens the queue that made it late. So an echo follows
//! each handful of control datagrams, and while that echo is late, all that can wait does.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Node;
use super::link::{Link, STAMP_STEP};
use crate::olsr::Contention;
use crate::types::{IfaceId, Outbox, Time};
use crate::wire::datagram::is_data;

/// A slow reply stands for the state of the channel for this long.
const MEMORY: Duration = Duration::from_secs(10);
/// The control datagrams that an echo follows, and the least time between two such echoes.
const GAUGE_EVERY: (usize, Duration) = (16, Duration::from_millis(200));
/// With a longer queue than this, QUIC and OLSR would soon repeat what is still in it.
const JAM: Duration = Duration::from_millis(100);
/// An echo that takes longer is lost.
const LONGEST_JAM: Duration = Duration::from_secs(3);

/// The loss of echoes that is assumed at first, that of a link that loses a fifth each way, and
/// the weight of each sample.
const ECHO_LOSS: (f64, f64) = (0.36, 1.0 / 8.0);
/// How often a silent neighbour may be taken for gone by mistake. Its next broadcast undoes that.
const MISTAKES: f64 = 0.01;

/// What a link must know of the channel that it shares.
#[derive(Clone, Copy, Debug)]
pub struct Crowd {
    /// The longest that an echo on this interface has lately taken.
    pub lag: Duration,
    /// A neighbour that is silent for this long has missed a HELLO, and may have left.
    pub absence: Duration,
    /// The shortest round trip of any link on this interface. What the others add is mostly a queue.
    pub least_rtt: Option<Duration>,
    /// The links on this interface.
    pub links: u32,
    /// So many unanswered echoes make a link dead.
    pub echoes: u32,
}

/// The interfaces that are shared.
#[derive(Default)]
pub struct Crowds(BTreeMap<IfaceId, Gauge>);

struct Gauge {
    /// Control datagrams since the last echo.
    sent: usize,
    echoed_at: Time,
    /// When the reply to that echo is late, until it comes.
    late_at: Option<Time>,
    rests_until: Time,
    /// The share of echoes that neighbours in reach leave unanswered.
    loss: f64,
}

impl Default for Gauge {
    fn default() -> Self {
        Self {
            sent: 0,
            echoed_at: Time::ZERO,
            late_at: None,
            rests_until: Time::ZERO,
            loss: ECHO_LOSS.0,
        }
    }
}

impl Gauge {
    /// A radio repeats a frame by itself, at great cost if nobody is there, so one or two echoes do.
    fn echoes_needed(&self) -> u32 {
        (MISTAKES.ln() / self.loss.clamp(MISTAKES, ECHO_LOSS.0).ln()).ceil() as u32
    }
}

impl Crowds {
    /// Whether some shared channel has a queue, so that what can wait should.
    pub fn is_jammed(&self, now: Time) -> bool {
        self.0.values().any(|gauge| {
            now < gauge.rests_until
                || gauge.late_at.is_some_and(|at| at <= now && now < at + LONGEST_JAM)
        })
    }

    pub fn has(&self, iface: IfaceId) -> bool {
        self.0.contains_key(&iface)
    }

    /// When to see whether the jam is over, if there is one.
    pub fn retry_at(&self, now: Time) -> Option<Time> {
        self.is_jammed(now).then_some(now + JAM)
    }

    /// Notes whether the first echo to a neighbour that has now answered was lost.
    pub fn count_echo(&mut self, iface: IfaceId, lost: bool) {
        if let Some(gauge) = self.0.get_mut(&iface) {
            gauge.loss += (f64::from(lost) - gauge.loss) * ECHO_LOSS.1;
        }
    }

    /// Notes the reply to any echo. One that met a queue leaves the channel to others for as long again.
    pub fn hear_reply(&mut self, now: Time, iface: IfaceId, rtt: Duration, least: Duration) {
        let Some(gauge) = self.0.get_mut(&iface) else { return };
        if rtt <= now - gauge.echoed_at + STAMP_STEP {
            gauge.late_at = None;
        }
        if rtt > least + JAM {
            gauge.rests_until = gauge.rests_until.max(now + (rtt - least).min(LONGEST_JAM));
        }
    }
}

impl Node {
    /// Tells each link whether it has company.
    pub(super) fn survey_crowds(&mut self, now: Time) {
        let absence =
            if self.config.routing.feedback { 2 * self.config.olsr.hello } else { Duration::MAX };
        let blank = Crowd { lag: Duration::ZERO, absence, least_rtt: None, links: 0, echoes: 0 };
        let mut all = BTreeMap::<IfaceId, Crowd>::new();
        for link in self.peers.links().filter(|link| link.mesh) {
            let crowd = all.entry(link.id.local).or_insert(blank);
            crowd.links += 1;
            crowd.least_rtt = crowd.least_rtt.into_iter().chain(link.rtt).min();
            if let Some((_, rtt)) = link.replied.filter(|&(at, _)| now - at < MEMORY) {
                crowd.lag = rtt.max(crowd.lag);
            }
        }
        let is_beside_others = |iface| {
            self.peers
                .links()
                .any(|link| link.id.local == iface && self.olsr.is_shared_at_far_end(link.id))
        };
        all.retain(|&iface, crowd| {
            crowd.links > 1 || self.has_company(now, iface) || is_beside_others(iface)
        });
        self.crowds.0.retain(|iface, _| all.contains_key(iface));
        for (&iface, crowd) in &mut all {
            crowd.echoes = self.crowds.0.entry(iface).or_default().echoes_needed();
        }
        for link in self.peers.links_mut().filter(|link| link.mesh) {
            link.crowd = all.get(&link.id.local).copied();
        }
    }

    /// Whether a route that starts on `link` and goes on is on a shared channel. The node at the
    /// end of a chain has one neighbour, but that neighbour's radio has more.
    pub(super) fn starts_crowded(&self, link: &Link) -> bool {
        link.mesh && (link.crowd.is_some() || self.olsr.is_shared_at_far_end(link.id))
    }

    /// Tells OLSR what its packets meet.
    pub(super) fn report_medium(&mut self, now: Time) {
        self.olsr.set_contention(
            now,
            match () {
                () if self.crowds.0.is_empty() => Contention::Dedicated,
                () if self.crowds.is_jammed(now) => Contention::Congested,
                () => Contention::Shared,
            },
        );
    }

    /// Sends an echo behind what is in `out`, on each shared interface that has had enough to need one.
    pub(super) fn gauge_crowds(&mut self, now: Time, out: &mut Outbox) {
        let mut due = Vec::new();
        for transmit in out.transmits() {
            let Some(gauge) = self.crowds.0.get_mut(&transmit.iface) else { continue };
            gauge.sent += transmit.datagrams().filter(|datagram| !is_data(datagram)).count();
            let awaited = gauge.late_at.is_some_and(|at| now < at + LONGEST_JAM);
            if gauge.sent >= GAUGE_EVERY.0 && now >= gauge.echoed_at + GAUGE_EVERY.1 && !awaited {
                let links =
                    self.peers.links().filter(|link| link.id.local == transmit.iface && link.mesh);
                let Some(link) = links.max_by_key(|link| (link.is_alive(), link.heard_at)) else {
                    continue;
                };
                let late_at = Some(now + link.rtt.unwrap_or_default() + JAM);
                *gauge = Gauge { sent: 0, echoed_at: now, late_at, ..*gauge };
                due.push((link.id.neighbour, link.place()));
            }
        }
        due.into_iter().for_each(|(id, place)| self.send_echo(now, id, place, true, out));
    }
}
