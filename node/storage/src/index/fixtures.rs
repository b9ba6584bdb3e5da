//! An index that the tests of workers fill by hand. Its chain is never asked.

use std::{num::NonZeroU32, path::Path, sync::Arc};

use floe_chain::{BlobState, Chain, NetworkFile};
use floe_codec::BlobId;
use floe_proto::{
    Address, Committee, Committees, Domain, Epoch, Member, PeerKey, RegistrationId, SecretKey, U256,
};

use super::{
    BlobRecord, Index, Synced,
    record::LiveBlob,
    tables::{Batch, Position, Update},
};

/// A committee of two with four shards, of which the node owns the first `own`.
fn committees(epoch: u32, own: usize) -> Committees {
    let member = |seat: u8| Member {
        peer: PeerKey([seat; 32]),
        key: SecretKey::from_seed(&[seat; 32]).public(),
        stake: U256::ZERO,
    };
    let (domain, owners) = (
        Domain { chain_id: 1, contract: Address::ZERO },
        (0..4).map(|shard| u8::from(shard >= own)),
    );
    let current =
        Committee::new(domain, Epoch(epoch), vec![member(0), member(1)], owners.collect());
    Committees { current: Arc::new(current.unwrap()), previous: None }
}

impl Index {
    /// An index in epoch 1 that has one live blob, for a node with the first shard.
    pub(crate) async fn with_live_blob(folder: &Path, id: BlobId) -> (Self, Synced) {
        let chain = Chain::new(&NetworkFile::new(
            vec!["http://127.0.0.1:0".parse().unwrap()],
            Address::ZERO,
        ));
        let key = SecretKey::from_seed(&[0; 32]).public();
        let index =
            Self::open(folder, chain.unwrap(), key, NonZeroU32::MIN, committees(1, 1), None)
                .await
                .unwrap();
        let record = BlobRecord {
            state: BlobState::Certified,
            live: Some(LiveBlob { length: 100, certified_in: Epoch(1), end: Epoch(9) }),
            evidence_block: None,
            read_in: Epoch(1),
            last_registration: RegistrationId(1),
            named_at: 0,
        };
        let updates = vec![Update { id, record, unconfirmed_until: None, is_change: false }];
        let position = Position { is_built: true, ..index.tables.reset(Vec::new()).await.unwrap() };
        let index_id =
            index.tables.commit(Batch { updates, ..Batch::default() }, position).await.unwrap().id;
        let started = tokio::time::Instant::now();
        (
            index,
            Synced {
                index_id,
                next_change: 0,
                epoch: Epoch(1),
                seating: [0; 32],
                finalized: None,
                started,
            },
        )
    }

    /// Moves to an epoch in which the node owns the first `own` shards.
    pub(crate) fn enter(&self, epoch: u32, own: usize) {
        self.set_committees(committees(epoch, own)).unwrap();
    }

    /// The blobs that the follower will read again.
    pub(crate) async fn unconfirmed(&self) -> Vec<BlobId> {
        let keys = self.tables.unconfirmed_after(None, usize::MAX).await.unwrap();
        keys.into_iter().map(|key| BlobId(key.2)).collect()
    }

    /// Empties the tables, as damage to their file does.
    pub(crate) async fn lose_tables(&self) {
        self.tables.reset(Vec::new()).await.unwrap();
    }
}
