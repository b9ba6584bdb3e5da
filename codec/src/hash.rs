//! Blake2b-256 over one prefix byte and some data, alone or many at a time.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "x86_64")]
mod constants;

use std::sync::LazyLock;

use blake2b_simd::{
    Params,
    many::{HashManyJob, hash_many},
};

pub(crate) type Hash = [u8; 32];

/// How many inputs are hashed together. It is a multiple of every kernel's number of lanes.
const BATCH: usize = 16;

static KERNEL: LazyLock<Kernel> =
    LazyLock::new(|| Kernel::available().next().unwrap_or(Kernel::Library));

#[derive(Clone, Copy)]
enum Kernel {
    /// `blake2b_simd`, which works on any CPU.
    Library,
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
}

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

impl Kernel {
    /// The kernels that may run on this CPU, fastest first.
    fn available() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let own = [
            avx512::Avx512::detect().filter(|_| crate::cpu::allows_avx512()).map(Self::Avx512),
            avx2::Avx2::detect().map(Self::Avx2),
        ];
        #[cfg(not(target_arch = "x86_64"))]
        let own: [Option<Self>; 0] = [];
        own.into_iter().flatten().chain([Self::Library])
    }

    /// Fills `out` with the hashes of `prefix` and the first `inputs`, which all have one length.
    #[inline]
    fn hash(self, prefix: u8, inputs: &[&[u8]; BATCH], out: &mut [Hash], stage: &mut Vec<u8>) {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(cpu) => by_lanes(inputs, out, |inputs| cpu.hash(prefix, inputs)),
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(cpu) => by_lanes(inputs, out, |inputs| cpu.hash(prefix, inputs)),
            Self::Library => {
                let (params, stride) = (params(), inputs[0].len() + 1);
                stage.resize(BATCH * stride, prefix);
                for (staged, input) in stage.chunks_exact_mut(stride).zip(&inputs[..out.len()]) {
                    staged[1..].copy_from_slice(input);
                }
                let mut jobs: [HashManyJob<'_>; BATCH] = std::array::from_fn(|i| {
                    HashManyJob::new(&params, &stage[i * stride..][..stride])
                });
                hash_many(&mut jobs[..out.len()]);
                for (hash, job) in out.iter_mut().zip(&jobs) {
                    *hash = job.to_hash().as_bytes().as_chunks().0[0];
                }
            }
        }
    }
}

/// Fills `out` by a kernel that hashes `LANES` inputs at a time.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn by_lanes<const LANES: usize>(
    inputs: &[&[u8]; BATCH],
    out: &mut [Hash],
    hash: impl Fn(&[&[u8]; LANES]) -> [Hash; LANES],
) {
    let (inputs, (whole, rest)) = (inputs.as_chunks().0, out.as_chunks_mut());
    for (out, inputs) in whole.iter_mut().zip(inputs) {
        *out = hash(inputs);
    }
    if !rest.is_empty() {
        rest.copy_from_slice(&hash(&inputs[whole.len()])[..rest.len()]);
    }
}

/// Compares inputs of one length. The inner nodes of trees need no call of `memcmp`, and nor do inputs
/// whose first bytes differ, as they nearly always do.
#[inline(always)]
fn is_same(one: &[u8], other: &[u8]) -> bool {
    const NODE: usize = 2 * size_of::<Hash>();
    one.first() == other.first()
        && match one.len() {
            NODE => one.iter().zip(&other[..NODE]).fold(0, |bits, (a, b)| bits | (a ^ b)) == 0,
            _ => one == other,
        }
}

/// Sets each of `out` to the hash of `prefix` and the next of `inputs`, which all have one length.
///
/// An input that equals the one before is not hashed again. That saves hashing the zeros that pad a
/// blob, and every level of a tree above them.
#[inline]
pub(crate) fn many<T: AsRef<[u8]> + Copy>(
    prefix: u8,
    inputs: impl Iterator<Item = T>,
    out: &mut [Hash],
) {
    let (kernel, mut stage, len) = (*KERNEL, Vec::new(), out.len());
    let mut inputs = inputs.take(len).enumerate();
    let Some((_, first)) = inputs.next() else { return };
    // Each distinct input, and where its run starts.
    let (mut batch, mut starts, mut count) = ([first; BATCH], [0; BATCH + 1], 1);
    let mut flush = |batch: &[T; BATCH], starts: &[usize]| {
        let (inputs, count) = (batch.each_ref().map(T::as_ref), starts.len() - 1);
        let runs = &mut out[starts[0]..starts[count]];
        if runs.len() == count {
            return kernel.hash(prefix, &inputs, runs, &mut stage);
        }
        let mut hashes = [Hash::default(); BATCH];
        kernel.hash(prefix, &inputs, &mut hashes[..count], &mut stage);
        for (run, hash) in starts.windows(2).zip(hashes) {
            out[run[0]..run[1]].fill(hash);
        }
    };
    inputs.for_each(
        #[inline(always)]
        |(index, input)| {
            let (this, last) = (input.as_ref(), batch[count - 1].as_ref());
            if !is_same(this, last) {
                if count == BATCH {
                    starts[BATCH] = index;
                    flush(&batch, &starts);
                    count = 0;
                }
                (batch[count], starts[count]) = (input, index);
                count += 1;
            }
        },
    );
    starts[count] = len;
    flush(&batch, &starts[..=count]);
}

#[cfg(test)]
mod tests {
    use rand::{Rng as _, RngExt as _, SeedableRng as _, rngs::StdRng};

    use super::*;

    #[test]
    fn every_kernel_gives_the_hashes_of_single_inputs() {
        let mut data = vec![0; BATCH * 700];
        StdRng::seed_from_u64(1).fill_bytes(&mut data);
        for (len, kernel) in
            (0..700).flat_map(|len| Kernel::available().map(move |kernel| (len, kernel)))
        {
            let inputs: [&[u8]; BATCH] = std::array::from_fn(|i| &data[i * len..][..len]);
            let (prefix, mut out) = (len as u8, vec![Hash::default(); len % BATCH + 1]);
            kernel.hash(prefix, &inputs, &mut out, &mut Vec::new());
            let expected = inputs.map(|input| one(prefix, &[input]));
            assert_eq!(out, expected[..out.len()], "{len} bytes");
        }
    }

    #[test]
    fn runs_of_equal_inputs_get_their_hash_wherever_they_start_and_end() {
        let mut rng = StdRng::seed_from_u64(2);
        for count in 0..200 {
            let kinds = [2, 3, 255][count % 3];
            let inputs = Vec::from_iter((0..count).map(|_| [0, 0, rng.random_range(0..kinds)]));
            let mut out = vec![Hash::default(); count];
            many(7, inputs.iter(), &mut out);
            assert_eq!(out, Vec::from_iter(inputs.iter().map(|input| one(7, &[input]))));
        }
    }
}
