mod noise;
mod streams;
mod v1_fixtures;

use std::time::{Duration, Instant};

use proptest::prelude::*;

use super::connection::Event;
use super::*;
use crate::identity::{Authority, Grants, Identity};
use crate::types::{Medium, NodeId, Time};
use crate::wire::control::Control;
use crate::wire::datagram::{Header, Kind, Lane, Signal};

fn halves(cipher: Cipher) -> (Sealer, Opener) {
    (Sealer::new(Time::ZERO, cipher, &[7; 32], 9), Opener::new(cipher, &[7; 32]))
}

fn sealed(sealer: &mut Sealer, lane: u8) -> Vec<u8> {
    let mut datagram = Vec::new();
    sealer.seal(Kind::Sealed, Lane(lane), b"some text", &mut datagram);
    datagram
}

fn open(opener: &mut Opener, datagram: &[u8]) -> Result<Vec<u8>, Rejection> {
    Ok(opener.open(Header::parse(datagram)?, &mut datagram.to_vec())?.text.to_vec())
}

proptest! {
    #[test]
    fn any_flipped_bit_is_refused_and_spoils_nothing(bit in 0..35 * 8usize, aes: bool) {
        let (mut sealer, mut opener) = halves(Cipher::agree(true, aes));
        let datagram = sealed(&mut sealer, 1);
        let mut forged = datagram.clone();
        forged[bit / 8] ^= 1 << (bit % 8);
        prop_assert!(open(&mut opener, &forged).is_err());
        prop_assert_eq!(open(&mut opener, &datagram), Ok(b"some text".to_vec()));
        prop_assert_eq!(open(&mut opener, &datagram), Err(Rejection::Replayed));
    }
}

#[test]
fn a_slow_lane_outlives_a_fast_one_and_a_change_of_key() {
    let (mut sealer, mut opener) = halves(Cipher::Aes);
    for hour in 1..10 {
        let slow = sealed(&mut sealer, 0);
        sealer.refresh(Time::ZERO + Duration::from_secs(3_600 * hour));
        for _ in 0..3_000 {
            let fast = sealed(&mut sealer, 1);
            assert_eq!(Header::parse(&fast).unwrap().phase, hour as u8 & 3);
            assert!(open(&mut opener, &fast).is_ok());
        }
        assert!(open(&mut opener, &slow).is_ok());
    }
}

#[test]
fn a_sealed_route_cannot_be_moved_to_another_datagram() {
    let (mut sealer, mut opener) = halves(Cipher::Aes);
    let mut datagram = Vec::new();
    sealer.wrap(Lane(20), b"route", &[1; 40], &mut datagram);
    let header = Header::parse(&datagram).unwrap();
    let mut moved = datagram.clone();
    *moved.last_mut().unwrap() = 2;
    assert_eq!(opener.unwrap(header, &mut moved), Err(Rejection::Forged));
    let (route, inner) = opener.unwrap(header, &mut datagram).unwrap();
    assert_eq!((route.text, &*inner), (&b"route"[..], &[1; 40][..]));
}

#[test]
fn a_signal_of_another_network_is_refused() {
    let signal = Signal::UnknownSession { index: 5, token: 6 };
    let datagram = Gate::new(&[1; 32]).emit(&signal);
    assert_eq!(Gate::new(&[1; 32]).admit(&datagram), Ok(signal));
    assert_eq!(Gate::new(&[2; 32]).admit(&datagram), Err(Rejection::Forged));
}

/// Runs a connection in which the client sends `messages`, and returns each side's events.
fn converse(client: &Identity, server: &Identity, messages: u32, loss: f64) -> [Vec<Event>; 2] {
    let (epoch, mut rng) = (Instant::now(), fastrand::Rng::with_seed(crate::seeds::vary(3)));
    let mut client =
        Quic::new(client, epoch).unwrap().connect(Time::ZERO, Medium::Dedicated, &mut rng);
    let mut server =
        Quic::new(server, epoch).unwrap().accept(client.id(), Medium::Dedicated, &mut rng);
    assert!((0..messages).all(|node| client.send(&Control::WhoIs(NodeId(node)))));
    let mut events = [Vec::new(), Vec::new()];
    for step in 0..4_000 {
        let now = Time::ZERO + Duration::from_millis(5 * step);
        let (from, to) =
            if step % 2 == 0 { (&mut client, &mut server) } else { (&mut server, &mut client) };
        events[step as usize % 2].extend(std::iter::from_fn(|| from.poll_event(now)));
        from.transmit(now, false, &mut |fragment| {
            if rng.f64() >= loss {
                to.handle(now, fragment);
            }
        });
    }
    events
}

fn found() -> (Authority, Identity) {
    Authority::found("founder", "10.99.0.1/24".parse().unwrap()).unwrap()
}

#[test]
fn members_agree_on_keys_and_deliver_every_message_despite_loss() {
    let (authority, founder) = found();
    let member = authority.enrol("member", [10, 99, 0, 2].into(), Grants::default()).unwrap();
    let [client, server] = converse(&member, &founder, 200, 0.1);
    let (
        Event::Authenticated { certificate: of_server, sending, receiving },
        Event::Authenticated { certificate: of_client, sending: back, receiving: forth },
    ) = (&client[0], &server[0])
    else {
        panic!("the handshake failed");
    };
    assert_eq!(
        (of_server, of_client),
        (&founder.member().certificate, &member.member().certificate)
    );
    assert!(sending == forth && receiving == back && sending != receiving);
    assert_eq!(server.iter().filter(|event| matches!(event, Event::Message(_))).count(), 200);
}

#[test]
fn a_connection_that_has_had_only_a_fragment_sets_no_timer() {
    let (quic, mut rng) =
        (Quic::new(&found().1, Instant::now()).unwrap(), fastrand::Rng::with_seed(1));
    let mut client = quic.connect(Time::ZERO, Medium::Dedicated, &mut rng);
    let mut server = quic.accept(client.id(), Medium::Dedicated, &mut rng);
    client.transmit(Time::ZERO, false, &mut |signal| {
        if matches!(signal, Signal::QuicFragment(it) if it.index == 0) {
            server.handle(Time::ZERO, signal);
        }
    });
    server.transmit(Time::ZERO, false, &mut |_| panic!("there is nothing to answer"));
    assert_eq!(server.poll_timeout(), Time::NEVER);
}

#[test]
fn nodes_of_two_networks_do_not_authenticate() {
    let events = converse(&found().1, &found().1, 1, 0.0);
    assert!(events.iter().all(|side| matches!(side[..], [Event::Failed(_)])));
}
