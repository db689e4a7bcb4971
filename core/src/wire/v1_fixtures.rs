//! Version 1 of the wire, byte for byte. A released node sends these and must be able to read ours,
//! so they are never regenerated.

use std::time::Duration;

use data_encoding::HEXLOWER;

use super::control::{BroadcastKey, Capabilities, Control, Greeting};
use super::datagram::{Beacon, Header, Kind, Lane, QuicFragment, Signal};
use super::frame::{Feedback, Fragment, Frame, Order, Repair, Row, Source};
use super::link::{LinkBody, LinkMessage};
use super::probe::Probe;
use super::source_route::SourceRoute;
use crate::types::{CodecKind, Hop, IfaceId, NodeId, Traffic};

/// Hexadecimal, with a space between fields.
pub(crate) fn bytes(fields: &str) -> Vec<u8> {
    HEXLOWER.decode(fields.replace(' ', "").as_bytes()).unwrap()
}

fn emitted(emit: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::new();
    emit(&mut out);
    out
}

#[test]
fn headers() {
    for (kind, phase, fixture) in [
        (Kind::Sealed, 0, "20 01020304 11 0a0b0c0d"),
        (Kind::Relayed, 1, "25 01020304 11 0a0b0c0d"),
        (Kind::Broadcast, 3, "2b 01020304 11 0a0b0c0d"),
    ] {
        let header =
            Header { kind, phase, index: 0x0102_0304, lane: Lane(17), counter: 0x0a0b_0c0d };
        assert_eq!(header.emit()[..], bytes(fixture));
        assert_eq!(Header::parse(&bytes(fixture)), Ok(header));
    }
}

#[test]
fn signals() {
    let beacon = |answer, mesh| {
        Signal::Beacon(Beacon {
            station: 0x0102_0304,
            nonce: 0x0506_0708,
            answer,
            mesh,
            noise: false,
        })
    };
    let fragment = |from_client| {
        let (connection, bytes) = (0x0102_0304_0506_0708, &[0xaa, 0xbb][..]);
        Signal::QuicFragment(QuicFragment {
            connection,
            from_client,
            datagram: 9,
            index: 1,
            count: 3,
            bytes,
        })
    };
    for (signal, fixture) in [
        (beacon(true, false), "2c 01020304 05060708 01"),
        (beacon(false, true), "2c 01020304 05060708 02"),
        (
            Signal::UnknownSession { index: 7, token: 0x0102_0304_0506_0708 },
            "2d 00000007 0102030405060708",
        ),
        (fragment(true), "2e 0102030405060708 09 01 03 aabb"),
        (fragment(false), "2f 0102030405060708 09 01 03 aabb"),
    ] {
        assert_eq!(emitted(|out| signal.emit(out)), bytes(fixture));
        assert_eq!(Signal::parse(&bytes(fixture)), Ok(signal));
    }
}

#[test]
fn frames() {
    let row = bytes("0002 0000 00 000000 aabb");
    let source =
        |stream, coded| Frame::Source(Source { stream, coded, number: 0x0102_0304, row: &row });
    let repair = |codec| {
        let (first, bytes) = (0x0102_0304, &[0xaa, 0xbb, 0xcc][..]);
        Frame::Repair(Repair { stream: 5, codec, first, rows: 8, index: 2, width: 0x0123, bytes })
    };
    let feedback = Feedback {
        lane: Lane(9),
        newest: 0x0102_0304,
        arrival: 0x0506_0708,
        age: Duration::from_micros(300),
        runs: [(200, 1), (3, 0)].into_iter().collect(),
    };
    for (frame, fixture) in [
        (Frame::Ping(3), "00 000000"),
        (source(3, false), "13 01020304 0002000000000000aabb"),
        (source(4, true), "1c 01020304 0002000000000000aabb"),
        (repair(CodecKind::Mojette), "25 01020304 08 02 0123 0003 aabbcc"),
        (repair(CodecKind::ReedSolomon), "2d 01020304 08 02 0123 0003 aabbcc"),
        (Frame::Feedback(feedback), "39 01020304 05060708 ac02 02 c801 01 03 00"),
        (Frame::Fragment(Fragment { index: 1, count: 2, bytes: &[0xaa] }), "40 01 02 aa"),
        (Frame::Unreported, "50"),
        (Frame::Unhurried(15), "6f"),
    ] {
        assert_eq!(emitted(|out| frame.emit(out)), bytes(fixture));
        assert_eq!(Frame::parse(&mut &bytes(fixture)[..]), Ok(frame));
    }
    assert_eq!(Frame::WAIT_UNIT, Duration::from_millis(50));
}

#[test]
fn rows() {
    let order = Order { flow: 0x0123, number: 0x04_0506, hold: Duration::from_millis(200) };
    for (order, fixture) in
        [(None, "0002 0000 00 000000 aabb"), (Some(order), "0002 0123 19 040506 aabb")]
    {
        let mut row = [&[0xff; Row::HEADER][..], &[0xaa, 0xbb]].concat();
        Row::stamp(&mut row, order);
        assert_eq!(row, bytes(fixture));
        assert_eq!(
            Row::parse(&row),
            Ok(Row { order, form: super::frame::Form::Plain, packet: &[0xaa, 0xbb] })
        );
    }
}

#[test]
fn routes() {
    let first = Hop { neighbour: NodeId(0x0a63_0002), local: IfaceId(1), remote: IfaceId(2) };
    let hops = [first, Hop::open(NodeId(0x0a63_0003), Traffic::RealTime)].into_iter().collect();
    let route = SourceRoute { source: NodeId(0x0a63_0001), position: 1, hops };
    let fixture = bytes("0a630001 01 0a630002 01 02 0a630003 00 01");
    assert_eq!(emitted(|out| route.emit(out)), fixture);
    assert_eq!(SourceRoute::parse(&fixture), Ok(route));
}

#[test]
fn link_messages_and_probes() {
    let reply = |address: &str| LinkBody::Reply(0x0102_0304, address.parse().unwrap());
    for (mesh, metered, body, fixture) in [
        (true, false, LinkBody::Echo(0x0102_0304), "10 07 01020304"),
        (false, true, reply("192.0.2.1:7373"), "21 07 01020304 1ccd c0000201"),
        (
            false,
            false,
            reply("[2001:db8::1]:80"),
            "01 07 01020304 0050 20010db8000000000000000000000001",
        ),
        (true, true, LinkBody::Olsr(&[0xaa]), "32 07 aa"),
        (false, false, LinkBody::Bye, "03 07"),
    ] {
        let message = LinkMessage { iface: IfaceId(7), mesh, metered, dialled: false, body };
        assert_eq!(emitted(|out| message.emit(out)), bytes(fixture));
        assert_eq!(LinkMessage::parse(&bytes(fixture)), Ok(message));
    }
    for (is_reply, fixture) in [(false, "0e 01020304 0000"), (true, "0f 01020304 0000")] {
        let probe = Probe { is_reply, token: 0x0102_0304 };
        assert_eq!(probe.emit(7), bytes(fixture));
        assert_eq!(Probe::parse(&bytes(fixture)), Ok(Some(probe)));
    }
}

#[test]
fn control_messages() {
    let (key, secret) = (BroadcastKey { generation: 6, secret: [0xcc; 32] }, "cc".repeat(32));
    for (message, fixture) in [
        (Control::WhoIs(NodeId(0x0a63_0002)), "01 0a630002"),
        (Control::Certificate(vec![0x30, 0x00]), "02 3000"),
        (Control::BroadcastKey(key.clone()), &format!("03 00000006 {secret}")),
        (Control::Revocations(vec![vec![0xaa, 0xbb], vec![0xdd]]), "04 0002 aabb 0001 dd"),
    ] {
        assert_eq!(message.emit(), bytes(fixture));
        assert!(Control::parse(&bytes(fixture)) == Ok(Some(message)), "{fixture}");
    }

    let greeting = |capabilities| {
        Control::Greeting(Greeting {
            index: 1,
            station: 2,
            serial: 3,
            fast_aes: true,
            token: 4,
            revoked: 5,
            broadcasts: key.clone(),
            capabilities,
            version: super::control::FIRST_VERSION,
        })
    };
    let released =
        bytes(&format!("00 00000001 00000002 00000003 01 {:016x} {:032x} 00000006 {secret}", 4, 5));
    assert!(Control::parse(&released) == Ok(Some(greeting(Capabilities::NONE))));
    // A released node passes over what follows the fields that it knows.
    assert!(greeting(Capabilities::ALL).emit().starts_with(&released));
}
