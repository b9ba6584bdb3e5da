//! Indexes that no honest writer makes.

use super::{
    super::format::{Child, Chunks, Reference},
    *,
};

fn file(pieces: &mut HandMade, name: &[u8]) -> Entry {
    entry(name, 4, Body::File(Chunks::Inline(vec![pieces.add(b"evil")])))
}

fn folder(pieces: &mut HandMade, name: &[u8], entries: Vec<Entry>) -> Entry {
    let page = Page::Entries(entries);
    entry(name, page.size().unwrap_or(0), Body::Folder(Some(pieces.add(&page.to_bytes()))))
}

/// Restores into `target` inside a new folder, and checks that nothing beside it has changed.
async fn restore_in(
    outer: &Path,
    make: impl FnOnce(&mut HandMade) -> Entry,
) -> Result<Restored, String> {
    write(outer.join("outside/file"), b"mine");
    let (before, mut pieces) = (snapshot(&outer.join("outside")), HandMade::default());
    let top = make(&mut pieces);
    let index = pieces.into_index(top).map_err(|error| error.to_string())?;
    let restored = restore::run(index.clone(), index.top, &outer.join("target")).await;
    assert_eq!(snapshot(&outer.join("outside")), before);
    assert!(fs::read_dir(outer).unwrap().count() <= 2);
    restored.map_err(|error| error.to_string())
}

async fn refusal(entries: impl FnOnce(&mut HandMade) -> Vec<Entry>) -> String {
    let top = |pieces: &mut HandMade| {
        let entries = entries(pieces);
        folder(pieces, b"", entries)
    };
    restore_in(tempdir().unwrap().path(), top).await.unwrap_err()
}

#[tokio::test]
async fn no_name_and_no_link_leads_out_of_the_target() {
    for name in [&b"../outside/file"[..], b"..", b".", b"", b"/tmp", b"a/b", b"a\0", &[b'a'; 766]] {
        assert!(refusal(|pieces| vec![file(pieces, name)]).await.contains("a page can't be read"));
    }
    let link = || entry(b"way", 0, Body::Link(b"../outside".into()));
    let through = |pieces: &mut HandMade| {
        let inner = file(pieces, b"file");
        folder(pieces, b"way", vec![inner])
    };
    assert!(refusal(|pieces| vec![link(), through(pieces)]).await.contains("repeated"));

    // The link comes from one restore, and the folder of that name from the next.
    let outer = tempdir().unwrap();
    let links = vec![entry(b"file", 0, Body::Link(b"../outside/file".into())), link()];
    restore_in(outer.path(), |pieces| folder(pieces, b"", links)).await.unwrap();
    let second = |pieces: &mut HandMade| {
        let entries = vec![file(pieces, b"file"), through(pieces)];
        folder(pieces, b"", entries)
    };
    assert!(restore_in(outer.path(), second).await.unwrap_err().contains("way can't be written"));
    assert!(!outer.path().join("target/file").is_symlink());
}

#[tokio::test]
async fn no_setuid_bit_is_set_and_a_folder_that_was_there_keeps_its_mode() {
    let outer = tempdir().unwrap();
    write(outer.path().join("target/earlier"), b"");
    fs::set_permissions(outer.path().join("target"), Permissions::from_mode(0o700)).unwrap();
    let top = |pieces: &mut HandMade| {
        let entries = vec![
            Entry { mode: 0o6755, ..file(pieces, b"file") },
            Entry { mode: 0o4755, ..entry(b"folder", 0, Body::Folder(None)) },
        ];
        Entry { mode: 0o777, ..folder(pieces, b"", entries) }
    };
    restore_in(outer.path(), top).await.unwrap();
    let modes = ["", "file", "folder"]
        .map(|name| fs::metadata(outer.path().join("target").join(name)).unwrap().mode() & 0o7777);
    assert_eq!(modes, [0o700, 0o755, 0o755]);
}

#[tokio::test]
async fn a_small_index_makes_no_endless_work() {
    // Each level names the one below twice, which makes 2^60 folders.
    let doubling = refusal(|pieces| {
        (0..60).fold(vec![entry(b"a", 0, Body::Folder(None))], |below, _| {
            let first = folder(pieces, b"a", below);
            vec![first.clone(), Entry { name: b"b".into(), ..first }]
        })
    });
    assert!(doubling.await.contains("repeats its pages"));
    let deep = refusal(|pieces| {
        (0..30).fold(vec![file(pieces, b"a")], |below, _| vec![folder(pieces, &[b'a'; 200], below)])
    });
    assert!(deep.await.contains("a path is too long"));

    let paged = |pieces: &mut HandMade, page: Page, size: u64| {
        vec![entry(b"a", size, Body::File(Chunks::Paged(pieces.add(&page.to_bytes()))))]
    };
    let crumbs = refusal(|pieces| {
        let page = Page::Chunks(vec![pieces.add(b"x"); 1000]);
        paged(pieces, page, 1000)
    });
    assert!(crumbs.await.contains("a chunk is too short"));
    for (size, problem) in [(2, "not what its parent says"), (u64::MAX, "has room for")] {
        let false_size = refusal(|pieces| {
            let page = Page::Chunks(vec![pieces.add(b"x")]);
            paged(pieces, page, size)
        });
        assert!(false_size.await.contains(problem));
    }
    let false_height = refusal(|pieces| {
        let page = Page::Chunks(vec![pieces.add(b"x")]);
        let children =
            vec![Child { first_name: Vec::new(), size: 1, page: pieces.add(&page.to_bytes()) }];
        paged(pieces, Page::Inner { height: 2, children }, 1)
    });
    assert!(false_height.await.contains("not what its parent says"));
}

#[tokio::test]
async fn a_chunk_is_held_to_its_size_its_hash_and_its_pack() {
    let bomb = zstd::bulk::compress(&vec![0; 64 << 20], 3).unwrap();
    type Change = fn(&mut Reference);
    let changes: [(&[u8], Change, &str); 3] = [
        (&bomb, |chunk| chunk.size = 100_000, "does not match"),
        (b"data", |chunk| chunk.hash[0] ^= 1, "does not match"),
        (b"data", |chunk| chunk.location.offset = u32::MAX, "in no pack"),
    ];
    for (stored, change, problem) in changes {
        let error = refusal(|pieces| {
            let mut chunk = pieces.add(stored);
            change(&mut chunk);
            vec![entry(b"a", chunk.size.into(), Body::File(Chunks::Inline(vec![chunk])))]
        });
        assert!(error.await.contains(problem));
    }
}

#[tokio::test]
async fn nested_large_folders_do_not_fill_the_memory() {
    let mut pieces = HandMade::default();
    let others = Vec::from_iter(
        (0..1500).map(|number| entry(format!("b{number:04}").as_bytes(), 0, Body::Folder(None))),
    );
    let top = (0..400).fold(entry(b"a", 0, Body::Folder(None)), |below, _| {
        folder(&mut pieces, b"a", [vec![below], others.clone()].concat())
    });
    let index = pieces.into_index(Entry { name: Vec::new(), ..top }).unwrap();
    let mut listing = Listing::new(index.clone(), PathBuf::new(), index.top, true);
    while let Ok(entry) = listing.next().await {
        assert!(entry.is_some());
    }
    assert!(listing.next().await.unwrap_err().to_string().contains("nests too many"));
}

#[tokio::test]
async fn a_link_at_the_name_of_the_target_is_not_followed() {
    let outer = tempdir().unwrap();
    write(outer.path().join("outside/file"), b"mine");
    let (before, target, mut pieces) =
        (snapshot(&outer.path().join("outside")), outer.path().join("target"), HandMade::default());
    let file = file(&mut pieces, b"file");
    let index = {
        let top = folder(&mut pieces, b"", vec![file.clone()]);
        pieces.into_index(top).unwrap()
    };
    for way in ["outside", "outside/file"] {
        restore::run(index.clone(), entry(b"link", 0, Body::Link(way.into())), &target)
            .await
            .unwrap();
        let refused = restore::run(index.clone(), index.top.clone(), &target).await.unwrap_err();
        assert!(refused.to_string().contains("is a link"));
        restore::run(index.clone(), file.clone(), &target).await.unwrap();
        assert_eq!(
            (fs::read(&target).unwrap(), snapshot(&outer.path().join("outside"))),
            (b"evil".into(), before.clone())
        );
    }
}

#[tokio::test]
async fn a_target_that_is_read_only_is_opened_for_the_restore_alone() {
    let (folder, top) = (tempdir().unwrap(), entry(b"", 0, Body::Folder(None)));
    write(folder.path().join("earlier"), b"");
    fs::set_permissions(folder.path(), Permissions::from_mode(0o500)).unwrap();
    let mode = || fs::metadata(folder.path()).unwrap().mode() & 0o777;
    let (target, top) = target::Target::open(folder.path().into(), top, Keys::new(None)).unwrap();
    assert_eq!(mode(), 0o700);
    target.finish(&top).unwrap();
    assert_eq!(mode(), 0o500);
    fs::set_permissions(folder.path(), Permissions::from_mode(0o700)).unwrap();
}
