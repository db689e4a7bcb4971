//! The Internet checksum (RFC 1071).

/// The one's complement sum of `bytes` as big-endian words, and of `extra`.
// Always inlined, so that a caller can have it compiled for wider vectors.
#[inline(always)]
pub fn sum(bytes: &[u8], extra: u64) -> u16 {
    // The sum does not depend on byte order, so the words are added as they lie, with no carries
    // from one step to the next. That is what lets the compiler use vectors.
    let (words, rest) = bytes.as_chunks::<8>();
    let mut last = [0; 8];
    last.iter_mut().zip(rest).for_each(|(to, from)| *to = *from);
    let add = |(whole, high): (u64, u64), word: &[u8; 8]| {
        let word = u64::from_ne_bytes(*word);
        (whole.wrapping_add(word), high + (word >> 32))
    };
    let (whole, high) = words.iter().fold(add((0, 0), &last), add);
    let low = whole.wrapping_sub(high << 32);
    fold(u64::from(u16::from_be(fold(low + high))) + extra)
}

#[inline]
fn fold(sum: u64) -> u16 {
    let (half, carry) = (sum as u32).overflowing_add((sum >> 32) as u32);
    let half = half + u32::from(carry);
    let (word, carry) = (half as u16).overflowing_add((half >> 16) as u16);
    word + u16::from(carry)
}

/// What goes in the checksum field of `bytes`, in which that field is zero.
pub fn of(bytes: &[u8]) -> [u8; 2] {
    (!sum(bytes, 0)).to_be_bytes()
}

/// `checksum` after the words `old` have been replaced by `new` (RFC 1624, equation 3).
pub fn updated(checksum: [u8; 2], old: &[u8], new: &[u8]) -> [u8; 2] {
    let rest = u64::from(!u16::from_be_bytes(checksum)) + u64::from(!sum(old, 0));
    (!sum(new, rest)).to_be_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_examples_of_rfc_1071_and_rfc_1624_come_out() {
        assert_eq!(sum(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7], 0), 0xddf2);
        assert_eq!(updated([0xdd, 0x2f], &[0x55, 0x55], &[0x32, 0x85]), [0, 0]);
    }

    #[test]
    fn the_longest_packet_of_ones_loses_no_carry() {
        assert_eq!([65_534, 65_535].map(|len| sum(&vec![0xff; len], 0)), [0xffff, 0xff00]);
    }
}
