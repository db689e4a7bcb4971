//! AVX-512 with VBMI: masks clip the loads, and one shuffle reaches all 64 bytes.

use std::arch::x86_64::*;

use super::scan::{self, Scan, carry_table};
use super::simd::{Simd, entry_points};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Avx512(());

impl Avx512 {
    pub fn detect() -> Option<Self> {
        let present = is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512vbmi")
            && is_x86_feature_detected!("bmi2");
        present.then_some(Self(()))
    }

    /// # Safety
    ///
    /// `mask` selects only bytes that lie inside `bytes`.
    #[inline(always)]
    unsafe fn load_masked(self, bytes: &[u8], at: isize, mask: u64) -> __m512i {
        // SAFETY: `self` proves the features, and a masked load touches only the selected bytes.
        unsafe { _mm512_maskz_loadu_epi8(mask, bytes.as_ptr().wrapping_offset(at).cast()) }
    }
}

impl Simd for Avx512 {
    type Vector = __m512i;

    fn name(self) -> &'static str {
        "avx512"
    }

    entry_points!(Avx512, scan::divide, "avx512bw,avx512vbmi,bmi2");

    #[inline(always)]
    fn zero(self) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_setzero_si512() }
    }

    #[inline(always)]
    fn xor(self, a: __m512i, b: __m512i) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe { _mm512_xor_si512(a, b) }
    }

    #[inline(always)]
    fn window(self, bytes: &[u8], at: isize) -> __m512i {
        let mask = MASKS.from[lane(-at)] & MASKS.below[lane(bytes.len() as isize - at)];
        // SAFETY: the mask keeps byte i only if `0 <= at + i < bytes.len()`.
        unsafe { self.load_masked(bytes, at, mask) }
    }

    #[inline(always)]
    unsafe fn head(self, bytes: &[u8], gap: usize) -> __m512i {
        // SAFETY: `gap` is at most 64. The mask clips the start, and the caller vouches for the end.
        unsafe { self.load_masked(bytes, -(gap as isize), *MASKS.from.get_unchecked(gap)) }
    }

    #[inline(always)]
    unsafe fn tail(self, bytes: &[u8], gap: usize) -> __m512i {
        let at = (bytes.len() - 64 + gap) as isize;
        // SAFETY: `gap` is at most 64. The mask clips the end, and the caller vouches for the start.
        unsafe { self.load_masked(bytes, at, *MASKS.below.get_unchecked(64 - gap)) }
    }

    #[inline(always)]
    fn store_clipped(self, out: &mut [u8], vector: __m512i) {
        // SAFETY: `self` proves the features, and the mask selects only bytes of `out`.
        unsafe {
            _mm512_mask_storeu_epi8(out.as_mut_ptr().cast(), MASKS.below[out.len().min(64)], vector)
        }
    }
}

impl Scan for Avx512 {
    const LANE: usize = 64;

    #[inline(always)]
    fn shift_lanes(self, vector: __m512i, by: usize) -> __m512i {
        // SAFETY: `self` proves the features.
        unsafe {
            let from = _mm512_sub_epi8(self.load(&INDICES), _mm512_set1_epi8(by as i8));
            _mm512_maskz_permutexvar_epi8(u64::MAX << by, from, vector)
        }
    }

    #[inline(always)]
    fn chain(self, vector: __m512i, carry: &mut __m512i, stride: usize) -> __m512i {
        // SAFETY: `self` proves the features.
        let carried = unsafe { _mm512_permutexvar_epi8(self.load(&CARRY[stride]), *carry) };
        *carry = self.xor(vector, carried);
        *carry
    }
}

const INDICES: [u8; 64] = {
    let mut indices = [0; 64];
    let mut i = 0;
    while i < 64 {
        indices[i] = i as u8;
        i += 1;
    }
    indices
};

static CARRY: [[u8; 64]; 64] = carry_table();

/// For each index, the masks of the bytes below it and from it on.
struct Masks {
    below: [u64; 65],
    from: [u64; 65],
}

static MASKS: Masks = {
    let mut masks = Masks { below: [0; 65], from: [u64::MAX; 65] };
    let mut i = 0;
    while i < 64 {
        masks.from[i + 1] = masks.from[i] << 1;
        masks.below[i + 1] = !masks.from[i + 1];
        i += 1;
    }
    masks
};

#[inline(always)]
fn lane(index: isize) -> usize {
    index.clamp(0, 64) as usize
}
