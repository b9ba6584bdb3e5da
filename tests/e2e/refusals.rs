//! What a node refuses from a peer that speaks the protocol by hand.

use bytes::Bytes;
use floe_proto::{
    Certificate, RegistrationId,
    wire::{self, Reason, request},
};
use floe_testnet::DevChain as _;
use prost::Message as _;

use crate::{
    harness::{Home, block_on, eventually, noise},
    writer::Writer,
};

fn flip(bytes: &mut Bytes) {
    *bytes = [&[!bytes[0]], &bytes[1..]].concat().into();
}

#[test]
fn a_node_signs_only_for_what_is_paid_for_and_whole() {
    let home = Home::with_testnet(4, 10);
    let writer = Writer::new(&home);
    let [blob, unpaid, underpaid] = [1, 2, 3].map(|seed| writer.encode(noise(seed, 50_000)));
    let offer = writer.register(&blob, 50_000, 1);
    let cheap = writer.register(&underpaid, 10, 1);
    let (blob_id, hashes) = (wire::blob_id_bytes(unpaid.id()), unpaid.metadata.hashes().clone());
    let reason = |offer: wire::Store, blob, tamper| {
        writer.send(0, &offer, blob, tamper).unwrap_err().reason().unwrap()
    };
    let like = || offer.clone();
    let untouched: fn(&mut Vec<Bytes>) = |_| ();
    for (offer, blob, expected) in [
        (wire::Store { registration: 99, ..like() }, &blob, Reason::NotRegistered),
        (wire::Store { blob_id, hashes: hashes.clone(), ..like() }, &unpaid, Reason::NotRegistered),
        (wire::Store { length: 50_000, ..cheap.clone() }, &underpaid, Reason::NotRegistered),
        (cheap, &underpaid, Reason::BadData),
        (wire::Store { hashes, ..like() }, &blob, Reason::BadData),
        (wire::Store { hashes: Bytes::new(), ..like() }, &blob, Reason::BadData),
        (wire::Store { blob_id: Bytes::new(), ..like() }, &blob, Reason::BadRequest),
        (wire::Store { epoch: 0, ..like() }, &blob, Reason::WrongEpoch),
        (wire::Store { epoch: 2, ..like() }, &blob, Reason::TryAgain),
        (wire::Store { registration: 99, block: u64::MAX, ..like() }, &blob, Reason::TryAgain),
    ] {
        assert_eq!(reason(offer, blob, untouched), expected);
    }
    let tamperings: [fn(&mut Vec<Bytes>); 3] =
        [|body| flip(&mut body[0]), |body| flip(body.last_mut().unwrap()), |body| body.swap(0, 2)];
    for tamper in tamperings {
        assert_eq!(reason(like(), &blob, tamper), Reason::BadData);
    }
    assert_eq!(home.metric(0, "floe_blobs"), 0);

    let certificate = writer.collect(0..3, &offer, &blob);
    block_on(home.account().certify(&certificate)).unwrap();
    home.assert_reads(&blob.id().to_string(), "", &noise(1, 50_000));
}

#[test]
fn a_node_signs_for_an_epoch_only_once_its_start_has_the_confirmations() {
    const CONFIRMATIONS: u32 = 40;
    let home = Home::with_testnet(4, 4);
    let (writer, account) = (Writer::new(&home), home.account());
    let blob = writer.encode(noise(1, 9_000));
    let offer = writer.register(&blob, 9_000, 1);
    let mut network = home.network();
    network.confirmations = CONFIRMATIONS.try_into().ok();
    network.save(&home.path(".floe/testnet/network.toml")).unwrap();
    home.ok("testnet stop 0");
    home.ok("testnet start 0");

    let sign = |seat: u8| writer.send(seat, &offer, &blob, |_| ());
    assert_eq!(sign(0).unwrap_err().reason(), Some(Reason::TryAgain));
    sign(1).unwrap();
    for _ in 0..CONFIRMATIONS {
        block_on(account.chain().pass_time(1)).unwrap();
    }
    sign(0).unwrap();
}

#[test]
fn a_node_refuses_oversized_and_senseless_frames_and_carries_on() {
    let home = Home::with_testnet(4, 4);
    let id = home.store(b"kept", "");
    let writer = Writer::new(&home);
    let blob_id = || wire::blob_id_bytes(id.parse().unwrap());
    let frame = |kind| wire::Request { kind: Some(kind) }.encode_to_vec();
    let fetch = |part, shards: &[u8]| {
        let shards = shards.to_vec().into();
        frame(request::Kind::Fetch(wire::Fetch {
            blob_id: blob_id(),
            part,
            shards,
            ..Default::default()
        }))
    };
    let symbols = |part, targets: &[u8]| {
        let (shards, targets) = (vec![0xf].into(), targets.to_vec().into());
        frame(request::Kind::Symbols(wire::Symbols { blob_id: blob_id(), part, shards, targets }))
    };
    let pid = home.node(0)["pid"].clone();
    for (frame, detail) in [
        (vec![0; 600_000], "too large"),
        (vec![0; 20_000_000], "too large"),
        (vec![0xff; 100], "malformed message"),
        (Vec::new(), "malformed request"),
        (fetch(9, &[1]), "malformed part"),
        (fetch(1, &[0xff]), "malformed set"),
        (fetch(1, &[1; 9_000]), "malformed set"),
        (symbols(0, &[1]), "malformed part"),
        (symbols(1, &[0]), "malformed set"),
        (symbols(2, &[0xff]), "malformed set"),
        (frame(request::Kind::Census(vec![0; 33].into())), "malformed list"),
        (frame(request::Kind::Census(vec![0; 32 * 257].into())), "malformed list"),
        (frame(request::Kind::Accusation(wire::Accusation::default())), "malformed blob ID"),
    ] {
        let error = block_on(async {
            let mut channel = writer.network.open(writer.peer(0)).await.unwrap();
            // The node may hang up before all of it is sent.
            let _ = channel.send_frame(&frame).await;
            channel.receive_response().await.unwrap_err()
        });
        assert!(
            error.reason() == Some(Reason::BadRequest) && error.to_string().contains(detail),
            "{error}"
        );
    }
    assert_eq!(home.node(0)["pid"], pid);
    assert_eq!(home.shards_held(&home.store(b"and more", "")), 4);
}

#[test]
fn only_true_certificates_are_gossiped_and_restarted_nodes_take_part() {
    let home = Home::with_testnet(4, 4);
    home.ok("testnet stop 0");
    home.ok("testnet start 0");
    let writer = Writer::new(&home);
    let blob = writer.encode(noise(1, 100));
    let offer = writer.register(&blob, 100, 1);
    let (short, full) = (writer.collect(0..2, &offer, &blob), writer.collect(0..3, &offer, &blob));
    let announce =
        |certificate: &Certificate| block_on(writer.network.announce(writer.peer(0), certificate));
    for forged in [
        Certificate { signers: full.signers.clone(), ..short.clone() },
        Certificate { registration: RegistrationId(2), ..full.clone() },
        short,
    ] {
        assert_eq!(announce(&forged).unwrap_err().reason(), Some(Reason::BadData));
    }
    let heard = |index| home.metric(index, "floe_certificates_total");
    assert_eq!([0, 1, 2, 3].map(heard), [0; 4]);
    // Gossip is not queued for peers that have yet to greet the restarted node.
    eventually("every node has heard of the certificate", || {
        announce(&full).unwrap();
        (1..4).all(|index| heard(index) == 1)
    });

    // Other signers make another message of the same claim, which counts for nothing.
    announce(&writer.collect(0..4, &offer, &blob)).unwrap();
    let other = writer.encode(noise(2, 100));
    announce(&writer.certify_on(0..4, &other)).unwrap();
    eventually("the next certificate has come round", || (1..4).all(|index| heard(index) >= 2));
    assert_eq!([1, 2, 3].map(heard), [2; 3]);
}

#[test]
fn a_member_that_takes_all_it_can_leaves_the_others_their_share() {
    let home = Home::with_testnet(4, 4);
    let writer = Writer::new(&home);
    let offer = writer.register(&writer.encode(noise(1, 100)), 100, 1);
    // A clean stop, so that node 0 has no connection to their processes left.
    home.ok("testnet down");
    home.ok("testnet start chain 0");
    let [hog, other] = [1, 2].map(|index| writer.join_as(index, 0).0);
    block_on(async {
        // Uploads that never go on, until the node takes no more.
        let mut held = Vec::new();
        let refusal = loop {
            let mut channel = hog.open(writer.peer(0)).await.unwrap();
            let _ = channel.send_request(request::Kind::Store(offer.clone())).await;
            match channel.receive_response().await {
                Ok(_) => held.push(channel),
                Err(refusal) => break refusal,
            }
        };
        assert_eq!(refusal.reason(), Some(Reason::TryAgain));
        other.health(writer.peer(0)).await.unwrap();
    });
}
