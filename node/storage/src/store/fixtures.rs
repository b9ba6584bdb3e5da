//! What the tests of the store share.

use std::path::Path;

use floe_codec::{EncodedBlob, ShardIndex};
use floe_proto::{Epoch, Identity, RegistrationId};

use super::{GcWatermark, Piece, Store};
use crate::{NodeError, store::DbError};

pub(crate) const MARK: GcWatermark =
    GcWatermark { epoch: Epoch(1), registration: RegistrationId(1) };

pub(crate) fn owner(seed: u8) -> super::Owner {
    super::Owner { current: Identity::from_seed(&[seed; 32]).public().peer_id(), former: None }
}

pub(crate) async fn open(folder: &Path) -> Result<Store, NodeError> {
    Store::open(owner(0), vec![folder.into()]).await
}

pub(crate) async fn put(
    store: &Store,
    blob: &EncodedBlob,
    shards: &[ShardIndex],
) -> Result<(), DbError> {
    let (layout, pieces) = (blob.metadata().layout(), Piece::pairs_of(blob, shards));
    store.put(blob.id(), layout, MARK, pieces).await.map(drop)
}

/// A store in which each file takes one blob, with two blobs. The second is not in the first file.
pub(super) async fn with_two_files(folder: &Path) -> (Store, EncodedBlob) {
    let store = Store::on(super::Volumes::open(owner(0), vec![folder.into()], 1).unwrap());
    let encode =
        |byte| floe_codec::encode(floe_codec::ShardCount::new(4).unwrap(), vec![byte; 99].into());
    let [first, second] = [1, 2].map(|byte| encode(byte).unwrap());
    for blob in [&first, &second] {
        put(&store, blob, &[ShardIndex(0)]).await.unwrap();
    }
    assert_eq!(store.volumes.all().len(), 2);
    (store, second)
}
