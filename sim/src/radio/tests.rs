//! The radio model alone, against answers that can be worked out by hand or are in the literature.

use tresse_core::types::{IfaceId, MESH_GROUP_V4, Rate};

use super::*;

const DATAGRAM: usize = 1_472;
const SECOND: Duration = Duration::from_secs(1);

/// Radios on a line, each with the index of its machine.
struct Bench {
    air: Air,
    now: Time,
    /// The receiver of each datagram so far, its sender, and the time.
    heard: Vec<(usize, usize, Time)>,
}

impl Bench {
    fn new(model: RadioModel, places: &[f64]) -> Self {
        Self::tuned(model, places.iter().map(|&x| (x, Tuning::Fixed(0))))
    }

    fn tuned(model: RadioModel, radios: impl IntoIterator<Item = (f64, Tuning)>) -> Self {
        let mut air = Air::new(model, tresse_core::seeds::vary(1));
        for (machine, (x, tuning)) in radios.into_iter().enumerate() {
            air.attach((machine, IfaceId(1)), tuning);
            air.field.place(machine, [x, 0.0]);
        }
        Self { air, now: Time::ZERO, heard: Vec::new() }
    }

    fn send(&mut self, from: usize, to: Option<usize>) {
        let to = to.map_or((MESH_GROUP_V4, PORT).into(), address);
        self.air.send(self.now, from, to, &[0; DATAGRAM]);
    }

    fn run_for(&mut self, span: Duration) {
        let end = self.now + span;
        while self.air.deadline() <= end {
            let now = self.air.deadline();
            while let Some(Parcel::Datagram { to, from, .. }) = self.air.receive(now) {
                self.heard.push((to.0, self.air.port_at(from).unwrap(), now));
            }
        }
        self.now = end;
    }

    /// Keeps the senders' queues full for ten seconds, and returns the Mbit/s that arrived.
    fn saturate(&mut self, flows: &[(usize, Option<usize>)]) -> f64 {
        for _ in 0..10_000 {
            flows.iter().cycle().take(3 * flows.len()).for_each(|&(from, to)| self.send(from, to));
            self.run_for(SECOND / 1_000);
        }
        Rate::of(self.heard.len() * DATAGRAM, 10 * SECOND).mbit()
    }
}

fn dsss() -> RadioModel {
    RadioModel { standard: Standard::Dsss, ..RadioModel::default() }
}

#[track_caller]
fn assert_near(value: f64, expected: f64, tolerance: f64) {
    assert!((value / expected - 1.0).abs() < tolerance, "{value}, not {expected}");
}

/// The microseconds of DIFS, a frame at 11 Mbit/s, SIFS and the acknowledgement.
const EXCHANGE: f64 = 50.0 + 192.0 + 1_536.0 * 8.0 / 11.0 + 10.0 + 304.0;
/// The Mbit/s of one sender, which also waits 15.5 slots on average.
const ALONE: f64 = DATAGRAM as f64 * 8.0 / (EXCHANGE + 310.0);

#[test]
fn one_sender_gets_what_the_standards_timing_leaves() {
    assert_near(Bench::new(dsss(), &[0.0, 100.0]).saturate(&[(0, Some(1))]), ALONE, 0.005);
    let ofdm = 34.0 + 67.5 + 20.0 + 1_536.0 * 8.0 / 54.0 + 16.0 + 20.0 + 112.0 / 6.0;
    let measured = Bench::new(RadioModel::default(), &[0.0, 100.0]).saturate(&[(0, Some(1))]);
    assert_near(measured, DATAGRAM as f64 * 8.0 / ofdm, 0.005);
}

#[test]
fn saturated_senders_collide_and_deliver_as_in_bianchis_model() {
    for count in [5, 20] {
        // The chance that an attempt collides, and that a sender makes one in a slot.
        let (mut collides, mut sends) = (0.2_f64, 0.0_f64);
        for _ in 0..200 {
            let stages = (0..7).map(|stage| (collides.powi(stage), (32 << stage).min(1_024)));
            let slots: f64 = stages.clone().map(|(p, w)| p * (f64::from(w) + 1.0) / 2.0).sum();
            sends = stages.map(|(p, _)| p).sum::<f64>() / slots;
            collides = collides.midpoint(1.0 - (1.0 - sends).powi(count - 1));
        }
        let (idle, success) =
            ((1.0 - sends).powi(count), f64::from(count) * sends * (1.0 - collides));
        let expected = success * DATAGRAM as f64 * 8.0 / (idle * 20.0 + (1.0 - idle) * EXCHANGE);

        let flows: Vec<_> = (1..=count as usize).map(|from| (from, Some(0))).collect();
        let mut bench = Bench::new(dsss(), &vec![0.0; flows.len() + 1]);
        assert_near(bench.saturate(&flows), expected, 0.03);
        let usage = flows.iter().map(|&(from, _)| bench.air.usage(from));
        let (failed, all) = usage.fold((0, 0), |(a, b), u| (a + u.unanswered, b + u.attempts));
        assert_near(failed as f64 / all as f64, collides, 0.08);
    }
}

#[test]
fn hidden_terminals_collide_where_senders_that_sense_each_other_take_turns() {
    let run = |sensing, to| {
        let model = RadioModel { sensing: Some(sensing), ..dsss() };
        Bench::new(model, &[0.0, 200.0, 400.0]).saturate(&[(0, to), (2, to)])
    };
    assert!(run(500.0, Some(1)) > ALONE && run(250.0, Some(1)) < 0.7 * ALONE);
    // A broadcast is longer than any back-off, and never backs off further.
    assert!(run(500.0, None) > 0.8 && run(250.0, None) == 0.0);
}

#[test]
fn distance_and_other_channels_leave_room_for_a_second_flow() {
    let run = |x: f64, channel| {
        let radios = [(0.0, 0), (100.0, 0), (x, channel), (x + 100.0, channel)];
        Bench::tuned(dsss(), radios.map(|(x, channel)| (x, Tuning::Fixed(channel))))
            .saturate(&[(0, Some(1)), (2, Some(3))])
    };
    assert_near(run(200.0, 0), ALONE, 0.08);
    assert_near(run(601.0, 0), 2.0 * ALONE, 0.005);
    assert_near(run(200.0, 1), 2.0 * ALONE, 0.005);
}

#[test]
fn a_near_sender_captures_its_receiver_from_a_far_one() {
    let run = |capture| {
        let model = RadioModel { sensing: Some(250.0), capture, ..dsss() };
        Bench::new(model, &[0.0, 100.0, 400.0]).saturate(&[(0, Some(1)), (2, None)])
    };
    assert_near(run(Some(2.0)), ALONE, 0.005);
    assert_eq!((run(Some(4.0)), run(None)), (0.0, 0.0));
}

#[test]
fn noise_takes_its_share_of_broadcasts_and_unicasts_are_repeated() {
    for (to, expected) in [(None, 0.5), (Some(1), 1.0 - 0.5_f64.powi(3))] {
        let model = RadioModel { loss: 0.5, attempts: 3, ..RadioModel::default() };
        let mut bench = Bench::new(model, &[0.0, 250.0]);
        for _ in 0..10_000 {
            bench.send(0, to);
            bench.run_for(SECOND);
        }
        assert_near(bench.heard.len() as f64 / 1e4, expected, 0.03);
    }
}

#[test]
fn a_frame_for_a_radio_that_is_out_of_range_or_off_is_tried_seven_times() {
    let mut bench = Bench::new(dsss(), &[0.0, 251.0, 100.0]);
    bench.air.set_powered(2, false);
    [Some(1), Some(2), None].into_iter().for_each(|to| bench.send(0, to));
    bench.run_for(SECOND);
    let usage = bench.air.usage(0);
    assert_eq!((bench.heard.len(), usage.attempts, usage.unanswered), (0, 15, 14));
}

#[test]
fn a_frame_whose_acknowledgements_are_lost_arrives_once() {
    let model = RadioModel { sensing: Some(250.0), interference: Some(300.0), ..dsss() };
    let mut bench = Bench::new(model, &[0.0, 100.0, -290.0]);
    (0..30).for_each(|_| bench.send(2, None));
    bench.send(0, Some(1));
    bench.run_for(SECOND);
    assert!(bench.air.usage(0).unanswered > 0);
    assert_eq!(bench.heard.len(), 1);
}

#[test]
fn a_full_queue_drops_what_comes() {
    let mut bench = Bench::new(RadioModel { queue: 15_000, ..dsss() }, &[0.0, 1.0]);
    (0..25).for_each(|_| bench.send(0, Some(1)));
    bench.run_for(SECOND);
    assert_eq!((bench.heard.len(), bench.air.usage(1).bytes), (10, 15_000));
    assert_near(bench.air.usage(1).busy.as_secs_f64() * 1e6, 10.0 * (EXCHANGE - 50.0), 0.001);
}

fn switchable() -> Bench {
    let model = RadioModel { channels: 3, ..RadioModel::default() };
    Bench::tuned(model, [0, 0, 1, 2].map(|channel| (0.0, Tuning::Switchable(channel))))
}

#[test]
fn a_switchable_interface_broadcasts_on_each_channel_and_pays_for_the_switch() {
    let mut bench = switchable();
    bench.send(0, None);
    bench.run_for(SECOND);
    let mut heard: Vec<_> =
        bench.heard.iter().map(|&(to, _, at)| (to, at.elapsed().as_millis())).collect();
    heard.sort_unstable();
    // A frame takes 2.1 ms at 6 Mbit/s, and a switch 5 ms.
    assert_eq!(heard, [(1, 2), (2, 2), (3, 9)]);
    assert_eq!(bench.air.usage(0).control_bytes, 3 * 1_500);
}

#[test]
fn a_switchable_radio_that_serves_two_channels_dwells_on_each() {
    let one = switchable().saturate(&[(0, Some(2))]);
    let mut bench = switchable();
    // Slow enough that the shared queue has room for both.
    for _ in 0..2_000 {
        (0..2).for_each(|_| bench.send(0, Some(2)));
        bench.send(0, Some(3));
        bench.run_for(SECOND / 500);
    }
    bench.run_for(SECOND);
    let switches = bench.heard.windows(2).filter(|pair| pair[0].0 != pair[1].0).count();
    assert!(one > 29.0 && bench.heard.len() > 5_400, "{one} {}", bench.heard.len());
    assert!((100..400).contains(&switches), "{switches}");
}
