//! What bad disks do to nodes.

use std::{collections::BTreeSet, fs, io, path::Path};

use floe_p2p::compute;
use floe_storage::NodeFolder;
use futures::future::try_join_all;
use redb::{Database, ReadableDatabase as _, ReadableTable as _, TableDefinition};

use super::{Part, Testnet, at};
use crate::TestnetError;

/// The table of a node's database, as `docs/formats.md` has it.
const CHUNKS: TableDefinition<'_, [u8; 38], &[u8]> = TableDefinition::new("chunks");
/// The blob ID and the shard, with which a chunk's key starts.
const RECORD_KEY_LEN: usize = 34;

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
        let erase = |data: &Path| fs::remove_dir_all(data).map(|()| 0);
        self.damage(nodes, erase).await.map(drop)
    }

    /// Kills these nodes, and damages sliver pairs of each blob. Returns how many.
    pub async fn corrupt(&self, nodes: &[usize], how: Corruption) -> Result<usize, TestnetError> {
        let alter = move |data: &Path| {
            alter_records(&data.join("slivers.redb"), how).map_err(io::Error::other)
        };
        self.damage(nodes, alter).await
    }

    async fn damage(
        &self,
        nodes: &[usize],
        harm: impl Fn(&Path) -> io::Result<usize> + Copy + Send + 'static,
    ) -> Result<usize, TestnetError> {
        let parts = Vec::from_iter(BTreeSet::from_iter(nodes.iter().copied().map(Part::Node)));
        let _lock = self.lock_for(&parts).await?;
        try_join_all(parts.iter().map(|part| self.process(*part).kill())).await?;
        let mut total: usize = 0;
        for part in parts {
            let data = NodeFolder::open(&self.folder_of(part))?.data_path();
            if data.exists() {
                total += compute(move || at(&data, harm(&data))).await?;
            }
        }
        Ok(total)
    }
}

/// Goes through redb, so that the file opens and only the node's own checks can tell.
fn alter_records(path: &Path, how: Corruption) -> Result<usize, redb::Error> {
    let database = Database::open(path)?;
    let (before, transaction) = (database.begin_read()?, database.begin_write()?);
    let mut table = transaction.open_table(CHUNKS)?;
    let (mut previous, mut place, mut damaged) = ([0; 38], 0_usize, 0_usize);
    for chunk in before.open_table(CHUNKS)?.iter()? {
        let (key, value) = chunk?;
        let key = key.value();
        let is_first = key[..RECORD_KEY_LEN] != previous[..RECORD_KEY_LEN];
        if is_first {
            place = if key[..32] == previous[..32] { place + 1 } else { 0 };
        }
        previous = key;
        let shard = u32::from(u16::from_be_bytes([key[32], key[33]]));
        if how
            .percent
            .map(u32::from)
            .map_or(place % 3 == 0, |percent| shard * percent % 100 < percent)
        {
            damaged += usize::from(is_first);
            let mut value = value.value().to_vec();
            // Not a flip, which a second run would undo.
            value.iter_mut().step_by(97).for_each(|byte| *byte = byte.wrapping_add(1));
            if let (true, Some((data, sum))) = (how.is_hidden, value.split_last_chunk_mut()) {
                *sum = crc32fast::hash(&[&key[..], data].concat()).to_be_bytes();
            }
            table.insert(key, &value[..])?;
        }
    }
    drop(table);
    transaction.commit()?;
    Ok(damaged)
}
