//! Reading quilts.

use std::{
    collections::{BTreeSet, HashSet},
    ops::Range,
};

use floe_codec::{
    BlobId, Content, ShardCount,
    quilt::{self, Entry, Patch, QuiltError},
};
use floe_p2p::compute;

use crate::{Client, Error, read::Part};

impl Client {
    /// The patches of a quilt, from its index. Of two with one name, only the first counts.
    pub async fn list_quilt(&self, id: BlobId) -> Result<Vec<Entry>, Error> {
        let (shards, first) = self.columns(id, 0..1).await?;
        let (width, start) = (first.len() as usize, first.clone());
        let columns = match compute(move || quilt::index_columns(&start))
            .await
            .map_err(Error::no_quilt(id))?
        {
            1 => first,
            count => self.columns(id, 0..count).await?.1,
        };
        let entries = compute(move || quilt::parse_index(shards, &columns, width));
        let mut entries = entries.await.map_err(Error::no_quilt(id))?;
        let mut names: HashSet<String> = HashSet::new();
        entries.retain(|entry| names.insert(entry.name.clone()));
        Ok(entries)
    }

    /// The patches in these columns of a quilt, from just their own slivers.
    pub async fn read_patches(
        &self,
        id: BlobId,
        patches: &[Range<u16>],
    ) -> Result<Vec<Patch>, Error> {
        let wanted: BTreeSet<u16> = patches.iter().cloned().flatten().collect();
        let data = if wanted.is_empty() {
            Content::default()
        } else {
            self.columns(id, wanted.iter().copied()).await?.1
        };
        let (wanted, patches) = (Vec::from_iter(wanted), patches.to_vec());
        let width = data.len() / wanted.len().max(1) as u64;
        let offset =
            move |column: u16| wanted.partition_point(|known| *known < column) as u64 * width;
        let parse = move |patch: Range<u16>| {
            Patch::parse(&data.slice(offset(patch.start)..offset(patch.end)))
        };
        let parsed: Result<Vec<Patch>, QuiltError> =
            compute(move || patches.into_iter().map(parse).collect()).await;
        parsed.map_err(Error::no_quilt(id))
    }

    /// The sizes of the patches with these entries, from just their first columns.
    pub(crate) async fn patch_sizes(
        &self,
        id: BlobId,
        entries: &[Entry],
    ) -> Result<Vec<u64>, Error> {
        let wanted =
            Vec::from_iter(BTreeSet::from_iter(entries.iter().map(|entry| entry.columns.start)));
        let data = self.columns(id, wanted.iter().copied()).await?.1;
        let (width, entries) = (data.len() / wanted.len() as u64, entries.to_vec());
        let size = move |entry: Entry| {
            let start = wanted.partition_point(|known| *known < entry.columns.start) as u64 * width;
            quilt::content_len(
                &entry.name,
                &entry.tags,
                &data.slice(start..start + width.min(8)).to_bytes()?,
            )
        };
        let sizes: Result<Vec<u64>, QuiltError> =
            compute(move || entries.into_iter().map(size).collect()).await;
        sizes.map_err(Error::no_quilt(id))
    }

    async fn columns(
        &self,
        id: BlobId,
        columns: impl Iterator<Item = u16>,
    ) -> Result<(ShardCount, Content), Error> {
        let columns = Part::Columns(columns.collect());
        let (shards, slice) = self.fetch(id, &columns).await?;
        Ok((shards, slice.data))
    }
}
