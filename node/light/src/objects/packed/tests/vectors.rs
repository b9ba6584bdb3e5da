//! The pinned bytes of version 1 of the format. Add to `vectors.txt`, and leave what is there as it is.

use floe_codec::Metadata;

use super::*;

fn pinned(name: &str) -> &'static str {
    let found = include_str!("vectors.txt")
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
    found.unwrap_or_default()
}

/// The folder of `docs/formats.md`. The larger one also has pages of every kind.
fn example(top: &Path, is_large: bool) {
    write(top.join("hello.txt"), b"hello\n");
    write(top.join("sub/lines.txt"), &b"line\n".repeat(100));
    symlink("hello.txt", top.join("link")).unwrap();
    if is_large {
        let mut data = vec![0; 4 << 20];
        blake3::Hasher::new().finalize_xof().fill(&mut data);
        write(top.join("large"), &data);
        (0..600).for_each(|number| write(top.join(format!("many/{number}")), b""));
    }
    for entry in walkdir::WalkDir::new(top).into_iter().map(Result::unwrap) {
        if !entry.path_is_symlink() {
            fs::set_permissions(
                entry.path(),
                Permissions::from_mode(if entry.path().is_dir() { 0o755 } else { 0o644 }),
            )
            .unwrap();
        }
        let time = rustix::fs::Timespec { tv_sec: 1_800_000_000, tv_nsec: 0 };
        let times = rustix::fs::Timestamps { last_access: time, last_modification: time };
        rustix::fs::utimensat(
            rustix::fs::CWD,
            entry.path(),
            &times,
            rustix::fs::AtFlags::SYMLINK_NOFOLLOW,
        )
        .unwrap();
    }
}

#[tokio::test]
async fn the_examples_are_written_as_they_were() {
    let shards = ShardCount::new(1000).unwrap();
    let (id_of, mut found) =
        (|blob: &Content| Metadata::of_content(shards, blob).unwrap().id(), Vec::new());
    for (name, is_encrypted, is_large) in [
        ("plain", false, false),
        ("encrypted", true, false),
        ("plain-large", false, true),
        ("encrypted-large", true, true),
    ] {
        let folder = tempdir().unwrap();
        example(folder.path(), is_large);
        let mut tree = FileTree::new(folder.path(), &Filters::default()).unwrap();
        tree.encryption = is_encrypted.then(encryption);
        let (mut writer, mut blobs) = (FolderWriter::start(tree, shards), Vec::new());
        while let Some(pack) = writer.next_pack().await.unwrap() {
            blobs.push(pack);
        }
        let root = writer.finish(&Vec::from_iter(blobs.iter().map(id_of))).await.unwrap().0;
        found.push((format!("{name}-id"), AnyId::Packed(id_of(&root)).to_string()));
        if !is_large {
            found.extend([("pack", &blobs[0]), ("root", &root)].map(|(part, blob)| {
                (format!("{name}-{part}"), hex::encode(blob.to_bytes().unwrap()))
            }));
        }
    }
    found.push(("age-file".into(), hex::encode(encryption().encrypt_bytes(b"hello\n".into(), ""))));
    found.retain(|(name, value)| pinned(name) != value);
    assert!(
        found.is_empty(),
        "these differ:\n{}",
        String::from_iter(found.iter().map(|(name, value)| format!("{name} {value}\n")))
    );
}

#[tokio::test]
async fn the_pinned_bytes_are_read() {
    let (folder, bytes) = (tempdir().unwrap(), |name: &str| hex::decode(pinned(name)).unwrap());
    example(folder.path(), false);
    for (name, is_encrypted) in [("plain", false), ("encrypted", true)] {
        let (mut store, root) =
            (Store::new(1000, is_encrypted), Root::parse(&bytes(&format!("{name}-root"))).unwrap());
        store
            .packs
            .0
            .insert(root.pack_ids().next().unwrap(), bytes(&format!("{name}-pack")).into());
        store
            .assert_holds(
                &Version { root, new_packs: Vec::new(), skipped: Vec::new() },
                folder.path(),
            )
            .await;
    }
    let opened = Identities::parse(IDENTITY).unwrap().decrypt(&bytes("age-file").into());
    assert_eq!(opened.unwrap().to_bytes().unwrap(), "hello\n");
}
