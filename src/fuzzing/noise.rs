//! A connection by Noise whose datagrams are spoilt, repeated, reflected and dropped by someone who
//! holds the network's secret, and so gets past the MAC.

use std::sync::LazyLock;
use std::time::Duration;

use tresse_core::identity::{Authority, Grants, Identity};
use tresse_core::session::{ConnectionEvent as Event, ControlConnection, Noise};
use tresse_core::types::Time;
use tresse_core::wire::control::Control;
use tresse_core::wire::datagram::Signal;

use super::tape::Tape;

static MEMBERS: LazyLock<[Identity; 2]> = LazyLock::new(|| {
    let network = "10.99.0.1/24".parse().expect("it is an address");
    let (authority, founder) = Authority::found("a", network).expect("the name is valid");
    let other = authority.enrol("b", [10, 99, 0, 2].into(), Grants::default());
    [founder, other.expect("the address is in the network")]
});

/// Each end may learn only the other's certificate, keys and messages, and those in order. Says
/// whether a message got through.
pub fn noise(input: &[u8]) -> bool {
    let (mut tape, mut now, mut recorded) = (Tape(input), Time::ZERO, Vec::<Vec<u8>>::new());
    let mut ends = [Noise::new(&MEMBERS[0]).connect(1, None), Noise::new(&MEMBERS[1]).accept(1)];
    let (mut written, mut read, mut secrets) = ([vec![], vec![]], [0, 0], [None, None]);
    while !tape.is_empty() {
        let (from, to) = if tape.flag() { (0, 1) } else { (1, 0) };
        now += Duration::from_millis(tape.below(1_000) as u64);
        let known = recorded.len();
        ends[from].transmit(now, tape.flag(), &mut |signal| {
            let mut datagram = Vec::new();
            signal.emit(&mut datagram);
            recorded.push(datagram);
        });
        let mut datagrams = recorded[known..].to_vec();
        match tape.below(8) {
            0 => datagrams.clear(),
            1 => datagrams.iter_mut().for_each(|datagram| tape.spoil(datagram)),
            2 if known > 0 => datagrams.push(recorded[tape.below(known.min(1 << 16))].clone()),
            _ => {}
        }
        datagrams.iter().flat_map(|it| Signal::parse(it)).for_each(|it| ends[to].handle(now, it));
        while let Some(event) = ends[to].poll_event(now) {
            let theirs = &MEMBERS[from].member().certificate;
            match event {
                Event::Introduced(certificate) => assert_eq!(certificate, *theirs),
                Event::Authenticated { certificate, sending, receiving } => {
                    assert_eq!(certificate, *theirs);
                    assert!(secrets[from].is_none_or(|it| it == (receiving, sending)));
                    assert!(secrets[to].replace((sending, receiving)).is_none());
                }
                Event::Message(message) => {
                    assert!(secrets[to].is_some() && written[from].get(read[to]) == Some(&message));
                    read[to] += 1;
                }
                Event::Failed(_) => return false,
            }
            if written[to].len() < 16 {
                let len = tape.below(1_000);
                let message = Control::Certificate(tape.filler(len));
                assert!(ends[to].send(&message));
                written[to].push(message);
            }
        }
    }
    read[1] > 0
}
