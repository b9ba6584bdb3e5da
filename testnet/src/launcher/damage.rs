//! What bad disks do to nodes.

use std::{collections::BTreeSet, fs};

use floe_codec::ShardIndex;
use floe_p2p::compute;
use floe_storage::{NodeError, NodeFolder, OfflineStore};
use futures::future::try_join_all;

use super::{Part, Testnet, at};
use crate::TestnetError;

/// Which sliver pairs to damage, and how.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Corruption {
    /// Those of this many in a hundred shards, in place of every third that a node has.
    pub percent: Option<u8>,
    /// Put the checksums right, so that only an owner's audit or a reader can tell.
    pub is_hidden: bool,
}

impl Testnet {
    /// Kills these nodes, and erases all but their keys and settings.
    pub async fn wipe(&self, nodes: &[usize]) -> Result<(), TestnetError> {
        let erase = async |folder: NodeFolder| {
            let data = folder.data_path();
            compute(move || at(&data, fs::remove_dir_all(&data))).await.map(|()| 0)
        };
        self.damage(nodes, erase).await.map(drop)
    }

    /// Kills these nodes, and damages sliver pairs of each blob. Returns how many.
    pub async fn corrupt(&self, nodes: &[usize], how: Corruption) -> Result<usize, TestnetError> {
        let alter = async |folder: NodeFolder| {
            let store = folder.open_store().await?;
            let damaged = alter_records(&store, how).await;
            store.close().await;
            Ok(damaged?)
        };
        self.damage(nodes, alter).await
    }

    async fn damage<F: Future<Output = Result<usize, TestnetError>>>(
        &self,
        nodes: &[usize],
        harm: impl Fn(NodeFolder) -> F,
    ) -> Result<usize, TestnetError> {
        let parts = Vec::from_iter(BTreeSet::from_iter(nodes.iter().copied().map(Part::Node)));
        let _lock = self.lock_for(&parts).await?;
        try_join_all(parts.iter().map(|part| self.process(*part).kill())).await?;
        let mut total: usize = 0;
        for part in parts {
            let folder = NodeFolder::open(&self.folder_of(part))?;
            if folder.data_path().exists() {
                total += harm(folder).await?;
            }
        }
        Ok(total)
    }
}

/// It adds to some bytes rather than flipping them, because a second flip would undo the first.
fn scramble(data: &mut [u8]) {
    data.iter_mut().step_by(97).for_each(|byte| *byte = byte.wrapping_add(1));
}

/// The change goes through the database, so that the file opens and only the node's own checks can tell.
async fn alter_records(store: &OfflineStore, how: Corruption) -> Result<usize, NodeError> {
    let is_chosen = |(place, shard): &(usize, ShardIndex)| match how.percent.map(usize::from) {
        None => place % 3 == 0,
        Some(percent) => usize::from(shard.0) * percent % 100 < percent,
    };
    let (mut page, mut damaged) = (store.blobs_after(None).await?, 0_usize);
    while let Some(last) = page.last().map(|(id, _)| *id) {
        let mut changes = Vec::new();
        for (id, shards) in page {
            let chosen = Vec::from_iter(
                shards.into_iter().enumerate().filter(is_chosen).map(|(_, shard)| shard),
            );
            damaged += chosen.len();
            changes.push(store.alter(id, chosen, scramble, how.is_hidden));
        }
        try_join_all(changes).await?;
        page = store.blobs_after(Some(last)).await?;
    }
    Ok(damaged)
}
