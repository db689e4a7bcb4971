//! The operations that everything is made of, on each instruction set: sums of shifted rows, and
//! division by `1 + x^d`.

#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod divide;
#[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
mod neon;
mod portable;
#[cfg(any(target_arch = "x86_64", all(target_arch = "aarch64", target_feature = "neon")))]
mod scan;
mod simd;
#[cfg(target_arch = "x86_64")]
mod sse2;
mod sum;
#[cfg(test)]
mod tests;

use std::sync::LazyLock;

use arrayvec::ArrayVec;
use simd::Simd;

use crate::MAX_ROWS;

/// Also the widest vector of any instruction set.
pub(crate) const CACHE_LINE: usize = 64;

/// An instruction set that this processor has. All kernels give the same bytes.
///
/// [`encode`](crate::encode) and [`Decoder::new`](crate::Decoder::new) take the best one. Tests and
/// benchmarks can force another with [`Kernel::encode`] and
/// [`Decoder::with_kernel`](crate::Decoder::with_kernel).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel(Set);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Set {
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    #[cfg(target_arch = "x86_64")]
    Sse2(sse2::Sse2),
    #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
    Neon(neon::Neon),
    Portable(portable::Portable),
}

macro_rules! dispatch {
    ($kernel:expr, $simd:ident => $call:expr) => {
        match $kernel.0 {
            #[cfg(target_arch = "x86_64")]
            Set::Avx512($simd) => $call,
            #[cfg(target_arch = "x86_64")]
            Set::Avx2($simd) => $call,
            #[cfg(target_arch = "x86_64")]
            Set::Sse2($simd) => $call,
            #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
            Set::Neon($simd) => $call,
            Set::Portable($simd) => $call,
        }
    };
}

impl Kernel {
    /// The fastest kernel on this processor.
    pub fn best() -> Self {
        static BEST: LazyLock<Kernel> = LazyLock::new(|| {
            Kernel::available().next().expect("the portable kernel runs anywhere")
        });
        *BEST
    }

    /// Every kernel that runs on this processor, fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        let sets = [
            #[cfg(target_arch = "x86_64")]
            avx512::Avx512::detect().map(Set::Avx512),
            #[cfg(target_arch = "x86_64")]
            avx2::Avx2::detect().map(Set::Avx2),
            #[cfg(target_arch = "x86_64")]
            Some(Set::Sse2(sse2::Sse2)),
            #[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
            Some(Set::Neon(neon::Neon)),
            Some(Set::Portable(portable::Portable)),
        ];
        sets.into_iter().flatten().map(Self)
    }

    /// `avx512`, `avx2`, `sse2`, `neon` or `portable`.
    pub fn name(self) -> &'static str {
        dispatch!(self, simd => simd.name())
    }

    /// Overwrites `out` with the XOR of the terms.
    ///
    /// No term's shift may exceed `margin`. It is fastest when none ends further than that from the end.
    #[inline]
    pub(crate) fn sum(self, out: &mut [u8], terms: &[Term], margin: usize) {
        dispatch!(self, simd => simd.sum(out, terms, margin));
    }

    /// If every row is `width` long, writes the leading projections that are at most a vector
    /// longer, which need no check per row. Returns how many it wrote.
    #[inline]
    pub(crate) fn project(
        self,
        rows: &[&[u8]],
        width: usize,
        projections: &mut [(i32, &mut [u8])],
    ) -> usize {
        dispatch!(self, simd => simd.project(rows, width, projections))
    }

    /// XORs `bytes` into `out`. Both are whole cache lines.
    #[inline]
    pub(crate) fn add(self, out: &mut [u8], bytes: &[u8]) {
        dispatch!(self, simd => simd.add(out, bytes));
    }

    /// Divides by `1 + x^stride`, that is `out[i] = term[i] ^ out[i - stride]`.
    #[inline]
    pub(crate) fn divide(self, out: &mut [u8], term: Term, stride: usize) {
        let (zeros, out) = out.split_at_mut(out.len().min(term.shift.max(0) as usize));
        if !zeros.is_empty() {
            zeros.fill(0);
        }
        let bytes = term.bytes.get(term.shift.min(0).unsigned_abs()..).unwrap_or_default();
        dispatch!(self, simd => simd.divide(out, bytes, stride));
    }
}

/// `bytes` times `x^shift`: it starts at index `shift` of the output, with zeros all around.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Term<'a> {
    pub bytes: &'a [u8],
    pub shift: isize,
}

/// Room for a term from each row.
pub(crate) type Terms<'a> = ArrayVec<Term<'a>, MAX_ROWS>;

impl<'a> Term<'a> {
    pub fn new(bytes: &'a [u8], shift: isize) -> Self {
        Self { bytes, shift }
    }
}
