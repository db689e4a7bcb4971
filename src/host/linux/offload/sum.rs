//! The Internet checksum with the processor's widest vectors, since offloads sum every byte.

use tresse_core::wire::checksum;

/// The same as [`checksum::sum`].
#[allow(unsafe_code)]
pub fn sum(bytes: &[u8], extra: u64) -> u16 {
    #[cfg(target_arch = "x86_64")]
    if bytes.len() > 128 && is_x86_feature_detected!("avx2") {
        #[target_feature(enable = "avx2")]
        fn wide(bytes: &[u8], extra: u64) -> u16 {
            checksum::sum(bytes, extra)
        }
        // SAFETY: the processor has AVX2.
        return unsafe { wide(bytes, extra) };
    }
    checksum::sum(bytes, extra)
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
}
