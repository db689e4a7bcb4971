//! The Internet checksum (RFC 1071), which every byte through the tunnel costs at each end.

/// The one's complement sum of `bytes` as big-endian words, and of `extra`.
#[allow(unsafe_code)]
pub fn sum(bytes: &[u8], extra: u64) -> u16 {
    #[cfg(target_arch = "x86_64")]
    if bytes.len() > 128 && is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn wide(bytes: &[u8], extra: u64) -> u16 {
            add_up(bytes, extra)
        }
        // SAFETY: the processor has AVX2.
        return unsafe { wide(bytes, extra) };
    }
    add_up(bytes, extra)
}

#[inline(always)]
fn add_up(bytes: &[u8], extra: u64) -> u16 {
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

fn fold(sum: u64) -> u16 {
    let (half, carry) = (sum as u32).overflowing_add((sum >> 32) as u32);
    let half = half + u32::from(carry);
    let (word, carry) = (half as u16).overflowing_add((half >> 16) as u16);
    word + u16::from(carry)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn it_is_the_sum_that_tun_rs_finds(
            bytes in prop::collection::vec(prop_oneof![Just(0xff), any::<u8>()], 0..3_000),
            extra: u32,
        ) {
            prop_assert_eq!(sum(&bytes, extra.into()), tun_rs::checksum(&bytes, extra.into()));
        }
    }

    #[test]
    fn the_longest_packet_of_ones_loses_no_carry() {
        assert_eq!([65_534, 65_535].map(|len| sum(&vec![0xff; len], 0)), [0xffff, 0xff00]);
    }
}
