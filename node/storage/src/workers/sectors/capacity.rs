//! The capacity replicas of a sector: sealed zeros, under one root, in the room that files leave. It blocks.

use std::io;

use floe_chain::insurance::{Claim, SectorId};
use floe_codec::seal::{Seal, Word};

use crate::store::replicas::{ReplicaStore, SealedName};

/// Seals some of them side by side.
pub(crate) fn seal<const N: usize>(
    files: &ReplicaStore,
    sector: SectorId,
    claim: &Claim,
    units: [u64; N],
) -> io::Result<()> {
    let zeros = units.map(|unit| (claim.seal(unit), vec![Word::default(); claim.words as usize]));
    let mut sealed = units.into_iter().zip(Seal::seal_side_by_side(zeros));
    sealed.try_for_each(|(unit, words)| {
        files.put(SealedName::Capacity(sector, unit), &words).map(drop)
    })
}

/// Stores the roots of all of them, which are on the disk.
pub(crate) fn gather_roots(
    files: &ReplicaStore,
    sector: SectorId,
    claim: &Claim,
) -> io::Result<()> {
    let root = |unit: u64| Some(files.open(SealedName::Capacity(sector, unit))?.root());
    let roots: Option<Vec<Word>> = (0..claim.units).map(root).collect();
    files.put(SealedName::Roots(sector), &roots.ok_or(io::ErrorKind::InvalidData)?).map(drop)
}

/// What gives a word of any of them, with its path to the sector's root.
pub(crate) fn opener(
    files: &ReplicaStore,
    sector: SectorId,
    claim: Claim,
) -> Option<impl Fn(u64) -> Option<Vec<Word>>> {
    let roots = files.open_as(SealedName::Roots(sector), claim.root)?;
    Some(move |index: u64| {
        let (unit, place) = (index / claim.words, index % claim.words);
        let above = roots.opening(unit)?;
        let within = files.open_as(SealedName::Capacity(sector, unit), above[0])?.opening(place)?;
        Some([&within, &above[1..]].concat())
    })
}
