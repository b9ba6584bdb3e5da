//! The capacity replicas of a sector: sealed zeros, under one root, in the room that files leave. It blocks.

use std::io;

use floe_chain::insurance::Sector;
use floe_codec::seal::Word;

use crate::store::replicas::{ReplicaStore, SealedName};

pub(super) fn seal(files: &ReplicaStore, sector: &Sector, unit: u64) -> io::Result<()> {
    let zeros = vec![Word::default(); sector.claim.words as usize];
    files.put(SealedName::Capacity(sector.id, unit), &sector.claim.seal(unit).seal(zeros)).map(drop)
}

/// Stores the roots of all of them, which are on the disk.
pub(super) fn gather_roots(files: &ReplicaStore, sector: &Sector) -> io::Result<()> {
    let root = |unit: u64| Some(files.open(SealedName::Capacity(sector.id, unit))?.root());
    let roots: Option<Vec<Word>> = (0..sector.claim.units).map(root).collect();
    files.put(SealedName::Roots(sector.id), &roots.ok_or(io::ErrorKind::InvalidData)?).map(drop)
}

/// What gives a word of any of them, with its path to the sector's root.
pub(super) fn opener(
    files: &ReplicaStore,
    sector: &Sector,
) -> Option<impl Fn(u64) -> Option<Vec<Word>>> {
    let roots = files.open_as(SealedName::Roots(sector.id), sector.claim.root)?;
    Some(move |index: u64| {
        let (unit, place) = (index / sector.claim.words, index % sector.claim.words);
        let above = roots.opening(unit)?;
        let within =
            files.open_as(SealedName::Capacity(sector.id, unit), above[0])?.opening(place)?;
        Some([&within, &above[1..]].concat())
    })
}
