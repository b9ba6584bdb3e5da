//! What is stored for one shard of a blob: three parts, each with its checksum.

use std::ops::Range;

use bytes::Bytes;
use floe_codec::{Axis, BlobId, Layout, PairHeader, ShardIndex};
use redb::ReadableTable;

use super::{
    checksum,
    chunks::{self, Chunks},
};
use crate::store::DbError;

/// The parts, by their numbers. Either sliver makes a single run with the header.
pub(super) const SECONDARY: usize = 0;
pub(super) const HEADER: usize = 1;
pub(super) const PRIMARY: usize = 2;

/// The place of a record among the blob's bytes.
#[derive(Clone, Copy)]
pub(super) struct Record {
    id: BlobId,
    /// Where each part starts, and where the last ends.
    bounds: [u64; 4],
}

impl Record {
    pub(super) fn new(id: BlobId, layout: Layout, shard: ShardIndex) -> Self {
        let [first, second, third] = Self::lens(layout).map(|len| (len + checksum::LEN) as u64);
        let start = u64::from(shard.0) * (first + second + third);
        Self { id, bounds: [0, first, first + second, first + second + third].map(|at| start + at) }
    }

    /// The length of each part, without its checksum.
    pub(super) fn lens(layout: Layout) -> [usize; 3] {
        let header = PairHeader::byte_len(layout.shards());
        [layout.sliver_len(Axis::Secondary), header, layout.sliver_len(Axis::Primary)]
    }

    /// What a part's checksum covers beside its data.
    fn label(&self, part: usize) -> Vec<u8> {
        [&self.id.0[..], &self.bounds[part].to_be_bytes()].concat()
    }

    /// Writes parts from `first` on, and clears those after them.
    pub(super) fn write(
        &self,
        table: &mut Chunks<'_>,
        first: usize,
        parts: &[&Bytes],
    ) -> Result<(), DbError> {
        Self::write_run(table, &[(*self, first, parts)])
    }

    /// Does that for several records in one go, which is much faster for small ones. The parts of each
    /// must start where those of the one before end.
    pub(super) fn write_run(
        table: &mut Chunks<'_>,
        run: &[(Self, usize, &[&Bytes])],
    ) -> Result<(), DbError> {
        let (Some((head, first, _)), Some((last, ..))) = (run.first(), run.last()) else {
            return Ok(());
        };
        let summed = Vec::from_iter(run.iter().flat_map(|(record, first, parts)| {
            (*first..)
                .zip(*parts)
                .map(|(part, data)| (data, checksum::of(&record.label(part), data)))
        }));
        let closed = Vec::from_iter(summed.iter().flat_map(|(data, sum)| [&data[..], sum]));
        chunks::write(table, head.id, head.bounds[*first]..last.bounds[PRIMARY + 1], &closed)
    }

    /// Lets `change` alter these parts in place. The old checksums stay, unless `fix_checksums` is set.
    pub(super) fn alter(
        &self,
        table: &mut Chunks<'_>,
        parts: Range<usize>,
        change: impl Fn(&mut [u8]),
        fix_checksums: bool,
    ) -> Result<(), DbError> {
        let range = self.bounds[SECONDARY]..self.bounds[PRIMARY + 1];
        let Some(bytes) = chunks::read(table, self.id, range.clone())? else { return Ok(()) };
        let mut bytes = bytes.to_vec();
        for part in parts {
            let [start, end] = [part, part + 1].map(|at| (self.bounds[at] - range.start) as usize);
            let (data, sum) = bytes[start..end].split_at_mut(end - start - checksum::LEN);
            change(data);
            if fix_checksums {
                sum.copy_from_slice(&checksum::of(&self.label(part), data));
            }
        }
        chunks::write(table, self.id, range, &[&bytes])
    }

    pub(super) fn clear(&self, table: &mut Chunks<'_>) -> Result<(), DbError> {
        self.write(table, SECONDARY, &[])
    }

    /// These parts, or `None` if any is missing or damaged.
    pub(super) fn read(
        &self,
        table: &impl ReadableTable<[u8; 40], &'static [u8]>,
        parts: Range<usize>,
    ) -> Result<Option<Vec<Bytes>>, DbError> {
        let found = chunks::read(table, self.id, self.bounds[parts.start]..self.bounds[parts.end])?;
        let Some(mut rest) = found else { return Ok(None) };
        let open = |part: usize| {
            let closed = rest.split_to((self.bounds[part + 1] - self.bounds[part]) as usize);
            checksum::open(&self.label(part), &closed).map(|data| closed.slice_ref(data))
        };
        Ok(parts.map(open).collect())
    }
}
