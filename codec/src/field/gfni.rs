//! The transforms with AVX-512 and GFNI, one block to a register.
//!
//! Multiplying by a constant is a matrix of 16 by 16 bits, and one instruction applies a quarter of
//! that to the low bytes and another quarter to the high bytes.

#![allow(unsafe_code, reason = "vector loads, and calls into code for a CPU that was checked")]

use std::arch::x86_64::*;

use reed_solomon_simd::engine::tables;

use super::{
    Block,
    fft::{Factor, Kernel},
};

/// The four 8 by 8 quarters of a matrix. They map low bytes to low, high to high, high to low, and
/// low to high.
type Matrix = [u64; 4];

/// The GFNI kernel. A value exists only if the CPU has the features that its functions need.
pub(crate) struct Gfni {
    /// The matrix for each value of a factor's low byte, and of its high byte. The XOR of the two
    /// is the factor's matrix.
    matrices: Box<[[Matrix; 256]; 2]>,
}

fn matrix_of(factor: u16) -> Matrix {
    let tables::ExpLog { exp, log } = tables::get_exp_log();
    let mut matrix = Matrix::default();
    for from in 0..16 {
        let product = tables::mul(factor, log[1 << from], exp, log);
        for to in (0..16).filter(|to| product >> to & 1 == 1) {
            let quarter = [[0, 3], [2, 1]][from / 8][to / 8];
            // The instruction takes the row for a result's lowest bit from the highest byte.
            matrix[quarter] |= 1 << (8 * (7 - to % 8) + from % 8);
        }
    }
    matrix
}

impl Gfni {
    pub(super) fn detect() -> Option<Self> {
        if !is_x86_feature_detected!("avx512f") || !is_x86_feature_detected!("gfni") {
            return None;
        }
        let half = |shift: u16| std::array::from_fn(|byte| matrix_of((byte as u16) << shift));
        Some(Self { matrices: Box::new([half(0), half(8)]) })
    }

    #[inline]
    #[target_feature(enable = "avx512f,gfni")]
    fn factor(&self, element: u16) -> Affine {
        let [low, high] = element.to_le_bytes().map(usize::from);
        let word = |at: usize| (self.matrices[0][low][at] ^ self.matrices[1][high][at]) as i64;
        let all = _mm512_castsi256_si512(_mm256_setr_epi64x(word(0), word(1), word(2), word(3)));
        let spread =
            |a, b| _mm512_permutexvar_epi64(_mm512_setr_epi64(a, a, a, a, b, b, b, b), all);
        Affine { straight: spread(0, 1), crossed: spread(2, 3) }
    }

    /// Runs `work`, which is inlined, with the instructions enabled.
    #[target_feature(enable = "avx512f,gfni")]
    fn enabled(work: impl FnOnce()) {
        work();
    }
}

impl Kernel for Gfni {
    fn radix_2<const IS_INVERSE: bool>(&self, a: &mut [Block], b: &mut [Block], factor: u16) {
        // SAFETY: here and below, `detect` has seen the features.
        unsafe {
            Self::enabled(
                #[inline(always)]
                move || self.factor(factor).radix_2::<IS_INVERSE>(a, b),
            )
        }
    }

    fn radix_4<const IS_INVERSE: bool>(
        &self,
        quarters: [&mut [Block]; 4],
        [left, middle, right]: [u16; 3],
    ) {
        // SAFETY: as above.
        unsafe {
            Self::enabled(
                #[inline(always)]
                move || {
                    let factors = [self.factor(left), self.factor(middle), self.factor(right)];
                    Affine::radix_4::<IS_INVERSE>(quarters, factors);
                },
            );
        }
    }

    fn scale(&self, blocks: &mut [Block], factor: u16) {
        // SAFETY: as above.
        unsafe {
            Self::enabled(
                #[inline(always)]
                move || self.factor(factor).scale(blocks),
            )
        }
    }

    fn add(&self, sums: &mut [Block], terms: &[Block]) {
        // SAFETY: as above.
        unsafe {
            Self::enabled(
                #[inline(always)]
                move || Affine::add(sums, terms),
            )
        }
    }
}

/// A [`Matrix`] in registers: one for a block as it is, and one for the block with its halves
/// swapped.
#[derive(Clone, Copy)]
struct Affine {
    straight: __m512i,
    crossed: __m512i,
}

impl Factor for Affine {
    type Vector = __m512i;

    #[inline(always)]
    unsafe fn load(block: &Block) -> __m512i {
        // SAFETY: a block has the 64 bytes that are read, and the caller has promised the features.
        unsafe { _mm512_loadu_si512(block.as_ptr().cast()) }
    }

    #[inline(always)]
    unsafe fn store(block: &mut Block, value: __m512i) {
        // SAFETY: as above.
        unsafe { _mm512_storeu_si512(block.as_mut_ptr().cast(), value) }
    }

    #[inline(always)]
    unsafe fn xor(a: __m512i, b: __m512i) -> __m512i {
        // SAFETY: as above.
        unsafe { _mm512_xor_si512(a, b) }
    }

    #[inline(always)]
    unsafe fn times(self, block: __m512i) -> __m512i {
        // SAFETY: as above.
        unsafe {
            let swapped = _mm512_shuffle_i64x2::<0x4e>(block, block);
            _mm512_xor_si512(
                _mm512_gf2p8affine_epi64_epi8::<0>(block, self.straight),
                _mm512_gf2p8affine_epi64_epi8::<0>(swapped, self.crossed),
            )
        }
    }
}
