//! What a peer's QUIC may do to a stream, though this program's never does.

use std::time::{Duration, Instant};

use quinn_proto::{Dir, Side, StreamId};

use crate::identity::{Authority, Grants};
use crate::session::connection::{ControlConnection, Event};
use crate::session::quic::{Quic, QuicConnection};
use crate::types::{Medium, NodeId, Time};
use crate::wire::control::Control;

struct Pair {
    now: Time,
    client: QuicConnection,
    server: QuicConnection,
}

impl Pair {
    fn connected() -> Self {
        let (authority, hub) = Authority::found("hub", "10.99.0.1/24".parse().unwrap()).unwrap();
        let member = authority.enrol("member", [10, 99, 0, 2].into(), Grants::default()).unwrap();
        let (epoch, mut rng) = (Instant::now(), fastrand::Rng::with_seed(crate::seeds::vary(1)));
        let client =
            Quic::new(&member, epoch).unwrap().connect(Time::ZERO, Medium::Dedicated, &mut rng);
        let server =
            Quic::new(&hub, epoch).unwrap().accept(client.id(), Medium::Dedicated, &mut rng);
        let mut pair = Self { now: Time::ZERO, client, server };
        assert!(matches!(pair.run()[..], [Event::Authenticated { .. }]));
        pair
    }

    /// Lets a second pass, and returns the server's events.
    fn run(&mut self) -> Vec<Event> {
        let (Self { now, client, server }, mut events) = (self, Vec::new());
        for _ in 0..100 {
            *now += Duration::from_millis(10);
            while client.poll_event(*now).is_some() {}
            client.transmit(*now, false, &mut |fragment| server.handle(*now, fragment));
            events.extend(std::iter::from_fn(|| server.poll_event(*now)));
            server.transmit(*now, false, &mut |fragment| client.handle(*now, fragment));
        }
        events
    }
}

#[test]
fn a_stream_that_the_peer_stops_does_not_hold_up_later_messages() {
    let mut pair = Pair::connected();
    pair.client.send(&Control::Certificate(vec![0; 100_000]));
    pair.client.send(&Control::WhoIs(NodeId(7)));
    pair.client.transmit(pair.now, false, &mut |fragment| pair.server.handle(pair.now, fragment));
    let first = StreamId::new(Side::Client, Dir::Uni, 0);
    assert_eq!(pair.server.connection().streams().accept(Dir::Uni), Some(first));
    pair.server.connection().recv_stream(first).stop(0u8.into()).unwrap();
    assert!(matches!(pair.run()[..], [Event::Message(Control::WhoIs(NodeId(7)))]));
}

#[test]
fn the_start_of_an_abandoned_message_is_not_taken_for_a_message() {
    let mut pair = Pair::connected();
    let id = pair.client.connection().streams().open(Dir::Uni).unwrap();
    let start = Control::Certificate(vec![1; 9]).emit();
    pair.client.connection().send_stream(id).write(&start).unwrap();
    assert!(pair.run().is_empty());
    pair.client.connection().send_stream(id).reset(0u8.into()).unwrap();
    assert!(matches!(pair.run()[..], [Event::Failed(_)]));
}

#[test]
fn an_endless_message_of_an_unknown_type_ends_the_connection() {
    let mut pair = Pair::connected();
    let id = pair.client.connection().streams().open(Dir::Uni).unwrap();
    let mut more = || {
        pair.client.connection().send_stream(id).write(&[200; 10_000]).unwrap();
        pair.run()
    };
    assert!(more().is_empty());
    assert!(matches!(more()[..], [Event::Failed(_)]));
}
