//! Coding in bounded memory gives what coding in memory gives, and larger files are cut up.

use std::{fs::File, os::unix::fs::FileExt as _, time::SystemTime};

use bytes::Bytes;
use floe_codec::{
    AnyId, Axis, BlobId, Check, Content, Cut, DecodeError, Encoding, LargeFile, Layout, Metadata,
    PairHeader, PairIndex, ShardCount, Sliver, Spool, cut, decode_content, encode,
    quilt::{self, Patch, Tags},
    verify_contents,
};
use rand::{Rng as _, RngExt as _, SeedableRng as _, rngs::StdRng};

fn noise(len: usize) -> Bytes {
    let mut data = vec![0; len];
    StdRng::seed_from_u64(len as u64).fill_bytes(&mut data);
    data.into()
}

fn slivers(
    metadata: &Metadata,
    axis: Axis,
    pairs: impl Iterator<Item = u16>,
    data: impl Fn(PairIndex) -> Sliver<Content>,
) -> Vec<Sliver<Content>> {
    let headers: Vec<PairHeader> = metadata.headers(pairs.map(PairIndex));
    let candidates =
        Vec::from_iter(headers.iter().map(|header| (header, data(header.pair()).data().clone())));
    verify_contents(axis, &candidates).unwrap().into_iter().map(Result::unwrap).collect()
}

#[test]
fn content_is_its_bytes_however_it_is_cut_joined_and_spilled() {
    let (data, mut rng) = (noise(5_000), StdRng::seed_from_u64(1));
    for _ in 0..300 {
        let spool = Spool::with_memory(rng.random_range(0..4_000));
        let (mut content, mut model) = (Content::default(), Vec::new());
        for _ in 0..8 {
            let piece = data.slice(rng.random_range(0..=900)..900);
            model.extend(&piece);
            let range = rng.random_range(0..300)..rng.random_range(0..4_000);
            content =
                Content::from_iter([content, spool.keep(piece).unwrap()]).slice(range.clone());
            model = model.into_iter().take(range.end as usize).skip(range.start as usize).collect();
            assert_eq!(content.to_bytes().unwrap(), model);
        }
        let (spilled, mut written) = (Spool::with_memory(0).copy(&content).unwrap(), Vec::new());
        Content::from_iter(spilled.chunks(7)).write_to(&mut written).unwrap();
        assert_eq!((written, spilled.is_in_memory()), (model, content.is_empty()));
    }
}

#[test]
fn strips_give_the_same_slivers_and_decode_from_either_kind() {
    for (n, len) in [(67, 60_000_001), (301, (32 << 20) + 1)] {
        let (shards, data) = (ShardCount::new(n.into()).unwrap(), noise(len));
        let content = Spool::default().read_from(&data[..]).unwrap();
        let (whole, blob) =
            (encode(shards, data.clone()).unwrap(), Encoding::new(shards, &content).unwrap());
        assert_eq!(blob.metadata(), whole.metadata());
        for axis in [Axis::Primary, Axis::Secondary] {
            assert!(!blob.sliver(axis, PairIndex(n - 1)).data().is_in_memory());
            for pair in shards.pairs() {
                assert!(blob.sliver(axis, pair).load().unwrap() == whole.sliver(axis, pair));
            }
        }
        for (axis, step, check) in
            [(Axis::Primary, 2, Check::Default), (Axis::Secondary, 1, Check::Strict)]
        {
            let pairs = (0..n).step_by(step).take(shards.threshold(axis));
            let some = slivers(blob.metadata(), axis, pairs, |pair| blob.sliver(axis, pair));
            let decoded = decode_content(&some, Some(blob.metadata()), check).unwrap();
            assert!(!decoded.is_in_memory() && decoded.to_bytes().unwrap() == data);
        }

        // A writer who commits to another last source row than the rest encodes.
        let (last, mut hashes) =
            (shards.threshold(Axis::Primary) - 1, whole.metadata().hashes().to_vec());
        hashes[64 * last] ^= 1;
        let false_one =
            Metadata::new(Layout::new(shards, len as u64).unwrap(), hashes.into()).unwrap();
        let some = slivers(&false_one, Axis::Primary, n - 1 - last as u16..n, |pair| {
            blob.sliver(Axis::Primary, pair)
        });
        let outcome = decode_content(&some, Some(&false_one), Check::Default);
        assert_eq!(outcome.err(), Some(DecodeError::Inconsistent));
    }
}

#[test]
fn a_file_is_encoded_where_it_lies_until_it_is_written_to() {
    let (shards, data) = (ShardCount::new(67).unwrap(), noise((32 << 20) + 1));
    let changes: [fn(&File); 2] =
        [|file| file.set_len(1000).unwrap(), |file| file.write_all_at(b"other", 5).unwrap()];
    for change in changes {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(&data, 0).unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        let content = Content::of_file(file.try_clone().unwrap()).unwrap();
        let blob = Encoding::new(shards, &content).unwrap();
        assert_eq!(*blob.metadata(), Metadata::of(shards, &data).unwrap());
        change(&file);
        for (axis, pair) in [(Axis::Primary, 0), (Axis::Primary, 66), (Axis::Secondary, 66)] {
            let error = blob.sliver(axis, PairIndex(pair)).load().unwrap_err();
            assert!(error.to_string().contains("changed while it was being read"), "{error}");
        }
        assert!(Metadata::of_content(shards, &content).is_err());
    }
}

#[test]
fn a_large_quilt_is_packed_and_read_in_strips() {
    let (shards, data) = (ShardCount::new(100).unwrap(), noise(55_000_000));
    let patch =
        |name: &str, data: Bytes| Patch { name: name.into(), tags: Tags::new(), data: data.into() };
    let (bytes, entries) =
        quilt::pack(shards, vec![patch("a", data.clone()), patch("b", data.slice(..9))]).unwrap();
    assert!(!bytes.is_in_memory());
    for (entry, len) in entries.into_iter().zip([data.len(), 9]) {
        let found = Patch::parse(&quilt::columns_of(shards, &bytes, entry.columns).unwrap());
        assert!(found.unwrap().data.to_bytes().unwrap() == data[..len]);
    }
}

#[test]
fn a_file_is_cut_the_same_way_whether_or_not_its_size_is_known() {
    let shards = ShardCount::new(4).unwrap();
    let max = shards.max_blob_len() as usize;
    for (len, count) in [(0, 0), (max, 0), (max + 1, 2), (3 * max, 3), (3 * max + 5, 4)] {
        let data = noise(len);
        let read = |size: u64| cut(shards, &data[..], size).unwrap();
        for cut in [read(0), read(len as u64), Cut::of_content(shards, data.clone().into())] {
            match cut {
                Cut::Blob(blob) => assert!(count == 0 && blob.to_bytes().unwrap() == data),
                Cut::Parts(parts) => {
                    let parts = Vec::from_iter(parts.map(|part| part.unwrap().to_bytes().unwrap()));
                    assert!(parts.len() == count && parts.iter().eq(data.chunks(max)));
                }
            }
        }
    }
}

#[test]
fn a_large_file_has_a_fixed_manifest_that_must_add_up() {
    let (shards, part) = (ShardCount::new(1000).unwrap(), 1 << 30);
    let file = LargeFile::new(shards, part + 2, vec![BlobId([1; 32]); 2]).unwrap();
    let manifest = |size: u64, part: u32, count: usize| {
        [
            &b"floe/file/1\0\0\0\0\0"[..],
            &size.to_le_bytes(),
            &part.to_le_bytes(),
            &vec![1; 32 * count],
        ]
        .concat()
    };
    let bytes = manifest(part + 2, 1 << 30, 2);
    assert!(file.to_bytes() == bytes && LargeFile::has_len(bytes.len() as u64));
    assert_eq!(LargeFile::parse(&bytes).as_ref(), Some(&file));
    let spans =
        Vec::from_iter(file.into_spans(part - 1..u64::MAX).map(|span| (span.blob_len, span.range)));
    assert_eq!(spans, [(part, part - 1..part), (2, 0..2)]);
    for (size, part, count) in
        [(5, 0, 0), (5, 2, 2), (5, 2, 4), (u64::MAX, u32::MAX, 1), (300_000, 1, 300_000)]
    {
        assert_eq!(LargeFile::parse(&manifest(size, part, count)), None);
    }
    assert_eq!(LargeFile::parse(&bytes[..bytes.len() - 1]), None);
    assert_eq!(format!("{}D", "A".repeat(43)).parse(), Ok(AnyId::File(BlobId([0; 32]))));
}
