//! Sealed words on the disk, a file for each replica. `docs/formats.md` describes them.
//!
//! Its calls block. Whatever turns out damaged is removed, and so made again.

#[cfg(feature = "fuzzing")]
pub(crate) mod fuzzing;

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    fs::{self, File},
    io::{self, Write as _},
    ops::Range,
    os::unix::fs::FileExt as _,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use floe_chain::insurance::{Claim, Replica, ReplicaId, SectorId};
use floe_codec::{
    Content,
    seal::{SparseTree, Tree, Word},
};

/// The format's name and version. The number of words follows, which makes one word with it.
/// A new version needs a new format of the database too, or an older floe would take its files for damage.
const MAGIC: &[u8; 24] = b"floe/sealed/1\0\0\0\0\0\0\0\0\0\0\0";
const WORD: u64 = size_of::<Word>() as u64;
const DRAFT: &str = ".draft-";

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum SealedName {
    /// The name includes the start of the replica's key, since a reorganisation may give its number to another.
    Replica(ReplicaId, u64),
    Capacity(SectorId, u64),
    /// The roots of all of a sector's capacity replicas, also of those that have made room.
    Roots(SectorId),
    /// The roots of the chunks of a replica's data, from which the paths of the file's words follow.
    DataTree(ReplicaId, u64),
}

impl SealedName {
    pub(crate) fn of(replica: &Replica) -> Self {
        Self::pair(replica.id, &replica.claim)[0]
    }

    /// The names of a replica and of its data's tree.
    pub(crate) fn pair(id: ReplicaId, claim: &Claim) -> [Self; 2] {
        let key = u64::from_be_bytes(claim.key.as_chunks().0[0]);
        [Self::Replica(id, key), Self::DataTree(id, key)]
    }

    fn parse(text: &str) -> Option<Self> {
        match Vec::from_iter(text.split('-'))[..] {
            ["replica", id, key] => {
                Some(Self::Replica(ReplicaId(id.parse().ok()?), u64::from_str_radix(key, 16).ok()?))
            }
            ["data", id, key] => Some(Self::DataTree(
                ReplicaId(id.parse().ok()?),
                u64::from_str_radix(key, 16).ok()?,
            )),
            ["capacity", sector, unit] => {
                Some(Self::Capacity(SectorId(sector.parse().ok()?), unit.parse().ok()?))
            }
            ["roots", sector] => Some(Self::Roots(SectorId(sector.parse().ok()?))),
            _ => None,
        }
    }
}

impl fmt::Display for SealedName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Replica(id, key) => write!(f, "replica-{id}-{key:016x}"),
            Self::DataTree(id, key) => write!(f, "data-{id}-{key:016x}"),
            Self::Capacity(sector, unit) => write!(f, "capacity-{sector}-{unit}"),
            Self::Roots(sector) => write!(f, "roots-{sector}"),
        }
    }
}

pub(crate) struct ReplicaStore {
    folder: PathBuf,
    names: Mutex<BTreeSet<SealedName>>,
    /// The number of words and the tree of each file that has been opened.
    trees: Mutex<BTreeMap<SealedName, (u64, Arc<SparseTree>)>>,
}

impl ReplicaStore {
    /// The number of files' replicas, which leaves out those that only fill a sector.
    pub(crate) fn replica_count(&self) -> u64 {
        self.names().iter().filter(|name| matches!(name, SealedName::Replica(..))).count() as u64
    }

    pub(crate) fn has_replica(&self, id: ReplicaId) -> bool {
        self.names()
            .range(SealedName::Replica(id, 0)..=SealedName::Replica(id, u64::MAX))
            .next()
            .is_some()
    }

    pub(crate) fn new(folder: PathBuf) -> Self {
        let mut names: BTreeSet<SealedName> = BTreeSet::new();
        for entry in fs::read_dir(&folder).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            names.extend(SealedName::parse(&name));
            if name.starts_with(DRAFT) {
                let _ = fs::remove_file(entry.path());
            }
        }
        Self { folder, names: names.into(), trees: Mutex::default() }
    }

    fn trees(&self) -> MutexGuard<'_, BTreeMap<SealedName, (u64, Arc<SparseTree>)>> {
        self.trees.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn names(&self) -> MutexGuard<'_, BTreeSet<SealedName>> {
        self.names.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn has(&self, name: SealedName) -> bool {
        self.names().contains(&name)
    }

    /// Stores words durably, and returns their root.
    pub(crate) fn put(&self, name: SealedName, words: &[Word]) -> io::Result<Word> {
        let tree = Tree::of(words);
        fs::create_dir_all(&self.folder)?;
        let mut draft = tempfile::Builder::new().prefix(DRAFT).tempfile_in(&self.folder)?;
        for part in [
            MAGIC,
            &(words.len() as u64).to_be_bytes()[..],
            words.as_flattened(),
            tree.chunks().as_flattened(),
        ] {
            draft.write_all(part)?;
        }
        draft.as_file().sync_all()?;
        draft.persist(self.folder.join(name.to_string()))?;
        File::open(&self.folder)?.sync_all()?;
        self.trees().remove(&name);
        self.names().insert(name);
        Ok(tree.root())
    }

    pub(crate) fn remove(&self, name: SealedName) {
        self.names().remove(&name);
        self.trees().remove(&name);
        let _ = fs::remove_file(self.folder.join(name.to_string()));
    }

    /// Removes a file whose contents are damaged. A failure with another cause leaves the file in place.
    fn unless_damaged<T>(&self, name: SealedName, outcome: io::Result<Option<T>>) -> Option<T> {
        let is_gone = |error: &io::Error| {
            matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof)
        };
        if self.has(name) && outcome.as_ref().map_or_else(is_gone, Option::is_none) {
            tracing::warn!(%name, "sealed words are missing or damaged");
            self.remove(name);
        }
        outcome.ok().flatten()
    }

    pub(crate) fn open(&self, name: SealedName) -> Option<Sealed<'_>> {
        let open = || {
            let file = File::open(self.folder.join(name.to_string()))?;
            let known = self.trees().get(&name).cloned();
            if let Some((words, tree)) = known {
                return Ok(Some(Sealed { files: self, name, file, words, tree }));
            }
            let (len, head) = (file.metadata()?.len() / WORD, read(&file, 0..1)?[0]);
            let words = head
                .strip_prefix(MAGIC)
                .and_then(|count| count.try_into().ok())
                .map(u64::from_be_bytes);
            // The hashes that follow the words take a 128th of their size.
            let Some(words) = words.filter(|words| *words < len && len - words <= words / 128 + 2)
            else {
                return Ok(None);
            };
            let tree = SparseTree::from_chunks(words, &read(&file, 1 + words..len)?).map(Arc::new);
            self.trees().extend(tree.clone().map(|tree| (name, (words, tree))));
            Ok(tree.map(|tree| Sealed { files: self, name, file, words, tree }))
        };
        self.unless_damaged(name, open())
    }

    /// The same, if it has this root.
    pub(crate) fn open_as(&self, name: SealedName, root: Word) -> Option<Sealed<'_>> {
        let sealed = self.open(name)?;
        self.unless_damaged(name, Ok((sealed.root() == root).then_some(sealed)))
    }
}

fn read(file: &File, range: Range<u64>) -> io::Result<Vec<Word>> {
    let mut words = vec![Word::default(); (range.end - range.start) as usize];
    file.read_exact_at(words.as_flattened_mut(), range.start * WORD).map(|()| words)
}

/// An open file of sealed words.
pub(crate) struct Sealed<'a> {
    files: &'a ReplicaStore,
    name: SealedName,
    file: File,
    words: u64,
    tree: Arc<SparseTree>,
}

impl Sealed<'_> {
    pub(crate) fn root(&self) -> Word {
        self.tree.root()
    }

    /// The words of the chunk around `index`, and that word's opening.
    fn checked_chunk(&self, index: u64) -> Option<(Vec<Word>, Vec<Word>)> {
        let [words, chunks] = self.tree.ranges_for(index);
        let open = || {
            let words = read(&self.file, 1 + words.start..1 + words.end)?;
            let chunks =
                read(&self.file, 1 + self.words + chunks.start..1 + self.words + chunks.end)?;
            Ok(self.tree.open(index, &words, &chunks).map(|opening| (words, opening)))
        };
        // Nobody may have a file taken for damaged by asking for a word past its end.
        (index < self.words).then(|| self.files.unless_damaged(self.name, open()))?
    }

    /// A word and its path.
    pub(crate) fn opening(&self, index: u64) -> Option<Vec<Word>> {
        self.checked_chunk(index).map(|(_, opening)| opening)
    }

    /// Some of its words.
    pub(crate) fn range(&self, range: Range<u64>) -> Option<Vec<Word>> {
        let mut words: Vec<Word> = Vec::new();
        while let Some(index) = range.clone().nth(words.len()) {
            let skip = (index - self.tree.ranges_for(index)[0].start) as usize;
            words.extend(
                self.checked_chunk(index)?
                    .0
                    .into_iter()
                    .skip(skip)
                    .take((range.end - index) as usize),
            );
        }
        Some(words)
    }

    /// One word, unchecked.
    pub(crate) fn word(&self, index: u64) -> io::Result<Word> {
        Ok(read(&self.file, 1 + index..2 + index)?[0])
    }

    /// All words, unchecked and still on the disk.
    pub(crate) fn into_content(self) -> io::Result<Content> {
        Ok(Content::of_file(self.file)?.slice(WORD..(1 + self.words) * WORD))
    }

    pub(crate) fn all(&self) -> Option<Vec<Word>> {
        let checked = |words: Vec<Word>| (Tree::of(&words).root() == self.root()).then_some(words);
        self.files.unless_damaged(self.name, read(&self.file, 1..1 + self.words).map(checked))
    }
}

#[cfg(test)]
mod tests {
    use floe_codec::seal::{Seal, split};

    use super::*;

    #[test]
    fn segments_are_sealed_and_written_as_in_format_1() {
        let folder = tempfile::tempdir().unwrap();
        let data = Vec::from_iter((0..20_000_u32).map(|at| (at % 251) as u8));
        let (files, name) =
            (ReplicaStore::new(folder.path().into()), SealedName::Capacity(SectorId(1), 2));
        let written = |segment: Vec<Word>| {
            files.put(name, &Seal::new([7; 32], 2, 3).seal(segment)).unwrap();
            crc32fast::hash(&fs::read(folder.path().join("capacity-1-2")).unwrap())
        };
        assert_eq!(
            Vec::from_iter(split(&data, 4).into_iter().map(written)),
            [1442540227, 4274122491, 1455494180, 2507837886]
        );
    }

    #[test]
    fn a_file_that_is_damaged_anywhere_is_removed_and_never_served() {
        let folder = tempfile::tempdir().unwrap();
        let (name, words) = (
            SealedName::Replica(ReplicaId(3), 0xab),
            Vec::from_iter((0..=200).map(|byte| [byte; 32])),
        );
        let root = ReplicaStore::new(folder.path().into()).put(name, &words).unwrap();
        let path = folder.path().join("replica-3-00000000000000ab");
        let good = fs::read(&path).unwrap();
        let flipped = |at: usize| {
            Vec::from_iter(
                (0..).zip(&good).map(|(place, byte)| byte ^ (0x80 * u8::from(place == at))),
            )
        };
        let damaged = [0, 24, 31, 32, 5_000, good.len() - 1]
            .map(flipped)
            .into_iter()
            .chain([0, 40, good.len() - 32].map(|len| good[..len].to_vec()));
        for bytes in damaged.chain([good.clone()]) {
            fs::write(&path, &bytes).unwrap();
            let files = ReplicaStore::new(folder.path().into());
            let found = files.open_as(name, root).and_then(|sealed| sealed.all());
            assert_eq!(
                (found, files.has(name), path.exists()),
                ((bytes == good).then(|| words.clone()), bytes == good, bytes == good)
            );
        }
    }
}
