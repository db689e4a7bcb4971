//! Each kernel against the definitions, byte by byte.

use fastrand::Rng;

use super::{Kernel, Term};

/// A slice whose neighbours are not zero, so that reading past it changes the result.
fn surrounded<'a>(rng: &mut Rng, noise: &'a [u8], len: usize) -> &'a [u8] {
    &noise[rng.usize(64..noise.len() - len - 64)..][..len]
}

fn noise(rng: &mut Rng) -> Vec<u8> {
    (0..4096).map(|_| rng.u8(1..)).collect()
}

fn byte_of(term: &Term, index: usize) -> u8 {
    let index = usize::try_from(index as isize - term.shift).ok();
    index.and_then(|index| term.bytes.get(index)).copied().unwrap_or(0)
}

fn assert_every_kernel_writes(expected: &[u8], run: impl Fn(Kernel, &mut [u8])) {
    const GUARD: [u8; 67] = [0xa5; 67];
    for kernel in Kernel::available() {
        let mut out = vec![GUARD[0]; expected.len() + 2 * GUARD.len()];
        run(kernel, &mut out[GUARD.len()..][..expected.len()]);
        assert_eq!(out, [&GUARD, expected, &GUARD].concat(), "{}", kernel.name());
    }
}

#[test]
fn sums_match_the_definition_at_every_length() {
    let mut rng = Rng::with_seed(1);
    let noise = noise(&mut rng);
    for len in 0..1500usize {
        for spread in [0, 20, 70, 300, 1500] {
            let terms: Vec<_> = (0..rng.usize(..6))
                .map(|_| {
                    let size = (len + rng.usize(..=spread)).saturating_sub(rng.usize(..=spread));
                    let shift = rng.isize(-(spread as isize)..=spread as isize);
                    Term::new(surrounded(&mut rng, &noise, size), shift)
                })
                .collect();
            let expected: Vec<_> = (0..len)
                .map(|i| terms.iter().fold(0, |sum, term| sum ^ byte_of(term, i)))
                .collect();
            let latest = terms.iter().map(|term| term.shift).fold(0, isize::max);
            let margin = rng.usize(latest as usize..=spread);
            assert_every_kernel_writes(&expected, |kernel, out| kernel.sum(out, &terms, margin));
        }
    }
}

#[test]
fn sums_clip_short_rows_at_every_position() {
    let mut rng = Rng::with_seed(2);
    let noise = noise(&mut rng);
    for size in 0..70 {
        for shift in -72..202 {
            let term = Term::new(surrounded(&mut rng, &noise, size), shift);
            let expected: Vec<_> = (0..200).map(|i| byte_of(&term, i)).collect();
            assert_every_kernel_writes(&expected, |kernel, out| {
                kernel.sum(out, &[term], shift.max(0) as usize)
            });
        }
    }
}

#[test]
fn divisions_match_the_definition_at_every_stride() {
    let mut rng = Rng::with_seed(3);
    let noise = noise(&mut rng);
    for stride in 1..200 {
        for _ in 0..40 {
            let (len, size) = (rng.usize(..900), rng.usize(..900));
            let term = Term::new(surrounded(&mut rng, &noise, size), rng.isize(-40..40));
            let mut expected: Vec<_> = (0..len).map(|i| byte_of(&term, i)).collect();
            (stride..len).for_each(|i| expected[i] ^= expected[i - stride]);
            assert_every_kernel_writes(&expected, |kernel, out| kernel.divide(out, term, stride));
        }
    }
}

#[test]
fn the_baseline_kernel_of_the_architecture_is_among_those_tested() {
    let baseline = match std::env::consts::ARCH {
        "x86_64" => "sse2",
        "aarch64" => "neon",
        _ => "portable",
    };
    assert!(Kernel::available().any(|kernel| kernel.name() == baseline));
}
