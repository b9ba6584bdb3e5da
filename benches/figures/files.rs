//! Files of random bytes, which may be too large to hold in memory.

use std::{
    fs::{self, File},
    io::{Read, Write as _},
    path::Path,
};

use crate::harness::noise;

const PIECE: usize = 1 << 20;

/// Writes bytes that nobody has stored before. They are flushed, so that this is not left to a timed step.
pub(crate) fn write_random(path: &Path, len: usize) {
    let mut file = File::create(path).unwrap();
    for start in (0..len).step_by(PIECE) {
        file.write_all(&noise(rand::random(), PIECE.min(len - start))).unwrap();
    }
    file.sync_all().unwrap();
}

/// Asserts that `copy` has the bytes of the file `original`, and no more.
pub(crate) fn assert_same(mut copy: impl Read, original: &Path) {
    let mut original = File::open(original).unwrap();
    let (mut expected, mut found) = (vec![0; PIECE], vec![0; PIECE]);
    while let len @ 1.. = original.read(&mut expected).unwrap() {
        copy.read_exact(&mut found[..len]).expect("the copy is too short");
        assert!(found[..len] == expected[..len], "the copy has other bytes");
    }
    assert_eq!(copy.read(&mut found).unwrap(), 0, "the copy is too long");
}

/// Checks a copy and removes it, so that the next read makes a new file.
pub(crate) fn check_and_remove(copy: &Path, original: &Path) {
    assert_same(File::open(copy).unwrap(), original);
    fs::remove_file(copy).unwrap();
}
