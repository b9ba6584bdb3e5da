//! What lying nodes and bad writers can and cannot do.

use bytes::Bytes;
use floe_codec::{
    Axis, Check, DecodeError, Layout, Metadata, PairHeader, PairIndex, ShardCount, VerifyError,
    decode, encode, verify_slivers,
};
use rand::{RngExt, rngs::StdRng};

use crate::{
    properties::{AXES, for_cases, survivors},
    reference::Reference,
};

pub(crate) fn flipped(rng: &mut StdRng, bytes: &[u8]) -> Bytes {
    let mut bytes = bytes.to_vec();
    let at = rng.random_range(0..bytes.len());
    bytes[at] ^= 1 << rng.random_range(0..8);
    bytes.into()
}

#[test]
fn only_the_altered_slivers_of_a_batch_fail() {
    for_cases(30, |rng, shards, data| {
        let blob = encode(shards, data).unwrap();
        let headers = blob.metadata().headers(shards.pairs());
        for axis in AXES {
            let mut batch: Vec<_> =
                headers.iter().map(|h| (h, blob.sliver(axis, h.pair()).data().clone())).collect();
            let bad = survivors(rng, shards, 2);
            let (short, wrong) = (usize::from(bad[0].0), usize::from(bad[1].0));
            batch[short].1 = batch[short].1.slice(1..);
            batch[wrong].1 = flipped(rng, &batch[wrong].1);
            for (pair, verdict) in shards.pairs().zip(verify_slivers(axis, &batch)) {
                match bad.iter().position(|bad| *bad == pair) {
                    Some(0) => assert!(matches!(verdict, Err(VerifyError::Length { .. }))),
                    Some(_) => assert_eq!(verdict, Err(VerifyError::Sliver { axis, pair })),
                    None => assert_eq!(verdict, Ok(blob.sliver(axis, pair))),
                }
            }
        }
    });
}

#[test]
fn altered_metadata_and_headers_fail() {
    for_cases(30, |rng, shards, data| {
        let metadata = Metadata::of(shards, &data).unwrap();
        let (id, layout, hashes) = (metadata.id(), metadata.layout(), metadata.hashes());
        let longer = Layout::new(shards, layout.blob_len() + 1).unwrap();
        assert!(Metadata::verify(id, longer, hashes.clone()).is_err());
        assert!(Metadata::verify(id, layout, flipped(rng, hashes)).is_err());
        assert!(Metadata::verify(id, layout, hashes.slice(64..)).is_err());

        let pair = PairIndex(1);
        let header = metadata.headers([pair])[0].bytes().clone();
        let committed = 8 + 64 + 32 * shards.get().next_power_of_two().ilog2() as usize;
        let altered = [&flipped(rng, &header[..committed])[..], &header[committed..]].concat();
        assert!(PairHeader::verify(id, shards, pair, header.clone()).is_ok());
        assert!(PairHeader::verify(id, shards, pair, altered.into()).is_err());
        assert!(PairHeader::verify(id, shards, pair, header.slice(1..)).is_err());
        assert!(PairHeader::verify(id, shards, PairIndex(4097), header).is_err());
    });
}

#[test]
fn a_bad_writer_cannot_show_two_checking_readers_different_bytes() {
    for_cases(30, |rng, shards, data| {
        let mut writer = Reference::encode(shards.get(), &data);
        let (row, column) = (rng.random_range(0..shards.get()), rng.random_range(0..shards.get()));
        writer.rows[row][0][0] ^= 1;
        writer.columns[column][0][0] ^= 2;
        let metadata = writer.metadata();
        let mut committed = writer.rows.concat().concat();
        committed.truncate(data.len());
        for axis in AXES {
            let all = writer.verified(axis);
            for _ in 0..4 {
                let pairs = survivors(rng, shards, shards.threshold(axis));
                let slivers: Vec<_> = pairs.iter().map(|p| all[usize::from(p.0)].clone()).collect();
                let read = |check| decode(&slivers, Some(&metadata), check);
                assert_eq!(read(Check::Strict), Err(DecodeError::Inconsistent));
                assert_eq!(read(Check::Skip).unwrap().len(), data.len());
                match read(Check::Default) {
                    Ok(bytes) => assert_eq!(bytes, committed),
                    Err(error) => assert_eq!(error, DecodeError::Inconsistent),
                }
            }
        }
    });
}

#[test]
fn a_wrong_repair_row_fails_those_who_use_it() {
    let data = Bytes::from(vec![7; 560]);
    let mut writer = Reference::encode(10, &data);
    writer.rows[9][0][0] ^= 1;
    let (metadata, rows) = (writer.metadata(), writer.verified(Axis::Primary));
    assert_eq!(decode(&rows[2..6], Some(&metadata), Check::Default).as_ref(), Ok(&data));
    assert_ne!(decode(&rows[6..], None, Check::Skip).unwrap(), data);
    for metadata in [Some(&metadata), None] {
        assert_eq!(decode(&rows[6..], metadata, Check::Default), Err(DecodeError::Inconsistent));
    }

    let columns = writer.verified(Axis::Secondary);
    assert_eq!(
        decode(&[&rows[..4], &columns[..1]].concat(), None, Check::Skip),
        Err(DecodeError::Mixed)
    );
}

#[test]
fn bytes_hidden_in_the_padding_fail_the_default_check() {
    let mut writer = Reference::encode(10, &[7; 56]);
    writer.len = 50;
    let rows = writer.verified(Axis::Primary);
    for slivers in [&rows[..4], &rows[6..]] {
        assert_eq!(
            decode(slivers, Some(&writer.metadata()), Check::Default),
            Err(DecodeError::Inconsistent)
        );
    }
}

#[test]
fn remembered_columns_serve_only_the_same_column_at_the_same_shard_count() {
    // These blobs fit in one row, and have most of their symbols in common.
    for (count, text) in [(10, "abcdabef"), (10, "efabcd"), (13, "efabcd"), (10, "cdcdab")] {
        let (shards, axis) = (ShardCount::new(count).unwrap(), Axis::Secondary);
        let blob = encode(shards, text.into()).unwrap();
        assert_eq!(blob.metadata(), &Reference::encode(shards.get(), text.as_bytes()).metadata());
        for header in blob.metadata().headers(shards.pairs()) {
            let true_bytes = blob.sliver(axis, header.pair()).data().clone();
            let mut altered = true_bytes.to_vec();
            *altered.last_mut().unwrap() = 1;
            let candidates = [altered.clone().into(), true_bytes, altered.into()];
            let verdicts = verify_slivers(axis, &candidates.map(|bytes| (&header, bytes)));
            assert_eq!(Vec::from_iter(verdicts.iter().map(Result::is_ok)), [false, true, false]);
        }
    }
}
