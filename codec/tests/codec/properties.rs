//! Seeded comparisons with the reference encoder.

use bytes::Bytes;
use floe_codec::{
    Axis, Check, DecodeError, Metadata, PairHeader, PairIndex, ShardCount, decode, encode,
    recover_metadata,
};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};

use crate::reference::Reference;

pub(crate) const AXES: [Axis; 2] = [Axis::Primary, Axis::Secondary];

/// Runs `check` on a shard count and a blob for each seed. A failure's output ends with its seed.
pub(crate) fn for_cases(seeds: u64, check: impl Fn(&mut StdRng, ShardCount, Bytes)) {
    for seed in 0..seeds {
        let mut rng = StdRng::seed_from_u64(seed);
        let most = [13, 40, 140][seed as usize % 3];
        let shards = ShardCount::new(rng.random_range(4..=most)).unwrap();
        let symbols = shards.threshold(Axis::Primary) * shards.threshold(Axis::Secondary);
        // Symbols below, around and well beyond the coder's block and the strip sizes.
        let symbol = [1, 10, 140, 5000, 40_000][rng.random_range(0..5)];
        let mut blob = vec![0; rng.random_range(0..=(symbols * symbol).min(400_000))];
        rng.fill(&mut blob[..]);
        println!("seed {seed}: {shards} shards, {} bytes", blob.len());
        check(&mut rng, shards, blob.into());
    }
}

/// `count` pairs: scattered, or a run from either end or from anywhere.
pub(crate) fn survivors(rng: &mut StdRng, shards: ShardCount, count: usize) -> Vec<PairIndex> {
    let mut pairs: Vec<_> = shards.pairs().collect();
    match rng.random_range(0..5) {
        0 => {}
        1 => pairs.reverse(),
        2 => pairs.rotate_left(rng.random_range(0..shards.get())),
        _ => pairs.shuffle(rng),
    }
    pairs.truncate(count);
    pairs
}

#[test]
fn encoding_equals_the_reference_on_any_number_of_threads() {
    for_cases(90, |rng, shards, data| {
        let reference = Reference::encode(shards.get(), &data);
        let pool =
            rayon::ThreadPoolBuilder::new().num_threads(rng.random_range(1..6)).build().unwrap();
        let blob = pool.install(|| encode(shards, data.clone())).unwrap();
        assert_eq!(blob.metadata(), &reference.metadata());
        assert_eq!(blob.metadata(), &Metadata::of(shards, &data).unwrap());
        for pair in shards.pairs() {
            assert_eq!(shards.pair_on(&blob.id(), shards.shard_of(&blob.id(), pair)), pair);
            for axis in AXES {
                assert_eq!(blob.sliver(axis, pair).data(), &reference.sliver(axis, pair));
            }
        }
    });
}

#[test]
fn any_threshold_of_reference_slivers_decodes_and_one_fewer_does_not() {
    for_cases(60, |rng, shards, data| {
        let reference = Reference::encode(shards.get(), &data);
        let metadata = reference.metadata();
        for axis in AXES {
            let all = reference.verified(axis);
            for check in [Check::Skip, Check::Default, Check::Strict] {
                let pairs = survivors(rng, shards, shards.threshold(axis));
                let mut slivers: Vec<_> =
                    pairs.iter().map(|p| all[usize::from(p.0)].clone()).collect();
                let metadata = rng.random_bool(0.7).then_some(&metadata);
                assert_eq!(decode(&slivers, metadata, check).as_ref(), Ok(&data));
                slivers[0] = slivers[1].clone();
                assert_eq!(decode(&slivers, metadata, check), Err(DecodeError::TooFew));
            }
        }
    });
}

#[test]
fn true_shares_give_the_metadata_among_any_number_of_false_ones() {
    for_cases(40, |rng, shards, data| {
        let metadata = Metadata::of(shards, &data).unwrap();
        let other = Metadata::of(shards, &[&data[..], b"!"].concat().into()).unwrap();
        let honest = survivors(rng, shards, shards.threshold(Axis::Primary));
        let share_start = 8 + 64 + 32 * shards.get().next_power_of_two().ilog2() as usize;
        // The liars agree with one another: all show their share of the other blob's metadata.
        let mut headers: Vec<_> = (metadata.headers(shards.pairs()).iter())
            .zip(other.headers(shards.pairs()))
            .map(|(own, other)| {
                let shares = if honest.contains(&own.pair()) { own } else { &other };
                let bytes = [&own.bytes()[..share_start], &shares.bytes()[share_start..]].concat();
                PairHeader::verify(metadata.id(), shards, own.pair(), bytes.into()).unwrap()
            })
            .collect();
        assert_eq!(recover_metadata(&headers), Some(metadata));
        headers.retain(|header| header.pair() != honest[0]);
        assert_eq!(recover_metadata(&headers), None);
    });
}
