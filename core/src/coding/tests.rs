use std::collections::BTreeMap;
use std::time::Duration;

use proptest::collection::vec;
use proptest::prelude::*;

use super::allocation::{by_expected_quality, by_free_buffer, expected_quality};
use super::redundancy::{repairs_needed, residual_loss};
use super::*;
use crate::types::{CodecKind, Pool, Time};
use crate::wire::frame::{Repair, Source};

fn codec() -> impl Strategy<Value = CodecKind> {
    prop_oneof![Just(CodecKind::Mojette), Just(CodecKind::ReedSolomon)]
}

proptest! {
    #[test]
    fn any_k_descriptions_give_each_row_once_and_fewer_give_what_arrived(
        kind in codec(),
        bodies in vec(vec(any::<u8>(), 0..300), 1..=MAX_ROWS),
        count in 1..=MAX_REPAIRS,
        kept in 0..=MAX_ROWS + MAX_REPAIRS,
        seed: u64,
    ) {
        let rows: Vec<Vec<u8>> = bodies.iter().enumerate().map(|(place, body)| [&[place as u8][..], body].concat()).collect();
        let (k, width) = (rows.len(), rows.iter().map(Vec::len).max().unwrap());
        let (mut codecs, mut pool, mut repairs) = (Codecs::default(), Pool::default(), vec![Vec::new(); count]);
        codecs.get(kind).encode(&rows.iter().map(Vec::as_slice).collect::<Vec<_>>(), width, &mut repairs);

        let mut arrivals: Vec<usize> = (0..k + count).collect();
        fastrand::Rng::with_seed(seed).shuffle(&mut arrivals);
        arrivals.truncate(kept);
        let (mut rebuilder, mut delivered) = (Rebuilder::default(), BTreeMap::new());
        let mut deliver = |row: &[u8], _, _: &mut Pool| assert!(delivered.insert(usize::from(row[0]), row.to_vec()).is_none());
        for &place in arrivals.iter().flat_map(|place| [place, place]) {
            let outcome = if place < k {
                let source = Source { stream: 0, coded: true, number: 70 + place as u32, row: &rows[place] };
                rebuilder.source(Time::ZERO, source, &mut codecs, &mut pool, &mut deliver)
            } else {
                let (index, bytes) = ((place - k) as u8, &repairs[place - k][..]);
                let repair = Repair { stream: 0, codec: kind, first: 70, rows: k as u8, index, width: width as u16, bytes };
                rebuilder.repair(Time::ZERO, repair, &mut codecs, &mut pool, &mut deliver)
            };
            prop_assert_eq!(outcome, Ok(()));
        }

        let expected = (0..k).filter(|place| arrivals.len() >= k || arrivals.contains(place));
        prop_assert!(delivered.keys().copied().eq(expected));
        for (place, row) in delivered {
            prop_assert!(row.starts_with(&rows[place]) && row[rows[place].len()..].iter().all(|&byte| byte == 0));
        }
    }

    #[test]
    fn a_repair_of_the_wrong_shape_is_refused(kind in codec(), rows: u8, index: u8, width in 0..40u16, len in 0..40usize) {
        let mut codecs = Codecs::default();
        let valid = (1..=32).contains(&rows) && index < 16 && width > 0
            && len == codecs.get(kind).repair_len(rows.into(), width.into(), index.into());
        let repair = Repair { stream: 0, codec: kind, first: 0, rows, index, width, bytes: &vec![1; len] };
        let outcome = Rebuilder::default().repair(Time::ZERO, repair, &mut codecs, &mut Pool::default(), &mut |_, _, _| ());
        prop_assert_eq!(outcome.is_ok(), valid);
    }
}

#[test]
fn a_block_is_due_when_it_is_full_or_its_span_has_passed() {
    let (mut buffer, span) = (GeometricalBuffer::default(), Duration::from_millis(10));
    let soon = Time::ZERO + span / 2;
    buffer.push(Time::ZERO, 5, 3, span);
    buffer.push(soon, 6, 3, span);
    assert_eq!(buffer.deadline(), Time::ZERO + span);
    buffer.push(soon, 7, 3, span);
    assert_eq!(buffer.deadline(), soon);
    assert_eq!((buffer.close(), buffer.deadline()), (Some(5..8), Time::NEVER));
}

#[test]
fn the_residual_loss_matches_a_count_by_hand() {
    // One of two rows stays lost if it is lost, and so is the other row or the repair.
    assert!((residual_loss(2, 1, 0.1) - 0.1 * 0.19).abs() < 1e-12);
    assert!((residual_loss(1, 2, 0.1) - 0.001).abs() < 1e-12);
    assert_eq!([0.0, 0.01, 0.1, 0.3].map(|loss| repairs_needed(1, loss, 2e-3)), [0, 1, 2, 5]);
}

#[test]
fn repairs_are_shared_in_proportion_to_free_buffer() {
    let (fills, mut given) = ([0.0, 0.5, 0.75, 1.0], [0; 4]);
    for _ in 0..14 {
        given[by_free_buffer(fills.into_iter().zip(given)).unwrap()] += 1;
    }
    assert_eq!(given, [8, 4, 2, 0]);
}

#[test]
fn unequal_protection_favours_the_base_layer_and_beats_equal_shares() {
    let rows = [8, 8, 8];
    let repairs = by_expected_quality(rows, 6, 0.15);
    assert_eq!(repairs.iter().sum::<usize>(), 6);
    assert!(repairs[0] > repairs[2] && repairs[0] >= repairs[1], "{repairs:?}");
    assert!(expected_quality(rows, repairs, 0.15) > 1.05 * expected_quality(rows, [2, 2, 2], 0.15));
    assert_eq!(by_expected_quality([0, 4, 0], 3, 0.1), [0, 3, 0]);
}
