//! Division by `1 + x^stride`, which is a prefix XOR with that stride, by loads alone.

use super::simd::Simd;

/// Divides without shuffles, at any stride, but slowly at short ones.
///
/// Cut into lines of `period` bytes, the quotient is a running XOR down each column. A stride under
/// a vector is first raised to one by `1/(1 + y) = (1 + y + ... + y^(n-1)) / (1 + y^n)`.
#[inline(always)]
pub fn by_columns<S: Simd>(simd: S, out: &mut [u8], bytes: &[u8], stride: usize) {
    let taps = (S::BYTES / stride).max(1);
    let period = taps * stride;
    let lead = period - stride;
    for column in (0..period.min(out.len())).step_by(S::BYTES) {
        // The last column backs up rather than spill into the first. In a lone column, the lanes
        // past the period are wrong, and the next line overwrites them.
        let mut at = column.min(period.saturating_sub(S::BYTES));
        let mut total = simd.zero();
        while at < out.len() {
            let mut line = simd.zero();
            if at >= lead && at + S::BYTES <= bytes.len() {
                for tap in 0..taps {
                    // SAFETY: `tap * stride <= lead <= at`, and the load at `at` is in bounds.
                    line = simd.xor(line, unsafe { simd.load_unchecked(bytes, at - tap * stride) });
                }
            } else {
                for tap in 0..taps {
                    line =
                        simd.xor(line, simd.window(bytes, at as isize - (tap * stride) as isize));
                }
            }
            total = simd.xor(total, line);
            simd.store_clipped(&mut out[at..], total);
            at += period;
        }
    }
}
