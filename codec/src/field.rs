//! Arithmetic on shards of GF(2¹⁶) elements, by the fastest engine that the CPU runs.
//!
//! The transforms are the additive FFT of Lin, Chung and Han, in the basis and with the tables of
//! `reed-solomon-simd`. As in that crate, a shard here is the data at one position of a code, and
//! not a shard of the network. Shards lie one after the other, each of `width` blocks.

#[cfg(target_arch = "x86_64")]
mod gfni;

use std::sync::LazyLock;

use reed_solomon_simd::engine::{DefaultEngine, Engine as _, ShardsRefMut, utils};

/// The low bytes of 32 elements, and then their high bytes.
pub(crate) type Block = [u8; 64];

pub(crate) static FIELD: LazyLock<Field> = LazyLock::new(Field::fastest);

pub(crate) enum Field {
    /// The library's engine, which uses AVX2, SSSE3 or Neon, and works on any CPU.
    Library(DefaultEngine),
    #[cfg(target_arch = "x86_64")]
    Gfni(gfni::Gfni),
}

/// The shape of one transform: its shards, whose number is a power of two, and the evaluation
/// points that they stand for.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub(crate) width: usize,
    /// The point of the first shard.
    pub(crate) first: usize,
    /// How many of the first values matter. The others are zero, or not wanted.
    pub(crate) used: usize,
}

impl Field {
    fn fastest() -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(engine) = crate::cpu::allows_kernels().then(gfni::Gfni::detect).flatten() {
            return Self::Gfni(engine);
        }
        Self::Library(DefaultEngine::new())
    }

    /// Turns coefficients into values.
    pub(crate) fn evaluate(&self, shards: &mut [Block], span: Span) {
        let count = shards.len() / span.width;
        match self {
            Self::Library(engine) => {
                let mut shards = ShardsRefMut::new(count, span.width, shards);
                engine.fft(&mut shards, 0, count, span.used, span.first);
            }
            #[cfg(target_arch = "x86_64")]
            Self::Gfni(engine) => engine.transform::<false>(shards, count, span),
        }
    }

    /// Turns values into coefficients.
    pub(crate) fn interpolate(&self, shards: &mut [Block], span: Span) {
        let count = shards.len() / span.width;
        match self {
            Self::Library(engine) => {
                let mut shards = ShardsRefMut::new(count, span.width, shards);
                engine.ifft(&mut shards, 0, count, span.used, span.first);
            }
            #[cfg(target_arch = "x86_64")]
            Self::Gfni(engine) => engine.transform::<true>(shards, count, span),
        }
    }

    /// Multiplies by the element with this logarithm.
    pub(crate) fn scale(&self, blocks: &mut [Block], log: u16) {
        match self {
            Self::Library(engine) => engine.mul(blocks, log),
            #[cfg(target_arch = "x86_64")]
            Self::Gfni(engine) => engine.scale(blocks, log),
        }
    }

    pub(crate) fn add(&self, sums: &mut [Block], terms: &[Block]) {
        match self {
            Self::Library(_) => utils::xor(sums, terms),
            #[cfg(target_arch = "x86_64")]
            Self::Gfni(engine) => engine.add(sums, terms),
        }
    }
}
