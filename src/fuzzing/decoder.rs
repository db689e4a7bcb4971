//! The decoder, given a block's descriptions in any number and order, and then made-up ones.

use std::collections::BTreeSet;
use std::time::Duration;

use tresse_core::coding::{Codecs, MAX_REPAIRS, MAX_ROWS, Origin, Rebuilder};
use tresse_core::types::{CodecKind, Pool, Time};
use tresse_core::wire::frame::{Frame, Repair, Source};

use super::forged;
use super::tape::Tape;

/// A row must come out once and unchanged, and all must as soon as k descriptions have come.
pub fn decoder(input: &[u8]) -> bool {
    let mut tape = Tape(input);
    let (mut rebuilder, mut codecs, mut pool): (Rebuilder, Codecs, Pool) = Default::default();
    let codec = tape.pick(&[CodecKind::Mojette, CodecKind::ReedSolomon]);
    let (k, longest) = (1 + tape.below(MAX_ROWS), tape.pick(&[1, 9, 70, 300, 1_400]));
    let mut row = |_| {
        let len = 1 + tape.below(longest);
        tape.filler(len)
    };
    let rows: Vec<Vec<u8>> = (0..k).map(&mut row).collect();
    let width = rows.iter().map(Vec::len).max().unwrap();
    let mut repairs = vec![Vec::new(); MAX_REPAIRS];
    codecs.get(codec).encode(&Vec::from_iter(rows.iter().map(Vec::as_slice)), width, &mut repairs);

    let padded = |row: &[u8]| [row, &vec![0; width - row.len()]].concat();
    let mut awaited: Vec<_> = rows.iter().map(|row| padded(row)).collect();
    let (first, mut given, mut rebuilt) = (tape.number() >> 1, BTreeSet::new(), false);
    for _ in 0..tape.below(4 * MAX_ROWS) {
        let mut deliver = |row: &[u8], origin, _: &mut Pool| {
            let place = awaited.iter().position(|awaited| *awaited == padded(row));
            awaited.swap_remove(place.expect("a row is wrong, or has come out twice"));
            rebuilt |= origin == Origin::Rebuilt;
        };
        let place = tape.below(k + MAX_REPAIRS);
        let outcome = if let Some(row) = rows.get(place) {
            let source = Source { stream: 0, coded: true, number: first + place as u32, row };
            rebuilder.source(Time::ZERO, source, &mut codecs, &mut pool, &mut deliver)
        } else {
            let (rows, index, width) = (k as u8, (place - k) as u8, width as u16);
            let bytes = &repairs[place - k];
            let repair = Repair { stream: 0, codec, first, rows, index, width, bytes };
            rebuilder.repair(Time::ZERO, repair, &mut codecs, &mut pool, &mut deliver)
        };
        given.insert(place);
        assert_eq!((outcome, awaited.is_empty()), (Ok(()), given.len() >= k));
    }

    let (mut now, mut ignore) = (Time::ZERO, |_: &[u8], _, _: &mut Pool| {});
    while !tape.is_empty() {
        now += Duration::from_millis(tape.byte().into());
        let (codecs, pool) = (&mut codecs, &mut pool);
        let _ = match Frame::parse(&mut &forged::description(&mut tape, &[0; 20])[..]) {
            Ok(Frame::Source(source)) => rebuilder.source(now, source, codecs, pool, &mut ignore),
            Ok(Frame::Repair(repair)) => rebuilder.repair(now, repair, codecs, pool, &mut ignore),
            _ => Ok(()),
        };
    }
    rebuilt
}
