//! Arithmetic on shards of GF(2¹⁶) elements, by the fastest engine that the CPU runs.
//!
//! The transforms are the additive FFT of Lin, Chung and Han, in the basis and with the tables of
//! `reed-solomon-simd`. As in that crate, a shard here is the data at one position of a code, and
//! not a shard of the network. Shards lie one after the other, each of `width` blocks.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod fft;
#[cfg(target_arch = "x86_64")]
mod gfni;

use std::sync::LazyLock;

use reed_solomon_simd::engine::{DefaultEngine, Engine as _, ShardsRefMut, utils};

#[cfg(target_arch = "x86_64")]
use self::fft::{Fft, Kernel as _};

/// The low bytes of 32 elements, and then their high bytes.
pub(crate) type Block = [u8; 64];

pub(crate) static FIELD: LazyLock<Field> =
    LazyLock::new(|| Field::available().next().expect("the library runs on any CPU"));

pub(crate) enum Field {
    /// The library's engine, which uses SSSE3 or Neon, and works on any CPU.
    Library(DefaultEngine),
    #[cfg(target_arch = "x86_64")]
    Avx2(Fft<avx2::Avx2>),
    #[cfg(target_arch = "x86_64")]
    Gfni(Fft<gfni::Gfni>),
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
    /// The engines that may run on this CPU, fastest first. Each makes its tables only when its turn comes.
    pub(crate) fn available() -> impl Iterator<Item = Self> {
        let engines: &[fn() -> Option<Self>] = &[
            #[cfg(target_arch = "x86_64")]
            || crate::cpu::allows_avx512().then(gfni::Gfni::detect)?.map(Fft::new).map(Self::Gfni),
            #[cfg(target_arch = "x86_64")]
            || avx2::Avx2::detect().map(Fft::new).map(Self::Avx2),
            || Some(Self::Library(DefaultEngine::new())),
        ];
        engines.iter().filter_map(|make| make())
    }

    /// Turns coefficients into values.
    pub(crate) fn evaluate(&self, shards: &mut [Block], span: Span) {
        self.transform::<false>(shards, span);
    }

    /// Turns values into coefficients.
    pub(crate) fn interpolate(&self, shards: &mut [Block], span: Span) {
        self.transform::<true>(shards, span);
    }

    fn transform<const IS_INVERSE: bool>(&self, shards: &mut [Block], span: Span) {
        match self {
            Self::Library(engine) => {
                let count = shards.len() / span.width;
                let mut shards = ShardsRefMut::new(count, span.width, shards);
                match IS_INVERSE {
                    true => engine.ifft(&mut shards, 0, count, span.used, span.first),
                    false => engine.fft(&mut shards, 0, count, span.used, span.first),
                }
            }
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(fft) => fft.transform::<IS_INVERSE>(shards, span),
            #[cfg(target_arch = "x86_64")]
            Self::Gfni(fft) => fft.transform::<IS_INVERSE>(shards, span),
        }
    }

    /// Multiplies by the element with this logarithm.
    pub(crate) fn scale(&self, blocks: &mut [Block], log: u16) {
        match self {
            Self::Library(engine) => engine.mul(blocks, log),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(fft) => fft.scale(blocks, log),
            #[cfg(target_arch = "x86_64")]
            Self::Gfni(fft) => fft.scale(blocks, log),
        }
    }

    pub(crate) fn add(&self, sums: &mut [Block], terms: &[Block]) {
        match self {
            Self::Library(_) => utils::xor(sums, terms),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(fft) => fft.kernel.add(sums, terms),
            #[cfg(target_arch = "x86_64")]
            Self::Gfni(fft) => fft.kernel.add(sums, terms),
        }
    }
}
