//! What any congestion controller must do. Add one to [`CONTROLLERS`] to hold it to the same.

use std::time::Duration;

use super::bottleneck::{Link, Model, NewController};
use crate::transport::congestion::{Control, Controller, Params, QueueTarget, Setting};
use crate::transport::estimate::{Delay, Round};
use crate::types::{Phase, Rate, Time};

pub const CONTROLLERS: [(&str, NewController); 1] =
    [("queue target", |delay| Box::new(QueueTarget::new(Params::default(), delay)))];

pub const LINK: Link =
    Link { rate: Rate::from_mbit(20.0), delay: ms(20), buffer: ms(200), loss: 0.0, rival: false };

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Each controller on `link` with a few seeds, and a name for messages.
fn models(link: Link) -> impl Iterator<Item = (String, Model)> {
    CONTROLLERS.into_iter().flat_map(move |(name, new)| {
        (0..3).map(move |seed| (format!("{name}, seed {seed}"), Model::new(new, link, seed)))
    })
}

#[test]
fn it_fills_a_link_of_any_rate_and_delay_and_keeps_the_queue_short() {
    for (mbit, delay) in [(1.0, 20), (20.0, 2), (20.0, 20), (20.0, 150), (200.0, 10)] {
        let rate = Rate::from_mbit(mbit);
        for (name, mut model) in models(Link { rate, delay: ms(delay), ..LINK }) {
            let span = 3.0 + 60.0 * ms(delay).as_secs_f64();
            model.run(span);
            let report = model.run(span);
            let most = ms(25 + delay / 2) + rate.time_for(3_000);
            assert!(report.share > 0.93, "{name}, {rate}, {delay} ms: {report:?}");
            assert!(report.queue < most, "{name}, {rate}, {delay} ms: {report:?}");
        }
    }
}

#[test]
fn it_finds_the_rate_within_ten_round_trips() {
    for (name, mut model) in models(Link { rate: Rate::from_mbit(200.0), ..LINK }) {
        model.run(0.4);
        let report = model.run(0.5);
        assert!(report.share > 0.85, "{name}: {report:?}");
    }
}

#[test]
fn random_loss_does_not_lower_the_rate() {
    for (name, mut model) in models(Link { loss: 0.1, ..LINK }) {
        model.run(3.0);
        let report = model.run(10.0);
        assert!(report.share > 0.9 && report.queue < ms(30), "{name}: {report:?}");
    }
}

#[test]
fn it_seldom_overflows_a_shallow_buffer() {
    for (name, mut model) in models(Link { buffer: ms(5), ..LINK }) {
        model.run(3.0);
        let report = model.run(10.0);
        assert!(report.share > 0.85 && report.overflow < 0.02, "{name}: {report:?}");
    }
}

#[test]
fn it_follows_the_rate_down_and_up_within_two_seconds() {
    for (name, mut model) in models(LINK) {
        model.run(3.0);
        for mbit in [5.0, 40.0] {
            model.bottleneck.link.rate = Rate::from_mbit(mbit);
            model.run(2.0);
            let report = model.run(3.0);
            assert!(report.share > 0.9 && report.queue < ms(30), "{name}, {mbit}: {report:?}");
        }
    }
}

#[test]
fn it_holds_its_share_beside_tcp_and_empties_the_queue_once_that_leaves() {
    for (name, mut model) in models(Link { buffer: ms(60), ..LINK }) {
        let alone = model.run(3.0);
        assert!(!alone.phases.contains(&Phase::Compete), "{name}: {alone:?}");
        model.bottleneck.link.rival = true;
        model.run(10.0);
        let report = model.run(30.0);
        assert!((0.35..0.75).contains(&report.share), "{name}: {report:?}");
        model.bottleneck.link.rival = false;
        model.run(6.0);
        let report = model.run(5.0);
        assert!(report.share > 0.93 && report.queue < ms(30), "{name}: {report:?}");
    }
}

#[test]
fn a_longer_route_is_not_taken_for_a_queue_for_long() {
    for (name, mut model) in models(Link { buffer: ms(2_000), ..LINK }) {
        model.run(3.0);
        model.bottleneck.link.delay = ms(60);
        model.run(20.0);
        let report = model.run(5.0);
        assert!(report.share > 0.9 && report.queue < ms(50), "{name}: {report:?}");
        assert!(model.path.delay().base_rtt > ms(110), "{name}: {:?}", model.path.delay());
    }
}

/// Paces at 30 Mbit/s whatever happens.
struct ConstantRate;

impl Controller for ConstantRate {
    fn handle_round(&mut self, _: Time, _: &Round, _: &Delay) -> Option<Duration> {
        None
    }

    fn handle_ack(&mut self, _: Time, _: &Delay, _: usize, _: Setting) {}

    fn restart(&mut self) {}

    fn control(&self) -> Control {
        let rate = Rate::from_mbit(30.0);
        Control {
            window: usize::MAX / 4,
            pacing: rate,
            phase: Phase::Cruise,
            bandwidth: rate,
            measured: rate,
            filled: true,
            unsettled: false,
            calm: false,
        }
    }
}

#[test]
fn the_model_exposes_a_controller_that_ignores_congestion() {
    let mut model = Model::new(|_| Box::new(ConstantRate), LINK, 0);
    model.run(2.0);
    let report = model.run(5.0);
    assert!((report.share - 1.0).abs() < 0.01 && report.queue > ms(195), "{report:?}");
    assert!((report.overflow - 1.0 / 3.0).abs() < 0.01, "{report:?}");
}
