//! The proof that a writer committed to slivers that are not the encoding of any blob.

use bytes::Bytes;

use crate::{
    Axis, BlobId, Layout, Metadata, PairIndex, Recovery, RecoveryError, Symbols, VerifyError,
    metadata::PAIR_HASHES_LEN,
};

const PAIR_LEN: usize = size_of::<u16>();

/// Proven symbols that recover a sliver other than the one that the blob's ID commits to.
///
/// Its bytes are the blob's hashes and the sliver's pair, and then for each of enough crossing
/// slivers its pair, its symbol and that symbol's path. A pair takes 2 bytes, big-endian.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Inconsistency {
    id: BlobId,
    axis: Axis,
    bytes: Bytes,
}

/// The bytes that one crossing sliver adds. Every path has the same length.
fn entry_len(layout: Layout, axis: Axis) -> usize {
    PAIR_LEN + Recovery::answer_len(layout, axis, &[PairIndex(0)])
}

fn take_pair(bytes: &mut Bytes) -> PairIndex {
    PairIndex(u16::from_be_bytes(bytes.split_to(PAIR_LEN).as_chunks().0[0]))
}

impl Inconsistency {
    pub(crate) fn new(
        recovery: &Recovery,
        target: PairIndex,
        answers: impl Iterator<Item = (PairIndex, Vec<u8>)>,
    ) -> Self {
        let mut bytes = recovery.metadata.hashes().to_vec();
        bytes.extend(target.0.to_be_bytes());
        for (source, answer) in answers {
            bytes.extend(source.0.to_be_bytes());
            bytes.extend(answer);
        }
        Self { id: recovery.metadata.id(), axis: recovery.axis, bytes: bytes.into() }
    }

    /// The length of every proof about a sliver of this kind.
    pub fn byte_len(layout: Layout, axis: Axis) -> usize {
        let shards = layout.shards();
        let entries = shards.threshold(axis.crossing()) * entry_len(layout, axis);
        shards.get() * PAIR_HASHES_LEN + PAIR_LEN + entries
    }

    /// Checks a proof by recovering the sliver.
    pub fn verify(
        id: BlobId,
        layout: Layout,
        axis: Axis,
        bytes: Bytes,
    ) -> Result<Self, VerifyError> {
        let expected = Self::byte_len(layout, axis);
        if bytes.len() != expected {
            return Err(VerifyError::Length { expected, got: bytes.len() });
        }
        let mut rest = bytes;
        let hashes = rest.split_to(layout.shards().get() * PAIR_HASHES_LEN);
        let (metadata, target) = (Metadata::verify(id, layout, hashes)?, take_pair(&mut rest));
        if !layout.shards().has(target) {
            return Err(VerifyError::Symbols);
        }
        let recovery = Recovery::new(metadata, axis, &[target]);
        let check = |entry: &[u8]| {
            let mut entry = rest.slice_ref(entry);
            recovery.verify(take_pair(&mut entry), entry)
        };
        let symbols: Vec<Symbols> =
            rest.chunks_exact(entry_len(layout, axis)).map(check).collect::<Result<_, _>>()?;
        match recovery.finish(&symbols) {
            Err(RecoveryError::Inconsistent(proof)) => Ok(proof),
            Err(RecoveryError::TooFew) => Err(VerifyError::Symbols),
            Ok(_) => Err(VerifyError::Consistent),
        }
    }

    /// The blob that it proves inconsistent.
    pub fn id(&self) -> BlobId {
        self.id
    }

    /// The kind of the sliver that can't be recovered.
    pub fn axis(&self) -> Axis {
        self.axis
    }

    /// Its bytes, as sent.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }
}
