//! The transforms with AVX2, one block to a pair of registers.
//!
//! A product is the XOR of the products of an element's four nibbles, and one byte shuffle looks up
//! the low or the high byte of 32 of those.

#![allow(unsafe_code, reason = "vector loads, and calls into code for a CPU that was checked")]

use std::{arch::x86_64::*, array, sync::OnceLock};

use reed_solomon_simd::engine::tables;

use super::{
    Block,
    fft::{Factor, Kernel},
};

/// The products of one factor. For each nibble of an element and each byte of the product, it has
/// that byte for the nibble's 16 values.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Table([[[u8; 16]; 2]; 4]);

impl Table {
    fn of(factor: u16) -> Self {
        let tables::ExpLog { exp, log } = tables::get_exp_log();
        let byte = |element: usize, byte: usize| match element {
            0 => 0,
            _ => tables::mul(factor, log[element], exp, log).to_le_bytes()[byte],
        };
        Self(array::from_fn(|nibble| {
            array::from_fn(|at| array::from_fn(|value| byte(value << (4 * nibble), at)))
        }))
    }

    /// The table of the sum of two factors.
    fn plus(mut self, other: &Self) -> Self {
        let bytes = self.0.as_flattened_mut().as_flattened_mut().iter_mut();
        bytes.zip(other.0.as_flattened().as_flattened()).for_each(|(byte, other)| *byte ^= other);
        self
    }

    /// The tables of `base` plus each value of the byte that starts at bit `shift`.
    fn for_each_byte(base: Self, shift: u32) -> Vec<Self> {
        let mut all = vec![base];
        for bit in (shift..shift + u8::BITS).map(|bit| Self::of(1 << bit)) {
            (0..all.len()).for_each(|index| all.push(all[index].plus(&bit)));
        }
        all
    }
}

/// The AVX2 kernel. A value exists only if the CPU has that feature.
pub(crate) struct Avx2 {
    /// The table of each factor whose low byte is zero.
    high: Vec<Table>,
    /// All tables, by the factor's high byte and then its low byte. Transforms use few high bytes,
    /// so these are made when they are first needed.
    all: Vec<OnceLock<Vec<Table>>>,
}

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then(|| Self {
            high: Table::for_each_byte(Table::default(), u8::BITS),
            all: vec![OnceLock::new(); 256],
        })
    }

    fn table(&self, factor: u16) -> &Table {
        let [low, high] = factor.to_le_bytes().map(usize::from);
        &self.all[high].get_or_init(|| Table::for_each_byte(self.high[high], 0))[low]
    }

    /// Runs `work`, which is inlined, with the instructions enabled.
    #[target_feature(enable = "avx2")]
    fn enabled(work: impl FnOnce()) {
        work();
    }
}

impl Kernel for Avx2 {
    fn radix_2<const IS_INVERSE: bool>(&self, a: &mut [Block], b: &mut [Block], factor: u16) {
        let table = self.table(factor);
        // SAFETY: here and below, `detect` has seen the feature.
        unsafe {
            Self::enabled(
                #[inline(always)]
                move || match factor {
                    ..256 => Lookup::<true>::of(table).radix_2::<IS_INVERSE>(a, b),
                    _ => Lookup::<false>::of(table).radix_2::<IS_INVERSE>(a, b),
                },
            );
        }
    }

    /// The tables of three factors don't fit in the registers, so it does a layer at a time. It takes
    /// a few blocks through both layers while they are in the L1 cache.
    fn radix_4<const IS_INVERSE: bool>(
        &self,
        [a, b, c, d]: [&mut [Block]; 4],
        [left, middle, right]: [u16; 3],
    ) {
        const RUN: usize = 64;
        let runs =
            a.chunks_mut(RUN).zip(b.chunks_mut(RUN)).zip(c.chunks_mut(RUN)).zip(d.chunks_mut(RUN));
        for (((a, b), c), d) in runs {
            for is_near in [IS_INVERSE, !IS_INVERSE] {
                if is_near {
                    self.radix_2::<IS_INVERSE>(a, b, left);
                    self.radix_2::<IS_INVERSE>(c, d, right);
                } else {
                    self.radix_2::<IS_INVERSE>(a, c, middle);
                    self.radix_2::<IS_INVERSE>(b, d, middle);
                }
            }
        }
    }

    fn scale(&self, blocks: &mut [Block], factor: u16) {
        let table = self.table(factor & 0xff).plus(&self.high[usize::from(factor >> 8)]);
        // SAFETY: as above.
        unsafe {
            Self::enabled(
                #[inline(always)]
                move || Lookup::<false>::of(&table).scale(blocks),
            )
        }
    }

    fn add(&self, sums: &mut [Block], terms: &[Block]) {
        // SAFETY: as above.
        unsafe {
            Self::enabled(
                #[inline(always)]
                move || Lookup::<false>::add(sums, terms),
            )
        }
    }
}

/// A [`Table`] in registers.
///
/// The elements below 256 are a subfield. So with such a factor, which most butterflies have, the low
/// byte of an element adds nothing to the high byte of its product, and `IS_SMALL` saves two lookups.
#[derive(Clone, Copy)]
struct Lookup<const IS_SMALL: bool>([[__m256i; 2]; 4]);

impl<const IS_SMALL: bool> Lookup<IS_SMALL> {
    #[inline]
    #[target_feature(enable = "avx2")]
    fn of(table: &Table) -> Self {
        let mut vectors = [[_mm256_setzero_si256(); 2]; 4];
        for (vector, bytes) in vectors.as_flattened_mut().iter_mut().zip(table.0.as_flattened()) {
            // SAFETY: it has the 16 bytes that are read.
            *vector =
                _mm256_broadcastsi128_si256(unsafe { _mm_loadu_si128(bytes.as_ptr().cast()) });
        }
        Self(vectors)
    }
}

impl<const IS_SMALL: bool> Factor for Lookup<IS_SMALL> {
    /// The low bytes and the high bytes.
    type Vector = [__m256i; 2];

    #[inline(always)]
    unsafe fn load(block: &Block) -> Self::Vector {
        // SAFETY: a block has the 64 bytes that are read, and the caller has promised the feature.
        unsafe { block.as_ptr().cast::<Self::Vector>().read_unaligned() }
    }

    #[inline(always)]
    unsafe fn store(block: &mut Block, value: Self::Vector) {
        // SAFETY: as above.
        unsafe { block.as_mut_ptr().cast::<Self::Vector>().write_unaligned(value) }
    }

    #[inline(always)]
    unsafe fn xor(a: Self::Vector, b: Self::Vector) -> Self::Vector {
        // SAFETY: as above.
        unsafe { [_mm256_xor_si256(a[0], b[0]), _mm256_xor_si256(a[1], b[1])] }
    }

    #[inline(always)]
    unsafe fn times(self, [low, high]: Self::Vector) -> Self::Vector {
        // SAFETY: as above.
        unsafe {
            let (mask, mut product) = (_mm256_set1_epi8(0x0f), [_mm256_setzero_si256(); 2]);
            let nibbles = [low, _mm256_srli_epi64::<4>(low), high, _mm256_srli_epi64::<4>(high)];
            for (index, (nibble, [to_low, to_high])) in nibbles.into_iter().zip(self.0).enumerate()
            {
                let nibble = _mm256_and_si256(nibble, mask);
                product[0] = _mm256_xor_si256(product[0], _mm256_shuffle_epi8(to_low, nibble));
                if !IS_SMALL || index >= 2 {
                    product[1] = _mm256_xor_si256(product[1], _mm256_shuffle_epi8(to_high, nibble));
                }
            }
            product
        }
    }
}
