//! Recovering slivers from symbols, and proving that it can't be done.

use bytes::Bytes;
use floe_codec::{
    Axis, Inconsistency, Metadata, PairIndex, Recovery, RecoveryError, ShardCount, Symbols,
    VerifyError, encode, recovery_symbols,
};
use rand::RngExt as _;

use crate::{
    properties::{AXES, for_cases, survivors},
    reference::Reference,
    tampering::flipped,
};

/// What honest holders of `sources` answer.
fn answers(writer: &Reference, recovery: &Recovery, sources: &[PairIndex]) -> Vec<Bytes> {
    let axis = recovery.axis().crossing();
    let headers = recovery.metadata().headers(sources.iter().copied());
    let slivers: Vec<_> = headers.iter().map(|h| (h, writer.sliver(axis, h.pair()))).collect();
    let targets: Vec<_> = recovery.targets().collect();
    recovery_symbols(axis, &slivers, &targets).into_iter().map(Result::unwrap).collect()
}

fn verified(recovery: &Recovery, sources: &[PairIndex], answers: Vec<Bytes>) -> Vec<Symbols> {
    sources
        .iter()
        .zip(answers)
        .map(|(pair, bytes)| recovery.verify(*pair, bytes).unwrap())
        .collect()
}

#[test]
fn proven_symbols_recover_either_kind_of_sliver() {
    for_cases(40, |rng, shards, data| {
        let writer = Reference::encode(shards.get(), &data);
        let blob = encode(shards, data).unwrap();
        for axis in AXES {
            let count = rng.random_range(1..=shards.get());
            let targets = survivors(rng, shards, count);
            let recovery = Recovery::new(blob.metadata().clone(), axis, &targets);
            let sources = survivors(rng, shards, shards.threshold(axis.crossing()));
            let answers = answers(&writer, &recovery, &sources);
            let len = Recovery::answer_len(blob.metadata().layout(), axis, &targets);
            assert!(answers.iter().all(|answer| answer.len() == len));

            let mut symbols = verified(&recovery, &sources, answers);
            let expected = recovery.targets().map(|pair| blob.sliver(axis, pair)).collect();
            assert_eq!(recovery.finish(&symbols), Ok(expected));
            let other = Recovery::new(blob.metadata().clone(), axis.crossing(), &targets);
            assert_eq!(other.finish(&symbols), Err(RecoveryError::TooFew));
            symbols[0] = symbols[1].clone();
            assert_eq!(recovery.finish(&symbols), Err(RecoveryError::TooFew));
        }
    });
}

#[test]
fn neighbours_share_their_paths() {
    let layout = floe_codec::Layout::new(ShardCount::new(1000).unwrap(), 1).unwrap();
    let len = |pairs: std::ops::Range<u16>| {
        Recovery::answer_len(layout, Axis::Primary, &Vec::from_iter(pairs.map(PairIndex)))
    };
    assert_eq!(len(5..6), 2 + 10 * 32);
    assert_eq!(len(128..256), 128 * 2 + 3 * 32);
}

#[test]
fn altered_symbols_and_slivers_fail() {
    for_cases(30, |rng, shards, _| {
        // Random and with no padding, so that no two symbols are the same.
        let mut data =
            vec![0; 16 * AXES.map(|axis| shards.threshold(axis)).iter().product::<usize>()];
        rng.fill(&mut data[..]);
        let writer = Reference::encode(shards.get(), &data);
        let (metadata, pairs) = (writer.metadata(), survivors(rng, shards, 4));
        let recovery = |axis, targets| Recovery::new(metadata.clone(), axis, targets);
        let (asked, source) = (recovery(Axis::Secondary, &pairs[..2]), pairs[2]);
        let good = answers(&writer, &asked, &[source]).remove(0);
        assert!(asked.verify(source, good.clone()).is_ok());
        for (recovery, source, bytes) in [
            (&asked, source, flipped(rng, &good)),
            (&asked, source, good.slice(1..)),
            (&asked, source, good.slice(..good.len() - 32)),
            (&asked, source, [&good[..], &[0; 32]].concat().into()),
            (&asked, source, Bytes::new()),
            (&asked, pairs[3], good.clone()),
            (&asked, PairIndex(u16::MAX), good.clone()),
            (&recovery(Axis::Secondary, &pairs[1..3]), source, good.clone()),
            (&recovery(Axis::Primary, &pairs[..2]), source, good.clone()),
        ] {
            assert_eq!(recovery.verify(source, bytes), Err(VerifyError::Symbols));
        }

        let (header, sliver) =
            (&metadata.headers([source])[0], writer.sliver(Axis::Primary, source));
        let batch = [sliver.slice(2..), flipped(rng, &sliver), sliver].map(|data| (header, data));
        let verdicts = recovery_symbols(Axis::Primary, &batch, &pairs[..2]);
        assert!(matches!(
            verdicts[..2],
            [Err(VerifyError::Length { .. }), Err(VerifyError::Sliver { .. })]
        ));
        assert_eq!(verdicts[2], Ok(good));
    });
}

#[test]
fn a_sliver_that_can_not_be_recovered_gives_a_proof_that_anyone_can_check() {
    for_cases(30, |rng, shards, data| {
        for axis in AXES {
            let mut writer = Reference::encode(shards.get(), &data);
            let targets = survivors(rng, shards, 3);
            let lines = if axis == Axis::Primary { &mut writer.rows } else { &mut writer.columns };
            lines[shards.position(axis, targets[1])][0][0] ^= 1;
            let metadata = writer.metadata();
            let recovery = Recovery::new(metadata.clone(), axis, &targets);
            let sources = survivors(rng, shards, shards.threshold(axis.crossing()));
            let symbols = verified(&recovery, &sources, answers(&writer, &recovery, &sources));
            let Err(RecoveryError::Inconsistent(proof)) = recovery.finish(&symbols) else {
                panic!("the wrong sliver went unnoticed");
            };

            let layout = metadata.layout();
            let check = |id, bytes| Inconsistency::verify(id, layout, axis, bytes);
            assert_eq!(check(metadata.id(), proof.bytes().clone()).as_ref(), Ok(&proof));
            assert!(check(metadata.id(), flipped(rng, proof.bytes())).is_err());
            assert!(check(metadata.id(), proof.bytes().slice(1..)).is_err());
            assert!(
                check(Metadata::of(shards, &data).unwrap().id(), proof.bytes().clone()).is_err()
            );
        }
    });
}

#[test]
fn true_symbols_of_a_good_blob_prove_nothing() {
    for_cases(20, |rng, shards, data| {
        let writer = Reference::encode(shards.get(), &data);
        let metadata = writer.metadata();
        for axis in AXES {
            let target = survivors(rng, shards, 1)[0];
            let recovery = Recovery::new(metadata.clone(), axis, &[target]);
            let check = |target: PairIndex, sources: &[PairIndex]| {
                let mut bytes = [&metadata.hashes()[..], &target.0.to_be_bytes()].concat();
                for (source, answer) in sources.iter().zip(answers(&writer, &recovery, sources)) {
                    bytes.extend([&source.0.to_be_bytes()[..], &answer].concat());
                }
                Inconsistency::verify(metadata.id(), metadata.layout(), axis, bytes.into())
            };
            let mut sources = survivors(rng, shards, shards.threshold(axis.crossing()));
            assert_eq!(check(target, &sources), Err(VerifyError::Consistent));
            assert_eq!(check(PairIndex(u16::MAX), &sources), Err(VerifyError::Symbols));
            sources[0] = sources[1];
            assert_eq!(check(target, &sources), Err(VerifyError::Symbols));
        }
    });
}
