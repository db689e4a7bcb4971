//! What an instruction set must provide.

use super::{CACHE_LINE, Term};

/// An instruction set. A value of the type is proof that the processor has it.
///
/// [`entry_points`] writes the four operations. Everything that they call is `inline(always)`,
/// because code gets their target features only by being inlined into them.
pub trait Simd: Copy {
    type Vector: Copy;
    const BYTES: usize = size_of::<Self::Vector>();

    fn name(self) -> &'static str;

    fn sum(self, out: &mut [u8], terms: &[Term], margin: usize);

    fn project(self, rows: &[&[u8]], width: usize, projections: &mut [(i32, &mut [u8])]) -> usize;

    fn add(self, out: &mut [u8], bytes: &[u8]);

    fn divide(self, out: &mut [u8], bytes: &[u8], stride: usize);

    fn zero(self) -> Self::Vector;

    fn xor(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;

    /// `bytes[at..at + BYTES]`, with zeros wherever that lies outside `bytes`.
    fn window(self, bytes: &[u8], at: isize) -> Self::Vector;

    /// The window that starts `gap` bytes before `bytes`.
    ///
    /// # Safety
    ///
    /// `gap <= BYTES <= bytes.len()`.
    #[inline(always)]
    unsafe fn head(self, bytes: &[u8], gap: usize) -> Self::Vector {
        self.window(bytes, -(gap as isize))
    }

    /// The window that ends `gap` bytes after `bytes`.
    ///
    /// # Safety
    ///
    /// `gap <= BYTES <= bytes.len()`.
    #[inline(always)]
    unsafe fn tail(self, bytes: &[u8], gap: usize) -> Self::Vector {
        self.window(bytes, (bytes.len() - Self::BYTES + gap) as isize)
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

    /// # Safety
    ///
    /// `at + BYTES <= out.len()`.
    #[inline(always)]
    unsafe fn store_unchecked(self, out: &mut [u8], at: usize, vector: Self::Vector) {
        debug_assert!(at + Self::BYTES <= out.len());
        // SAFETY: the caller keeps the write in bounds, and a vector has no padding.
        unsafe { out.as_mut_ptr().add(at).cast::<Self::Vector>().write_unaligned(vector) }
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
        // SAFETY: the slice is one vector long.
        unsafe { self.store_unchecked(&mut out[..Self::BYTES], 0, vector) }
    }

    /// Writes as much of `vector` as fits.
    #[inline(always)]
    fn store_clipped(self, out: &mut [u8], vector: Self::Vector) {
        if out.len() >= Self::BYTES {
            return self.store(out, vector);
        }
        let mut spill = [0; CACHE_LINE];
        self.store(&mut spill, vector);
        out.copy_from_slice(&spill[..out.len()]);
    }
}

/// Compiles the operations of [`Simd`] for one instruction set, given its way to divide and the
/// features that its type proves.
macro_rules! entry_points {
    ($simd:ty, $divide:path $(, $features:literal)?) => {
        entry_points!(@one $simd, $($features)?; super::sum::sum,
            sum(out: &mut [u8], terms: &[super::Term], margin: usize));
        entry_points!(@one $simd, $($features)?; super::sum::project,
            project(rows: &[&[u8]], width: usize, projections: &mut [(i32, &mut [u8])]) -> usize);
        entry_points!(@one $simd, $($features)?; super::sum::add, add(out: &mut [u8], bytes: &[u8]));
        entry_points!(@one $simd, $($features)?; $divide,
            divide(out: &mut [u8], bytes: &[u8], stride: usize));
    };
    (@one $simd:ty, $($features:literal)?; $body:path,
        $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?) => {
        #[inline]
        fn $name(self, $($argument: $type),*) $(-> $result)? {
            $(#[target_feature(enable = $features)])?
            #[inline(never)]
            unsafe fn run(simd: $simd, $($argument: $type),*) $(-> $result)? {
                $body(simd, $($argument),*)
            }
            // SAFETY: `self` proves the features.
            unsafe { run(self, $($argument),*) }
        }
    };
}
pub(super) use entry_points;

/// A window of any size on any slice, for those too short for a vector load.
#[cold]
pub fn copy_window<const N: usize>(bytes: &[u8], at: isize) -> [u8; N] {
    let mut window = [0; N];
    let from = bytes.get(at.max(0) as usize..).unwrap_or_default();
    let to = window.get_mut(at.min(0).unsigned_abs()..).unwrap_or_default();
    let len = from.len().min(to.len());
    to[..len].copy_from_slice(&from[..len]);
    window
}
