//! The steady state allocates nothing.

use mojette::{Decoder, bins, direction, encode};

#[test]
fn a_decoder_that_has_seen_each_loss_never_allocates_again_and_the_encoder_never_does() {
    const K: usize = 8;
    const WIDTH: usize = 300;
    let rows: [[u8; WIDTH]; K] = std::array::from_fn(|row| [row as u8 + 1; WIDTH]);
    let directions: [i32; K] = std::array::from_fn(direction);
    let mut projections = directions.map(|p| (p, vec![0; bins(K, WIDTH, p)]));
    let encoding = allocation_counter::measure(|| {
        let mut out = projections.each_mut().map(|(p, bins)| (*p, &mut bins[..]));
        encode(&rows.each_ref().map(|row| &row[..]), WIDTH, &mut out).unwrap();
    });
    assert_eq!(encoding.count_total, 0);

    let mut decoder = Decoder::new();
    let mut decode_every_loss = || {
        for mask in 0u32..1 << K {
            let known: [_; K] =
                std::array::from_fn(|r| (mask >> r & 1 == 0).then_some(&rows[r][..]));
            let mut given = projections.each_ref().map(|(p, bins)| (*p, &bins[..]));
            given.rotate_left(mask as usize % K);
            let mut rebuilt = [[0; WIDTH]; K];
            let mut missing = rebuilt.each_mut().map(|row| &mut row[..]);
            let lost = mask.count_ones() as usize;
            decoder.decode(&known, WIDTH, &given[..lost], &mut missing[..lost]).unwrap();
        }
    };
    assert!(allocation_counter::measure(&mut decode_every_loss).count_total > 0);
    assert_eq!(allocation_counter::measure(&mut decode_every_loss).count_total, 0);
}
