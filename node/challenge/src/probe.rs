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

/// Some of a member's slivers of one blob and one kind, whole or as symbols that the coin has picked.
///
/// The evidence is, for each shard, its header and then its sliver or those symbols with their proof.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Probe {
    id: BlobId,
    layout: Layout,
    axis: Axis,
    shards: Vec<ShardIndex>,
    /// The crossing pairs whose symbols must be shown. If there are none, the slivers are shown whole.
    targets: Vec<PairIndex>,
}

impl Probe {
    /// A probe of one shard's whole primary sliver, whose evidence is what a reader gets for it.
    pub fn whole(id: BlobId, layout: Layout, shard: ShardIndex) -> Self {
        Self { id, layout, axis: Axis::Primary, shards: vec![shard], targets: Vec::new() }
    }

    /// Like [`Self::draw`], with the coin picking the kind of sliver too. It takes a single shard, since a second
    /// one of the same blob would show less than a further blob does for the same work.
    pub(crate) fn of_either_kind(
        coin: Coin,
        id: BlobId,
        layout: Layout,
        own: &[ShardIndex],
        blobs: usize,
    ) -> Self {
        let mut rng = SeededRng::new(coin, &[&id.0[..], b"kind"].concat());
        let axis = if rng.below(2) == 0 { Axis::Primary } else { Axis::Secondary };
        Self::draw(coin, id, (layout, axis), &rng.choose(own.to_vec(), 1), blobs.max(1))
    }

    /// Picks among the shards `own`, within the budget of a member that shows this many blobs.
    pub(crate) fn draw(
        coin: Coin,
        id: BlobId,
        (layout, axis): (Layout, Axis),
        own: &[ShardIndex],
        blobs: usize,
    ) -> Self {
        let (allowance, sliver) = (BUDGET / blobs, layout.sliver_len(axis));
        let header = PairHeader::byte_len(layout.shards());
        let (shards, symbols) = if sliver <= allowance.min(MAX_WHOLE) {
            (allowance / (header + sliver), 0)
        } else {
            let first: Vec<PairIndex> = layout.shards().pairs().take(1).collect();
            let each = header + Recovery::answer_len(layout, axis.crossing(), &first);
            let symbols = (allowance / each).clamp(1, MAX_SYMBOLS);
            (symbols.min(MAX_READ / sliver), symbols)
        };
        let mut rng = SeededRng::new(coin, &id.0);
        let mut shards = rng.choose(own.to_vec(), shards.clamp(1, MAX_SHARDS));
        shards.sort();
        let targets = rng.choose(layout.shards().pairs().collect(), symbols / shards.len().max(1));
        Self { id, layout, axis, shards, targets }
    }

    /// The blob.
    pub fn id(&self) -> BlobId {
        self.id
    }

    /// The blob's layout.
    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// The kind of sliver.
    pub fn axis(&self) -> Axis {
        self.axis
    }

    /// The shards whose slivers are probed, in ascending order.
    pub fn shards(&self) -> &[ShardIndex] {
        &self.shards
    }

    fn each_len(&self) -> usize {
        let body = match self.targets[..] {
            [] => self.layout.sliver_len(self.axis),
            _ => Recovery::answer_len(self.layout, self.axis.crossing(), &self.targets),
        };
        PairHeader::byte_len(self.layout.shards()) + body
    }

    /// The length of the evidence.
    pub fn evidence_len(&self) -> usize {
        self.shards.len() * self.each_len()
    }

    /// Builds the evidence from the headers and slivers of [`Self::shards`]. Returns `None` if it would not pass
    /// the check.
    pub fn answer(&self, slivers: &[(PairHeader, Bytes)]) -> Option<Bytes> {
        self.answer_unchecked(slivers).filter(|evidence| self.check(evidence))
    }

    /// Like [`Self::answer`], but quicker, since it does not check slivers that are shown whole.
    pub fn answer_unchecked(&self, slivers: &[(PairHeader, Bytes)]) -> Option<Bytes> {
        let slivers = Vec::from_iter(slivers.iter().map(|(header, data)| (header, data.clone())));
        slivers.iter().all(|(header, _)| header.layout() == self.layout).then_some(())?;
        let bodies: Vec<Bytes> = match self.targets[..] {
            [] => slivers.iter().map(|(_, data)| data.clone()).collect(),
            _ => {
                recovery_symbols(self.axis, &slivers, &self.targets).into_iter().flatten().collect()
            }
        };
        let pieces =
            slivers.iter().zip(&bodies).flat_map(|((header, _), body)| [&header.bytes()[..], body]);
        Some(Bytes::from(Vec::from_iter(pieces).concat()))
            .filter(|evidence| evidence.len() == self.evidence_len())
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
        if self.targets.is_empty() {
            let slivers = Vec::from_iter(parts.iter().map(|(header, data)| (header, data.clone())));
            verify_slivers(self.axis, &slivers).iter().all(Result::is_ok)
        } else {
            parts.iter().all(|(header, body)| header.has_symbols(self.axis, &self.targets, body))
        }
    }
}
