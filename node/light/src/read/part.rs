//! Reading a part of a blob from just the source slivers that hold it.

use std::{collections::BTreeMap, ops::Range};

use floe_codec::{
    Axis, BlobId, Check, Content, Layout, PairIndex, ShardCount,
    quilt::{self, QuiltError},
};
use floe_p2p::{Shortfall, compute};
use floe_proto::{Committee, wire::Reason};

use crate::{Client, Error, NodeFailure};

/// What to read of a blob.
#[derive(Debug, Clone)]
pub(crate) enum Part {
    Whole(Check),
    /// A range of bytes, which may reach past the blob's end.
    Bytes(Range<u64>),
    /// A range of bytes and the rest of its last row. It ends early at a row whose owner fails.
    Rows(Range<u64>),
    /// Those of some source rows that can be had without reading the whole blob.
    Chosen(RowRequest),
    /// Some columns of a quilt, in ascending order.
    Columns(Vec<u16>),
}

/// Source rows of a blob whose layout the reader knows, so that no header is fetched first.
#[derive(Debug, Clone)]
pub(crate) struct RowRequest {
    pub(crate) layout: Layout,
    /// The distinct positions of rows that hold some of the blob's bytes.
    pub(crate) positions: Vec<usize>,
    /// Whether a row that its owner does not deliver is rebuilt from the symbols of other nodes.
    pub(crate) rebuilds: bool,
}

/// Some bytes of a blob.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct BlobSlice {
    /// The bytes.
    pub data: Content,
    /// The length of the whole blob.
    pub blob_len: u64,
    /// What a read of [`Part::Chosen`] has found. It leaves `data` empty.
    rows: BTreeMap<usize, Content>,
}

impl BlobSlice {
    pub(crate) fn new(data: Content, blob_len: u64) -> Self {
        Self { data, blob_len, rows: BTreeMap::new() }
    }
}

impl Client {
    /// The number of shards, according to the committee that has one of the blob's headers.
    pub(crate) async fn shard_count(&self, id: BlobId) -> Result<ShardCount, Error> {
        Ok(self.fetch(id, &Part::Bytes(0..0)).await?.0)
    }

    /// Those of the rows that can be had without reading the whole blob, by position and without padding.
    pub(crate) async fn read_chosen_rows(
        &self,
        id: BlobId,
        request: RowRequest,
    ) -> Result<BTreeMap<usize, Content>, Error> {
        match self.fetch(id, &Part::Chosen(request)).await {
            // No committee has given a row. Only a pause names nodes, and that would stop any read.
            Err(Error::Unavailable { nodes, .. }) if nodes.is_empty() => Ok(BTreeMap::new()),
            outcome => Ok(outcome?.1.rows),
        }
    }

    /// Makes one attempt to read a part from one committee.
    pub(super) async fn read_part(
        &self,
        committee: &Committee,
        id: BlobId,
        part: &Part,
    ) -> Result<BlobSlice, Error> {
        let (shards, no_quilt) = (committee.shards(), Error::no_quilt(id));
        let (from_own_slivers, check) = match part {
            Part::Whole(check) => (None, *check),
            Part::Bytes(range) => (self.read_bytes(committee, id, range).await?, Check::Default),
            Part::Rows(range) => return Ok(self.read_rows(committee, id, range).await),
            Part::Chosen(request) => return self.read_chosen(committee, id, request).await,
            Part::Columns(columns)
                if columns
                    .last()
                    .is_none_or(|last| usize::from(*last) >= shards.threshold(Axis::Secondary)) =>
            {
                return Err(no_quilt(QuiltError::Malformed("range of columns")));
            }
            Part::Columns(columns) => {
                let is_wanted = |position: usize| columns.binary_search(&(position as u16)).is_ok();
                let data = self.source(committee, id, Axis::Secondary, is_wanted).await?;
                let blob_len = |data: &Content| {
                    data.len() / columns.len() as u64 * shards.threshold(Axis::Secondary) as u64
                };
                // The default check covers only the rows, which an inconsistent blob's columns may differ from.
                (data.map(|data| BlobSlice::new(data.clone(), blob_len(&data))), Check::Strict)
            }
        };
        if let Some(slice) = from_own_slivers {
            return Ok(slice);
        }
        let whole = self.read_whole(committee, id, check).await?;
        let blob_len = whole.len();
        let data = match part {
            Part::Whole(_) | Part::Chosen(_) => whole,
            Part::Bytes(range) | Part::Rows(range) => whole.slice(range.clone()),
            Part::Columns(columns) => {
                let all = columns[0]..columns[columns.len() - 1] + 1;
                let (first, count) = (all.start, all.len() as u64);
                let all = compute(move || quilt::columns_of(shards, &whole, all))
                    .await
                    .map_err(no_quilt)?;
                let all = Vec::from_iter(all.chunks(all.len() / count));
                columns.iter().map(|column| all[usize::from(column - first)].clone()).collect()
            }
        };
        Ok(BlobSlice::new(data, blob_len))
    }

    async fn read_bytes(
        &self,
        committee: &Committee,
        id: BlobId,
        range: &Range<u64>,
    ) -> Result<Option<BlobSlice>, Error> {
        let Some(layout) = self.network.layout(committee, id).await else { return Ok(None) };
        let (blob_len, row) = (layout.blob_len(), layout.sliver_len(Axis::Primary) as u64);
        let (start, end) = (range.start, range.end.min(blob_len));
        if start >= end {
            return Ok(Some(BlobSlice::new(Content::default(), blob_len)));
        }
        let positions = (start / row) as usize..end.div_ceil(row) as usize;
        let rows =
            self.source(committee, id, Axis::Primary, |row| positions.contains(&row)).await?;
        Ok(rows.map(|rows| {
            BlobSlice::new(rows.slice(start % row..start % row + end - start), blob_len)
        }))
    }

    async fn read_rows(&self, committee: &Committee, id: BlobId, range: &Range<u64>) -> BlobSlice {
        let Some(layout) = self.network.layout(committee, id).await else {
            return BlobSlice::new(Content::default(), 0);
        };
        let (blob_len, row) = (layout.blob_len(), layout.sliver_len(Axis::Primary) as u64);
        let positions = range.start.min(blob_len) / row..range.end.min(blob_len).div_ceil(row);
        let pairs = Vec::from_iter(positions.clone().map(|position| PairIndex(position as u16)));
        let mut rows = self.network.delivered_slivers(committee, id, Axis::Primary, &pairs).await;
        rows.sort_by_key(|(pair, _)| *pair);
        let rows = rows
            .into_iter()
            .zip(pairs)
            .map_while(|((found, row), pair)| (found == pair).then_some(row));
        let skipped = positions.start * row;
        let data = Content::from_iter(rows).slice(range.start - skipped..blob_len - skipped);
        BlobSlice::new(data, blob_len)
    }

    async fn read_chosen(
        &self,
        committee: &Committee,
        id: BlobId,
        &RowRequest { layout, ref positions, rebuilds }: &RowRequest,
    ) -> Result<BlobSlice, Error> {
        let (blob_len, row_len) = (layout.blob_len(), layout.sliver_len(Axis::Primary) as u64);
        let pairs = positions.iter().map(|position| PairIndex(*position as u16)).collect();
        let (rows, shortfall) = match committee.shards() == layout.shards() {
            true => self.network.available_rows(committee, (id, layout), pairs, rebuilds).await,
            false => (Vec::new(), None),
        };
        shortfall.map_or(Ok(()), |shortfall| fail_if_paused(committee, shortfall))?;
        if rebuilds && rows.is_empty() {
            // This makes the reader try the other committees that it knows of.
            let needed = committee.shards().threshold(Axis::Primary);
            return Err(Error::Unavailable { needed, available: 0, nodes: Vec::new() });
        }
        let unpadded = |(pair, row): (PairIndex, Content)| {
            (usize::from(pair.0), row.slice(0..blob_len - u64::from(pair.0) * row_len))
        };
        let rows = rows.into_iter().map(unpadded).collect();
        Ok(BlobSlice { data: Content::default(), blob_len, rows })
    }

    /// Fetches the source rows or columns at some positions, and joins them. Returns `None` if only a read
    /// of the whole blob can give them, and fails if a storage challenge has paused them.
    async fn source(
        &self,
        committee: &Committee,
        id: BlobId,
        axis: Axis,
        is_wanted: impl Fn(usize) -> bool,
    ) -> Result<Option<Content>, Error> {
        let shards = committee.shards();
        let pairs: Vec<PairIndex> =
            shards.pairs().filter(|pair| is_wanted(shards.position(axis, *pair))).collect();
        match self.network.chosen_slivers(committee, id, axis, pairs).await {
            Ok(mut slivers) => {
                slivers.sort_by_key(|(pair, _)| shards.position(axis, *pair));
                Ok(Some(slivers.into_iter().map(|(_, data)| data).collect()))
            }
            Err(shortfall) => fail_if_paused(committee, shortfall).map(|()| None),
        }
    }
}

/// Fails if slivers could not be rebuilt because a storage challenge has paused them.
fn fail_if_paused(committee: &Committee, mut shortfall: Shortfall) -> Result<(), Error> {
    shortfall.failures.retain(|_, error| error.reason() == Some(Reason::Paused));
    if committee.weight(shortfall.failures.keys().copied()) <= committee.shards().faulty() {
        return Ok(());
    }
    let needed = committee.shards().threshold(Axis::Primary);
    let nodes = NodeFailure::list(committee, shortfall.failures);
    Err(Error::Unavailable { needed, available: shortfall.available.min(needed - 1), nodes })
}
