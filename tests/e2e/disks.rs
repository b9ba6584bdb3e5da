//! Disks that rot, and disks that fill up.

use std::fs;

use floe_codec::Axis;
use floe_proto::wire::Reason;
use floe_storage::NodeFolder;
use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::{
    harness::{Home, block_on, eventually, noise},
    writer::Writer,
};

const LEN: usize = 400_000;

type Harm<'a> = &'a dyn Fn(&mut Vec<u8>);

fn set_scrub_rate(home: &Home, index: usize, rate: u32) {
    let mut folder = NodeFolder::open(&home.folder(index)).unwrap();
    let mut settings = folder.settings().clone();
    settings.scrub_rate = rate;
    folder.set_settings(settings).unwrap();
}

#[test]
fn the_scrubber_finds_damage_that_nobody_has_read() {
    let home = Home::with_testnet(4, 16);
    home.fill(0..3, LEN);
    home.ok("testnet corrupt 1");
    home.ok("testnet start 1");
    eventually("a pass has ended", || home.status(1).scrub_passes > 0);
    // Two of its four shards, for each blob.
    let status = home.until_whole(1, 3);
    assert_eq!((status.damaged, 2 * status.regained_bytes), (6, status.stored_bytes));
    let writer = Writer::new(&home);
    (0..3).for_each(|seed| writer.assert_holds(1, &noise(seed, LEN)));
}

#[test]
fn a_damaged_sliver_is_never_served_and_a_read_has_it_healed() {
    let home = Home::with_testnet(4, 8);
    let ids = home.fill(0..2, LEN);
    home.ok("testnet corrupt 1");
    set_scrub_rate(&home, 1, 0);
    home.ok("testnet start 1");
    let writer = Writer::new(&home);
    assert_eq!(home.status(1).damaged, 0);
    for (id, axis) in ids.iter().zip([Axis::Primary, Axis::Secondary]) {
        // It is left out, where wrong data would count as the node's failure.
        let shortfall = writer.fetch(1, *id, axis).unwrap_err();
        assert_eq!((shortfall.available, shortfall.failures.len()), (1, 0));
    }
    assert_eq!(home.until_whole(1, 2).damaged, 2);
    (0..2).for_each(|seed| writer.assert_holds(1, &noise(seed, LEN)));
}

#[test]
fn a_broken_database_is_set_aside_and_rebuilt() {
    let home = Home::with_testnet(4, 8);
    let id = home.fill(0..1, LEN)[0];
    let path = home.folder(2).join("data/slivers.redb");
    let harms: [Harm<'_>; 4] = [
        &|file| file[..64].fill(0xaa),
        &|file| file.truncate(10_000),
        &|file| drop(file.splice(4096.., noise(1, file.len() - 4096))),
        // The file opens, but no page with the blob's chunks is what its parent says.
        &|file| {
            let has_chunk =
                |page: &[u8]| page.windows(37).any(|at| at == [&id.0[..], &[0; 5]].concat());
            file.chunks_mut(4096)
                .filter(|page| has_chunk(page))
                .for_each(|page| page[..16].fill(0xff));
        },
    ];
    for (number, harm) in harms.into_iter().enumerate() {
        home.ok("testnet stop 2");
        let mut file = fs::read(&path).unwrap();
        harm(&mut file);
        fs::write(&path, &file).unwrap();
        home.ok("testnet start 2");
        eventually("the file is set aside", || home.status(2).set_aside.len() > number);
        let kept = fs::read(&home.until_whole(2, 1).set_aside[number]).unwrap();
        assert!(kept.len() >= file.len().min(LEN / 2), "harm {number}");
        Writer::new(&home).assert_holds(2, &noise(0, LEN));
    }
}

#[test]
fn a_database_in_a_newer_format_stops_the_node_and_is_left_as_it_is() {
    let home = Home::with_testnet(4, 8);
    home.fill(0..1, LEN);
    home.ok("testnet stop 2");
    let path = home.folder(2).join("data/slivers.redb");
    let original = fs::read(&path).unwrap();
    let with_format = |slots: &[usize]| {
        let mut file = original.clone();
        slots.iter().for_each(|slot| file[*slot] = 4);
        fs::write(&path, &file).unwrap();
        file
    };
    let newer = with_format(&[64, 192]);
    assert!(home.fails(1, "node run --dir .floe/testnet/node-2").contains("file format 4"));
    assert!(fs::read(&path).unwrap() == newer);

    // One byte alone is damage.
    with_format(&[64]);
    home.ok("testnet start 2");
    assert_eq!(home.until_whole(2, 1).set_aside.len(), 1);
}

#[test]
fn a_node_with_a_full_disk_signs_nothing_new_serves_on_and_resumes() {
    let home = Home::with_testnet(4, 10);
    let (old, writer) = (noise(0, LEN), Writer::new(&home));
    home.store(&old, "");
    let pid = Pid::from_raw(home.node(3)["pid"].as_i64().unwrap() as i32);
    let limit = |current| prlimit(pid, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    // From here on the kernel refuses to let its file grow.
    limit(Some(fs::metadata(home.folder(3).join("data/slivers.redb")).unwrap().len()));

    let mut blobs = vec![old];
    let refusal = loop {
        blobs.push(noise(blobs.len() as u64, 1_500_000));
        let blob = writer.encode(blobs.last().unwrap().clone());
        let offer = writer.register(&blob, 1_500_000, 1);
        let answer = writer.send(3, &offer, &blob, |_| ());
        block_on(home.account().certify(&writer.collect(0..3, &offer, &blob))).unwrap();
        match answer {
            Ok(_) => assert!(blobs.len() < 20, "the limit has no effect"),
            Err(refusal) => break refusal,
        }
    };
    assert_eq!(refusal.reason(), Some(Reason::Full));
    let status = home.status(3);
    assert!(status.disk_full && status.last_error.unwrap().contains("disk is full"));
    assert_eq!(home.ok("health")["nodes"][3]["disk_full"], true);
    blobs[..blobs.len() - 1].iter().for_each(|data| writer.assert_holds(3, data));

    limit(None);
    home.until_whole(3, blobs.len());
    assert!(!home.status(3).disk_full);
    blobs.iter().for_each(|data| writer.assert_holds(3, data));
    assert_eq!(home.shards_held(&home.store(b"and it signs again", "")), 10);
}
