//! The XOR of shifted rows, accumulated in registers so that each output byte is written once.

use super::simd::Simd;
use super::{CACHE_LINE, Term};
use crate::bins;

/// Accumulators in a tile. With the two for the edges, they fit in 16 registers.
const TILE: usize = 10;

/// Repeats `$body` for each `$i` under `$count`. Accumulators stay in registers only if every index
/// is a constant, and the compiler does not always unroll a loop.
macro_rules! unroll {
    ($i:ident < $count:expr => $body:expr) => {
        unroll!($i, $count, $body, 0 1 2 3 4 5 6 7 8 9)
    };
    ($i:ident, $count:expr, $body:expr, $($value:literal)*) => {{
        const { assert!($count <= [$($value),*].len()) };
        $(let $i: usize = $value;
        if $i < $count {
            $body;
        })*
    }};
}

#[inline(always)]
pub fn sum<S: Simd>(simd: S, out: &mut [u8], terms: &[Term], margin: usize) {
    // SAFETY: the terms are not said to be snug.
    unsafe { cover::<S, false>(simd, out, terms.iter().copied(), margin) }
}

#[inline(always)]
pub fn project<S: Simd>(
    simd: S,
    rows: &[&[u8]],
    width: usize,
    projections: &mut [(i32, &mut [u8])],
) -> usize {
    if rows.iter().any(|row| row.len() != width) {
        return 0;
    }
    for (done, (p, out)) in projections.iter_mut().enumerate() {
        let margin = bins(rows.len(), 0, *p);
        if margin > S::BYTES || out.len() != width + margin {
            return done;
        }
        let step = *p as isize;
        let mut shift = if step < 0 { margin as isize } else { 0 }.wrapping_sub(step);
        let terms = rows.iter().map(move |row| {
            shift = shift.wrapping_add(step);
            // SAFETY: every row is `width` long.
            Term::new(unsafe { row.get_unchecked(..width) }, shift)
        });
        // SAFETY: the shifts run between 0 and `margin`, which is what `out` has over a row.
        unsafe { cover::<S, true>(simd, out, terms, margin) }
    }
    projections.len()
}

#[inline(always)]
pub fn add<S: Simd>(simd: S, out: &mut [u8], bytes: &[u8]) {
    for (out, bytes) in out.chunks_exact_mut(CACHE_LINE).zip(bytes.chunks_exact(CACHE_LINE)) {
        unroll!(i < CACHE_LINE / S::BYTES => {
            let total = simd.xor(simd.load(&out[i * S::BYTES..]), simd.load(&bytes[i * S::BYTES..]));
            simd.store(&mut out[i * S::BYTES..], total);
        });
    }
}

/// Covers `out` with edges, where rows start and end and loads are clipped, and with tiles between.
///
/// # Safety
///
/// With `SNUG`, each term lies inside `out` and within `margin` of both its ends, and `margin` is
/// at most a vector.
#[inline(always)]
unsafe fn cover<'a, S: Simd, const SNUG: bool>(
    simd: S,
    out: &mut [u8],
    terms: impl Iterator<Item = Term<'a>> + Clone,
    margin: usize,
) {
    let len = out.len();
    if len <= S::BYTES {
        let mut total = simd.zero();
        for term in terms {
            total = simd.xor(total, simd.window(term.bytes, -term.shift));
        }
        return simd.store_clipped(out, total);
    }
    let edge =
        if SNUG { S::BYTES } else { margin.max(1).min(len.div_ceil(2)).next_multiple_of(S::BYTES) };
    let (mut start, end) = (edge, len - edge);
    // The outermost pair of edge vectors rides along with the last tile, if there is one.
    let mut inset = if start < end { S::BYTES } else { 0 };
    while inset < edge {
        edges(simd, out, terms.clone(), inset);
        inset += S::BYTES;
    }
    if start >= end {
        return;
    }
    let last = (end - S::BYTES).max(margin);
    // SAFETY: with `SNUG`, no tile starts before `margin`, and only a lone vector that starts there
    // can pass `end`. It ends by `len - margin` unless the row is short, which is checked.
    unsafe {
        if SNUG && last + S::BYTES + margin > len {
            return tile::<S, 1, true, false>(simd, out, terms, last, last);
        }
        while end - start > TILE * S::BYTES {
            tile::<S, TILE, false, SNUG>(
                simd,
                out,
                terms.clone(),
                start,
                start + (TILE - 1) * S::BYTES,
            );
            start += TILE * S::BYTES;
        }
        match (end - start).div_ceil(S::BYTES) {
            1 => tile::<S, 1, true, SNUG>(simd, out, terms, last, last),
            2 => tile::<S, 2, true, SNUG>(simd, out, terms, start, last),
            3 => tile::<S, 3, true, SNUG>(simd, out, terms, start, last),
            4 => tile::<S, 4, true, SNUG>(simd, out, terms, start, last),
            5 => tile::<S, 5, true, SNUG>(simd, out, terms, start, last),
            6 => tile::<S, 6, true, SNUG>(simd, out, terms, start, last),
            7 => tile::<S, 7, true, SNUG>(simd, out, terms, start, last),
            8 => tile::<S, 8, true, SNUG>(simd, out, terms, start, last),
            9 => tile::<S, 9, true, SNUG>(simd, out, terms, start, last),
            _ => tile::<S, TILE, true, SNUG>(simd, out, terms, start, last),
        }
    }
}

/// Sums the vector at `inset` from each end.
#[inline(always)]
fn edges<'a, S: Simd>(
    simd: S,
    out: &mut [u8],
    terms: impl Iterator<Item = Term<'a>>,
    inset: usize,
) {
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
///
/// # Safety
///
/// With `SNUG`, each term covers the tile, and lies inside `out` within a vector of both its ends.
#[inline(always)]
unsafe fn tile<'a, S: Simd, const N: usize, const EDGES: bool, const SNUG: bool>(
    simd: S,
    out: &mut [u8],
    terms: impl Iterator<Item = Term<'a>>,
    start: usize,
    last: usize,
) {
    let back = out.len() - S::BYTES;
    assert!(start + N.saturating_sub(2) * S::BYTES <= last && last <= back);
    let last = last - start;
    let span = last + S::BYTES;
    let mut totals = [simd.zero(); N];
    let (mut head, mut tail) = (simd.zero(), simd.zero());
    for Term { bytes, shift } in terms {
        assert!(SNUG || shift <= start as isize, "a term starts past the margin");
        let at = (start as isize - shift) as usize;
        if SNUG || at + span <= bytes.len() {
            // SAFETY: `bytes` covers the tile, which by the assertion holds all `N` vectors.
            // So at least a vector of it is inside `out`, and `clip` keeps the gaps in range.
            unsafe {
                let covered = bytes.get_unchecked(at..);
                unroll!(i < N - 1 => totals[i] = simd.xor(totals[i], simd.load_unchecked(covered, i * S::BYTES)));
                totals[N - 1] = simd.xor(totals[N - 1], simd.load_unchecked(covered, last));
                if EDGES {
                    let (inside, before, after) = clip::<S, SNUG>(Term { bytes, shift }, out.len());
                    head = simd.xor(head, simd.head(inside, before));
                    tail = simd.xor(tail, simd.tail(inside, after));
                }
            }
            continue;
        }
        if EDGES {
            head = simd.xor(head, simd.window(bytes, -shift));
        }
        if at >= bytes.len() {
            continue;
        }
        // The row ends inside the tile.
        let whole = (bytes.len() - at) / S::BYTES;
        let end = simd.window(bytes, (at + whole * S::BYTES) as isize);
        'vectors: {
            unroll!(i < N - 1 => {
                if i == whole {
                    totals[i] = simd.xor(totals[i], end);
                    break 'vectors;
                }
                // SAFETY: `i < whole`, the number of vectors that fit from `at`.
                totals[i] = simd.xor(totals[i], unsafe { simd.load_unchecked(bytes, at + i * S::BYTES) });
            });
        }
        totals[N - 1] = simd.xor(totals[N - 1], simd.window(bytes, (at + last) as isize));
        if EDGES {
            tail = simd.xor(tail, simd.window(bytes, back as isize - shift));
        }
    }
    // SAFETY: by the assertion, `out` holds the tile and the tile all `N` vectors.
    unsafe {
        unroll!(i < N - 1 => simd.store_unchecked(out, start + i * S::BYTES, totals[i]));
        simd.store_unchecked(out, start + last, totals[N - 1]);
    }
    if EDGES {
        simd.store(out, head);
        simd.store(&mut out[back..], tail);
    }
}

/// The part of a term inside an output of `len` bytes, and the gaps at both ends, up to a vector.
///
/// # Safety
///
/// The term overlaps the output. With `SNUG` it lies inside, within a vector of both ends.
#[inline(always)]
unsafe fn clip<'a, S: Simd, const SNUG: bool>(
    term: Term<'a>,
    len: usize,
) -> (&'a [u8], usize, usize) {
    let Term { bytes, shift } = term;
    let room = (len as isize - shift) as usize;
    if SNUG {
        return (bytes, shift as usize, room - bytes.len());
    }
    let (before, end) = (shift.max(0), room.min(bytes.len()));
    // SAFETY: the range is the overlap, which is not empty.
    let inside = unsafe { bytes.get_unchecked((before - shift) as usize..end) };
    (inside, (before as usize).min(S::BYTES), (room - end).min(S::BYTES))
}
