//! What a member has to show of one blob, and the check of that.

use bytes::Bytes;
use floe_codec::{
    Axis, BlobId, Layout, PairHeader, PairIndex, Recovery, ShardIndex, recovery_symbols,
    verify_slivers,
};

use crate::{Coin, rng::SeededRng};

/// The bytes of evidence that one member sends to another, which are shared among its blobs. Each
/// blob takes at least one header and one symbol, even if that exceeds its part.
const BUDGET: usize = 5 << 20;
/// A larger sliver is never sent whole.
const MAX_WHOLE: usize = 64 << 10;
/// The most shards that are probed for one blob.
const MAX_SHARDS: usize = 4;
/// The most symbols that are shown for one blob.
const MAX_SYMBOLS: usize = 64;
/// Further shards are probed for symbols only while their slivers stay within this many bytes.
const MAX_READ: usize = 1 << 20;

/// Some of a member's primary slivers of one blob, whole or as symbols that the coin has picked.
///
/// The evidence is, for each shard, its header and then its sliver or those symbols with their proof.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Probe {
    id: BlobId,
    layout: Layout,
    shards: Vec<ShardIndex>,
    /// The columns whose symbols must be shown. If there are none, the slivers are shown whole.
    columns: Vec<PairIndex>,
}

impl Probe {
    pub(crate) fn draw(
        coin: Coin,
        id: BlobId,
        layout: Layout,
        own: &[ShardIndex],
        blobs: usize,
    ) -> Self {
        let (allowance, sliver) = (BUDGET / blobs, layout.sliver_len(Axis::Primary));
        let header = PairHeader::byte_len(layout.shards());
        let (shards, symbols) = if sliver <= allowance.min(MAX_WHOLE) {
            (allowance / (header + sliver), 0)
        } else {
            let first: Vec<PairIndex> = layout.shards().pairs().take(1).collect();
            let each = header + Recovery::answer_len(layout, Axis::Secondary, &first);
            let symbols = (allowance / each).clamp(1, MAX_SYMBOLS);
            (symbols.min(MAX_READ / sliver), symbols)
        };
        let mut rng = SeededRng::new(coin, &id.0);
        let mut shards = rng.choose(own.to_vec(), shards.clamp(1, MAX_SHARDS));
        shards.sort();
        let columns = rng.choose(layout.shards().pairs().collect(), symbols / shards.len().max(1));
        Self { id, layout, shards, columns }
    }

    /// The blob.
    pub fn id(&self) -> BlobId {
        self.id
    }

    /// The blob's layout.
    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// The shards whose slivers are probed, in ascending order.
    pub fn shards(&self) -> &[ShardIndex] {
        &self.shards
    }

    fn each_len(&self) -> usize {
        let body = match self.columns[..] {
            [] => self.layout.sliver_len(Axis::Primary),
            _ => Recovery::answer_len(self.layout, Axis::Secondary, &self.columns),
        };
        PairHeader::byte_len(self.layout.shards()) + body
    }

    /// The length of the evidence.
    pub fn evidence_len(&self) -> usize {
        self.shards.len() * self.each_len()
    }

    /// Builds the evidence from the headers and primary slivers of [`Self::shards`]. Returns `None`
    /// if it would not pass the check.
    pub fn answer(&self, slivers: &[(PairHeader, Bytes)]) -> Option<Bytes> {
        let slivers = Vec::from_iter(slivers.iter().map(|(header, data)| (header, data.clone())));
        slivers.iter().all(|(header, _)| header.layout() == self.layout).then_some(())?;
        let bodies: Vec<Bytes> = match self.columns[..] {
            [] => slivers.iter().map(|(_, data)| data.clone()).collect(),
            _ => recovery_symbols(Axis::Primary, &slivers, &self.columns)
                .into_iter()
                .flatten()
                .collect(),
        };
        let pieces =
            slivers.iter().zip(&bodies).flat_map(|((header, _), body)| [&header.bytes()[..], body]);
        Some(Bytes::from(Vec::from_iter(pieces).concat())).filter(|evidence| self.check(evidence))
    }

    /// Whether the evidence verifies against the blob's ID.
    pub fn check(&self, evidence: &Bytes) -> bool {
        let shards = self.layout.shards();
        let split = |(shard, bytes): (&ShardIndex, &[u8])| {
            let (header, body) = bytes.split_at(PairHeader::byte_len(shards));
            let header = PairHeader::verify(
                self.id,
                shards,
                shards.pair_on(&self.id, *shard),
                evidence.slice_ref(header),
            );
            Some((header.ok()?, evidence.slice_ref(body)))
        };
        let parts = (evidence.len() == self.evidence_len())
            .then(|| self.shards.iter().zip(evidence.chunks(self.each_len())).map(split).collect());
        let Some(Some(parts)): Option<Option<Vec<(PairHeader, Bytes)>>> = parts else {
            return false;
        };
        if self.columns.is_empty() {
            let slivers = Vec::from_iter(parts.iter().map(|(header, data)| (header, data.clone())));
            verify_slivers(Axis::Primary, &slivers).iter().all(Result::is_ok)
        } else {
            parts
                .iter()
                .all(|(header, body)| header.has_symbols(Axis::Primary, &self.columns, body))
        }
    }
}
