//! Blake2b-256 of eight inputs of one length at once, one in each 64-bit lane.

#![allow(unsafe_code, reason = "vector loads, and the call into code for a CPU that was checked")]

use std::arch::x86_64::*;

use super::{
    Hash,
    constants::{BLOCK, IV, PARAMETERS, with_schedule},
};

pub(super) const LANES: usize = 8;
const HALF: usize = BLOCK / 2;

/// The same word of every input.
type Words = __m512i;

/// The AVX-512 kernel. A value exists only if the CPU has the features that [`hash`] needs.
#[derive(Clone, Copy)]
pub(super) struct Avx512(());

impl Avx512 {
    pub(super) fn detect() -> Option<Self> {
        (is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw"))
            .then_some(Self(()))
    }

    /// The hashes of `prefix` followed by each of `inputs`, which have one length.
    pub(super) fn hash(self, prefix: u8, inputs: &[&[u8]; LANES]) -> [Hash; LANES] {
        // SAFETY: `detect` has seen the features.
        unsafe {
            match inputs[0].len() {
                ..=HALF => hash::<true>(prefix, inputs),
                _ => hash::<false>(prefix, inputs),
            }
        }
    }
}

/// With `IS_SHORT`, the compiler knows that there is one block and that its last words are zero.
#[target_feature(enable = "avx512f,avx512bw")]
fn hash<const IS_SHORT: bool>(prefix: u8, inputs: &[&[u8]; LANES]) -> [Hash; LANES] {
    let (len, zero) = (inputs[0].len() + 1, _mm512_setzero_si512());
    let mut state: [Words; 8] = [zero; 8];
    for (words, first) in state.iter_mut().zip(IV) {
        *words = splat(first);
    }
    state[0] = splat(IV[0] ^ PARAMETERS);
    // The prefix shifts all bytes up by one, so each word starts with the top byte of the word
    // before.
    let mut carry = splat(prefix.into());
    for block in 0..if IS_SHORT { 1 } else { len.div_ceil(BLOCK) } {
        let start = block * BLOCK;
        let second = if IS_SHORT { [zero; 8] } else { words_at(inputs, start + HALF) };
        let mut halves = [words_at(inputs, start), second];
        for word in halves.as_flattened_mut() {
            let moved = _mm512_or_si512(_mm512_slli_epi64::<8>(*word), carry);
            (carry, *word) = (_mm512_srli_epi64::<56>(*word), moved);
        }
        let end = len.min(start + BLOCK);
        compress(&mut state, halves.as_flattened(), end as u64, IS_SHORT || end == len);
    }
    let mut hashes = [Hash::default(); LANES];
    let [a, b, c, d, ..] = state;
    for (hash, lane) in hashes.iter_mut().zip(transpose([a, b, c, d, a, b, c, d])) {
        // SAFETY: a hash has the 32 bytes that are written.
        unsafe { _mm256_storeu_si256(hash.as_mut_ptr().cast(), _mm512_castsi512_si256(lane)) };
    }
    hashes
}

#[inline]
#[target_feature(enable = "avx512f")]
fn splat(word: u64) -> Words {
    _mm512_set1_epi64(word as i64)
}

/// The eight words from byte `start` on, with zeros past the end.
#[inline]
#[target_feature(enable = "avx512f,avx512bw")]
fn words_at(inputs: &[&[u8]; LANES], start: usize) -> [Words; 8] {
    let mut lanes = [_mm512_setzero_si512(); LANES];
    for (lane, input) in lanes.iter_mut().zip(inputs) {
        let rest = input.get(start..).unwrap_or_default();
        if let Some(whole) = rest.first_chunk::<HALF>() {
            // SAFETY: it has the 64 bytes that are read.
            *lane = unsafe { _mm512_loadu_si512(whole.as_ptr().cast()) };
        } else if !rest.is_empty() {
            // SAFETY: the mask has a bit for each byte of `rest`, and no other byte is read.
            *lane = unsafe { _mm512_maskz_loadu_epi8((1 << rest.len()) - 1, rest.as_ptr().cast()) };
        }
    }
    transpose(lanes)
}

/// Transposes 8 by 8 words: it swaps single words once, and then pairs of words twice.
#[inline]
#[target_feature(enable = "avx512f")]
fn transpose([a, b, c, d, e, f, g, h]: [__m512i; 8]) -> [__m512i; 8] {
    let words = |x, y| (_mm512_unpacklo_epi64(x, y), _mm512_unpackhi_epi64(x, y));
    let pairs = |x, y| (_mm512_shuffle_i64x2::<0x88>(x, y), _mm512_shuffle_i64x2::<0xdd>(x, y));
    let ((a, b), (c, d), (e, f), (g, h)) = (words(a, b), words(c, d), words(e, f), words(g, h));
    let ((a, c), (b, d), (e, g), (f, h)) = (pairs(a, c), pairs(b, d), pairs(e, g), pairs(f, h));
    let ((a, e), (b, f), (c, g), (d, h)) = (pairs(a, e), pairs(b, f), pairs(c, g), pairs(d, h));
    [a, b, c, d, e, f, g, h]
}

/// Always inlined, so that the words stay in registers and those that are zero drop out.
#[inline(always)]
fn compress(state: &mut [Words; 8], message: &[Words], count: u64, is_last: bool) {
    // SAFETY: its one caller has the feature.
    unsafe {
        let mut v: [Words; 16] = [state[0]; 16];
        for at in 0..8 {
            (v[at], v[at + 8]) = (state[at], splat(IV[at]));
        }
        v[12] = splat(IV[4] ^ count);
        v[14] = splat(if is_last { !IV[6] } else { IV[6] });
        macro_rules! mix {
            ($a:literal $b:literal $c:literal $d:literal, $word:literal, $first:literal $second:literal) => {
                v[$a] = _mm512_add_epi64(_mm512_add_epi64(v[$a], message[$word]), v[$b]);
                v[$d] = _mm512_ror_epi64::<$first>(_mm512_xor_si512(v[$d], v[$a]));
                v[$c] = _mm512_add_epi64(v[$c], v[$d]);
                v[$b] = _mm512_ror_epi64::<$second>(_mm512_xor_si512(v[$b], v[$c]));
            };
        }
        macro_rules! rounds {
            ($([$a:tt $b:tt $c:tt $d:tt $e:tt $f:tt $g:tt $h:tt $i:tt $j:tt $k:tt $l:tt $m:tt $n:tt $o:tt $p:tt])*) => {$(
                mix!(0 4 8 12, $a, 32 24);
                mix!(1 5 9 13, $c, 32 24);
                mix!(2 6 10 14, $e, 32 24);
                mix!(3 7 11 15, $g, 32 24);
                mix!(0 4 8 12, $b, 16 63);
                mix!(1 5 9 13, $d, 16 63);
                mix!(2 6 10 14, $f, 16 63);
                mix!(3 7 11 15, $h, 16 63);
                mix!(0 5 10 15, $i, 32 24);
                mix!(1 6 11 12, $k, 32 24);
                mix!(2 7 8 13, $m, 32 24);
                mix!(3 4 9 14, $o, 32 24);
                mix!(0 5 10 15, $j, 16 63);
                mix!(1 6 11 12, $l, 16 63);
                mix!(2 7 8 13, $n, 16 63);
                mix!(3 4 9 14, $p, 16 63);
            )*};
        }
        with_schedule!(rounds);
        for at in 0..8 {
            state[at] = _mm512_xor_si512(state[at], _mm512_xor_si512(v[at], v[at + 8]));
        }
    }
}
