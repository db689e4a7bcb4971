//! What anyone can send without a key: RFC 5444 packets to a plain router, and datagrams to a node.

use std::net::Ipv4Addr;
use std::sync::LazyLock;
use std::time::Duration;

use tresse_core::config::OlsrSettings;
use tresse_core::olsr::{PlainOlsr, is_routable};
use tresse_core::session::{Cipher, Gate, Opener, Sealer};
use tresse_core::types::{IfaceId, Time};
use tresse_core::wire::control::Control;
use tresse_core::wire::datagram::{Header, Kind, Lane, Signal};
use tresse_core::wire::flood::Flood;
use tresse_core::wire::frame::{Frame, Row};
use tresse_core::wire::igmp;
use tresse_core::wire::ip::{self, Summary};
use tresse_core::wire::link::LinkMessage;
use tresse_core::wire::rfc5444::{RawMessage, read_packet};
use tresse_core::wire::source_route::SourceRoute;
use tresse_core::wire::upper::Upper;

use super::forged::spoil_message;
use super::tape::Tape;

const WIRE: IfaceId = IfaceId(1);
const ADDRESSES: [Ipv4Addr; 2] = [Ipv4Addr::new(10, 0, 0, 1), Ipv4Addr::new(10, 0, 0, 2)];

/// The packets that the second of two routers sends until both have routes to each other.
static SAID: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let (mut routers, mut said) = (ADDRESSES.map(router), Vec::new());
    routers[1].set_networks(Time::ZERO, &["10.7.0.0/16".parse().unwrap()]);
    for step in 0..30 {
        let (now, from) = (Time::ZERO + Duration::from_millis(10) * step as u32, step % 2);
        while let Some((_, packet)) = routers[from].poll_transmit(now) {
            routers[1 - from].handle_packet(now, WIRE, ADDRESSES[from], &packet).unwrap();
            said.extend((from == 1).then_some(packet));
        }
    }
    assert_eq!(routers[0].routes().len(), 2);
    said
});

/// A packet that is read must be written back to the same values, and a router that takes it must
/// send only what can be read, and route only what may be routed.
pub fn rfc5444(input: &[u8]) -> bool {
    let (mut tape, mut router) = (Tape(input), router(ADDRESSES[0]));
    let packet = match tape.byte() % 3 {
        0 => tape.0.to_vec(),
        1 => {
            let mut packet = tape.pick(&SAID);
            (0..=tape.below(8)).for_each(|_| tape.spoil(&mut packet));
            packet
        }
        _ => {
            let (sample, mut packet) = (tape.pick(&SAID), vec![0]);
            for raw in read_packet(&sample).unwrap().1 {
                let mut message = raw.unwrap().parse().unwrap();
                message.header.sequence = Some(tape.number() as u16);
                (0..tape.below(8)).for_each(|_| spoil_message(&mut tape, &mut message));
                packet.extend(message.to_bytes().unwrap_or_default());
            }
            packet
        }
    };
    let is_readable = reads_back(&packet);
    for packet in SAID.iter().chain([&packet]) {
        router.handle_packet(Time::ZERO, WIRE, ADDRESSES[1], packet).ok();
    }
    while let Some((_, answer)) = router.poll_transmit(Time::ZERO + Duration::from_secs(2)) {
        assert!(read_packet(&answer).unwrap().1.all(|raw| raw.unwrap().parse().is_ok()));
    }
    let routes = router.routes();
    assert!(routes.iter().all(|route| is_routable(route.to) && route.to != ADDRESSES[0].into()));
    is_readable
}

/// Whatever parses as a header or as a sealed text must be written back to the same value, and
/// nothing but what was sealed may be opened.
pub fn datagram(input: &[u8]) -> bool {
    let emitted = |emit: &dyn Fn(&mut Vec<u8>)| {
        let mut out = Vec::new();
        emit(&mut out);
        out
    };
    if let Ok(signal) = Signal::parse(input) {
        let again = emitted(&|out| signal.emit(out));
        assert_eq!((Kind::of(&again), Signal::parse(&again)), (Ok(Kind::Signal), Ok(signal)));
    }
    if let Ok(frame) = Frame::parse(&mut &input[..]) {
        assert_eq!(Frame::parse(&mut &emitted(&|out| frame.emit(out))[..]).as_ref(), Ok(&frame));
    }
    if let Ok(message) = LinkMessage::parse(input) {
        assert_eq!(LinkMessage::parse(&emitted(&|out| message.emit(out))), Ok(message));
    }
    if let Ok(route) = SourceRoute::parse(input) {
        assert_eq!(emitted(&|out| route.emit(out)), input);
    }
    if let Ok(Some(control)) = Control::parse(input) {
        assert!(Control::parse(&control.emit()) == Ok(Some(control)));
    }
    assert!(Row::parse(input).ok().is_none_or(|row| row.packet.len() + Row::HEADER <= input.len()));
    if let Ok(Some(flood)) = Flood::parse(input) {
        assert_eq!(Flood::parse(&flood.emit()), Ok(Some(flood)));
    }
    assert!(
        Upper::parse(input).is_err() && igmp::parse(input).is_err()
            || Summary::parse(input).is_ok()
    );
    let mut marked = input.to_vec();
    ip::mark_congestion(&mut marked);
    assert_eq!(Summary::parse(&marked), Summary::parse(input));

    let (secret, mut tape) = ([7; 32], Tape(input));
    let cipher = tape.pick(&[Cipher::Aes, Cipher::ChaCha]);
    let (mut sealer, lane) = (Sealer::new(Time::ZERO, cipher, &secret, 9), Lane(tape.byte()));
    let (mut opener, gate, mut sealed) = (Opener::new(cipher, &secret), Gate::new(&secret), vec![]);
    match tape.byte() % 3 {
        0 => drop(sealer.seal(Kind::Sealed, lane, tape.bytes(32), &mut sealed)),
        1 => sealer.wrap(lane, tape.bytes(32), &[1; 16], &mut sealed),
        _ => sealed = gate.emit(&Signal::UnknownSession { index: tape.number(), token: 0 }),
    }
    let mut opens = |datagram: &[u8]| {
        let copy = &mut datagram.to_vec();
        match Header::parse(datagram) {
            Ok(header) if header.kind == Kind::Signal => gate.admit(datagram).is_ok(),
            Ok(header) if header.kind == Kind::Relayed => {
                opener.unwrap(header, copy).is_ok_and(|(_, inner)| inner.len() >= 16)
            }
            Ok(header) => opener.open(header, copy).is_ok(),
            Err(_) => false,
        }
    };
    let mut spoilt = sealed.clone();
    tape.spoil(&mut spoilt);
    // A route's seal covers only the end of the inner datagram, whose own seal covers the rest.
    let is_same = spoilt == sealed || spoilt.len() > sealed.len() && spoilt.ends_with(&[1; 16]);
    assert!(is_same || !opens(&spoilt) && opens(&sealed));
    let header = Header::parse(input).ok().filter(|header| header.kind != Kind::Signal);
    header.inspect(|header| assert_eq!(header.emit(), input[..10])).is_some()
}

fn router(address: Ipv4Addr) -> PlainOlsr {
    let mut router = PlainOlsr::new(address, Duration::ZERO, OlsrSettings::default(), 1);
    router.set_interface(Time::ZERO, WIRE, &[address]);
    router
}

/// Says whether the packet has a message with addresses.
fn reads_back(packet: &[u8]) -> bool {
    let Ok((header, messages)) = read_packet(packet) else { return false };
    assert_eq!(read_packet(&header.to_bytes().unwrap()).unwrap().0, header);
    let mut has_addresses = false;
    for raw in messages.flatten() {
        let Ok(message) = raw.parse() else { continue };
        has_addresses |= !message.blocks.is_empty();
        // Compression that the writer does not use can make a message too long for it.
        if let Ok(bytes) = message.to_bytes() {
            assert_eq!(RawMessage::read(&bytes).unwrap().parse().as_ref(), Ok(&message));
        }
        if let Some(bytes) = raw.relayed() {
            let relayed = RawMessage::read(&bytes).unwrap().parse().unwrap();
            assert!(relayed.header.hop_limit < message.header.hop_limit);
            assert_eq!((relayed.tlvs, relayed.blocks), (message.tlvs, message.blocks));
        }
    }
    has_addresses
}
