//! Tests on real folders, with the packs in memory.

mod hostile;
mod vectors;
mod versions;

use std::{
    collections::BTreeMap,
    fs::{self, File, Permissions},
    os::unix::fs::{MetadataExt as _, PermissionsExt as _, symlink},
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, UNIX_EPOCH},
};

use floe_codec::{Content, ShardCount};
use futures::future::BoxFuture;
use rand::{Rng as _, RngExt as _, SeedableRng as _, rngs::StdRng};
use tempfile::tempdir;

use super::{fuzzing::*, *};
use crate::{
    Encryption, Identities,
    objects::{Filters, SkipReason, download::RangeSource as _, packs::Pack},
};

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut data = vec![0; len];
    StdRng::seed_from_u64(seed).fill_bytes(&mut data);
    data
}

fn write(path: PathBuf, data: &[u8]) {
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, data).unwrap();
}

fn set_time(path: &Path, seconds: u64) {
    File::open(path)
        .unwrap()
        .set_modified(UNIX_EPOCH + Duration::new(seconds, 123_456_789))
        .unwrap();
}

/// All that a packed folder has to keep of a folder.
fn snapshot(top: &Path) -> BTreeMap<PathBuf, (u32, i64, i64, blake3::Hash)> {
    let describe = |entry: walkdir::DirEntry| {
        let (found, path) = (entry.metadata().unwrap(), entry.path());
        let link = fs::read_link(path).map(|target| target.as_os_str().as_bytes().to_vec());
        let content = link.or_else(|_| fs::read(path)).unwrap_or_default();
        (
            path.strip_prefix(top).unwrap().to_owned(),
            (found.mode(), found.mtime(), found.mtime_nsec(), blake3::hash(&content)),
        )
    };
    walkdir::WalkDir::new(top).into_iter().map(Result::unwrap).map(describe).collect()
}

/// Counts the reads and their bytes.
struct Counted(MemoryPacks, [AtomicU64; 2]);

impl PackSource for Counted {
    fn read(
        &self,
        pack: Pack,
        range: std::ops::Range<u64>,
    ) -> BoxFuture<'_, Result<Content, Error>> {
        self.1[0].fetch_add(1, Relaxed);
        self.1[1].fetch_add(range.end - range.start, Relaxed);
        self.0.read(pack, range)
    }
}

struct Store {
    shards: ShardCount,
    encryption: Option<Encryption>,
    packs: MemoryPacks,
}

struct Version {
    root: Root,
    new_packs: Vec<u64>,
    skipped: Vec<(PathBuf, SkipReason)>,
}

impl Store {
    fn new(shards: u64, is_encrypted: bool) -> Self {
        Self {
            shards: ShardCount::new(shards).unwrap(),
            encryption: is_encrypted.then(encryption),
            packs: MemoryPacks::default(),
        }
    }

    async fn put(&mut self, path: &Path, parent: Option<&Version>) -> Version {
        self.put_tree(FileTree::new(path, &Filters::default()).unwrap(), parent).await
    }

    async fn put_tree(&mut self, mut tree: FileTree, parent: Option<&Version>) -> Version {
        tree.encryption = self.encryption.clone();
        if let Some(parent) = parent {
            tree.compare_with(parent.root.clone(), Arc::new(self.packs.clone())).await.unwrap();
        }
        let (mut writer, mut ids, mut new_packs) =
            (FolderWriter::start(tree, self.shards), Vec::new(), Vec::new());
        while let Some(pack) = writer.next_pack().await.unwrap() {
            assert!(pack.len() <= self.shards.max_blob_len());
            ids.push(BlobId(*blake3::hash(&pack.to_bytes().unwrap()).as_bytes()));
            new_packs.push(pack.len());
            self.packs.0.insert(ids[ids.len() - 1], pack);
        }
        let (root, packed) = writer.finish(&ids).await.unwrap();
        assert!(Root::has_len(root.len()));
        Version {
            root: Root::parse(&root.to_bytes().unwrap()).unwrap(),
            new_packs,
            skipped: packed.skipped,
        }
    }

    fn open(&self, version: &Version) -> (Index, Arc<Counted>) {
        let identities = self.encryption.as_ref().and_then(|_| Identities::parse(IDENTITY));
        let (keys, source) = (
            version.root.keys(identities.as_ref()).unwrap(),
            Arc::new(Counted(self.packs.clone(), Default::default())),
        );
        (Index::new(version.root.clone(), keys, source.clone()).unwrap(), source)
    }

    /// Returns the bytes that it has read.
    async fn restore(&self, version: &Version, target: &Path) -> u64 {
        let (index, source) = self.open(version);
        restore::run(index.clone(), index.top, target).await.unwrap();
        source.1[1].load(Relaxed)
    }

    async fn assert_holds(&self, version: &Version, original: &Path) {
        let copy = tempdir().unwrap();
        self.restore(version, copy.path()).await;
        assert_eq!(snapshot(copy.path()), snapshot(original));
    }
}

/// Makes some random changes to a folder.
fn shuffle(top: &Path, dice: &mut StdRng) {
    const NAMES: [&[u8]; 9] = [
        b"a",
        b"a.b",
        b"a b ",
        b"Icon\r",
        b"\xff\xfe",
        b"-",
        b".hidden",
        b"new\nline",
        &[b'x'; 255],
    ];
    for _ in 0..25 {
        let all = Vec::from_iter(snapshot(top).into_keys().map(|path| top.join(path)));
        let folders = Vec::from_iter(all.iter().filter(|path| path.is_dir() && !path.is_symlink()));
        let old = &all[dice.random_range(0..all.len())];
        let new = folders[dice.random_range(0..folders.len())]
            .join(OsStr::from_bytes(NAMES[dice.random_range(0..NAMES.len())]));
        // A change that the file system refuses is none.
        let _ = match dice.random_range(0..10) {
            _ if new.is_symlink() => fs::remove_file(new),
            0 | 1 => fs::create_dir(new),
            2 => symlink(["/nowhere", "../none", "."][dice.random_range(0..3)], new),
            3 if old != top => fs::rename(old, new),
            4 if !old.is_symlink() => fs::set_permissions(
                old,
                Permissions::from_mode(0o700 | dice.random_range(0..0o100)),
            ),
            5 => fs::remove_file(old),
            _ => fs::write(
                new,
                noise(
                    dice.random_range(0..3),
                    [0, 1, 5000, 300_000, 3_000_000][dice.random_range(0..5)],
                ),
            ),
        };
    }
}

#[tokio::test]
async fn random_folders_come_back_as_they_were_in_each_version() {
    for seed in 0..4 {
        let (folder, mut dice) = (tempdir().unwrap(), StdRng::seed_from_u64(seed));
        let (mut store, mut parent) =
            (Store::new([4, 1000][seed as usize / 2], seed % 2 == 1), None);
        for _ in 0..4 {
            shuffle(folder.path(), &mut dice);
            let version = store.put(folder.path(), parent.as_ref()).await;
            assert_eq!(version.root, store.put(folder.path(), parent.as_ref()).await.root);
            assert_eq!(version.skipped, []);
            // A version needs no pack but those that its root lists.
            store.packs.0.retain(|id, _| version.root.pack_ids().any(|listed| listed == *id));
            store.assert_holds(&version, folder.path()).await;
            parent = Some(version);
        }
    }
}

#[tokio::test]
async fn a_name_among_many_takes_a_few_small_reads_and_ranges_are_exact() {
    let (folder, large) = (tempdir().unwrap(), noise(1, 12 << 20));
    (0..20_000).for_each(|number| write(folder.path().join(format!("many/{number}")), b""));
    write(folder.path().join("e\u{301}/large"), &large);
    let mut store = Store::new(1000, true);
    let version = store.put(folder.path(), None).await;
    for number in (0..20_000).step_by(997) {
        let (index, source) = store.open(&version);
        let found = index.find(Path::new(&format!("/many/./{number}"))).await.unwrap().0;
        assert_eq!(found, Path::new(&format!("many/{number}")));
        assert!(source.1[0].load(Relaxed) <= 4 && source.1[1].load(Relaxed) < 30_000);
    }
    let (index, _) = store.open(&version);
    for absent in ["many/20000", "many/ ", "many/1/2", "many/../many", "z"] {
        assert!(index.find(absent.as_ref()).await.is_err());
    }
    let Body::File(chunks) = index.find("\u{e9}/large".as_ref()).await.unwrap().1.body else {
        panic!()
    };
    let file = PackedFile { index, chunks, size: large.len() as u64 };
    for range in [0..1, 5..700_000, 9_000_000..9_000_001, large.len() - 1..large.len()] {
        let read = file.read(range.start as u64..range.end as u64).await.unwrap();
        assert!(read.to_bytes().unwrap() == large[range]);
    }
}

#[tokio::test]
async fn what_is_not_kept_is_listed() {
    let folder = tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    ["a", "gone", "set-id", "swapped"].iter().for_each(|name| write(path(name), b"data"));
    fs::hard_link(path("a"), path("b")).unwrap();
    fs::set_permissions(path("set-id"), Permissions::from_mode(0o6755)).unwrap();
    let _socket = std::os::unix::net::UnixListener::bind(path("socket")).unwrap();
    let tree = FileTree::new(folder.path(), &Filters::default()).unwrap();
    ["gone", "swapped"].iter().for_each(|name| fs::remove_file(path(name)).unwrap());
    symlink("a", path("swapped")).unwrap();

    let (mut store, copy) = (Store::new(10, false), tempdir().unwrap());
    let version = store.put_tree(tree, None).await;
    use SkipReason::*;
    let expected = [
        ("b", HardLink),
        ("set-id", SetId),
        ("socket", SpecialFile),
        ("gone", Vanished),
        ("swapped", Unreadable),
    ];
    assert_eq!(version.skipped, expected.map(|(name, reason)| (path(name), reason)));
    store.restore(&version, copy.path()).await;
    let restored = snapshot(copy.path());
    assert_eq!(Vec::from_iter(restored.keys()), ["", "a", "b", "set-id"].map(Path::new));
    assert_eq!(restored[Path::new("set-id")].0 & 0o7777, 0o755);
}

#[tokio::test]
async fn a_file_that_changes_while_it_is_read_is_listed_and_read_again_next_time() {
    let (folder, mut store) = (tempdir().unwrap(), Store::new(4, false));
    let path = folder.path().join("log");
    write(path.clone(), &noise(1, 6 << 20));
    set_time(&path, 1000);
    // The writer waits for its packs to be taken, so it is in the middle of the file after the first.
    let mut writer = FolderWriter::start(
        FileTree::new(folder.path(), &Filters::default()).unwrap(),
        store.shards,
    );
    let mut ids = Vec::new();
    while let Some(pack) = writer.next_pack().await.unwrap() {
        if ids.is_empty() {
            write(path.clone(), &noise(2, 6 << 20));
        }
        ids.push(BlobId([ids.len() as u8 + 1; 32]));
        store.packs.0.insert(ids[ids.len() - 1], pack);
    }
    let (root, packed) = writer.finish(&ids).await.unwrap();
    assert_eq!(packed.skipped, [(path, SkipReason::Changed)]);
    let first = Version {
        root: Root::parse(&root.to_bytes().unwrap()).unwrap(),
        new_packs: Vec::new(),
        skipped: Vec::new(),
    };
    let second = store.put(folder.path(), Some(&first)).await;
    store.assert_holds(&second, folder.path()).await;
}

#[tokio::test]
async fn a_restore_goes_on_with_what_is_there_even_inside_a_file() {
    let (folder, copy, mut store) =
        (tempdir().unwrap(), tempdir().unwrap(), Store::new(1000, false));
    let large = noise(1, 20 << 20);
    write(folder.path().join("closed/large"), &large);
    write(folder.path().join("closed/small"), &noise(2, 2 << 20));
    let version = store.put(folder.path(), None).await;
    assert!(store.restore(&version, copy.path()).await > 22 << 20);
    fs::set_permissions(copy.path().join("closed/small"), Permissions::from_mode(0o600)).unwrap();
    assert!(store.restore(&version, copy.path()).await < 100_000);
    assert_eq!(snapshot(copy.path()), snapshot(folder.path()));

    let small = copy.path().join("closed/small");
    let time = fs::metadata(&small).unwrap().modified().unwrap();
    fs::write(&small, noise(3, 2 << 20)).unwrap();
    File::open(&small).unwrap().set_modified(time).unwrap();
    store.restore(&version, copy.path()).await;
    assert_eq!(snapshot(copy.path()), snapshot(folder.path()));

    // A kill has left 18 MiB, and a power cut has damaged them after the first 15.
    let entry = store.open(&version).0.find("closed/large".as_ref()).await.unwrap().1;
    let mut left = large[..18 << 20].to_vec();
    left[15 << 20] ^= 1;
    write(copy.path().join("closed").join(target::partial_name(&entry).unwrap()), &left);
    fs::remove_file(copy.path().join("closed/large")).unwrap();
    assert!((5 << 20..6 << 20).contains(&store.restore(&version, copy.path()).await));
    assert_eq!(snapshot(copy.path()), snapshot(folder.path()));
}
