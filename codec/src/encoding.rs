//! Encoding a blob of any size in bounded memory, and with little room in temporary files.

mod columns;
mod repair_rows;

use std::sync::Arc;

pub use self::repair_rows::ReadPlan;
use self::{
    columns::Columns,
    repair_rows::{ALL_SPILLED_PERCENT, MAX_SPILLED_PERCENT, RepairRows},
};
use crate::{
    Axis, BlobId, Content, EncodedBlob, GeometryError, Layout, Metadata, PairIndex, ShardCount,
    ShardIndex, Sliver, SpillError,
    content::Storage,
    encode,
    rows::{self, ExtendedRows},
    scratch::Scratch,
};

/// Why content could not be encoded.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum EncodeError {
    /// It is too large for one blob.
    #[error(transparent)]
    Geometry(#[from] GeometryError),
    /// A temporary file failed.
    #[error(transparent)]
    Spill(#[from] SpillError),
}

/// A blob with all its slivers. Clones share them.
///
/// The slivers of a blob of up to 32 MiB are in memory, and take 3.5 times its size on top of the blob.
/// Those of a larger one are computed as they are read, within 1.1 times its size in temporary files.
/// That is fastest in the order of the pairs. Reading them in no order takes up to 2.5 times its size.
#[derive(Debug, Clone)]
pub struct Encoding(Arc<Slivers>);

#[derive(Debug)]
enum Slivers {
    Memory(EncodedBlob),
    OnDemand {
        metadata: Metadata,
        rows: Arc<ExtendedRows>,
        columns: Arc<Columns>,
        repair_rows: Arc<RepairRows>,
    },
}

impl From<EncodedBlob> for Encoding {
    fn from(blob: EncodedBlob) -> Self {
        Self(Arc::new(Slivers::Memory(blob)))
    }
}

impl Encoding {
    /// Encodes a blob. The slivers are the same as those of [`encode`].
    pub fn new(shards: ShardCount, blob: &Content) -> Result<Self, EncodeError> {
        let layout = Layout::new(shards, blob.len())?;
        if !Scratch::for_len(blob.len()).spills() {
            return Ok(encode(shards, blob.to_bytes()?)?.into());
        }
        Self::on_demand(
            ExtendedRows::new(layout, blob.clone(), rows::IN_MEMORY)?,
            MAX_SPILLED_PERCENT,
        )
    }

    /// The same for one of many blobs that wait together. Unless it is small it keeps next to nothing in memory,
    /// and takes 2.6 times its size in temporary files.
    #[doc(hidden)]
    pub fn spilled(shards: ShardCount, blob: &Content) -> Result<Self, EncodeError> {
        const SMALL: u64 = 2 << 20;
        match Layout::new(shards, blob.len())? {
            _ if blob.len() <= SMALL => Self::new(shards, blob),
            layout => {
                let encoding = Self::on_demand(
                    ExtendedRows::new(layout, blob.clone(), 0)?,
                    ALL_SPILLED_PERCENT,
                )?;
                // Reading one repair row computes them all. Left to the uploads, those passes would take their memory at the same time.
                let last = PairIndex(shards.get() as u16 - 1);
                encoding.sliver(Axis::Primary, last).data().slice(0..1).to_bytes()?;
                Ok(encoding)
            }
        }
    }

    fn on_demand(rows: ExtendedRows, spilled_percent: u64) -> Result<Self, EncodeError> {
        let rows = Arc::new(rows);
        let (repair_rows, metadata) =
            (RepairRows::new(rows.clone(), spilled_percent)?.into(), rows.metadata()?);
        let columns = Columns::new(rows.clone()).into();
        Ok(Self(Arc::new(Slivers::OnDemand { metadata, rows, columns, repair_rows })))
    }

    /// The blob's ID.
    pub fn id(&self) -> BlobId {
        self.metadata().id()
    }

    /// The blob's length and sliver hashes.
    pub fn metadata(&self) -> &Metadata {
        match &*self.0 {
            Slivers::Memory(blob) => blob.metadata(),
            Slivers::OnDemand { metadata, .. } => metadata,
        }
    }

    /// One sliver, without a copy.
    ///
    /// # Panics
    ///
    /// If the pair is not one of [`ShardCount::pairs`].
    pub fn sliver(&self, axis: Axis, pair: PairIndex) -> Sliver<Content> {
        let layout = self.metadata().layout();
        let position = layout.shards().position(axis, pair);
        let line = |storage: Arc<dyn Storage>, index: usize| {
            let len = layout.sliver_len(axis) as u64;
            Content::stored(storage, index as u64 * len..(index as u64 + 1) * len)
        };
        let data: Content = match (&*self.0, axis) {
            (Slivers::Memory(blob), _) => blob.sliver(axis, pair).data.into(),
            (Slivers::OnDemand { columns, .. }, Axis::Secondary) => line(columns.clone(), position),
            (Slivers::OnDemand { rows, repair_rows, .. }, Axis::Primary) => {
                match self.repair_row(pair) {
                    None => rows.source_row(position),
                    Some(index) => line(repair_rows.clone(), index),
                }
            }
        };
        Sliver { id: self.id(), layout, axis, pair, data }
    }

    /// Says that the slivers of these shards will be read in this order. Readers that run at the same
    /// time then share the work of computing them. It holds until the result is dropped.
    #[doc(hidden)]
    pub fn plan_reads(&self, shards: &[ShardIndex]) -> Option<ReadPlan> {
        let Slivers::OnDemand { repair_rows, metadata, .. } = &*self.0 else { return None };
        let pairs =
            shards.iter().map(|shard| metadata.layout().shards().pair_on(&self.id(), *shard));
        Some(repair_rows.plan(pairs.filter_map(|pair| self.repair_row(pair)).collect()))
    }

    /// The index of a pair's primary sliver among the rows beyond the source rows.
    fn repair_row(&self, pair: PairIndex) -> Option<usize> {
        pair.get().checked_sub(self.metadata().layout().shards().threshold(Axis::Primary))
    }
}

impl Metadata {
    /// Like [`Self::of`], in bounded memory. A blob above 256 MiB takes half its size in a temporary file.
    pub fn of_content(shards: ShardCount, blob: &Content) -> Result<Self, EncodeError> {
        Self::within(&Scratch::for_len(blob.len()), shards, blob)
    }

    pub(crate) fn within(
        scratch: &Scratch,
        shards: ShardCount,
        blob: &Content,
    ) -> Result<Self, EncodeError> {
        let layout = Layout::new(shards, blob.len())?;
        let max_in_memory = if scratch.spills() { rows::IN_MEMORY } else { usize::MAX };
        Ok(ExtendedRows::new(layout, blob.clone(), max_in_memory)?.metadata()?)
    }
}
