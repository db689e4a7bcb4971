//! Any k descriptions rebuild a block.

use mojette::{Decoder, bins, direction, encode};

#[test]
fn any_k_descriptions_rebuild_the_block() {
    let (k, width) = (5, 23);
    let data: Vec<Vec<u8>> =
        (0..k).map(|r| (0..width).map(|c| (r * 71 + c * c) as u8).collect()).collect();
    let rows: Vec<&[u8]> = data.iter().map(|row| &row[..]).collect();
    let mut all: Vec<_> = (0..7).map(direction).map(|p| (p, vec![1; bins(k, width, p)])).collect();
    encode(&rows, width, &mut all.iter_mut().map(|(p, b)| (*p, &mut b[..])).collect::<Vec<_>>())
        .unwrap();
    for kept in (0u32..1 << 12).filter(|kept| kept.count_ones() == 5) {
        let left: Vec<_> = (0..k).map(|r| (kept >> r & 1 == 1).then_some(rows[r])).collect();
        let given: Vec<_> = (0..7)
            .filter(|i| kept >> (k + i) & 1 == 1)
            .map(|i| (all[i].0, &all[i].1[..]))
            .collect();
        let mut out = vec![vec![9; width]; given.len()];
        Decoder::new()
            .decode(
                &left,
                width,
                &given,
                &mut out.iter_mut().map(|r| &mut r[..]).collect::<Vec<_>>(),
            )
            .unwrap();
        assert!(out.iter().eq((0..k).filter(|&r| left[r].is_none()).map(|r| &data[r])));
    }
}
