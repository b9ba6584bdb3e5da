//! Red Stuff as the format states it: one line, one hash and one thread at a time.

use bytes::Bytes;
use floe_codec::{Axis, BlobId, Layout, Metadata, PairIndex, ShardCount, Sliver, verify_slivers};

fn hash(parts: &[&[u8]]) -> [u8; 32] {
    let digest = blake2b_simd::Params::new().hash_length(32).hash(&parts.concat());
    digest.as_bytes().try_into().unwrap()
}

pub(crate) fn merkle_root<T: AsRef<[u8]>>(leaves: &[T]) -> [u8; 32] {
    let mut level: Vec<_> = leaves.iter().map(|leaf| hash(&[&[0], leaf.as_ref()])).collect();
    while level.len() > 1 {
        level.resize(level.len().next_multiple_of(2), [0; 32]);
        level = level.chunks(2).map(|two| hash(&[&[1], &two[0], &two[1]])).collect();
    }
    level[0]
}

fn extend(source: &[Vec<u8>], n: usize) -> Vec<Vec<u8>> {
    let recovery = reed_solomon_simd::encode(source.len(), n - source.len(), source).unwrap();
    [source, &recovery].concat()
}

/// The slivers that a writer commits to, as lists of symbols. Tests alter them to play a bad writer.
pub(crate) struct Reference {
    pub(crate) len: u64,
    pub(crate) rows: Vec<Vec<Vec<u8>>>,
    pub(crate) columns: Vec<Vec<Vec<u8>>>,
}

impl Reference {
    pub(crate) fn encode(n: usize, blob: &[u8]) -> Self {
        let f = (n - 1) / 3;
        let (r, c) = (n - 2 * f, n - f);
        let size = blob.len().max(1).div_ceil(r * c).next_multiple_of(2);
        let mut padded = blob.to_vec();
        padded.resize(r * c * size, 0);
        let symbols: Vec<_> = padded.chunks(size).map(<[u8]>::to_vec).collect();
        let wide: Vec<_> = symbols.chunks(c).map(|row| extend(row, n)).collect();
        let columns: Vec<Vec<_>> =
            (0..n).map(|j| wide.iter().map(|row| row[j].clone()).collect()).collect();
        let tall: Vec<_> = columns[..c].iter().map(|column| extend(column, n)).collect();
        let rows = (0..n).map(|i| tall.iter().map(|column| column[i].clone()).collect()).collect();
        Self { len: blob.len() as u64, rows, columns }
    }

    fn line(&self, axis: Axis, pair: usize) -> &[Vec<u8>] {
        match axis {
            Axis::Primary => &self.rows[pair],
            Axis::Secondary => &self.columns[self.rows.len() - 1 - pair],
        }
    }

    pub(crate) fn sliver(&self, axis: Axis, pair: PairIndex) -> Bytes {
        self.line(axis, pair.0.into()).concat().into()
    }

    pub(crate) fn metadata(&self) -> Metadata {
        let n = self.rows.len();
        let root = |axis, pair| merkle_root(&extend(self.line(axis, pair), n));
        let pairs: Vec<_> =
            (0..n).map(|i| [root(Axis::Primary, i), root(Axis::Secondary, i)].concat()).collect();
        let id = BlobId(hash(&[&[1], &self.len.to_le_bytes(), &merkle_root(&pairs)]));
        let layout = Layout::new(ShardCount::new(n as u64).unwrap(), self.len).unwrap();
        Metadata::verify(id, layout, pairs.concat().into()).unwrap()
    }

    /// Every sliver of one kind, by pair, as a reader has it after checking it.
    pub(crate) fn verified(&self, axis: Axis) -> Vec<Sliver> {
        let metadata = self.metadata();
        let headers = metadata.headers(metadata.layout().shards().pairs());
        let candidates: Vec<_> = headers.iter().map(|h| (h, self.sliver(axis, h.pair()))).collect();
        verify_slivers(axis, &candidates).into_iter().map(Result::unwrap).collect()
    }
}
