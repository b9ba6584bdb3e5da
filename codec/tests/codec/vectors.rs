//! `blobs.jsonl` holds what walrus-core 1.56 computes for inputs whose byte `i` is `i mod 251`.

use floe_codec::{Axis, BlobId, Layout, PairIndex, ParseIdError, ShardCount, encode};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::reference::merkle_root;

#[test]
fn every_vector_matches_walrus() {
    let lines: Vec<_> = include_str!("blobs.jsonl").lines().collect();
    assert_eq!(lines.len(), 36);
    for line in lines {
        let expected: Value = serde_json::from_str(line).unwrap();
        let (n, len) = (expected["shards"].as_u64().unwrap(), expected["length"].as_u64().unwrap());
        let shards = ShardCount::new(n).unwrap();
        let blob = encode(shards, (0..len).map(|i| (i % 251) as u8).collect()).unwrap();
        let digest = |axis| {
            let slivers = shards.pairs().map(|pair| blob.sliver(axis, pair));
            hex::encode(slivers.fold(Sha256::new(), |sha, s| sha.chain_update(s.data())).finalize())
        };
        let hashes = blob.metadata().hashes();
        let got = json!({
            "shards": n,
            "length": len,
            "symbol_size": blob.metadata().layout().symbol_size(),
            "blob_id": blob.id().to_string(),
            "root": hex::encode(merkle_root(&hashes.chunks(64).collect::<Vec<_>>())),
            "shard_of_pair0": shards.shard_of(&blob.id(), PairIndex(0)).0,
            "pair0_primary_hash": hex::encode(&hashes[..32]),
            "pair0_secondary_hash": hex::encode(&hashes[32..64]),
            "primary_slivers_sha256": digest(Axis::Primary),
            "secondary_slivers_sha256": digest(Axis::Secondary),
        });
        assert_eq!(got, expected);
        assert_eq!(expected["blob_id"].as_str().unwrap().parse(), Ok(blob.id()));
    }
}

#[test]
fn limits_are_refused_by_name() {
    for n in [0, 3, 4097, 65_540] {
        assert!(ShardCount::new(n).unwrap_err().to_string().contains("4 to 4096"));
    }
    let ten = ShardCount::new(10).unwrap();
    assert_eq!(ten.max_blob_len(), 1_834_952);
    for len in [1_834_953, u64::MAX] {
        assert!(Layout::new(ten, len).unwrap_err().to_string().contains("1834952"));
    }
}

#[test]
fn malformed_ids_say_what_is_wrong() {
    let stem = "A".repeat(42);
    assert_eq!("abc".parse::<BlobId>(), Err(ParseIdError::Length(3)));
    assert_eq!(format!("{stem}é").parse::<BlobId>(), Err(ParseIdError::Character('é')));
    assert_eq!(format!("{stem}B").parse::<BlobId>(), Err(ParseIdError::Ending));
    assert_eq!(format!(" {stem}A\r\n").parse(), Ok(BlobId([0; 32])));
}
