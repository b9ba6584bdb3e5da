//! What members send one another in a round of a challenge, beside its notices and its results.

use std::{collections::BTreeMap, sync::LazyLock};

use bytes::Bytes;
use floe_challenge::{Coin, CoinProof, CoinScheme, Combiner, Manifest, Probe};
use floe_codec::{Axis, ShardIndex};
use floe_proto::{Seat, wire};

use crate::{coding::BLOB, messages::COMMITTEE, notices::coin_key, tagged};

const SHARES: u8 = 0;
const COIN: u8 = 1;
const MANIFEST: u8 = 2;
const EVIDENCE: u8 = 3;
const SHARD: ShardIndex = ShardIndex(2);

/// A round's scheme, and the shares of the first three seats, which make a quorum.
static SCHEME: LazyLock<(CoinScheme, BTreeMap<Seat, Bytes>)> = LazyLock::new(|| {
    let scheme = coin_key(0).scheme(&COMMITTEE, [0; 32]);
    let shares = (0..3).map(|seat| (Seat(seat), coin_key(seat).shares(&scheme))).collect();
    (scheme, shares)
});

static TRUE_COIN: LazyLock<CoinProof> =
    LazyLock::new(|| combine(SCHEME.1[&Seat(0)].clone()).unwrap());

fn combine(first: Bytes) -> Option<CoinProof> {
    let mut shares = SCHEME.1.clone();
    shares.insert(Seat(0), first);
    Combiner::default().combine(&SCHEME.0, &COMMITTEE, &shares)
}

fn probe() -> Probe {
    Probe::whole(BLOB.metadata().id(), BLOB.metadata().layout(), SHARD)
}

fn evidence() -> Bytes {
    let pair = probe().layout().shards().pair_on(&probe().id(), SHARD);
    let sliver = (
        BLOB.metadata().headers([pair]).remove(0),
        BLOB.sliver(Axis::Primary, pair).data().clone(),
    );
    probe().answer(&[sliver]).unwrap()
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let manifest = Manifest::new(Coin([0; 32]), [(probe().id(), &evidence())].into_iter());
    vec![
        tagged(SHARES, &SCHEME.1[&Seat(0)]),
        tagged(COIN, &TRUE_COIN.to_bytes()),
        tagged(MANIFEST, manifest.bytes()),
        tagged(EVIDENCE, &evidence()),
    ]
}

pub(crate) fn run(input: &[u8]) -> bool {
    let Some((&kind, rest)) = input.split_first() else { return false };
    let (rest, is_true) =
        (Bytes::copy_from_slice(rest), |coin: CoinProof| assert_eq!(coin, *TRUE_COIN));
    match kind {
        SHARES => combine(rest).map(is_true).is_some(),
        COIN => SCHEME.0.verify(&rest).map(is_true).is_some(),
        MANIFEST => {
            let _ = wire::entry_set(9, &rest)
                .inspect(|set| assert!(set.iter().all(|place| *place < 9)));
            Manifest::from_bytes(rest).is_some_and(|manifest| {
                (0..=manifest.ids().count())
                    .any(|place| manifest.matches(place, Coin([0; 32]), &evidence()))
            })
        }
        _ => {
            // A header has parts that the blob's ID does not commit to, so only the sliver has to be the true one.
            let (passes, len) = (probe().check(&rest), probe().layout().sliver_len(Axis::Primary));
            assert!(!passes || rest.ends_with(&evidence()[rest.len() - len..]));
            passes
        }
    }
}
