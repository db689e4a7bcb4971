//! One route to the peer: what is known of it, and what may be sent on it.

mod congestion;
mod crowded;
mod delay;
mod draft;
mod health;
mod hollow;
mod ledger;
mod loss;
mod mtu;
mod rivalry;
mod round;
mod unreported;

use std::time::Duration;

use congestion::Congestion;
pub(super) use congestion::HEADROOM;
use delay::Delay;
use draft::Draft;
use health::Health;
use hollow::Hollow;
pub(super) use ledger::Outcome;
use ledger::{Fate, Ledger};
use loss::Loss;
use mtu::Mtu;
use round::{Mark, Rounds};

use super::sender::Cargo;
use super::{FEEDBACK_DELAY, PathProfile};
use crate::types::{Cost, Hop, PathStatus, Time, Traffic};
use crate::wire::datagram::Lane;
use crate::wire::frame::Feedback;

/// A receiver reports well within this, unless its reports are being lost.
const OLD_NEWS: Duration = Duration::from_millis(25);
/// The IPv4 and UDP headers, which `status` leaves out of a path's MTU.
const IP_AND_UDP: usize = 28;

/// A route that routing proposes.
#[derive(Clone, Debug, PartialEq)]
pub struct PathOffer {
    /// At least one hop.
    pub hops: Vec<Hop>,
    /// How it is to be used.
    pub profile: PathProfile,
    /// The only traffic that is to take it, while there is another way for the rest.
    pub reserved: Option<Traffic>,
    /// A guess at the round trip.
    pub rtt: Duration,
}

/// A route with its measurements.
pub struct Path {
    lane: Lane,
    offer: PathOffer,
    ledger: Ledger,
    rounds: Rounds,
    mtu: Mtu,
    draft: Draft,
    hollow: Hollow,
    heard_at: Time,
    sent: u64,
    lost: u64,
    /// Those of `sent` that were repairs or copies.
    pub(super) redundant: u64,
    pub(super) delay: Delay,
    pub(super) loss: Loss,
    pub(super) health: Health,
    pub(super) congestion: Congestion,
    /// It crosses a metered link, and the others are doing well enough without it.
    pub(super) resting: bool,
}

impl PathOffer {
    fn search(&self) -> Mtu {
        let mut mtu = Mtu::new(self.profile.min_text, self.profile.max_text);
        mtu.probe_arrived(self.profile.initial_text);
        mtu
    }
}

impl Path {
    /// Its route.
    pub fn hops(&self) -> &[Hop] {
        &self.offer.hops
    }

    /// Whether it has stopped answering, or delivering, for longer than a burst of loss explains.
    pub fn is_out(&self, now: Time) -> bool {
        self.health.is_out(now) || self.is_hollow(now)
    }

    pub(super) fn is_hollow(&self, now: Time) -> bool {
        self.hollow.is_suspected(now)
    }

    /// Whether it is neither on standby nor out.
    pub fn is_in_use(&self, now: Time) -> bool {
        !self.resting && !self.is_out(now)
    }

    /// Whether the peer has confirmed something sent on it, no longer ago than `span`.
    pub fn has_answered_within(&self, now: Time, span: Duration) -> bool {
        self.heard_at != Time::ZERO && now - self.heard_at < span && !self.is_hollow(now)
    }

    /// Its figures, with the names that only the node knows.
    pub fn status(&self, now: Time, to: String, interface: String, via: Vec<String>) -> PathStatus {
        let state = match () {
            () if self.resting => "standby",
            () if self.health.is_silent() => "silent",
            () if self.health.is_on_probation(now) => "probation",
            () => "up",
        };
        let ms = |span: Duration| span.as_micros() as f64 / 1e3;
        PathStatus {
            id: self.lane.0,
            link: None,
            to,
            interface,
            via,
            state: state.into(),
            rate_mbit: self.congestion.measured().mbit(),
            rtt_ms: ms(self.delay.rtt),
            queue_ms: ms(self.delay.queue),
            loss: self.loss.total(),
            burst_ms: ms(self.loss.burst),
            mtu: (self.mtu.confirmed + self.profile().overhead).saturating_sub(IP_AND_UDP) as u16,
            sent: self.sent,
            lost: self.lost,
            redundant: self.redundant,
            sent_bytes: self.draft.offered,
        }
    }

    pub(super) fn new(lane: Lane, offer: PathOffer, seed: u64) -> Self {
        let delay = Delay::new(offer.rtt);
        Self {
            lane,
            ledger: Ledger::default(),
            rounds: Rounds::default(),
            mtu: offer.search(),
            draft: Draft::default(),
            hollow: Hollow::default(),
            heard_at: Time::ZERO,
            sent: 0,
            lost: 0,
            redundant: 0,
            loss: Loss::default(),
            health: Health::default(),
            congestion: Congestion::new(&delay, seed),
            delay,
            resting: offer.profile.cost > Cost::Free,
            offer,
        }
    }

    /// Takes a new offer of the same route.
    pub(super) fn renew(&mut self, offer: PathOffer) {
        if (offer.profile.max_text, offer.profile.overhead)
            != (self.profile().max_text, self.profile().overhead)
        {
            self.mtu = offer.search();
        }
        self.offer = offer;
    }

    pub(super) fn is_standby(&self) -> bool {
        self.profile().cost > Cost::Free
    }

    pub(super) fn profile(&self) -> &PathProfile {
        &self.offer.profile
    }

    pub(super) fn reserved(&self) -> Option<Traffic> {
        self.offer.reserved
    }

    pub(super) fn serves(&self, traffic: Traffic) -> bool {
        traffic.may_use(self.reserved())
    }

    /// The longest frame that is not fragmented.
    pub(super) fn room(&self) -> usize {
        self.mtu.confirmed
    }

    pub(super) fn is_quiet(&self) -> bool {
        self.ledger.retire_deadline() == Time::NEVER
    }

    pub(super) fn handle_feedback(
        &mut self,
        now: Time,
        feedback: &Feedback,
        tell: &mut impl FnMut(Cargo, Outcome),
    ) {
        let in_flight = self.ledger.in_flight;
        let news = self.ledger.handle_feedback(now, feedback, self.delay.rtt, tell);
        let Some((newest, timed)) = news.newest else { return };
        // News that was held up on its way back does not show that the path still works.
        if feedback.age < OLD_NEWS + self.profile().max_feedback_wait {
            self.heard_at = now;
            if self.health.hear(now, newest.at) {
                self.rounds = Rounds::default();
            }
        }
        self.rounds.note(news.pushing_bytes, news.after_idle);
        if timed {
            let rtt = (now - newest.at).saturating_sub(feedback.age.saturating_sub(FEEDBACK_DELAY));
            self.delay.sample(now, rtt, newest.at, feedback.arrival, self.congestion.has_rival());
            let mark = Mark {
                sent: newest.at,
                arrival: feedback.arrival,
                offered: newest.offered,
                delivered: self.ledger.delivered,
            };
            if let Some(round) =
                self.rounds.advance(now, mark, self.delay.latest_queue, self.loss.scattered())
            {
                self.congestion.end_round(now, &round, &mut self.delay);
            }
        }
        let pacing = self.congestion.pacing;
        self.congestion.probe_gain = self.profile().probe_gain;
        self.congestion.update(&self.delay, in_flight.midpoint(self.ledger.in_flight));
        if self.congestion.pacing != pacing {
            self.repace(now, pacing);
        }
    }

    /// Settles the datagrams whose time has come, and returns how many descriptions were lost.
    pub(super) fn settle(&mut self, now: Time, tell: &mut impl FnMut(Cargo, Outcome)) -> u64 {
        let lost_before = self.lost;
        let overflowing = self.congestion.is_brimming(self.rounds.least_queue());
        let queued = self.congestion.is_brimming(Some(self.delay.queue));
        while let Some((sent, fate, descriptions)) = self.ledger.retire(now, tell) {
            let telling = fate != Fate::Unknown && sent.at >= self.health.returned_at;
            match (sent.is_mtu_probe, fate) {
                (true, Fate::Arrived) => self.mtu.probe_arrived(sent.text),
                (true, _) => self.mtu.probe_lost(sent.text, telling),
                (false, _) => self.mtu.observe(sent.text, fate != Fate::Arrived),
            }
            // What we lose by overfilling a buffer is not the path's own loss, and needs no code.
            let ours = sent.pushing || sent.pressed && (overflowing || sent.filling && queued);
            if telling && !sent.is_mtu_probe && !ours {
                self.loss.sample(sent.at, fate == Fate::Lost);
            }
            // What an outage swallows says nothing here, and a link cannot choose what it drops.
            if descriptions > 0 && self.hops().len() > 1 && (telling || fate == Fate::Arrived) {
                self.hollow.sample(now, sent.at, fate == Fate::Arrived);
            }
            self.lost += if fate == Fate::Arrived { 0 } else { descriptions as u64 };
        }
        if now >= self.silence_deadline() {
            self.health.fall_silent(now);
        }
        self.lost - lost_before
    }

    /// Stops counting on what is in flight, so that it is repaired on the other paths.
    pub(super) fn write_off(&mut self, tell: &mut impl FnMut(Cargo, Outcome)) {
        self.ledger.write_off(tell);
    }

    /// When [`Path::settle`] next has something to do.
    pub(super) fn deadline(&self) -> Time {
        self.ledger.retire_deadline().min(self.silence_deadline())
    }

    fn silence_deadline(&self) -> Time {
        let Some(since) = self.ledger.unanswered_since().filter(|_| !self.health.is_silent())
        else {
            return Time::NEVER;
        };
        let timeout =
            self.timeout() + self.congestion.bandwidth().time_for(self.room()).min(self.delay.rtt);
        (since + timeout).max(self.heard_at + timeout / 2)
    }
}
