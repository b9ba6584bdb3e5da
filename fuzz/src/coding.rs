//! Metadata, headers, slivers, recovery symbols and inconsistency proofs.

use std::sync::LazyLock;

use bytes::Bytes;
use floe_codec::{
    Axis, EncodedBlob, Inconsistency, Metadata, PairHeader, PairIndex, Recovery, RecoveryError,
    ShardCount, encode, recover_metadata, recovery_symbols, verify_slivers,
};

use crate::tagged;

const AXES: [Axis; 2] = [Axis::Primary, Axis::Secondary];
const WANTED: [PairIndex; 2] = [PairIndex(1), PairIndex(5)];

fn encoded(step: u8) -> EncodedBlob {
    let data: Vec<u8> = (0..=255_u8).map(|byte| byte.wrapping_mul(step)).collect();
    encode(ShardCount::new(7).unwrap(), data.into()).unwrap()
}

pub(crate) static BLOB: LazyLock<EncodedBlob> = LazyLock::new(|| encoded(3));
/// Its secondary hashes are another blob's.
static MIXED: LazyLock<Metadata> = LazyLock::new(|| {
    let (own, other) = (BLOB.metadata(), encoded(5));
    let pairs = own.hashes().chunks(64).zip(other.metadata().hashes().chunks(64));
    let hashes = pairs.flat_map(|(own, other)| [&own[..32], &other[32..]].concat());
    Metadata::new(own.layout(), hashes.collect()).unwrap()
});

fn kind(byte: u8) -> (Axis, PairIndex) {
    (AXES[usize::from(byte & 1)], PairIndex((byte >> 1).into()))
}

fn symbols(metadata: &Metadata, (axis, pair): (Axis, PairIndex), targets: &[PairIndex]) -> Bytes {
    let (header, data) =
        (metadata.headers([pair]).remove(0), BLOB.sliver(axis, pair).data().clone());
    recovery_symbols(axis, &[(&header, data)], targets).remove(0).unwrap()
}

pub(crate) fn sliver_seeds() -> Vec<Vec<u8>> {
    let seed = |byte: u8| {
        let (axis, pair) = kind(byte);
        let header = BLOB.metadata().headers([pair]).remove(0);
        tagged(byte, &[&header.bytes()[..], BLOB.sliver(axis, pair).data()].concat())
    };
    vec![seed(0), seed(7), seed(12), tagged(0, BLOB.metadata().hashes())]
}

pub(crate) fn slivers(input: &[u8]) -> bool {
    let Some((&byte, rest)) = input.split_first() else { return false };
    let (truth, (axis, pair), mut rest) =
        (BLOB.metadata(), kind(byte), Bytes::copy_from_slice(rest));
    if let Ok(metadata) = Metadata::verify(truth.id(), truth.layout(), rest.clone()) {
        assert_eq!(metadata.hashes(), truth.hashes());
        return true;
    }
    let shards = truth.layout().shards();
    let header = rest.split_to(rest.len().min(PairHeader::byte_len(shards)));
    let Ok(header) = PairHeader::verify(truth.id(), shards, pair, header) else { return false };
    // A false share, first in line, must not keep the true ones from giving the metadata.
    let headers =
        [vec![header.clone()], truth.headers(shards.pairs().filter(|other| *other != pair))];
    assert_eq!(recover_metadata(&headers.concat()).unwrap().hashes(), truth.hashes());
    let Ok(sliver) = verify_slivers(axis, &[(&header, rest)]).remove(0) else { return false };
    assert_eq!(sliver.data(), BLOB.sliver(axis, pair).data());
    true
}

pub(crate) fn share_seeds() -> Vec<Vec<u8>> {
    let shards = BLOB.metadata().layout().shards();
    let seed = |pairs: [u8; 3]| {
        let entry = |pair: u8| {
            let header = BLOB.metadata().headers([PairIndex(pair.into())]).remove(0);
            tagged(pair, &PairHeader::share_in(shards, header.bytes()).unwrap())
        };
        pairs.map(entry).concat()
    };
    vec![seed([0, 1, 2]), seed([1, 4, 6])]
}

/// The input is shares of the metadata, each after the number of its pair. A reader gets those with no proof.
pub(crate) fn shares(input: &[u8]) -> bool {
    let truth = BLOB.metadata();
    let entries = input.chunks(1 + PairHeader::share_len(truth.layout().shards()));
    let shares = entries.map(|entry| (PairIndex(entry[0].into()), &entry[1..])).collect();
    let found = Metadata::from_shares(truth.id(), truth.layout(), &shares);
    found.inspect(|metadata| assert_eq!(metadata.hashes(), truth.hashes())).is_some()
}

pub(crate) fn proof_seeds() -> Vec<Vec<u8>> {
    let recovery = Recovery::new(MIXED.clone(), Axis::Secondary, &WANTED[..1]);
    let answer = |pair: PairIndex| {
        recovery.verify(pair, symbols(&MIXED, (Axis::Primary, pair), &WANTED[..1])).unwrap()
    };
    let Err(RecoveryError::Inconsistent(proof)) =
        recovery.finish(&[0, 3, 6].map(PairIndex).map(answer))
    else {
        panic!("the mixed blob is inconsistent");
    };
    let seed = |byte: u8| tagged(byte, &symbols(BLOB.metadata(), kind(byte), &WANTED));
    vec![seed(4), seed(13), tagged(1, proof.bytes())]
}

pub(crate) fn proofs(input: &[u8]) -> bool {
    let Some((&byte, rest)) = input.split_first() else { return false };
    let (truth, (axis, pair), rest) = (BLOB.metadata(), kind(byte), Bytes::copy_from_slice(rest));
    assert!(Inconsistency::verify(truth.id(), truth.layout(), axis, rest.clone()).is_err());
    if Recovery::new(truth.clone(), axis.crossing(), &WANTED).verify(pair, rest.clone()).is_ok() {
        assert_eq!(rest, symbols(truth, (axis, pair), &WANTED));
        return true;
    }
    Inconsistency::verify(MIXED.id(), MIXED.layout(), axis, rest).is_ok()
}
