//! The library's object layer, for each kind of ID.

use std::{fs, ops::RangeBounds};

use floe_codec::{AnyId, Folder, ShardCount, quilt};
use floe_light::{
    BlobState, Client, Error, Objects, Outcome, Source, StoreOptions,
    objects::{FileEntry, FileSet, Filters, ObjectErrorKind, StoredObject},
};
use futures::TryStreamExt as _;
use serde_json::Value;

use crate::harness::{Home, RUNTIME, block_on, http, noise, text};

/// The largest blob at 10 shards.
const PART: usize = 28 * 65_534;

/// Runs a call as a task of its own, which also shows that its future can be sent to another thread.
fn spawned<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
    objects: &Objects,
    call: impl FnOnce(Objects) -> F,
) -> T {
    block_on(RUNTIME.spawn(call(objects.clone()))).unwrap()
}

fn put(objects: &Objects, source: Source) -> Result<StoredObject, Error> {
    spawned(
        objects,
        |objects| async move { objects.put(source, StoreOptions::for_epochs(1)).await },
    )
}

fn get(objects: &Objects, id: &AnyId, range: impl RangeBounds<u64> + Send + 'static) -> Vec<u8> {
    let id = id.clone();
    let chunks = spawned(objects, |objects| async move {
        objects.get(&id, range).await?.into_stream().try_collect::<Vec<_>>().await
    });
    chunks.unwrap().concat()
}

fn list(objects: &Objects, id: &AnyId) -> Result<Vec<FileEntry>, Error> {
    let id = id.clone();
    spawned(objects, |objects| async move { objects.list(&id).await })
}

#[track_caller]
fn kind_of<T: std::fmt::Debug>(result: Result<T, Error>) -> ObjectErrorKind {
    match result {
        Err(Error::Object(error)) => error.kind(),
        other => panic!("{other:?}"),
    }
}

/// Extends and deletes the wallet's only object, and checks that all of its `blobs` follow.
fn extend_and_delete(objects: &Objects, id: &AnyId, blobs: usize) {
    let id = id.clone();
    spawned(objects, |objects| async move {
        let status = objects.status(&id).await.unwrap();
        assert!(status.parts_checked && status.worst.chain.state == BlobState::Certified);
        assert!(status.worst.shards_held >= 7);
        let end = objects.extend(&id, 2).await.unwrap().end_epoch;
        assert_eq!(Some(end.0 - 2), status.worst.chain.end_epoch.map(|end| end.0));
        let owned = objects.registrations(false).await.unwrap();
        assert_eq!(Vec::from_iter(owned.iter().map(|(_, own)| own.end_epoch)), vec![end; blobs]);
        assert_eq!(owned[blobs - 1].0, id);

        assert_eq!(objects.delete(&id).await.unwrap(), BlobState::Deleted);
        assert!(objects.registrations(false).await.unwrap().is_empty());
        assert_eq!(objects.status(&id).await.unwrap().worst.chain.state, BlobState::Deleted);
    });
}

#[test]
fn a_blob_and_a_large_file_are_read_whole_and_by_range() {
    let home = Home::with_testnet(4, 10);
    let objects = Objects::new(home.client());
    let stranger = Objects::new(block_on(async { Client::from_peers(vec![home.address(1)]) }));
    for (len, blobs) in [(0, 1), (300_000, 1), (2 * PART + 9, 4)] {
        let data = noise(1, len);
        home.write("file", &data);
        let object = put(&objects, Source::file(home.path("file")).unwrap()).unwrap();
        let (id, end) = (&object.id, len as u64);
        assert_eq!((matches!(id, AnyId::File(_)), object.size), (blobs > 1, end));
        assert_eq!(home.ok("blob-id file --shards 10")["id"], id.to_string());
        let again = put(&objects, Source::bytes(data.clone())).unwrap();
        assert_eq!((&again.id, again.stored.outcome), (id, Outcome::AlreadyStored));

        let cached = objects.clone().with_cache(1 << 30);
        for reader in [&objects, &stranger, &cached, &cached] {
            assert!(get(reader, id, ..) == data);
            assert!(get(reader, id, end / 3..end / 3 * 2) == data[len / 3..len / 3 * 2]);
            assert!(get(reader, id, end / 2..=u64::MAX) == data[len / 2..]);
            assert!(get(reader, id, end + 1..).is_empty());
        }
        let download = block_on(objects.get(id, end / 2..)).unwrap();
        assert_eq!((download.object_size(), download.remaining()), (end, end - end / 2));
        assert!(block_on(download.bytes()).unwrap() == data[len / 2..]);
        match list(&objects, id) {
            Err(Error::NoQuilt { .. }) if blobs == 1 => {}
            listing => assert_eq!(kind_of(listing), ObjectErrorKind::WrongKind),
        }
        extend_and_delete(&objects, id, blobs);
        assert!(matches!(block_on(cached.get(id, ..)), Err(Error::NotFound { .. })));
    }
    for id in crate::large::hostile_files(&home) {
        let read = async { objects.get(&id.parse().unwrap(), ..).await?.bytes().await };
        assert!(matches!(block_on(read), Err(Error::NoFile(_))), "{id}");
    }
}

#[test]
fn a_quilt_and_a_folder_are_listed_searched_and_saved_and_their_files_are_read() {
    let home = Home::with_testnet(4, 10);
    let objects = Objects::new(home.client());
    // At 10 shards a quilt holds six files.
    for (count, blobs) in [(3, 1), (14, 4)] {
        let (folder, name) = (format!("in-{count}"), |number: u64| format!("sub/{number:02}"));
        fs::create_dir_all(home.path(&folder).join("sub")).unwrap();
        (0..count)
            .for_each(|seed| home.write(format!("{folder}/{}", name(seed)), &noise(seed, 900)));
        home.write(format!("{folder}/left.log"), b"out");
        let mut filters = Filters::default();
        filters.exclude.push("*.log".into());
        let mut files = FileSet::new(&[home.path(&folder)], &filters).unwrap();
        files.tag("sub/01", "kind", "second").unwrap();
        assert_eq!(kind_of(files.tag("left.log", "a", "b")), ObjectErrorKind::Unsuitable);

        let object = put(&objects, files.into()).unwrap();
        let (id, files) = (&object.id, &object.files);
        assert_eq!((matches!(id, AnyId::Folder(_)), object.size), (blobs > 1, 900 * count));
        let line =
            format!("quilt store {folder} --exclude *.log --tag sub/01:kind=second --dry-run");
        assert_eq!(home.ok(&line)["id"], id.to_string());
        assert_eq!(list(&objects, id).unwrap(), *files);
        assert!(files.iter().map(|file| file.name.clone()).eq((0..count).map(name)));
        assert_eq!(files[1].tags["kind"], "second");

        let (last, data) = (files.last().unwrap(), noise(count - 1, 900));
        assert_eq!(block_on(objects.find(id, &last.name)).unwrap().as_ref(), Some(last));
        assert_eq!(block_on(objects.find(id, "left.log")).unwrap(), None);
        assert!(get(&objects, &last.id, ..) == data && get(&objects, &last.id, 5..9) == data[5..9]);
        let (wanted, copy) = (files.clone(), home.path(format!("out-{count}")));
        let saved = spawned(&objects, |objects| async move { objects.save(&wanted, copy).await });
        assert_eq!(saved.unwrap(), object.size);
        assert!(fs::read(home.path(format!("out-{count}/{}", last.name))).unwrap() == data);

        assert_eq!(
            block_on(objects.status(&last.id)).unwrap().worst.chain.state,
            BlobState::Certified
        );
        let mut refusals = vec![
            kind_of(list(&objects, &last.id)),
            kind_of(block_on(objects.extend(&last.id, 1))),
            kind_of(block_on(objects.delete(&last.id))),
        ];
        refusals.extend((blobs > 1).then(|| kind_of(block_on(objects.get(id, ..)))));
        assert!(refusals.iter().all(|kind| *kind == ObjectErrorKind::WrongKind), "{refusals:?}");
        extend_and_delete(&objects, id, blobs);
    }
}

#[test]
fn the_library_the_command_and_the_gateway_list_only_the_first_of_two_files_with_one_name() {
    let home = Home::with_testnet(4, 10);
    let objects = Objects::new(home.client());
    let store_quilt = |names: [&str; 2]| {
        let patch = |name: &str| quilt::Patch {
            name: name.into(),
            tags: quilt::Tags::new(),
            data: "x".into(),
        };
        let data = quilt::pack(ShardCount::new(10).unwrap(), names.map(patch).into()).unwrap().0;
        put(&objects, Source::bytes(data)).unwrap().id.blob()
    };
    let quilts = vec![store_quilt(["a", "b"]), store_quilt(["b", "c"])];
    let manifest = Source::bytes(Folder::new(quilts.clone()).unwrap().to_bytes());
    let id = AnyId::Folder(put(&objects, manifest).unwrap().id.blob());

    let files = list(&objects, &id).unwrap();
    let places = Vec::from_iter(files.iter().map(|file| (&*file.name, file.id.blob())));
    assert_eq!(places, [("a", quilts[0]), ("b", quilts[0]), ("c", quilts[1])]);
    let url = format!(
        "{}/v1/quilts/{id}/patches",
        text(&home.ok("testnet status")["gateway"]).trim_end_matches('/')
    );
    let served = block_on(async { http().get(url).send().await?.bytes().await }).unwrap();
    let served: Value = serde_json::from_slice(&served).unwrap();
    for (listing, field) in [(home.ok(&format!("quilt list {id}")), "id"), (served, "patch_id")] {
        let ids = listing.as_array().unwrap().iter().map(|file| text(&file[field]));
        assert!(ids.eq(files.iter().map(|file| file.id.to_string())), "{listing}");
    }
}

#[test]
fn several_sources_keep_their_order_and_a_key_in_any_of_them_stops_all_before_a_payment() {
    let home = Home::with_testnet(4, 10);
    let objects = Objects::new(home.client());
    let put_all =
        |sources: Vec<Source>| block_on(objects.put_all(sources, StoreOptions::for_epochs(1)));
    let testnet = home.path(".floe/testnet");
    for path in ["wallet.key", "node-0/identity.key", "node-1/bls.key", "node-2/gas.key"] {
        let key = fs::read_to_string(testnet.join(path)).unwrap();
        home.write_tree(&[("site/index.html", "hi"), ("site/logo.png", &key)]);
        for source in [
            Source::bytes(key.into_bytes()),
            Source::file(testnet.join(path)).unwrap(),
            Source::folder(home.path("site")).unwrap(),
        ] {
            let refusal = put_all(vec![Source::bytes("harmless"), source]);
            assert_eq!(kind_of(refusal), ObjectErrorKind::SecretKey, "{path}");
        }
    }
    let mut tagged = FileSet::new(&[home.path("site/index.html")], &Filters::default()).unwrap();
    let key = fs::read_to_string(testnet.join("wallet.key")).unwrap();
    tagged.tag("index.html", "note", &key).unwrap();
    assert_eq!(kind_of(put(&objects, tagged.into())), ObjectErrorKind::SecretKey);
    assert_eq!(kind_of(Source::file(home.path("missing"))), ObjectErrorKind::Unreadable);
    home.write("large", &noise(1, PART + 1));
    let too_large = FileSet::new(&[home.path("large")], &Filters::default()).unwrap();
    let refusal = put_all(vec![Source::bytes(noise(2, PART + 1)), too_large.into()]);
    assert_eq!(kind_of(refusal), ObjectErrorKind::Unsuitable);
    assert!(home.takings().is_zero());

    let all = [noise(1, 10), noise(2, 20), noise(3, PART + 1), noise(4, 40)];
    let stored = put_all(all.iter().cloned().map(Source::bytes).collect()).unwrap();
    assert!(stored.iter().map(|object| get(&objects, &object.id, ..)).eq(all));
}
