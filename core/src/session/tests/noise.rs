//! Connections by Noise, between members and with those who only pose as one.

use std::time::Duration;

use proptest::prelude::*;

use super::found;
use crate::identity::{Grants, Identity};
use crate::session::connection::{ControlConnection, Event};
use crate::session::noise::{Noise, NoiseConnection};
use crate::types::{NodeId, Time};
use crate::wire::control::Control;
use crate::wire::datagram::{Beacon, Signal};

const ID: u64 = 7;
const WELCOME: Control = Control::WhoIs(NodeId(0));

fn members() -> [Identity; 3] {
    let (authority, founder) = found();
    let enrol = |name, host| authority.enrol(name, [10, 99, 0, host].into(), Grants::default());
    [founder, enrol("second", 2).unwrap(), enrol("third", 3).unwrap()]
}

fn pair(initiator: &Identity, responder: &Identity) -> [NoiseConnection; 2] {
    [Noise::new(initiator).connect(ID, None), Noise::new(responder).accept(ID)]
}

fn sent(from: &mut NoiseConnection, now: Time) -> Vec<Vec<u8>> {
    let mut datagrams = Vec::new();
    from.transmit(now, false, &mut |signal| {
        datagrams.push(Vec::new());
        signal.emit(datagrams.last_mut().unwrap());
    });
    datagrams
}

/// Hands over datagrams, answers an introduction, and returns the events.
fn take(to: &mut NoiseConnection, now: Time, datagrams: &[Vec<u8>]) -> Vec<Event> {
    datagrams.iter().for_each(|it| to.handle(now, Signal::parse(it).unwrap()));
    let events: Vec<_> = std::iter::from_fn(|| to.poll_event(now)).collect();
    if matches!(events[..], [Event::Introduced(_)]) {
        to.send(&WELCOME);
    }
    events
}

#[test]
fn the_initiator_has_its_keys_after_one_round_trip_of_under_a_kilobyte() {
    let ([a, b, _], now) = (members(), Time::ZERO);
    let [mut initiator, mut responder] = pair(&a, &b);
    let first = sent(&mut initiator, now);
    take(&mut responder, now, &first);
    let second = sent(&mut responder, now);
    assert!([&first, &second].iter().all(|it| it.len() == 1 && it[0].len() < 450));
    let events = take(&mut initiator, now, &second);
    let [Event::Authenticated { certificate, sending, receiving }, Event::Message(WELCOME)] =
        &events[..]
    else {
        panic!("the handshake failed");
    };
    assert_eq!(*certificate, b.member().certificate);
    initiator.send(&WELCOME);
    let events = take(&mut responder, now, &sent(&mut initiator, now));
    let [Event::Authenticated { certificate, sending: back, receiving: forth }, _] = &events[..]
    else {
        panic!("the first segment confirmed nothing");
    };
    assert_eq!(*certificate, a.member().certificate);
    assert!(sending == forth && receiving == back && sending != receiving);
    let name =
        |datagram: &Vec<u8>| datagram.windows(6).any(|it| it == b"second" || it == b"founde");
    assert!(!first.iter().chain(&second).any(name));
}

#[test]
fn a_recording_of_a_whole_handshake_authenticates_nobody() {
    let ([a, b, _], now) = (members(), Time::ZERO);
    let [mut initiator, mut responder] = pair(&a, &b);
    let first = sent(&mut initiator, now);
    take(&mut responder, now, &first);
    let second = sent(&mut responder, now);
    take(&mut initiator, now, &second);
    initiator.send(&WELCOME);
    let third = sent(&mut initiator, now);

    let [mut initiator, mut responder] = pair(&a, &b);
    assert!(matches!(take(&mut responder, now, &first)[..], [Event::Introduced(_)]));
    assert!(take(&mut responder, now, &third).is_empty());
    assert!(matches!(take(&mut initiator, now, &second)[..], [Event::Failed(_)]));
    // It answers once for each question, so a recording cannot make it flood an address.
    assert_eq!(sent(&mut responder, now).len(), 1);
    assert!(sent(&mut responder, now + Duration::from_secs(9)).is_empty());
}

#[test]
fn neither_end_takes_a_borrowed_certificate_or_one_of_another_network() {
    let ([a, b, c], now) = (members(), Time::ZERO);
    let impostor = c.claiming(|it| it.certificate.clone_from(&b.member().certificate));
    for stranger in [&impostor, &found().1] {
        let [mut initiator, mut responder] = pair(stranger, &a);
        let events = take(&mut responder, now, &sent(&mut initiator, now));
        assert!(matches!(events[..], [Event::Failed(_)]) && sent(&mut responder, now).is_empty());
    }
    let [mut initiator, mut responder] = pair(&a, &impostor);
    take(&mut responder, now, &sent(&mut initiator, now));
    let events = take(&mut initiator, now, &sent(&mut responder, now));
    assert!(matches!(events[..], [Event::Failed(_)]));
}

#[test]
fn behind_a_beacon_the_first_message_starts_as_the_first_release_reads_a_beacon() {
    let beacon = Beacon { station: 1, nonce: 2, answer: false, mesh: true, noise: true };
    let first = sent(&mut Noise::new(&found().1).connect(ID, Some(beacon)), Time::ZERO);
    assert_eq!(first[0][..10], [0x2c, 0, 0, 0, 1, 0, 0, 0, 2, 6]);
    assert!(matches!(Signal::parse(&first[0]), Ok(Signal::Noise(it)) if it.beacon == Some(beacon)));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]

    #[test]
    fn every_message_arrives_once_and_in_order_whatever_is_lost_repeated_or_overtaken(
        lengths in prop::collection::vec(0..3_000usize, 1..20),
        seed: u64,
    ) {
        let ([a, b, _], mut rng) = (members(), fastrand::Rng::with_seed(seed));
        let [mut initiator, mut responder] = pair(&a, &b);
        let messages: Vec<_> = lengths.iter().map(|&len| Control::Certificate(vec![len as u8; len])).collect();
        prop_assert!(messages.iter().all(|it| initiator.send(it)));
        let mut mangle = |datagrams: Vec<Vec<u8>>| {
            let mut out: Vec<_> = datagrams.into_iter().flat_map(|it| vec![it; [0, 1, 1, 1, 2][rng.usize(..5)]]).collect();
            if rng.u8(..4) == 0 {
                rng.shuffle(&mut out);
            }
            out
        };
        let mut arrived = Vec::new();
        for second in 0..2_000 {
            let now = Time::ZERO + Duration::from_secs(second);
            let events = take(&mut responder, now, &mangle(sent(&mut initiator, now)));
            arrived.extend(events.into_iter().filter_map(|event| match event {
                Event::Message(message) => Some(message),
                _ => None,
            }));
            take(&mut initiator, now, &mangle(sent(&mut responder, now)));
        }
        prop_assert!(arrived == messages);
        prop_assert_eq!(initiator.poll_timeout(), Time::NEVER);
    }
}
