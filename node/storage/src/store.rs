//! What a node keeps, in format 1. `docs/formats.md` describes it.

mod chunks;
mod holding;
mod seal;

use std::{fs, path::Path};

use bytes::Bytes;
use floe_codec::{Axis, BlobId, Layout, PairHeader, ShardIndex, Sliver};
use floe_proto::{Epoch, wire};
use prost::Message as _;
use redb::{ReadableTable as _, ReadableTableMetadata as _, TableDefinition};

pub(crate) use self::holding::Holding;
use self::{chunks::CHUNKS, holding::BLOBS};
use crate::{
    NodeError,
    db::{Db, DbError},
};

const FORMAT: u32 = 1;
const META: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("meta");

/// One shard's part of a blob. Its types can only be had by checking it.
pub(crate) struct Pair {
    pub(crate) header: PairHeader,
    pub(crate) secondary: Sliver,
    pub(crate) primary: Sliver,
}

/// A header and perhaps a sliver, as they were stored.
pub(crate) struct Stored {
    pub(crate) shard: ShardIndex,
    pub(crate) header: Bytes,
    pub(crate) sliver: Bytes,
}

#[derive(Clone)]
pub(crate) struct Store {
    db: Db,
}

impl Store {
    pub(crate) async fn open(folder: &Path) -> Result<Self, NodeError> {
        let path = folder.join("slivers.redb");
        let failed = |problem: String| NodeError::Database { path: path.clone(), problem };
        fs::create_dir_all(folder).map_err(|error| failed(error.to_string()))?;
        let db = Db::open(&path).map_err(|error| failed(error.to_string()))?;
        let prepared = db.write(|transaction| {
            let mut meta = transaction.open_table(META)?;
            let found =
                meta.get("format")?.map(|format| format.value().try_into().map(u32::from_be_bytes));
            match found {
                None => drop(meta.insert("format", &FORMAT.to_be_bytes()[..])?),
                Some(Ok(FORMAT)) => {}
                Some(Ok(other)) => {
                    let problem = format!(
                        "it has format {other}, and this floe reads format {FORMAT}; upgrade floe"
                    );
                    return Err(DbError::Failed(problem));
                }
                Some(Err(_)) => return Err(DbError::Damaged("its format is unreadable".into())),
            }
            transaction.open_table(BLOBS)?;
            transaction.open_table(CHUNKS)?;
            Ok(())
        });
        prepared.await.map_err(|error| failed(error.to_string()))?;
        Ok(Self { db })
    }

    pub(crate) async fn close(&self) {
        self.db.close().await;
    }

    /// The committee and its addresses as they were last saved.
    pub(crate) async fn directory(&self) -> Result<Option<wire::Directory>, DbError> {
        self.db
            .read(|transaction| {
                let saved = transaction.open_table(META)?;
                let saved = saved.get("directory")?;
                let bytes =
                    saved.as_ref().and_then(|saved| seal::open(b"directory", saved.value()));
                Ok(bytes.and_then(|bytes| wire::Directory::decode(bytes).ok()))
            })
            .await
    }

    pub(crate) async fn set_directory(&self, directory: &wire::Directory) -> Result<(), DbError> {
        let sealed = seal::close(b"directory", directory.encode_to_vec());
        self.db
            .write(move |transaction| {
                transaction.open_table(META)?.insert("directory", &sealed[..])?;
                Ok(())
            })
            .await
    }

    pub(crate) async fn blob_count(&self) -> Result<u64, DbError> {
        self.db.read(|transaction| Ok(transaction.open_table(BLOBS)?.len()?)).await
    }

    pub(crate) async fn holding(&self, id: BlobId) -> Result<Option<Holding>, DbError> {
        self.db.read(move |transaction| Holding::load(&transaction.open_table(BLOBS)?, id)).await
    }

    /// Stores pairs of one blob durably, and notes that the node vouches for it in `epoch`.
    pub(crate) async fn put(
        &self,
        id: BlobId,
        layout: Layout,
        epoch: Epoch,
        pairs: Vec<Pair>,
    ) -> Result<(), DbError> {
        self.db
            .write(move |transaction| {
                let (mut blobs, mut table) =
                    (transaction.open_table(BLOBS)?, transaction.open_table(CHUNKS)?);
                let mut holding =
                    Holding::load(&blobs, id)?.unwrap_or_else(|| Holding::new(layout));
                holding.vouched_in = holding.vouched_in.max(epoch);
                for Pair { header, secondary, primary } in pairs {
                    let shard = layout.shards().shard_of(&id, header.pair());
                    chunks::write(
                        &mut table,
                        id,
                        shard,
                        &[secondary.data(), header.bytes(), primary.data()],
                    )?;
                    holding.whole.insert(shard);
                }
                holding.save(&mut blobs, id)
            })
            .await
    }

    /// The header of each shard with the sliver of `axis`. A damaged one is left out.
    pub(crate) async fn get(
        &self,
        id: BlobId,
        layout: Layout,
        axis: Option<Axis>,
        shards: Vec<ShardIndex>,
    ) -> Result<Vec<Stored>, DbError> {
        // The header lies between the slivers, so either one makes a single run with it.
        let start = layout.sliver_len(Axis::Secondary);
        let header_len = PairHeader::byte_len(layout.shards());
        let range = match axis {
            None => start..start + header_len,
            Some(Axis::Primary) => start..header_len + layout.pair_len(),
            Some(Axis::Secondary) => 0..start + header_len,
        };
        self.db
            .read(move |transaction| {
                let table = transaction.open_table(CHUNKS)?;
                let mut found: Vec<Stored> = Vec::new();
                for shard in shards {
                    let Some(mut before) = chunks::read(&table, id, shard, range.clone())? else {
                        tracing::warn!(%id, shard = shard.0, "a stored sliver is damaged");
                        continue;
                    };
                    let mut after = before.split_off(start - range.start);
                    let header = after.split_to(header_len);
                    found.push(Stored {
                        shard,
                        header,
                        sliver: if before.is_empty() { after } else { before },
                    });
                }
                Ok(found)
            })
            .await
    }
}
