//! Blake2b-256 of four inputs of one length at once, one in each 64-bit lane.

#![allow(
    unsafe_code,
    reason = "vector loads, assembly, and the call into code for a CPU that was checked"
)]

use std::arch::{asm, x86_64::*};

use super::{
    Hash,
    constants::{BLOCK, IV, PARAMETERS, with_schedule},
};

pub(super) const LANES: usize = 4;
const WORD: usize = size_of::<u64>();
/// The bytes of each input that are loaded together.
const GROUP: usize = LANES * WORD;
/// The length of two hashes, which is that of every inner node of a Merkle tree.
const NODE: usize = 2 * size_of::<Hash>();

/// The AVX2 kernel. A value exists only if the CPU has that feature.
#[derive(Clone, Copy)]
pub(super) struct Avx2(());

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        is_x86_feature_detected!("avx2").then_some(Self(()))
    }

    /// The hashes of `prefix` followed by each of `inputs`, which have one length.
    #[inline]
    pub(super) fn hash(self, prefix: u8, inputs: &[&[u8]; LANES]) -> [Hash; LANES] {
        // SAFETY: `detect` has seen the feature.
        unsafe {
            match inputs[0].len() {
                ..WORD => hash::<1>(prefix, inputs, inputs[0].len()),
                NODE => hash_nodes(prefix, inputs),
                len => hash::<16>(prefix, inputs, len),
            }
        }
    }
}

/// With a constant length, the compiler leaves out all branches.
#[target_feature(enable = "avx2")]
fn hash_nodes(prefix: u8, inputs: &[&[u8]; LANES]) -> [Hash; LANES] {
    let inputs = &with_len(inputs, NODE);
    let last = [word_at(inputs, NODE - 1); LANES];
    let (mut state, message) =
        (initial_state(), [first_words(prefix, inputs), words_at(inputs, GROUP - 1), last]);
    compress::<9>(&mut state, message.as_flattened(), NODE + 1, true);
    digests(state)
}

/// Only the first `WORDS` words of a block may be other than zero.
#[target_feature(enable = "avx2")]
fn hash<const WORDS: usize>(prefix: u8, inputs: &[&[u8]; LANES], len: usize) -> [Hash; LANES] {
    let (inputs, mut state) = (&with_len(inputs, len), initial_state());
    for start in (0..=len).step_by(BLOCK) {
        let mut message = [[_mm256_setzero_si256(); LANES]; BLOCK / GROUP];
        for (group, words) in message.iter_mut().enumerate().take(WORDS.div_ceil(LANES)) {
            // The prefix comes first, so each byte of the message is one byte earlier in the input.
            *words = match (start + group * GROUP).checked_sub(1) {
                Some(start) => words_at(inputs, start),
                None => first_words(prefix, inputs),
            };
        }
        let end = (len + 1).min(start + BLOCK);
        compress::<WORDS>(&mut state, message.as_flattened(), end, end > len);
    }
    digests(state)
}

/// Equal lengths let the compiler check the bounds of a load once for all lanes.
#[inline(always)]
fn with_len<'a>([a, b, c, d]: &[&'a [u8]; LANES], len: usize) -> [&'a [u8]; LANES] {
    [&a[..len], &b[..len], &c[..len], &d[..len]]
}

#[inline]
#[target_feature(enable = "avx2")]
fn splat(word: u64) -> __m256i {
    _mm256_set1_epi64x(word as i64)
}

#[inline]
#[target_feature(enable = "avx2")]
fn initial_state() -> [__m256i; 8] {
    std::array::from_fn(|at| splat(IV[at] ^ if at == 0 { PARAMETERS } else { 0 }))
}

#[inline]
#[target_feature(enable = "avx2")]
fn digests([a, b, c, d, ..]: [__m256i; 8]) -> [Hash; LANES] {
    // SAFETY: a vector has the 32 bytes of a hash, and any bytes are a valid hash.
    unsafe { std::mem::transmute::<[__m256i; LANES], [Hash; LANES]>(transpose([a, b, c, d])) }
}

/// The first four words of the message, which are the prefix and then the input.
#[inline(always)]
fn first_words(prefix: u8, inputs: &[&[u8]; LANES]) -> [__m256i; LANES] {
    // SAFETY: every caller has the feature.
    unsafe {
        let (mut words, mut carry) = (words_at(inputs, 0), splat(prefix.into()));
        for word in &mut words {
            let moved = _mm256_or_si256(_mm256_slli_epi64::<8>(*word), carry);
            (carry, *word) = (_mm256_srli_epi64::<56>(*word), moved);
        }
        words
    }
}

/// The four words from byte `start` on, with zeros past the end.
#[inline(always)]
fn words_at(inputs: &[&[u8]; LANES], start: usize) -> [__m256i; LANES] {
    // SAFETY: every caller has the feature, and each load is of a slice with its 32 bytes.
    unsafe {
        let mut words = [_mm256_setzero_si256(); LANES];
        if start + GROUP <= inputs[0].len() {
            for (lane, input) in words.iter_mut().zip(inputs) {
                *lane = _mm256_loadu_si256(input[start..start + GROUP].as_ptr().cast());
            }
            return transpose(words);
        }
        if start < inputs[0].len() {
            for (index, word) in words.iter_mut().enumerate() {
                *word = word_at(inputs, start + index * WORD);
            }
        }
        words
    }
}

/// The word at byte `start`, with zeros past the end.
#[inline(always)]
fn word_at(inputs: &[&[u8]; LANES], start: usize) -> __m256i {
    let len = inputs[0].len();
    // A word that reaches past the end is loaded from further in, and then shifted down.
    let from = start.min(len.saturating_sub(WORD));
    let load = |lane: usize| match inputs[lane][from..].first_chunk() {
        Some(word) => i64::from_le_bytes(*word),
        None => inputs[lane].iter().rev().fold(0, |word, byte| word << 8 | i64::from(*byte)),
    };
    // SAFETY: every caller has the feature.
    unsafe {
        if start >= len {
            return _mm256_setzero_si256();
        }
        let words = _mm256_setr_epi64x(load(0), load(1), load(2), load(3));
        _mm256_srl_epi64(words, _mm_cvtsi32_si128(8 * (start - from) as i32))
    }
}

/// Transposes 4 by 4 words.
#[inline]
#[target_feature(enable = "avx2")]
fn transpose([a, b, c, d]: [__m256i; LANES]) -> [__m256i; LANES] {
    let words = |x, y| (_mm256_unpacklo_epi64(x, y), _mm256_unpackhi_epi64(x, y));
    let pairs =
        |x, y| (_mm256_permute2x128_si256::<0x20>(x, y), _mm256_permute2x128_si256::<0x31>(x, y));
    let ((a, c), (b, d)) = (pairs(a, c), pairs(b, d));
    let ((a, b), (c, d)) = (words(a, b), words(c, d));
    [a, b, c, d]
}

/// The byte shuffle that rotates each word right by some whole bytes.
const fn rotation(bytes: usize) -> [u8; GROUP] {
    let (mut order, mut at) = ([0; GROUP], 0);
    while at < GROUP {
        order[at] = (at % 16 - at % WORD + (at + bytes) % WORD) as u8;
        at += 1;
    }
    order
}

#[repr(align(32))]
struct Rotations([[u8; GROUP]; 2]);

/// The shuffles for 16 and for 24 bits.
static ROTATIONS: Rotations = Rotations([rotation(2), rotation(3)]);

/// One instruction whose first two operands are the same register.
macro_rules! op {
    ($name:literal $target:tt, $($source:tt)*) => {
        concat!($name, " ymm", $target, ", ymm", $target, ", ", $($source),*, "\n")
    };
}

/// The mixing function on four columns or diagonals, each given by its four registers and its two words.
macro_rules! mix {
    ($([$a:tt $b:tt $c:tt $d:tt, $x:tt $y:tt])*) => {
        concat!(
            $(mix!(add $a $x),)*
            $(op!("vpaddq" $a, "ymm" $b),)*
            $(op!("vpxor" $d, "ymm" $a),)*
            $("vpshufd ymm", $d, ", ymm", $d, ", 0xb1\n",)*
            $(op!("vpaddq" $c, "ymm" $d),)*
            $(op!("vpxor" $b, "ymm" $c),)*
            $(op!("vpshufb" $b, "[{rotations} + 32]"),)*
            $(mix!(add $a $y),)*
            $(op!("vpaddq" $a, "ymm" $b),)*
            $(op!("vpxor" $d, "ymm" $a),)*
            $(op!("vpshufb" $d, "[{rotations}]"),)*
            $(op!("vpaddq" $c, "ymm" $d),)*
            // The rotation by 63 bits needs a spare register, and borrows one that is not needed soon.
            "vmovdqa [{spare}], ymm11\n",
            $(op!("vpxor" $b, "ymm" $c),)*
            $("vpsrlq ymm11, ymm", $b, ", 63\n", op!("vpaddq" $b, "ymm" $b), op!("vpor" $b, "ymm11"),)*
            "vmovdqa ymm11, [{spare}]\n",
        )
    };
    (add $a:tt $word:tt) => {
        concat!(".if ", $word, " < {words}\n", op!("vpaddq" $a, "[{message} + 32 * " $word "]"), ".endif\n")
    };
}

macro_rules! rounds {
    ($([$a:tt $b:tt $c:tt $d:tt $e:tt $f:tt $g:tt $h:tt $i:tt $j:tt $k:tt $l:tt $m:tt $n:tt $o:tt $p:tt])*) => {
        concat!($(
            mix!([0 4 8 12, $a $b] [1 5 9 13, $c $d] [2 6 10 14, $e $f] [3 7 11 15, $g $h]),
            mix!([0 5 10 15, $i $j] [1 6 11 12, $k $l] [2 7 8 13, $m $n] [3 4 9 14, $o $p]),
        )*)
    };
}

/// Takes in one block, which ends at byte `count` of the message. Its words past `WORDS` count as zero.
///
/// The working state fills all sixteen registers. The rounds are in assembly, because the compiler
/// spills it so often that they take a fifth more instructions.
#[inline]
#[target_feature(enable = "avx2")]
fn compress<const WORDS: usize>(
    state: &mut [__m256i; 8],
    message: &[__m256i],
    count: usize,
    is_last: bool,
) {
    let mut v: [__m256i; 16] = [state[0]; 16];
    for at in 0..8 {
        (v[at], v[at + 8]) = (state[at], splat(IV[at]));
    }
    v[12] = splat(IV[4] ^ count as u64);
    v[14] = splat(if is_last { !IV[6] } else { IV[6] });
    let mut spare = _mm256_setzero_si256();
    // SAFETY: it reads `WORDS` words of the message and both rotations, and writes only to `spare`.
    unsafe {
        asm!(
            with_schedule!(rounds),
            words = const WORDS,
            message = in(reg) message[..WORDS].as_ptr(),
            rotations = in(reg) ROTATIONS.0.as_ptr(),
            spare = in(reg) &raw mut spare,
            inout("ymm0") v[0], inout("ymm1") v[1], inout("ymm2") v[2], inout("ymm3") v[3],
            inout("ymm4") v[4], inout("ymm5") v[5], inout("ymm6") v[6], inout("ymm7") v[7],
            inout("ymm8") v[8], inout("ymm9") v[9], inout("ymm10") v[10], inout("ymm11") v[11],
            inout("ymm12") v[12], inout("ymm13") v[13], inout("ymm14") v[14], inout("ymm15") v[15],
            options(nostack, preserves_flags),
        );
    }
    for at in 0..8 {
        state[at] = _mm256_xor_si256(state[at], _mm256_xor_si256(v[at], v[at + 8]));
    }
}
