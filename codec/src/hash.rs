//! Blake2b-256 over one prefix byte and some data, alone or many at a time.

use blake2b_simd::{
    Params,
    many::{HashManyJob, hash_many},
};

pub(crate) type Hash = [u8; 32];

/// Inputs staged for one SIMD call stay within this, so that they are still in the L1 cache.
const STAGE_BYTES: usize = 16 << 10;
/// Lanes in the widest Blake2b that `blake2b_simd` picks at run time.
const LANES: usize = blake2b_simd::many::MAX_DEGREE;

fn params() -> Params {
    let mut params = Params::new();
    params.hash_length(size_of::<Hash>());
    params
}

/// Hashes `prefix` followed by `parts`.
pub(crate) fn one(prefix: u8, parts: &[&[u8]]) -> Hash {
    let mut state = params().to_state();
    state.update(&[prefix]);
    for part in parts {
        state.update(part);
    }
    let mut hash = Hash::default();
    hash.copy_from_slice(state.finalize().as_bytes());
    hash
}

/// Sets each `out[i]` to the hash of `prefix` and the `len` bytes that `fill(i, _)` writes.
pub(crate) fn many(
    prefix: u8,
    len: usize,
    out: &mut [Hash],
    mut fill: impl FnMut(usize, &mut [u8]),
) {
    let params = params();
    let stride = len + 1;
    let batch = (STAGE_BYTES / stride).clamp(1, 32).next_multiple_of(LANES);
    let mut stage = vec![prefix; batch.min(out.len()) * stride];
    for (number, hashes) in out.chunks_mut(batch).enumerate() {
        let inputs = &mut stage[..hashes.len() * stride];
        for (i, input) in inputs.chunks_exact_mut(stride).enumerate() {
            fill(number * batch + i, &mut input[1..]);
        }
        let mut jobs: Vec<HashManyJob<'_>> =
            inputs.chunks_exact(stride).map(|input| HashManyJob::new(&params, input)).collect();
        hash_many(&mut jobs);
        for (hash, job) in hashes.iter_mut().zip(&jobs) {
            hash.copy_from_slice(job.to_hash().as_bytes());
        }
    }
}
