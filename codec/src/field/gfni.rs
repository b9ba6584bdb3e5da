//! The transforms with AVX-512 and GFNI, one block to a register.
//!
//! Multiplying by a constant is a matrix of 16 by 16 bits, and one instruction applies a quarter of
//! that to the low bytes and another quarter to the high bytes.

#![allow(unsafe_code, reason = "vector loads, and calls into code for a CPU that was checked")]

use std::arch::x86_64::*;

use reed_solomon_simd::engine::{GF_MODULUS, tables};

use super::{Block, Span};

/// The four 8 by 8 quarters of a matrix. They map low bytes to low, high to high, high to low, and
/// low to high.
type Matrix = [u64; 4];

/// The GFNI engine. A value exists only if the CPU has the features that its functions need.
pub(crate) struct Gfni {
    /// The matrix for each value of a factor's low byte, and of its high byte. The XOR of the two
    /// is the factor's matrix.
    matrices: Box<[[Matrix; 256]; 2]>,
    /// The factor of the butterflies whose upper half starts just after each point.
    twiddles: Vec<u16>,
    exp: &'static tables::Exp,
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
        let exp: &tables::Exp = &tables::get_exp_log().exp;
        let half = |shift: u16| std::array::from_fn(|byte| matrix_of((byte as u16) << shift));
        let element = |log: &u16| if *log == GF_MODULUS { 0 } else { exp[usize::from(*log)] };
        let twiddles = tables::get_skew().iter().map(element).collect();
        Some(Self { matrices: Box::new([half(0), half(8)]), twiddles, exp })
    }

    pub(super) fn transform<const IS_INVERSE: bool>(
        &self,
        shards: &mut [Block],
        count: usize,
        span: Span,
    ) {
        // SAFETY: `detect` has seen the features.
        unsafe { self.layers::<IS_INVERSE>(shards, count, span.first, span.first + span.used) }
    }

    pub(super) fn scale(&self, blocks: &mut [Block], log: u16) {
        // SAFETY: as above.
        unsafe { self.scale_by(blocks, self.exp[usize::from(log)]) }
    }

    pub(super) fn add(&self, sums: &mut [Block], terms: &[Block]) {
        // SAFETY: as above.
        unsafe { add(sums, terms) }
    }

    #[inline]
    #[target_feature(enable = "avx512f,gfni")]
    fn factor(&self, element: u16) -> Factor {
        let [low, high] = element.to_le_bytes().map(usize::from);
        let word = |at: usize| (self.matrices[0][low][at] ^ self.matrices[1][high][at]) as i64;
        let all = _mm512_castsi256_si512(_mm256_setr_epi64x(word(0), word(1), word(2), word(3)));
        let spread =
            |a, b| _mm512_permutexvar_epi64(_mm512_setr_epi64(a, a, a, a, b, b, b, b), all);
        Factor { straight: spread(0, 1), crossed: spread(2, 3) }
    }

    #[target_feature(enable = "avx512f,gfni")]
    fn scale_by(&self, blocks: &mut [Block], element: u16) {
        let factor = self.factor(element);
        blocks.iter_mut().for_each(|block| store(block, factor.times(load(block))));
    }

    /// Runs the layers of the FFT on `count` shards that start at the point `first`. Those from
    /// `end` on don't matter. It recurses depth first, so that the lower layers run in the L1
    /// cache, and mostly does two layers at a time.
    #[target_feature(enable = "avx512f,gfni")]
    fn layers<const IS_INVERSE: bool>(
        &self,
        shards: &mut [Block],
        count: usize,
        first: usize,
        end: usize,
    ) {
        if count == 1 || first >= end {
            return;
        }
        let parts: u32 = if matches!(count, 2 | 8) { 1 } else { 2 };
        let (step, len) = (count >> parts, shards.len() >> parts);
        let lower = |shards: &mut [Block]| {
            for part in 0..if step > 1 { 1 << parts } else { 0 } {
                self.layers::<IS_INVERSE>(
                    &mut shards[part * len..][..len],
                    step,
                    first + part * step,
                    end,
                );
            }
        };
        if IS_INVERSE {
            lower(shards);
        }
        let factor = |part: usize| self.factor(self.twiddles[first + part * step - 1]);
        let (a, rest) = shards.split_at_mut(len);
        if parts == 1 {
            let factor = factor(1);
            for (a, b) in a.iter_mut().zip(rest) {
                let (x, y) = factor.butterfly::<IS_INVERSE>(load(a), load(b));
                store(a, x);
                store(b, y);
            }
        } else {
            let (b, rest) = rest.split_at_mut(len);
            let (c, d) = rest.split_at_mut(len);
            let (left, middle, right) = (factor(1), factor(2), factor(3));
            for (((a, b), c), d) in a.iter_mut().zip(b).zip(c).zip(d) {
                let (mut w, mut x, mut y, mut z) = (load(a), load(b), load(c), load(d));
                for is_near in [IS_INVERSE, !IS_INVERSE] {
                    if is_near {
                        (w, x) = left.butterfly::<IS_INVERSE>(w, x);
                        (y, z) = right.butterfly::<IS_INVERSE>(y, z);
                    } else {
                        (w, y) = middle.butterfly::<IS_INVERSE>(w, y);
                        (x, z) = middle.butterfly::<IS_INVERSE>(x, z);
                    }
                }
                store(a, w);
                store(b, x);
                store(c, y);
                store(d, z);
            }
        }
        if !IS_INVERSE {
            lower(shards);
        }
    }
}

/// A [`Matrix`] in registers: one for a block as it is, and one for the block with its halves
/// swapped.
#[derive(Clone, Copy)]
struct Factor {
    straight: __m512i,
    crossed: __m512i,
}

impl Factor {
    #[inline]
    #[target_feature(enable = "avx512f,gfni")]
    fn times(self, block: __m512i) -> __m512i {
        let swapped = _mm512_shuffle_i64x2::<0x4e>(block, block);
        _mm512_xor_si512(
            _mm512_gf2p8affine_epi64_epi8::<0>(block, self.straight),
            _mm512_gf2p8affine_epi64_epi8::<0>(swapped, self.crossed),
        )
    }

    #[inline]
    #[target_feature(enable = "avx512f,gfni")]
    fn butterfly<const IS_INVERSE: bool>(self, x: __m512i, y: __m512i) -> (__m512i, __m512i) {
        let y = if IS_INVERSE { _mm512_xor_si512(x, y) } else { y };
        let x = _mm512_xor_si512(x, self.times(y));
        (x, if IS_INVERSE { y } else { _mm512_xor_si512(x, y) })
    }
}

#[target_feature(enable = "avx512f")]
fn add(sums: &mut [Block], terms: &[Block]) {
    for (sum, term) in sums.iter_mut().zip(terms) {
        store(sum, _mm512_xor_si512(load(sum), load(term)));
    }
}

#[inline]
#[target_feature(enable = "avx512f")]
fn load(block: &Block) -> __m512i {
    // SAFETY: a block has the 64 bytes that are read.
    unsafe { _mm512_loadu_si512(block.as_ptr().cast()) }
}

#[inline]
#[target_feature(enable = "avx512f")]
fn store(block: &mut Block, value: __m512i) {
    // SAFETY: a block has the 64 bytes that are written.
    unsafe { _mm512_storeu_si512(block.as_mut_ptr().cast(), value) }
}
