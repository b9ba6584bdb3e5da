//! What bad disks do to nodes.

use std::{collections::BTreeSet, fs, io, path::Path};

use floe_codec::{Axis, Layout, PairHeader, ShardCount, ShardIndex};
use floe_p2p::compute;
use floe_proto::wire;
use floe_storage::NodeFolder;
use futures::future::try_join_all;
use prost::Message as _;
use redb::{Database, ReadableTable as _, Table, TableDefinition};

use super::{Part, Testnet, at};
use crate::TestnetError;

/// The tables of a node's database, as `docs/formats.md` has them.
const BLOBS: TableDefinition<'_, [u8; 32], &[u8]> = TableDefinition::new("blobs");
const CHUNKS: TableDefinition<'_, [u8; 40], &[u8]> = TableDefinition::new("chunks");
const CHECKSUM_LEN: usize = 4;

/// What matters here of a blob's entry.
#[derive(prost::Message)]
struct Entry {
    #[prost(uint64, tag = "1")]
    length: u64,
    #[prost(uint64, tag = "2")]
    shards: u64,
    #[prost(bytes = "vec", tag = "4")]
    whole: Vec<u8>,
}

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
            let files = fs::read_dir(data)?.flatten().map(|entry| entry.path());
            (files.filter(|path| path.extension().is_some_and(|last| last == "redb")))
                .map(|path| alter_records(&path, how).map_err(io::Error::other))
                .sum()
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

/// The lengths of a record's parts with their checksums, and the shards that have all of them.
fn records_of(entry: &[u8]) -> Option<([usize; 3], Vec<ShardIndex>)> {
    let entry = Entry::decode(entry.split_last_chunk::<CHECKSUM_LEN>()?.0).ok()?;
    let layout = Layout::new(ShardCount::new(entry.shards).ok()?, entry.length).ok()?;
    let [secondary, primary] = [Axis::Secondary, Axis::Primary].map(|axis| layout.sliver_len(axis));
    let parts = [secondary, PairHeader::byte_len(layout.shards()), primary];
    Some((
        parts.map(|len| len + CHECKSUM_LEN),
        wire::shard_set(layout.shards(), &entry.whole).ok()?,
    ))
}

/// Alters the part of a record that has `len` bytes at `start`, across the chunks that it lies in.
fn alter_part(
    table: &mut Table<'_, [u8; 40], &[u8]>,
    (id, start, len): ([u8; 32], u64, usize),
    is_hidden: bool,
) -> Result<(), redb::Error> {
    let key = |offset: u64| -> [u8; 40] {
        [&id[..], &offset.to_be_bytes()].concat().try_into().expect("the lengths add up")
    };
    let mut chunks: Vec<(u64, Vec<u8>)> = Vec::new();
    for chunk in table.range(key(0)..key(start + len as u64))?.rev() {
        let (found, value) = chunk?;
        let offset = u64::from_be_bytes(*found.value().last_chunk().expect("a key is longer"));
        chunks.insert(0, (offset, value.value().to_vec()));
        if offset <= start {
            break;
        }
    }
    let mut all: Vec<u8> = chunks.iter().flat_map(|(_, data)| data).copied().collect();
    let skip = chunks.first().map_or(0, |(offset, _)| start.saturating_sub(*offset)) as usize;
    if let Some((data, sum)) = all.get_mut(skip..skip + len).and_then(<[u8]>::split_last_chunk_mut)
    {
        // Not a flip, which a second run would undo.
        data.iter_mut().step_by(97).for_each(|byte| *byte = byte.wrapping_add(1));
        if is_hidden {
            *sum = crc32fast::hash(&[&key(start)[..], data].concat()).to_be_bytes();
        }
    }
    let mut rest = &all[..];
    for (offset, data) in chunks {
        table.insert(key(offset), rest.split_off(..data.len()).unwrap_or_default())?;
    }
    Ok(())
}

/// Goes through redb, so that the file opens and only the node's own checks can tell.
fn alter_records(path: &Path, how: Corruption) -> Result<usize, redb::Error> {
    let database = Database::open(path)?;
    let transaction = database.begin_write()?;
    let (mut table, mut damaged) = (transaction.open_table(CHUNKS)?, 0_usize);
    let is_chosen = |(place, shard): &(usize, ShardIndex)| match how.percent.map(usize::from) {
        None => place % 3 == 0,
        Some(percent) => usize::from(shard.0) * percent % 100 < percent,
    };
    for blob in transaction.open_table(BLOBS)?.iter()? {
        let (id, entry) = blob?;
        let (parts, shards) = records_of(entry.value()).unwrap_or_default();
        for (_, shard) in shards.into_iter().enumerate().filter(is_chosen) {
            let mut start = u64::from(shard.0) * parts.iter().sum::<usize>() as u64;
            for len in parts {
                alter_part(&mut table, (id.value(), start, len), how.is_hidden)?;
                start += len as u64;
            }
            damaged += 1;
        }
    }
    drop(table);
    transaction.commit()?;
    Ok(damaged)
}
