//! Mesh interfaces that have several neighbours, who are taken to share one radio channel.
//!
//! There every datagram costs everyone airtime, and silence more often means a queue than a failure.
//! Whatever is repeated on a timer then lengthens the queue that made it late. So an echo follows
//! each handful of control datagrams, and while that echo is late, all that can wait does.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Node;
use crate::olsr::Medium;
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

/// What a link must know of the channel that it shares.
#[derive(Clone, Copy, Debug)]
pub struct Crowd {
    /// The longest that an echo on this interface has lately taken.
    pub lag: Duration,
    /// A neighbour that is silent for this long has missed a HELLO, and may have left.
    pub absence: Duration,
}

/// The interfaces that are shared.
#[derive(Default)]
pub struct Crowds(BTreeMap<IfaceId, Gauge>);

#[derive(Default)]
struct Gauge {
    /// Control datagrams since the last echo.
    sent: usize,
    echoed_at: Time,
    /// When the reply to that echo is late, until it comes.
    late_at: Option<Time>,
    rests_until: Time,
}

impl Crowds {
    /// Whether some shared channel has a queue, so that what can wait should.
    pub fn is_jammed(&self, now: Time) -> bool {
        self.0.values().any(|gauge| {
            now < gauge.rests_until
                || gauge.late_at.is_some_and(|at| at <= now && now < at + LONGEST_JAM)
        })
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// When to see whether the jam is over, if there is one.
    pub fn retry_at(&self, now: Time) -> Option<Time> {
        self.is_jammed(now).then_some(now + JAM)
    }

    /// Notes the reply to any echo. One that met a queue leaves the channel to others for as long again.
    pub fn hear_reply(&mut self, now: Time, iface: IfaceId, rtt: Duration, least: Duration) {
        let Some(gauge) = self.0.get_mut(&iface) else { return };
        // The stamp of an echo is in microseconds.
        if rtt <= now - gauge.echoed_at + Duration::from_micros(1) {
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
        let mut all = BTreeMap::<IfaceId, (usize, Duration)>::new();
        for link in self.peers.links().filter(|link| link.mesh) {
            let (count, lag) = all.entry(link.id.local).or_default();
            *count += 1;
            if let Some((_, rtt)) = link.replied.filter(|&(at, _)| now - at < MEMORY) {
                *lag = rtt.max(*lag);
            }
        }
        all.retain(|_, (count, _)| *count > 1);
        self.crowds.0.retain(|iface, _| all.contains_key(iface));
        all.keys().for_each(|&iface| _ = self.crowds.0.entry(iface).or_default());
        let absence =
            if self.config.routing.feedback { 2 * self.config.olsr.hello } else { Duration::MAX };
        for link in self.peers.links_mut().filter(|link| link.mesh) {
            link.crowd = all.get(&link.id.local).map(|&(_, lag)| Crowd { lag, absence });
        }
    }

    /// Tells OLSR what its packets meet.
    pub(super) fn report_medium(&mut self, now: Time) {
        self.olsr.set_medium(match () {
            () if self.crowds.0.is_empty() => Medium::Private,
            () if self.crowds.is_jammed(now) => Medium::Jammed,
            () => Medium::Shared,
        });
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
