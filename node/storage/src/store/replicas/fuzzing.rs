//! A sealed replica's file from a bad disk.

use std::fs;

use floe_chain::insurance::SectorId;

use super::{ReplicaStore, SealedName};

const NAME: SealedName = SealedName::Roots(SectorId(1));

/// Sound files.
pub fn sealed_seeds() -> Vec<Vec<u8>> {
    let seed = |words: usize| {
        let folder = tempfile::tempdir().expect("there is room");
        ReplicaStore::new(folder.path().into())
            .put(NAME, &vec![[7; 32]; words])
            .expect("there is room");
        fs::read(folder.path().join(NAME.to_string())).expect("it has been written")
    };
    [1, 5, 130].map(seed).into()
}

/// Opens the input as a file, and says whether all of it is sound.
pub fn sealed(input: &[u8]) -> bool {
    let folder = tempfile::tempdir().expect("there is room");
    fs::write(folder.path().join(NAME.to_string()), input).expect("there is room");
    let files = ReplicaStore::new(folder.path().into());
    let Some(sealed) = files.open(NAME) else { return false };
    let openings = [0, 4, 129, u64::MAX].map(|index| sealed.opening(index));
    sealed.all().is_some_and(|words| {
        assert!(words.is_empty() || openings[0].is_some());
        true
    })
}
