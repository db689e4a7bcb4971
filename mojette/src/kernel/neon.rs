//! NEON, on 64-bit Arm. This file is built only for targets that always have it.

use std::arch::aarch64::*;

use super::scan::{self, SLIDE, SLIDE_ORIGIN, Scan, carry_table};
use super::simd::{Simd, copy_window, entry_points};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Neon;

impl Neon {
    #[inline(always)]
    fn shuffle(self, vector: uint8x16_t, from: &[u8]) -> uint8x16_t {
        // SAFETY: the target has NEON.
        unsafe { vqtbl1q_u8(vector, self.load(from)) }
    }
}

impl Simd for Neon {
    type Vector = uint8x16_t;

    fn name(self) -> &'static str {
        "neon"
    }

    entry_points!(Neon, scan::divide);

    #[inline(always)]
    fn zero(self) -> uint8x16_t {
        // SAFETY: the target has NEON.
        unsafe { vdupq_n_u8(0) }
    }

    #[inline(always)]
    fn xor(self, a: uint8x16_t, b: uint8x16_t) -> uint8x16_t {
        // SAFETY: the target has NEON.
        unsafe { veorq_u8(a, b) }
    }

    #[inline(always)]
    fn window(self, bytes: &[u8], at: isize) -> uint8x16_t {
        if bytes.len() < 16 {
            return self.load(&copy_window::<16>(bytes, at));
        }
        let inside = at.clamp(0, bytes.len() as isize - 16);
        let from = SLIDE_ORIGIN as isize + (at - inside).clamp(-16, 16);
        self.shuffle(self.load(&bytes[inside as usize..]), &SLIDE[from as usize..])
    }
}

impl Scan for Neon {
    const LANE: usize = 16;

    #[inline(always)]
    fn shift_lanes(self, vector: uint8x16_t, by: usize) -> uint8x16_t {
        self.shuffle(vector, &SLIDE[SLIDE_ORIGIN - by % 16..])
    }

    #[inline(always)]
    fn chain(self, vector: uint8x16_t, carry: &mut uint8x16_t, stride: usize) -> uint8x16_t {
        static CARRY: [[u8; 16]; 16] = carry_table();
        *carry = self.xor(vector, self.shuffle(*carry, &CARRY[stride]));
        *carry
    }
}
