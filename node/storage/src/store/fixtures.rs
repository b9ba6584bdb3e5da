//! What the tests of the store share.

use std::path::Path;

use floe_codec::{Axis, EncodedBlob, PairHeader, ShardIndex};
use floe_proto::{Epoch, Identity, PeerId, RegistrationId};

use super::{Mark, Piece, Store};
use crate::{NodeError, db::DbError};

pub(super) const MARK: Mark = Mark { epoch: Epoch(1), registration: RegistrationId(1) };

pub(super) fn owner(seed: u8) -> PeerId {
    Identity::from_seed(&[seed; 32]).public().peer_id()
}

pub(super) async fn open(folder: &Path) -> Result<Store, NodeError> {
    Store::open(owner(0), vec![folder.into()]).await
}

pub(super) async fn put(
    store: &Store,
    blob: &EncodedBlob,
    shards: &[ShardIndex],
) -> Result<(), DbError> {
    let layout = blob.metadata().layout();
    let pairs = shards.iter().map(|shard| layout.shards().pair_on(&blob.id(), *shard));
    let piece = |header: PairHeader| Piece::Pair {
        secondary: blob.sliver(Axis::Secondary, header.pair()),
        primary: blob.sliver(Axis::Primary, header.pair()),
        header,
    };
    let pieces = blob.metadata().headers(pairs).into_iter().map(piece).collect();
    store.put(blob.id(), layout, MARK, pieces).await.map(drop)
}
