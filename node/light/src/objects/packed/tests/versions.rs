//! What a version shares with its parent.

use super::*;

fn bytes(version: &Version) -> u64 {
    version.new_packs.iter().sum()
}

#[tokio::test]
async fn a_version_stores_little_more_than_what_has_changed() {
    for is_encrypted in [false, true] {
        let (folder, mut store) = (tempdir().unwrap(), Store::new(1000, is_encrypted));
        let (path, mut large) = (|name: &str| folder.path().join(name), noise(0, 16 << 20));
        (0..2000).for_each(|number| {
            write(path(&format!("sub/{}/{number}", number % 3)), &noise(number + 1, 900))
        });
        write(path("large"), &large);
        write(path("twin"), &large);
        let first = store.put(folder.path(), None).await;
        assert!(bytes(&first) < (16 << 20) + 2000 * 1100, "equal chunks are kept once");
        let same = store.put(folder.path(), Some(&first)).await;
        assert_eq!((&same.root, bytes(&same)), (&first.root, 0));

        write(path("sub/1/new"), b"four");
        let added = store.put(folder.path(), Some(&first)).await;
        fs::rename(path("sub"), path("moved")).unwrap();
        let renamed = store.put(folder.path(), Some(&added)).await;
        large.splice(5_000_000..5_000_000, noise(9, 1024));
        write(path("large"), &large);
        let inserted = store.put(folder.path(), Some(&renamed)).await;
        // The first index is small enough to be merged into the next pack.
        for (version, most) in [(&added, 111_000), (&renamed, 111_000), (&inserted, 1 << 20)] {
            assert!(
                version.new_packs.len() == 1 && bytes(version) < most,
                "{:?}",
                version.new_packs
            );
        }
        store.assert_holds(&inserted, folder.path()).await;
    }
}

#[tokio::test]
async fn only_a_file_with_the_same_size_and_time_is_not_read() {
    let (folder, copy, mut store) = (tempdir().unwrap(), tempdir().unwrap(), Store::new(10, false));
    let rewrite = |name: &str, text: &str, time: u64| {
        write(folder.path().join(name), text.as_bytes());
        set_time(&folder.path().join(name), time);
    };
    // As bytes, "a.b" sorts between "a" and "a/b".
    let names = ["a/b", "a.b", "size", "time"];
    names.iter().for_each(|name| rewrite(name, "old", 1));
    let first = store.put(folder.path(), None).await;
    [("a/b", "new", 1), ("a.b", "new", 1), ("size", "newer", 1), ("time", "new", 2)]
        .iter()
        .for_each(|(name, text, time)| rewrite(name, text, *time));
    let second = store.put(folder.path(), Some(&first)).await;
    store.restore(&second, copy.path()).await;
    assert_eq!(
        names.map(|name| fs::read_to_string(copy.path().join(name)).unwrap()),
        ["old", "old", "newer", "new"]
    );
}

#[tokio::test]
async fn neither_dead_packs_nor_tiny_ones_pile_up() {
    let (folder, mut store) = (tempdir().unwrap(), Store::new(1000, true));
    let path = |number: u64| folder.path().join(number.to_string());
    (0..100).for_each(|number| write(path(number), &noise(number, 30_000)));
    let mut version = store.put(folder.path(), None).await;
    let kept = |version: &Version| {
        version.root.packs.values().map(|pack| u64::from(pack.len)).sum::<u64>()
    };
    for removed in (10..100).step_by(10) {
        (removed - 10..removed).for_each(|number| fs::remove_file(path(number)).unwrap());
        version = store.put(folder.path(), Some(&version)).await;
        assert!(kept(&version) <= 2 * (100 - removed) * 30_200, "{removed}");
        assert!(removed > 40 || bytes(&version) < 20_000, "a pack that is mostly live is shared");
    }
    for number in 100..130 {
        write(path(number), &noise(number, 100));
        version = store.put(folder.path(), Some(&version)).await;
    }
    assert!(version.root.packs.len() <= 3);
    store.assert_holds(&version, folder.path()).await;
}

#[tokio::test]
async fn equal_folders_and_files_of_zeros_stay_within_the_bound_on_pages() {
    let (folder, mut store) = (tempdir().unwrap(), Store::new(1000, false));
    for copy in 0..30 {
        let path = folder.path().join(format!("{copy}/empty"));
        write(path.clone(), b"");
        set_time(&path, 1);
    }
    File::create(folder.path().join("zeros")).unwrap().set_len(40 << 20).unwrap();
    let first = store.put(folder.path(), None).await;
    assert!(bytes(&first) < 10_000);
    fs::copy(folder.path().join("zeros"), folder.path().join("more zeros")).unwrap();
    let second = store.put(folder.path(), Some(&first)).await;
    store.assert_holds(&second, folder.path()).await;
}

#[tokio::test]
async fn packs_that_hold_the_same_pages_are_different_blobs() {
    let (folder, mut store) = (tempdir().unwrap(), Store::new(4, false));
    let time = rustix::fs::Timespec { tv_sec: 1, tv_nsec: 0 };
    for (copy, link) in (0..40).flat_map(|copy| (0..15).map(move |link| (copy, link))) {
        let path = folder.path().join(format!("{copy}/{link}"));
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        symlink(
            OsStr::from_bytes(&Vec::from_iter(
                noise(link, 4000).into_iter().map(|byte| byte.max(1)),
            )),
            &path,
        )
        .unwrap();
        let times = rustix::fs::Timestamps { last_access: time, last_modification: time };
        rustix::fs::utimensat(
            rustix::fs::CWD,
            &path,
            &times,
            rustix::fs::AtFlags::SYMLINK_NOFOLLOW,
        )
        .unwrap();
    }
    let version = store.put(folder.path(), None).await;
    assert!(version.new_packs.len() > 3);
    store.assert_holds(&version, folder.path()).await;
}
