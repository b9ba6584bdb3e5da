//! Floe's side of the codec benchmark, which runs as a process of its own like its peers.

use std::time::Instant;

use bytes::Bytes;
use floe_codec::{
    Axis, Check, PairHeader, PairIndex, ShardCount, Sliver, decode, encode, recovery_symbols,
    verify_slivers,
};

/// The result and the seconds of the second of two runs.
fn timed<T>(work: impl Fn() -> T) -> (T, f64) {
    drop(work());
    let start = Instant::now();
    (work(), start.elapsed().as_secs_f64())
}

pub(crate) fn run(shards: u64, len: usize) {
    let shards = ShardCount::new(shards).unwrap();
    let data: Bytes = (0..len).map(|i| (i % 251) as u8).collect();
    let (blob, encode) = timed(|| encode(shards, data.clone()).unwrap());

    let third: Vec<Sliver> =
        shards.pairs().step_by(3).map(|pair| blob.sliver(Axis::Primary, pair)).collect();
    let (decoded, decode) = timed(|| decode(&third, Some(blob.metadata()), Check::Default));
    assert!(decoded.unwrap() == data, "decoding gave other bytes");

    let headers = blob.metadata().headers(shards.pairs().step_by(7));
    let held = |axis: Axis| -> Vec<(&PairHeader, Bytes)> {
        headers
            .iter()
            .map(|header| (header, blob.sliver(axis, header.pair()).data().clone()))
            .collect()
    };
    let axes = [Axis::Primary, Axis::Secondary];
    let (verdicts, verify) = timed(|| axes.map(|axis| verify_slivers(axis, &held(axis))));
    assert!(verdicts.iter().flatten().all(Result::is_ok));
    let (answers, symbols) =
        timed(|| recovery_symbols(Axis::Primary, &held(Axis::Primary), &[PairIndex(1)]));
    assert!(answers.iter().all(Result::is_ok));

    let id = blob.id();
    println!(
        r#"{{"id":"{id}","encode":{encode},"decode":{decode},"verify":{verify},"symbols":{symbols}}}"#
    );
}
