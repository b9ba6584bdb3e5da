//! What a read asks of nodes: no padding, no wait for the chain, and no wait without end.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use floe_chain::{BlobState, NetworkFile};
use floe_codec::{Axis, BlobId, Check, Layout, Metadata, PairHeader, PairIndex};
use floe_light::{Client, Error, Progress};
use floe_p2p::{Channel, PeerError};
use floe_proto::wire::{self, request, response};
use floe_storage::Service;
use futures::future::pending;

use crate::{
    filtered::Filtered,
    harness::{Home, RUNTIME, block_on, eventually, noise},
    proxy::Proxy,
    writer::{Blob, Writer},
};

/// The node that owns a blob's source row.
fn owner_of(writer: &Writer<'_>, id: BlobId, row: u16) -> usize {
    let committee = &writer.committee;
    committee.owner(committee.shards().shard_of(&id, PairIndex(row))).0.into()
}

/// The bytes that a read downloads. It is the least of three, since a busy machine makes nodes look slow.
fn download_of(home: &Home, id: BlobId, options: &str, data: &[u8]) -> u64 {
    let read = |_| {
        let report = home.ok(&format!("read {id} -o copy {options}"));
        assert!(fs::read(home.path("copy")).unwrap() == data);
        report["bytes_received"].as_u64().unwrap()
    };
    (0..3).map(read).min().unwrap()
}

#[test]
fn a_small_blob_is_read_without_its_padding_from_any_nodes() {
    let home = Home::with_testnet(7, 1000);
    let (id, data, writer) = (home.fill(1..2, 1024)[0], noise(1, 1024), Writer::new(&home));
    let peer = format!("--peer {}", home.address(0));
    for options in ["", "--check strict", "--check skip", &peer] {
        assert!(download_of(&home, id, options, &data) < 80_000);
    }
    for row in [333, 0] {
        home.ok(&format!("testnet stop {}", owner_of(&writer, id, row)));
        assert!(download_of(&home, id, "", &data) < 100_000);
    }
}

#[test]
fn nodes_that_send_the_padding_anyway_are_read_beside_the_others() {
    let home = Home::with_testnet(4, 40);
    let (id, data, writer) = (home.fill(1..2, 100)[0], noise(1, 100), Writer::new(&home));
    let without_padding = download_of(&home, id, "", &data);
    let as_released = |service: Service, mut request, channel| {
        if let request::Kind::Fetch(fetch) = &mut request {
            fetch.omits_padding = false;
        }
        service.serve(request, channel)
    };
    let first = owner_of(&writer, id, 0);
    let _one = Filtered::start(&home, [first], as_released);
    home.assert_reads(&id.to_string(), "", &data);
    let _others = Filtered::start(&home, (0..4).filter(|node| *node != first), as_released);
    assert!(download_of(&home, id, "", &data) > without_padding);
}

#[test]
fn false_shares_in_place_of_rows_change_nothing() {
    let home = Home::with_testnet(4, 40);
    let (ids, writer) =
        ([100, 60_000].map(|len| home.store_many(1..2, len, 1)[0]), Writer::new(&home));
    home.until_all_whole(2);
    let (shards, lies) = (writer.committee.shards(), Arc::new(AtomicUsize::new(0)));
    let told = lies.clone();
    let lie = move |service: Service, request, mut channel: Channel| {
        let told = told.clone();
        async move {
            let request::Kind::Fetch(fetch) = request else {
                return service.serve(request, channel).await;
            };
            let count = wire::shard_set(shards, &fetch.shards).unwrap().len();
            told.fetch_add(1, SeqCst);
            let _ = channel.send_response(response::Kind::Shares(fetch.shards)).await;
            let _ =
                channel.send_body(&[vec![7; count * PairHeader::share_len(shards)].into()]).await;
            let _ = channel.send_response(response::Kind::Done(wire::Empty {})).await;
        }
    };
    for (id, len) in ids.into_iter().zip([100, 60_000]) {
        for row in [0, 13] {
            let node = owner_of(&writer, id, row);
            let liar = Filtered::start(&home, [node], lie.clone());
            eventually("the liar is asked", || {
                home.assert_reads(&id.to_string(), "", &noise(1, len));
                lies.swap(0, SeqCst) > 0
            });
            drop(liar);
            home.ok(&format!("testnet start {node}"));
        }
    }
}

#[test]
fn padding_that_is_not_zero_fails_the_default_check() {
    let home = Home::with_testnet(4, 40);
    let writer = Writer::new(&home);
    // Its slivers agree, but the length cuts it after the first row and a stray byte lies in the tenth.
    let mut data = vec![0; 500];
    data[..20].copy_from_slice(&noise(1, 20));
    data[499] = 1;
    let long = writer.encode(data);
    let layout = Layout::new(writer.committee.shards(), 20).unwrap();
    let metadata = Metadata::new(layout, long.metadata.hashes().clone()).unwrap();
    let id = writer.certify_on(0..4, &Blob { metadata, ..long }).blob;
    for gone in [None, Some(0), Some(9)] {
        gone.into_iter()
            .for_each(|row| drop(home.ok(&format!("testnet stop {}", owner_of(&writer, id, row)))));
        home.fails(5, &format!("read {id} -o copy"));
        home.assert_reads(&id.to_string(), "--check skip", &noise(1, 20));
    }
}

#[test]
fn a_wrong_repair_row_does_not_stand_in_for_the_data() {
    let home = Home::with_testnet(4, 40);
    let writer = Writer::new(&home);
    let [own, other] = [1, 2].map(|seed| writer.encode(noise(seed, 20)));
    let blob = own.mixed(&other, |pair, axis| pair >= 14 && axis == Axis::Primary);
    let id = writer.certify_on(0..4, &blob).blob;
    eventually("the source row is read", || {
        let read = block_on(home.client().read(id, Check::Default));
        assert!(
            read.as_ref().is_ok_and(|data| *data == noise(1, 20))
                || matches!(read, Err(Error::Inconsistent(_)))
        );
        read.is_ok()
    });
    home.ok(&format!("testnet stop {}", owner_of(&writer, id, 0)));
    home.fails(5, &format!("read {id} -o copy"));
}

/// Reads with a new client, and holds the chain's answers back until `is_ready` holds. That is told
/// whether the client has got as far as decoding.
fn read_ahead_of_chain(
    home: &Home,
    id: BlobId,
    is_ready: impl Fn(bool) -> bool,
) -> Result<Vec<u8>, Error> {
    let (mut proxy, decodes) = (Proxy::start(home), Arc::new(AtomicBool::new(false)));
    let (network, seen) = (NetworkFile::load(&home.path("proxy.toml")).unwrap(), decodes.clone());
    let read = RUNTIME.spawn(async move {
        let note = move |step| _ = seen.fetch_or(step == Progress::Decoding, SeqCst);
        Client::new(&network)?.with_progress(note).read(id, Check::Default).await
    });
    eventually("the nodes have answered", || is_ready(decodes.load(SeqCst)));
    proxy.open();
    block_on(read).unwrap().map(Vec::from)
}

#[test]
fn slivers_are_fetched_before_the_chain_answers_and_returned_only_if_it_agrees() {
    let home = Home::with_testnet(4, 10);
    let (id, writer) = (home.fill(1..2, 5_000)[0], Writer::new(&home));
    assert!(read_ahead_of_chain(&home, id, |decodes| decodes).unwrap() == noise(1, 5_000));

    // Nodes serve what they have signed for, since its certificate may be on its way.
    let blob = writer.encode(noise(2, 5_000));
    writer.collect(0..4, &writer.register(&blob, 5_000, 1), &blob);
    let refused = read_ahead_of_chain(&home, blob.id(), |decodes| decodes);
    assert!(
        matches!(refused, Err(Error::NotFound { state: BlobState::Registered, .. })),
        "{refused:?}"
    );
}

async fn send_false_directory(service: Service, mut channel: Channel) -> Result<(), PeerError> {
    let (mut near, far) = Channel::pair();
    let serving = service.serve(request::Kind::Directory(wire::Lookup::default()), far);
    let response::Kind::Directory(mut directory) =
        tokio::join!(serving, near.receive_response()).1?
    else {
        unreachable!("the node is honest")
    };
    directory.committee.as_mut().unwrap().owners = vec![0; 24].into();
    channel.send_response(response::Kind::Directory(directory)).await
}

#[test]
fn a_false_hint_is_dropped_when_the_chain_answers() {
    let home = Home::with_testnet(4, 10);
    let (id, is_misled) = (home.fill(1..2, 5_000)[0], Arc::new(AtomicBool::new(false)));
    let misled = is_misled.clone();
    // Every node names a committee of another size, and keeps whoever believes that waiting.
    let _liars = Filtered::start(&home, 0..4, move |service: Service, request, channel| {
        let misled = misled.clone();
        async move {
            match request {
                request::Kind::Directory(_) => _ = send_false_directory(service, channel).await,
                request::Kind::Fetch(fetch) if fetch.shards.len() == 24 / 8 => {
                    misled.store(true, SeqCst);
                    pending().await
                }
                request => service.serve(request, channel).await,
            }
        }
    });
    assert!(read_ahead_of_chain(&home, id, |_| is_misled.load(SeqCst)).unwrap() == noise(1, 5_000));
}

#[test]
fn a_second_read_asks_nodes_for_nothing_but_slivers() {
    let home = Home::with_testnet(4, 4);
    let (ids, directories) = (home.fill(1..3, 5_000), Arc::new(AtomicUsize::new(0)));
    let asked = directories.clone();
    let _nodes = Filtered::start(&home, 0..4, move |service: Service, request, channel| {
        if matches!(request, request::Kind::Directory(_)) {
            asked.fetch_add(1, SeqCst);
        }
        service.serve(request, channel)
    });
    let client = home.client();
    eventually("a read needs no directory", || {
        directories.store(0, SeqCst);
        assert!(block_on(client.read(ids[1], Check::Default)).unwrap() == noise(2, 5_000));
        directories.load(SeqCst) == 0
    });
    // The committee that the client remembers does not keep a deleted blob alive.
    home.ok(&format!("delete {}", ids[0]));
    let deleted = block_on(client.read(ids[0], Check::Default));
    assert!(matches!(deleted, Err(Error::NotFound { state: BlobState::Deleted, .. })));
}

#[test]
fn a_read_from_nodes_that_never_finish_ends_at_its_timeout() {
    let home = Home::with_testnet(4, 4);
    let id = home.fill(1..2, 5_000)[0];
    home.assert_reads(&id.to_string(), "--timeout 2m", &noise(1, 5_000));
    home.ok("testnet stop 0 1 2");
    home.ok("testnet start 0 1 2 --byzantine silent");
    let message = home.fails(4, &format!("read {id} -o copy --timeout 1s"));
    assert!(message.contains("timed out after 1") && !home.path("copy").exists(), "{message}");

    let limit = Duration::from_millis(200);
    let late = block_on(home.client().with_read_timeout(limit).read_range(id, 0..5_000));
    assert!(matches!(late, Err(Error::TimedOut { after, .. }) if after == limit), "{late:?}");
}
