//! What a receiver holds stays within its limits, and what they push out is counted.

use std::time::Duration;

use super::*;
use crate::types::{CodecKind, LinkId, MAX_TUN_MTU, Overflows};
use crate::wire::datagram::Lane;
use crate::wire::frame::{Fragment, Order, Repair, Source};

/// The limits reached by frames that come `apart`, each in a datagram of its own.
fn overflows<'a>(frames: impl Iterator<Item = Frame<'a>>, apart: Duration) -> Overflows {
    let (mut receiver, mut shared, mut now) = (Receiver::default(), Shared::default(), Time::ZERO);
    for (number, frame) in (0..).zip(frames) {
        now += apart;
        let arrival = Arrival { now, lane: Lane(0), number, link: LinkId::default() };
        receiver.handle(arrival, frame, &mut shared, &mut |_| {}).unwrap();
    }
    receiver.tidy(now, &mut shared);
    shared.overflows
}

fn source(number: u32, row: &[u8]) -> Frame<'_> {
    Frame::Source(Source { stream: 0, coded: false, number, row })
}

#[test]
fn fragments_are_counted_only_if_they_are_pushed_out_young() {
    let halves = || (0..300).map(|_| Frame::Fragment(Fragment { index: 0, count: 2, bytes: &[1] }));
    assert_eq!(overflows(halves(), Duration::ZERO)[Limit::Fragments], 300 - 256);
    assert_eq!(overflows(halves(), Duration::from_millis(1)), Overflows::default());
}

#[test]
fn blocks_that_never_complete_are_counted_only_if_they_are_pushed_out_young() {
    let (stream, codec) = (0, CodecKind::ReedSolomon);
    let repair = |first| Repair { stream, codec, first, rows: 2, index: 0, width: 1, bytes: &[0] };
    let repairs = || (0..300).map(|block| Frame::Repair(repair(2 * block)));
    assert_eq!(overflows(repairs(), Duration::ZERO)[Limit::Decoding], 300 - 255);
    assert_eq!(overflows(repairs(), Duration::from_millis(10)), Overflows::default());
}

#[test]
fn a_gap_too_long_to_hold_packets_behind_is_counted() {
    let rows = [0, 2, 20_000].map(|number| {
        let mut row = [0; Row::HEADER];
        Row::stamp(&mut row, Some(Order { flow: 1, number, hold: Order::MAX_HOLD }));
        row
    });
    let frames = (0..).zip(&rows).map(|(number, row)| source(number, row));
    assert_eq!(overflows(frames, Duration::ZERO)[Limit::Reordering], 1);
}

#[test]
fn a_row_longer_than_any_packet_is_malformed() {
    for (len, is_valid) in [(MAX_TUN_MTU, true), (MAX_TUN_MTU + 1, false)] {
        let (mut row, mut text) = (vec![0; Row::HEADER + usize::from(len)], Vec::new());
        Row::stamp(&mut row, None);
        source(0, &row).emit(&mut text);
        assert_eq!(Frame::parse(&mut &text[..]).is_ok(), is_valid);
    }
}
