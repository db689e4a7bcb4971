//! Any processor: a vector is a 64-bit integer.

use super::simd::{Simd, copy_window, entry_points};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Portable;

impl Simd for Portable {
    type Vector = u64;

    fn name(self) -> &'static str {
        "portable"
    }

    entry_points!(Portable, super::divide::by_columns);

    #[inline(always)]
    fn zero(self) -> u64 {
        0
    }

    #[inline(always)]
    fn xor(self, a: u64, b: u64) -> u64 {
        a ^ b
    }

    #[inline]
    fn window(self, bytes: &[u8], at: isize) -> u64 {
        let len = bytes.len() as isize;
        if at >= len || at <= -8 {
            return 0;
        }
        if len < 8 {
            return u64::from_ne_bytes(copy_window(bytes, at));
        }
        let inside = at.clamp(0, len - 8);
        let word = u64::from_le(self.load(&bytes[inside as usize..]));
        let bits = 8 * at.abs_diff(inside);
        if at < 0 { word << bits } else { word >> bits }.to_le()
    }
}
