//! The XOR of shifted rows, accumulated in registers so that each output byte is written once.

use super::Term;
use super::simd::Simd;

/// Accumulators in a tile. With the two for the edges, they fit in 16 registers.
const TILE: usize = 8;

/// The edges, where rows start and end, need clipped loads. The interior takes plain ones.
#[inline(always)]
pub fn sum<S: Simd>(simd: S, out: &mut [u8], terms: &[Term], margin: usize) {
    let len = out.len();
    if len <= S::BYTES {
        let mut total = simd.zero();
        for term in terms {
            total = simd.xor(total, simd.window(term.bytes, -term.shift));
        }
        return simd.store_clipped(out, total);
    }
    let edge = margin.clamp(1, len.div_ceil(2)).next_multiple_of(S::BYTES);
    let (mut start, end) = (edge, len - edge);
    // The outermost pair of edge vectors rides along with the last tile, if there is one.
    let mut inset = if start < end { S::BYTES } else { 0 };
    while inset < edge {
        edges(simd, out, terms, inset);
        inset += S::BYTES;
    }
    while start + TILE * S::BYTES < end {
        tile::<S, TILE, false>(simd, out, terms, start, start + (TILE - 1) * S::BYTES);
        start += TILE * S::BYTES;
    }
    if start >= end {
        return;
    }
    let last = end - S::BYTES;
    match (end - start).div_ceil(S::BYTES) {
        1 => tile::<S, 1, true>(simd, out, terms, last, last),
        2 => tile::<S, 2, true>(simd, out, terms, start, last),
        3 => tile::<S, 3, true>(simd, out, terms, start, last),
        4 => tile::<S, 4, true>(simd, out, terms, start, last),
        5 => tile::<S, 5, true>(simd, out, terms, start, last),
        6 => tile::<S, 6, true>(simd, out, terms, start, last),
        7 => tile::<S, 7, true>(simd, out, terms, start, last),
        _ => tile::<S, TILE, true>(simd, out, terms, start, last),
    }
}

/// Sums the vector at `inset` from each end.
#[inline(always)]
fn edges<S: Simd>(simd: S, out: &mut [u8], terms: &[Term], inset: usize) {
    let back = out.len() - inset - S::BYTES;
    let (mut head, mut tail) = (simd.zero(), simd.zero());
    for term in terms {
        head = simd.xor(head, simd.window(term.bytes, inset as isize - term.shift));
        tail = simd.xor(tail, simd.window(term.bytes, back as isize - term.shift));
    }
    simd.store(&mut out[inset..], head);
    simd.store(&mut out[back..], tail);
}

/// Sums `N` vectors from `start`, and with `EDGES` also the first and last of `out`.
///
/// The `N`th is at `last`, where it may overlap the one before, so that no store is partial.
#[inline(always)]
fn tile<S: Simd, const N: usize, const EDGES: bool>(
    simd: S,
    out: &mut [u8],
    terms: &[Term],
    start: usize,
    last: usize,
) {
    let back = out.len() - S::BYTES;
    assert!(start + N.saturating_sub(2) * S::BYTES <= last && last <= back);
    let span = last - start + S::BYTES;
    let mut places = [last - start; N];
    for (i, place) in places[..N - 1].iter_mut().enumerate() {
        *place = i * S::BYTES;
    }
    let mut totals = [simd.zero(); N];
    let (mut head, mut tail) = (simd.zero(), simd.zero());
    for &Term { bytes, shift } in terms {
        let at = start as isize - shift;
        if at >= 0 && at as usize + span <= bytes.len() {
            // SAFETY: `bytes` covers the tile, and by the assertion the tile holds every place.
            // The head starts no later than the tile, and the tail no earlier.
            unsafe {
                let covered = bytes.get_unchecked(at as usize..);
                for i in 0..N {
                    totals[i] = simd.xor(totals[i], simd.load_unchecked(covered, places[i]));
                }
                if EDGES {
                    head = simd.xor(head, simd.head(bytes, -shift));
                    tail = simd.xor(tail, simd.tail(bytes, back as isize - shift));
                }
            }
            continue;
        }
        if at < bytes.len() as isize {
            for i in 0..N {
                totals[i] = simd.xor(totals[i], simd.window(bytes, at + places[i] as isize));
            }
            if EDGES {
                tail = simd.xor(tail, simd.window(bytes, back as isize - shift));
            }
        }
        if EDGES {
            head = simd.xor(head, simd.window(bytes, -shift));
        }
    }
    let interior = &mut out[start..start + span];
    for i in 0..N {
        simd.store(&mut interior[places[i]..], totals[i]);
    }
    if EDGES {
        simd.store(out, head);
        simd.store(&mut out[back..], tail);
    }
}
