//! Blake2b-256 over one prefix byte and some data, alone or many at a time.

use blake2b_simd::{
    Params,
    many::{HashManyJob, hash_many},
};

pub(crate) type Hash = [u8; 32];

/// Inputs in one call: a few times the lanes of the Blake2b that `blake2b_simd` picks at run time.
const BATCH: usize = 4 * blake2b_simd::many::MAX_DEGREE;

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

/// Sets each of `out` to the hash of `prefix` and the `len` bytes that `fill` writes next.
#[inline]
pub(crate) fn many(prefix: u8, len: usize, out: &mut [Hash], mut fill: impl FnMut(&mut [u8])) {
    let params = params();
    let stride = len + 1;
    let mut stage = vec![prefix; BATCH * stride];
    for hashes in out.chunks_mut(BATCH) {
        for input in stage.chunks_exact_mut(stride).take(hashes.len()) {
            fill(&mut input[1..]);
        }
        let mut jobs: [HashManyJob<'_>; BATCH] =
            std::array::from_fn(|i| HashManyJob::new(&params, &stage[i * stride..][..stride]));
        hash_many(&mut jobs[..hashes.len()]);
        for (hash, job) in hashes.iter_mut().zip(&jobs) {
            *hash = job.to_hash().as_array().as_chunks().0[0];
        }
    }
}
