use proptest::prelude::*;
use tresse_core::types::Time;

use super::*;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn at(millis: u64) -> Time {
    Time::ZERO + ms(millis)
}

/// 1,000 bytes a millisecond.
fn eight_mbit() -> LinkModel {
    LinkModel { rate: Some(Rate::from_mbit(8.0)), ..LinkModel::default() }
}

fn traced(text: &str) -> LinkModel {
    LinkModel { trace: Some(Arc::new(Trace::parse(text).unwrap())), ..LinkModel::default() }
}

/// Follows the pipe's deadlines until it is empty.
fn drain<T>(pipe: &mut Pipe<T>) -> Vec<(Time, T)> {
    let mut arrivals = Vec::new();
    while pipe.deadline() != Time::NEVER {
        let now = pipe.deadline();
        arrivals.extend(pipe.receive(now).map(|item| (now, item)));
    }
    arrivals
}

/// Which of the packets sent every `step` ms for 1,000 s arrive, named by their sending time.
fn survivors(model: &LinkModel, seed: u64, step: usize) -> Vec<u64> {
    let mut pipe = Pipe::new(model.clone(), tresse_core::seeds::vary(seed));
    (0..1_000_000).step_by(step).for_each(|time| pipe.send(at(time), 100, time));
    drain(&mut pipe).into_iter().map(|(_, time)| time).collect()
}

#[test]
fn packets_queue_for_the_rate_and_then_wait_out_the_delay() {
    let mut pipe = Pipe::new(LinkModel { delay: ms(10), queue: Some(3000), ..eight_mbit() }, 1);
    (0..5).for_each(|number| pipe.send(at(0), 1000, number));
    assert_eq!(pipe.offered_bytes(), 5000);
    assert_eq!(pipe.receive(at(10)), None);
    assert_eq!(drain(&mut pipe), [(at(11), 0), (at(12), 1), (at(13), 2)]);
}

#[test]
fn a_lost_packet_has_used_its_capacity() {
    let mut pipe = Pipe::new(LinkModel { loss: 0.5, ..eight_mbit() }, tresse_core::seeds::vary(1));
    (1..=1000).for_each(|number| pipe.send(at(0), 1000, number));
    let arrivals = drain(&mut pipe);
    assert!((450..550).contains(&arrivals.len()));
    assert!(arrivals.iter().all(|&(time, number)| time == at(number)));
}

#[test]
fn a_change_of_rate_applies_to_what_is_queued() {
    let mut pipe = Pipe::new(eight_mbit(), 1);
    (0..2).for_each(|number| pipe.send(at(0), 2000, number));
    pipe.set_model(at(1), LinkModel { rate: Some(Rate::from_mbit(0.8)), ..eight_mbit() });
    assert_eq!(drain(&mut pipe), [(at(11), 0), (at(31), 1)]);
}

#[test]
fn an_outage_loses_what_was_on_its_way_and_a_narrow_link_loses_large_packets() {
    let model = LinkModel { delay: ms(10), mtu: Some(1000), ..eight_mbit() };
    let mut pipe = Pipe::new(model.clone(), 1);
    (0..4).for_each(|_| pipe.send(at(0), 1000, "before"));
    pipe.set_model(at(2), LinkModel { dead: true, ..model.clone() });
    pipe.send(at(3), 1000, "during");
    pipe.set_model(at(4), model);
    pipe.send(at(4), 1001, "large");
    pipe.send(at(4), 1000, "after");
    assert_eq!(drain(&mut pipe), [(at(15), "after")]);
}

#[test]
fn bursts_have_the_mean_length_and_share_asked_for_whatever_the_traffic() {
    let model = LinkModel { loss: 0.1, burst: ms(50), ..LinkModel::default() };
    let dense = survivors(&model, 7, 1);
    let lost = 1_000_000 - dense.len();
    let bursts = dense.windows(2).filter(|pair| pair[1] - pair[0] > 1).count();
    assert!((90_000..110_000).contains(&lost), "{lost}");
    assert!((45..57).contains(&(lost / bursts)), "{lost} in {bursts}");

    let sampled: Vec<_> = dense.into_iter().filter(|time| time % 20 == 0).collect();
    assert_eq!(survivors(&model, 7, 20), sampled);
    assert_ne!(survivors(&model, 8, 20), sampled);
}

#[test]
fn a_trace_shares_an_opportunity_wastes_unused_ones_and_repeats() {
    let mut pipe = Pipe::new(traced("2\n2\n5\n10\n"), 1);
    for (number, bytes) in [700, 700, 1500, 1500, 1500, 1500].into_iter().enumerate() {
        pipe.send(at(0), bytes, number);
    }
    let times: Vec<_> = drain(&mut pipe).into_iter().map(|(time, _)| time).collect();
    assert_eq!(times, [2, 2, 2, 5, 10, 12].map(at));
    pipe.send(at(33), 100, 6);
    pipe.send(at(40), 100, 7);
    assert_eq!(drain(&mut pipe), [(at(35), 6), (at(40), 7)]);
}

#[test]
fn a_bad_trace_names_its_line() {
    assert_eq!(Trace::parse("1\n\n1.5\n"), Err(TraceError::NotATime(3)));
    assert_eq!(Trace::parse("2\n1\n"), Err(TraceError::OutOfOrder(2)));
    assert_eq!(Trace::parse("0\n0\n"), Err(TraceError::Empty));
}

proptest! {
    #[test]
    fn any_text_is_refused_or_is_a_trace_that_delivers(text in "([0-9]{0,11}\n|.){0,4}") {
        if Trace::parse(&text).is_ok() {
            let mut pipe = Pipe::new(traced(&text), 1);
            pipe.send(at(3), 9000, ());
            prop_assert_eq!(drain(&mut pipe).len(), 1);
        }
    }

    #[test]
    fn jitter_keeps_the_order_and_stays_in_bounds(
        seed: u64,
        gaps in prop::collection::vec(0..8_u64, 1..100),
    ) {
        let model = LinkModel { delay: ms(5), jitter: ms(20), ..LinkModel::default() };
        let (mut pipe, mut now) = (Pipe::new(model, seed), Time::ZERO);
        for (number, &gap) in gaps.iter().enumerate() {
            now += ms(gap);
            pipe.send(now, 100, (number, now));
        }
        let arrivals = drain(&mut pipe);
        prop_assert_eq!(arrivals.len(), gaps.len());
        for (place, (time, (number, sent))) in arrivals.into_iter().enumerate() {
            prop_assert_eq!(place, number);
            prop_assert!((ms(5)..=ms(25)).contains(&(time - sent)));
        }
    }
}

#[test]
fn a_policer_passes_its_bucket_at_once_and_then_its_rate() {
    let model =
        LinkModel { police: Some(Rate::from_mbit(0.8)), bucket: 5_000, ..LinkModel::default() };
    let mut pipe = Pipe::new(model, 1);
    (0..1_000).for_each(|time| pipe.send(at(time), 1_000, time));
    let passed: Vec<u64> = drain(&mut pipe).into_iter().map(|(_, time)| time).collect();
    assert_eq!(passed[..5], [0, 1, 2, 3, 4]);
    assert!((104..=105).contains(&passed.len()), "{}", passed.len());
}

#[test]
fn slots_gather_packets_and_reordering_mixes_them() {
    let arrivals = |model| {
        let mut pipe = Pipe::new(model, 1);
        (0..100).for_each(|time| pipe.send(at(time), 100, time));
        drain(&mut pipe)
    };
    let slotted = arrivals(LinkModel { slot: ms(8), ..LinkModel::default() });
    assert!(
        slotted.iter().all(|&(time, sent)| time == at(sent.next_multiple_of(8))),
        "{slotted:?}"
    );
    let mixed = arrivals(LinkModel { reorder: ms(10), ..LinkModel::default() });
    assert!(mixed.len() == 100 && !mixed.is_sorted_by_key(|it| it.1));
    assert!(mixed.iter().all(|&(time, sent)| time <= at(sent + 10)));
}
