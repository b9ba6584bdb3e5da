//! The order of the butterflies in a transform, which is the same for each of Floe's own kernels.

use reed_solomon_simd::engine::{GF_MODULUS, tables};

use super::{Block, Span};

/// Arithmetic on runs of blocks with one set of CPU instructions. Factors are field elements.
pub(crate) trait Kernel {
    /// One layer: a butterfly for each block of `a` with that of `b`.
    fn radix_2<const IS_INVERSE: bool>(&self, a: &mut [Block], b: &mut [Block], factor: u16);

    /// Two layers on four quarters. The factors are those between the first two quarters, between
    /// the halves, and between the last two quarters.
    fn radix_4<const IS_INVERSE: bool>(&self, quarters: [&mut [Block]; 4], factors: [u16; 3]);

    fn scale(&self, blocks: &mut [Block], factor: u16);

    fn add(&self, sums: &mut [Block], terms: &[Block]);
}

/// The transforms on top of a kernel.
pub(crate) struct Fft<K> {
    pub(super) kernel: K,
    /// The logarithm of the factor of the butterflies whose upper half starts just after each point.
    twiddles: &'static tables::Skew,
    exp: &'static tables::Exp,
}

impl<K: Kernel> Fft<K> {
    pub(super) fn new(kernel: K) -> Self {
        Self { kernel, twiddles: tables::get_skew(), exp: &tables::get_exp_log().exp }
    }

    pub(super) fn transform<const IS_INVERSE: bool>(&self, shards: &mut [Block], span: Span) {
        let count = shards.len() / span.width;
        self.layers::<IS_INVERSE>(shards, count, span.first, span.first + span.used);
    }

    pub(super) fn scale(&self, blocks: &mut [Block], log: u16) {
        self.kernel.scale(blocks, self.exp[usize::from(log)]);
    }

    /// Runs the layers of the FFT on `count` shards that start at the point `first`. Those from
    /// `end` on don't matter. It recurses depth first, so that the lower layers run in the L1
    /// cache, and mostly does two layers at a time.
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
        // A single layer is better if its factor is zero, or if only its lower half matters.
        let is_single = matches!(count, 2 | 8) || first == 0 || end <= first + count / 2;
        let depth: u32 = if is_single { 1 } else { 2 };
        let (step, len) = (count >> depth, shards.len() >> depth);
        let lower = |shards: &mut [Block]| {
            for part in 0..if step > 1 { 1 << depth } else { 0 } {
                self.layers::<IS_INVERSE>(
                    &mut shards[part * len..][..len],
                    step,
                    first + part * step,
                    end,
                );
            }
        };
        let factor = |part: usize| match self.twiddles[first + part * step - 1] {
            GF_MODULUS => 0,
            log => self.exp[usize::from(log)],
        };
        if IS_INVERSE {
            lower(shards);
        }
        let (a, rest) = shards.split_at_mut(len);
        if is_single {
            match factor(1) {
                0 => self.kernel.add(rest, a),
                factor => self.kernel.radix_2::<IS_INVERSE>(a, rest, factor),
            }
        } else {
            let (b, rest) = rest.split_at_mut(len);
            let (c, d) = rest.split_at_mut(len);
            self.kernel.radix_4::<IS_INVERSE>([a, b, c, d], [factor(1), factor(2), factor(3)]);
        }
        if !IS_INVERSE {
            lower(shards);
        }
    }
}

/// Multiplying by a constant, on blocks that are held in vectors.
///
/// Each function is unsafe, since it needs a CPU with the vectors' instructions. The loops below
/// are always inlined into a caller that enables those.
#[allow(unsafe_code, reason = "vector instructions of a CPU that was checked")]
pub(super) trait Factor: Copy {
    type Vector: Copy;

    unsafe fn load(block: &Block) -> Self::Vector;
    unsafe fn store(block: &mut Block, value: Self::Vector);
    unsafe fn xor(a: Self::Vector, b: Self::Vector) -> Self::Vector;
    unsafe fn times(self, value: Self::Vector) -> Self::Vector;

    #[inline(always)]
    unsafe fn butterfly<const IS_INVERSE: bool>(
        self,
        x: Self::Vector,
        y: Self::Vector,
    ) -> (Self::Vector, Self::Vector) {
        // SAFETY: here and below, the caller has promised the instructions.
        unsafe {
            let y = if IS_INVERSE { Self::xor(x, y) } else { y };
            let x = Self::xor(x, self.times(y));
            (x, if IS_INVERSE { y } else { Self::xor(x, y) })
        }
    }

    #[inline(always)]
    unsafe fn radix_2<const IS_INVERSE: bool>(self, a: &mut [Block], b: &mut [Block]) {
        for (a, b) in a.iter_mut().zip(b) {
            // SAFETY: as above.
            unsafe {
                let (x, y) = self.butterfly::<IS_INVERSE>(Self::load(a), Self::load(b));
                Self::store(a, x);
                Self::store(b, y);
            }
        }
    }

    #[inline(always)]
    unsafe fn radix_4<const IS_INVERSE: bool>(
        [a, b, c, d]: [&mut [Block]; 4],
        [left, middle, right]: [Self; 3],
    ) {
        for (((a, b), c), d) in a.iter_mut().zip(b).zip(c).zip(d) {
            // SAFETY: as above.
            unsafe {
                let (mut w, mut x, mut y, mut z) =
                    (Self::load(a), Self::load(b), Self::load(c), Self::load(d));
                for is_near in [IS_INVERSE, !IS_INVERSE] {
                    if is_near {
                        (w, x) = left.butterfly::<IS_INVERSE>(w, x);
                        (y, z) = right.butterfly::<IS_INVERSE>(y, z);
                    } else {
                        (w, y) = middle.butterfly::<IS_INVERSE>(w, y);
                        (x, z) = middle.butterfly::<IS_INVERSE>(x, z);
                    }
                }
                Self::store(a, w);
                Self::store(b, x);
                Self::store(c, y);
                Self::store(d, z);
            }
        }
    }

    #[inline(always)]
    unsafe fn scale(self, blocks: &mut [Block]) {
        for block in blocks {
            // SAFETY: as above.
            unsafe { Self::store(block, self.times(Self::load(block))) }
        }
    }

    #[inline(always)]
    unsafe fn add(sums: &mut [Block], terms: &[Block]) {
        for (sum, term) in sums.iter_mut().zip(terms) {
            // SAFETY: as above.
            unsafe { Self::store(sum, Self::xor(Self::load(sum), Self::load(term))) }
        }
    }
}
