//! What an instruction set must provide.

use super::{Term, divide, sum};

/// The widest vector of any instruction set.
const MAX_BYTES: usize = 64;

/// An instruction set. A value of the type is proof that the processor has it.
///
/// Everything that the two entry points call is `inline(always)`, because code gets their target
/// features only by being inlined into them.
pub trait Simd: Copy {
    type Vector: Copy;
    const BYTES: usize = size_of::<Self::Vector>();

    fn name(self) -> &'static str;

    /// An entry point: see [`Kernel::sum`](super::Kernel::sum).
    #[inline(never)]
    fn sum(self, out: &mut [u8], terms: &[Term], margin: usize) {
        sum::sum(self, out, terms, margin);
    }

    /// An entry point: `out[i] = bytes[i] ^ out[i - stride]`, with `bytes` extended by zeros.
    #[inline(never)]
    fn divide(self, out: &mut [u8], bytes: &[u8], stride: usize) {
        divide::by_columns(self, out, bytes, stride);
    }

    fn zero(self) -> Self::Vector;

    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;

    /// `bytes[at..at + BYTES]`, with zeros wherever that lies outside `bytes`.
    fn window(self, bytes: &[u8], at: isize) -> Self::Vector;

    /// A [`window`](Self::window) that can stick out only before the start.
    ///
    /// # Safety
    ///
    /// `bytes` is at least `BYTES` long, and `at + BYTES <= bytes.len()`.
    #[inline(always)]
    unsafe fn head(self, bytes: &[u8], at: isize) -> Self::Vector {
        self.window(bytes, at)
    }

    /// A [`window`](Self::window) that can stick out only past the end.
    ///
    /// # Safety
    ///
    /// `bytes` is at least `BYTES` long, and `at >= 0`.
    #[inline(always)]
    unsafe fn tail(self, bytes: &[u8], at: isize) -> Self::Vector {
        self.window(bytes, at)
    }

    /// # Safety
    ///
    /// `at + BYTES <= bytes.len()`.
    #[inline(always)]
    unsafe fn load_unchecked(self, bytes: &[u8], at: usize) -> Self::Vector {
        debug_assert!(at + Self::BYTES <= bytes.len());
        // SAFETY: the caller keeps the read in bounds, and any bytes make a vector.
        unsafe { bytes.as_ptr().add(at).cast::<Self::Vector>().read_unaligned() }
    }

    /// Reads the start of `bytes`, which must hold a vector.
    #[inline(always)]
    fn load(self, bytes: &[u8]) -> Self::Vector {
        // SAFETY: the slice is one vector long.
        unsafe { self.load_unchecked(&bytes[..Self::BYTES], 0) }
    }

    /// Writes the start of `out`, which must have room.
    #[inline(always)]
    fn store(self, out: &mut [u8], vector: Self::Vector) {
        // SAFETY: the slice is one vector long, and a vector has no padding.
        unsafe { out[..Self::BYTES].as_mut_ptr().cast::<Self::Vector>().write_unaligned(vector) }
    }

    /// Writes as much of `vector` as fits.
    #[inline(always)]
    fn store_clipped(self, out: &mut [u8], vector: Self::Vector) {
        if out.len() >= Self::BYTES {
            return self.store(out, vector);
        }
        let mut spill = [0; MAX_BYTES];
        self.store(&mut spill, vector);
        out.copy_from_slice(&spill[..out.len()]);
    }
}

/// A window of any size on any slice, for those too short for a vector load.
#[inline(never)]
pub fn copy_window<const N: usize>(bytes: &[u8], at: isize) -> [u8; N] {
    let mut window = [0; N];
    let from = bytes.get(at.max(0) as usize..).unwrap_or_default();
    let to = window.get_mut(at.min(0).unsigned_abs()..).unwrap_or_default();
    let len = from.len().min(to.len());
    to[..len].copy_from_slice(&from[..len]);
    window
}
