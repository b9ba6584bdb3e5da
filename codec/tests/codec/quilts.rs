//! `quilts.jsonl` holds what walrus-core 1.56 computes for files whose byte `i` is `i mod 251`.

use floe_codec::{
    AnyId, Axis, BlobId, Content, Folder, PairIndex, ShardCount, encode,
    quilt::{self, Entry, Patch, QuiltError, Tags},
};
use rand::{RngExt as _, SeedableRng as _, rngs::StdRng};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

fn patch(name: &str, len: u64, tags: Tags) -> Patch {
    Patch {
        name: name.into(),
        tags,
        data: (0..len).map(|at| (at % 251) as u8).collect::<Vec<u8>>().into(),
    }
}

fn index(shards: ShardCount, bytes: &Content) -> Result<Vec<Entry>, QuiltError> {
    let first = quilt::columns_of(shards, bytes, 0..1)?;
    let columns = quilt::columns_of(shards, bytes, 0..quilt::index_columns(&first)?)?;
    quilt::parse_index(shards, &columns, first.len() as usize)
}

#[test]
fn every_vector_matches_walrus_and_reads_back_from_its_slivers() {
    let lines: Vec<&str> = include_str!("quilts.jsonl").lines().collect();
    assert_eq!(lines.len(), 5);
    for line in lines {
        let expected: Value = serde_json::from_str(line).unwrap();
        let shards = ShardCount::new(expected["shards"].as_u64().unwrap()).unwrap();
        let file = |file: &Value| {
            let tags = serde_json::from_value(file["tags"].clone()).unwrap_or_default();
            patch(file["identifier"].as_str().unwrap(), file["length"].as_u64().unwrap(), tags)
        };
        let files: Vec<Patch> = expected["files"].as_array().unwrap().iter().map(file).collect();
        let (bytes, entries) = quilt::pack(shards, files.clone()).unwrap();
        let blob = encode(shards, bytes.to_bytes().unwrap()).unwrap();
        let id = |entry: &Entry| AnyId::Patch(blob.id(), entry.columns.clone());
        let shown = |entry: &Entry| json!({ "identifier": entry.name, "start": entry.columns.start, "end": entry.columns.end, "patch_id": id(entry).to_string() });
        let got = json!({
            "shards": shards.get(),
            "files": expected["files"],
            "length": bytes.len(),
            "symbol_size": blob.metadata().layout().symbol_size(),
            "sha256": hex::encode(Sha256::digest(bytes.to_bytes().unwrap())),
            "quilt_id": blob.id().to_string(),
            "patches": entries.iter().map(shown).collect::<Value>(),
        });
        assert_eq!(got, expected);
        assert_eq!(index(shards, &bytes).as_ref(), Ok(&entries));
        for entry in &entries {
            let pairs =
                entry.columns.clone().map(|column| PairIndex(shards.get() as u16 - 1 - column));
            let columns =
                pairs.map(|pair| blob.sliver(Axis::Secondary, pair).data().clone().into());
            let facts =
                |patch: &Patch| (patch.name.clone(), patch.tags.clone(), patch.data.to_bytes());
            assert_eq!(
                Some(facts(&Patch::parse(&columns.collect()).unwrap())),
                files.iter().find(|file| file.name == entry.name).map(facts)
            );
            assert_eq!(id(entry).to_string().parse(), Ok(id(entry)));
        }
    }
}

#[test]
fn files_that_make_no_quilt_are_refused_by_name() {
    let shards = ShardCount::new(10).unwrap();
    let pack = |files: &[(&str, u64)]| {
        quilt::pack(
            shards,
            files.iter().map(|(name, len)| patch(name, *len, Tags::new())).collect(),
        )
        .map(drop)
    };
    for name in ["", "ends ", "a\nb", "a\u{85}b", &"x".repeat(65_532)] {
        assert_eq!(pack(&[(name, 1)]), Err(QuiltError::Name(name.into())));
    }
    assert_eq!(pack(&[(" _-../ö", 1), (&"x".repeat(65_531), 0)]), Ok(()));
    assert_eq!(pack(&[("a", 1), ("b", 1), ("a", 2)]), Err(QuiltError::Repeat("a".into())));
    assert_eq!(
        pack(&["a", "b", "c", "d", "e", "f", "g"].map(|name| (name, 0))),
        Err(QuiltError::TooLarge)
    );
    assert_eq!(pack(&[("a", 1_600_000)]), Err(QuiltError::TooLarge));
}

#[test]
fn damaged_quilts_never_panic_and_never_reach_past_the_matrix() {
    let (shards, mut rng) = (ShardCount::new(10).unwrap(), StdRng::seed_from_u64(1));
    let tags = Tags::from([("type".into(), "x".into()), ("author".into(), "me".into())]);
    let (sound, _) =
        quilt::pack(shards, vec![patch("C", 0, Tags::new()), patch("b.txt", 5, tags)]).unwrap();
    let (sound, mut refused) = (sound.to_bytes().unwrap(), 0);
    for _ in 0..20_000 {
        let mut bytes = sound.to_vec();
        for _ in 0..rng.random_range(1..4) {
            bytes[rng.random_range(0..sound.len())] =
                [0, 1, 0x80, 0xff, rng.random()][rng.random_range(0..5)];
        }
        let bytes = Content::from(bytes);
        let Ok(entries) = index(shards, &bytes).inspect_err(|_| refused += 1) else { continue };
        for entry in entries {
            let columns = quilt::columns_of(shards, &bytes, entry.columns).unwrap();
            assert!(!Patch::parse(&columns).is_ok_and(|patch| patch.data.len() >= columns.len()));
        }
    }
    assert!((1_000..19_000).contains(&refused));
    // An index that claims gigabytes, and one that claims two billion entries.
    assert!(
        quilt::index_columns(
            &[&[1, 0xff, 0xff, 0xff, 0x0f][..], &vec![0; 1 << 25]].concat().into()
        )
        .is_err()
    );
    assert!(
        quilt::parse_index(shards, &vec![1, 5, 0, 0, 0, 0xff, 0xff, 0xff, 0xff, 0x07].into(), 10)
            .is_err()
    );
}

#[test]
fn a_folder_has_a_fixed_manifest_and_an_id_of_its_own_form() {
    let folder = Folder::new(vec![BlobId([1; 32]), BlobId([2; 32])]).unwrap();
    let bytes = folder.to_bytes();
    assert_eq!(bytes, [&b"floe/folder/1\0\0\0"[..], &[1; 32], &[2; 32]].concat());
    assert!(Folder::parse(&bytes) == Some(folder) && Folder::has_len(bytes.len() as u64));
    for wrong in [&bytes[1..], &bytes[..79], &[&bytes[..], &[1; 32]].concat()] {
        assert_eq!(Folder::parse(wrong), None);
    }
    let stem = "A".repeat(43);
    assert_eq!(format!("{stem}C").parse(), Ok(AnyId::Folder(BlobId([0; 32]))));
    assert_eq!(format!("{stem}E").parse(), Ok(AnyId::Packed(BlobId([0; 32]))));
    for wrong in ["F", "BAgACAA", "CAgADAA", "BAgADA"] {
        assert!(format!("{stem}{wrong}").parse::<AnyId>().is_err(), "{wrong}");
    }
}
