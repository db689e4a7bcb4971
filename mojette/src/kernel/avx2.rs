//! AVX2: shuffles stand in for masks, and reach only within each half of a vector.

use std::arch::x86_64::*;
use std::hint::assert_unchecked;

use super::scan::{self, SLIDE, SLIDE_ORIGIN, Scan, carry_table};
use super::simd::{Simd, copy_window, entry_points};
use super::sse2::Sse2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Avx2(());

impl Avx2 {
    pub fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }

    /// The window at `at`, from -48 to 48, on the first 16 of `bytes`.
    #[inline(always)]
    fn slide(self, bytes: &[u8], at: isize) -> __m256i {
        let from = self.load(&SLIDE[(SLIDE_ORIGIN as isize + at) as usize..]);
        // SAFETY: `self` proves the features.
        unsafe { _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(Sse2.load(bytes)), from) }
    }

    /// The window at `at`, from -32 to 32, on the first 32 of `bytes`.
    #[inline(always)]
    fn slide_both(self, bytes: &[u8], at: isize) -> __m256i {
        self.xor(self.slide(bytes, at), self.slide(&bytes[16..], at - 16))
    }
}

impl Simd for Avx2 {
    type Vector = __m256i;

    fn name(self) -> &'static str {
        "avx2"
    }

    entry_points!(Avx2, scan::divide, "avx2");

    #[inline(always)]
    fn zero(self) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe { _mm256_setzero_si256() }
    }

    #[inline(always)]
    fn xor(self, a: __m256i, b: __m256i) -> __m256i {
        // SAFETY: `self` proves the features.
        unsafe { _mm256_xor_si256(a, b) }
    }

    #[inline(always)]
    fn window(self, bytes: &[u8], at: isize) -> __m256i {
        let len = bytes.len() as isize;
        if at >= 0 && at <= len - 32 {
            return self.load(&bytes[at as usize..]);
        }
        if at >= len || at <= -32 {
            return self.zero();
        }
        if len < 16 {
            return self.load(&copy_window::<32>(bytes, at));
        }
        // The nearest two halves that lie inside. They may overlap, and then they agree.
        let (low, high) = (at.clamp(0, len - 16), (at.max(0) + 16).min(len - 16));
        let low = self.slide(&bytes[low as usize..], at - low);
        let high = self.slide(&bytes[high as usize..], at - high);
        // SAFETY: `self` proves the features.
        unsafe { _mm256_or_si256(low, high) }
    }

    #[inline(always)]
    unsafe fn head(self, bytes: &[u8], gap: usize) -> __m256i {
        // SAFETY: the caller's promise, which spares the bounds checks.
        unsafe { assert_unchecked(gap <= 32 && bytes.len() >= 32) };
        self.slide_both(bytes, -(gap as isize))
    }

    #[inline(always)]
    unsafe fn tail(self, bytes: &[u8], gap: usize) -> __m256i {
        // SAFETY: the caller's promise, which spares the bounds checks.
        unsafe { assert_unchecked(gap <= 32 && bytes.len() >= 32) };
        self.slide_both(&bytes[bytes.len() - 32..], gap as isize)
    }
}

impl Scan for Avx2 {
    const LANE: usize = 16;

    #[inline(always)]
    fn shift_lanes(self, vector: __m256i, by: usize) -> __m256i {
        let from = Sse2.load(&SLIDE[SLIDE_ORIGIN - by % 16..]);
        // SAFETY: `self` proves the features.
        unsafe { _mm256_shuffle_epi8(vector, _mm256_broadcastsi128_si256(from)) }
    }

    /// The carry is the last 16 bytes of output, in both halves, which keeps the slow moves between
    /// halves out of the dependency from one vector to the next.
    #[inline(always)]
    fn chain(self, vector: __m256i, carry: &mut __m256i, stride: usize) -> __m256i {
        static CARRY: [[u8; 32]; 16] = carry_table();
        let both = self.load(&CARRY[stride]);
        // SAFETY: `self` proves the features.
        unsafe {
            let near = _mm256_permute2x128_si256::<0x00>(both, both);
            let far = _mm256_permute2x128_si256::<0x11>(both, both);
            let low_half = _mm256_permute2x128_si256::<0x08>(vector, vector);
            let joined = self.xor(vector, _mm256_shuffle_epi8(low_half, near));
            let finished = self.xor(joined, _mm256_shuffle_epi8(*carry, both));
            let high_half = _mm256_permute2x128_si256::<0x11>(joined, joined);
            *carry = self.xor(high_half, _mm256_shuffle_epi8(*carry, far));
            finished
        }
    }
}
