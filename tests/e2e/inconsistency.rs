//! Blobs that are no encoding of anything, and false claims that a blob is one.

use std::collections::BTreeSet;

use bytes::Bytes;
use floe_codec::{Axis, BlobId, PairIndex, recovery_symbols};
use floe_p2p::PeerError;
use floe_proto::{
    Epoch, Invalidity, Seat, U256,
    wire::{self, Reason, gossip},
};

use crate::{
    harness::{Home, Running, block_on, eventually, noise, numbers, text, wei},
    writer::{Blob, Writer},
};

fn until_invalid(home: &Home, id: &str) -> u64 {
    let status = || home.ok(&format!("status {id}"));
    eventually("the blob is marked invalid", || status()["state"] == "invalid");
    status()["evidence_block"].as_u64().unwrap()
}

#[test]
fn a_bad_blob_is_proven_marked_and_dropped() {
    let home = Home::with_testnet(7, 20);
    let good = home.store(b"good", "");
    let id = text(&home.ok("testnet bad-blob")["id"]);
    home.fails(5, &format!("read {id} -o copy"));
    let block = until_invalid(&home, &id);
    home.until_all_whole(1);

    let peer = format!("--peer {}", home.address(2));
    for options in ["", "--check skip", &peer] {
        let message = home.fails(5, &format!("read {id} -o copy {options}"));
        assert!(message.contains(&format!("in block {block}")), "{message}");
    }
    let shortfall = Writer::new(&home).fetch(1, id.parse().unwrap(), Axis::Secondary).unwrap_err();
    let PeerError::Refused(refusal) = &shortfall.failures[&Seat(1)] else {
        panic!("{shortfall:?}")
    };
    assert_eq!((refusal.reason(), refusal.evidence_block), (Reason::Invalid, block));
    home.fails(5, &format!("extend {id} --epochs 1"));
    assert_eq!(home.ok("list --all")[1]["state"], "invalid");
    home.assert_reads(&good, "", b"good");
}

#[test]
fn a_wrong_primary_sliver_is_proven_past_a_liar_by_a_node_without_gas() {
    let home = Home::with_testnet(7, 7);
    let writer = Writer::new(&home);
    let gas = "--key .floe/testnet/node-6/gas.key";
    let balance = wei(&home.ok(&format!("wallet balance {gas}"))["balance"]);
    let most = balance - U256::from(3 * 10_u64.pow(14));
    home.ok(&format!("wallet send {} {most} {gas}", home.account().address()));

    // Only the primary sliver of node 6 is wrong, wherever the ID puts it.
    let blob = (1..).find_map(|seed| {
        let [own, other] = [seed, 0].map(|seed| writer.encode(noise(seed, 60_000)));
        let blob = own.mixed(&other, |pair, axis| (pair, axis) == (6, Axis::Primary));
        let shard = writer.committee.shards().shard_of(&blob.id(), PairIndex(6));
        (writer.committee.owner(shard) == Seat(6)).then_some(blob)
    });
    home.ok("testnet stop 6");
    let id = writer.certify_on(0..6, &blob.unwrap()).blob;
    home.ok("testnet stop 0");
    home.ok("testnet start 0 --byzantine liar");
    home.ok("testnet start 6");
    until_invalid(&home, &id.to_string());
    assert!(home.status(6).last_error.unwrap().contains("send it funds"));
    home.until_all_whole(0);
}

#[test]
fn readers_of_a_bad_blob_never_get_different_bytes() {
    let home = Home::with_testnet(4, 4);
    let writer = Writer::new(&home);
    let [first, second] = [1, 2].map(|seed| writer.encode(noise(seed, 6_000)));
    // Every node has its slivers, so none has a reason to find out.
    let blob = first.mixed(&second, |pair, axis| pair == 3 || axis == Axis::Secondary);
    let id = writer.certify_on(0..4, &blob).blob;
    let (mut checked, mut unchecked) = (BTreeSet::new(), BTreeSet::new());
    let mut read_every_way = || {
        home.fails(5, &format!("read {id} -o copy --check strict"));
        for (check, seen) in [("default", &mut checked), ("skip", &mut unchecked)] {
            let output =
                Running::start(&mut home.command(&format!("read {id} --check {check}"))).finish();
            seen.insert((output.status.code(), output.stdout));
        }
    };
    for gone in [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]].map(numbers) {
        home.ok(&format!("testnet stop {gone}"));
        read_every_way();
        home.ok(&format!("testnet start {gone}"));
    }
    home.ok("testnet stop 0 1 2 3");
    home.ok("testnet start 0 1 2 3 --byzantine withholder");
    read_every_way();
    assert!(checked == BTreeSet::from([(Some(0), noise(1, 6_000)), (Some(5), Vec::new())]));
    assert!(unchecked.len() > 2 && unchecked.iter().all(|(code, _)| *code == Some(0)));
}

/// The bytes of a proof about the secondary sliver of pair 0, made from true symbols.
fn proof_from(blob: &Blob) -> Vec<u8> {
    let headers = blob.metadata.headers([0, 1, 2].map(PairIndex));
    let slivers = [0, 1, 2].map(|pair| (&headers[pair], blob.pairs[pair][0].clone()));
    let mut proof = [&blob.metadata.hashes()[..], &[0, 0]].concat();
    for (pair, answer) in (0..).zip(recovery_symbols(Axis::Primary, &slivers, &[PairIndex(0)])) {
        proof.extend([&[0, pair], &answer.unwrap()[..]].concat());
    }
    proof
}

#[test]
fn a_forged_proof_changes_nothing_and_is_not_passed_on() {
    let home = Home::with_testnet(7, 7);
    let writer = Writer::new(&home);
    let [good, one, other] = [1, 2, 3].map(|seed| writer.encode(noise(seed, 6_000)));
    let bad = one.mixed(&other, |_, axis| axis == Axis::Secondary);
    let available = writer.certify_on(0..7, &good);
    writer.certify_on(0..7, &bad);
    let accuse = |seat: u8, id: BlobId, proof: Vec<u8>| {
        block_on(writer.network.accuse(
            writer.peer(seat),
            Epoch(1),
            id,
            Axis::Secondary,
            proof.into(),
        ))
    };
    let mut altered = proof_from(&good);
    altered[500] ^= 1;
    for (seat, (proof, cause)) in (0..).zip([
        (proof_from(&good), "shows no inconsistency"),
        (altered, "do not match their proof"),
        (proof_from(&bad), "does not match the blob ID"),
    ]) {
        let error = accuse(seat, good.id(), proof).unwrap_err();
        assert!(
            error.reason() == Some(Reason::BadData) && error.to_string().contains(cause),
            "{error}"
        );
    }
    let unpaid = accuse(3, other.id(), proof_from(&other)).unwrap_err();
    assert_eq!(unpaid.reason(), Some(Reason::NotFound));
    let refused = r#"floe_requests_total{kind="accusation",outcome="refused"}"#;
    for index in 0..4 {
        assert_eq!(
            [refused, "floe_attestations_total"].map(|name| home.metric(index, name)),
            [1, 0]
        );
    }

    // A true proof gets attestations, but they are of no use against another blob.
    let attestations =
        [0, 1, 2].map(|seat| (Seat(seat), accuse(seat, bad.id(), proof_from(&bad)).unwrap()));
    let just = Invalidity::aggregate(&writer.committee, bad.id(), &attestations.into()).unwrap();
    let forgeries = [
        Invalidity { blob: good.id(), ..just.clone() },
        Invalidity {
            blob: good.id(),
            epoch: Epoch(1),
            signers: available.signers,
            signature: available.signature,
        },
        Invalidity { blob: good.id(), signers: Bytes::new(), ..just.clone() },
    ];
    // Only members gossip.
    home.ok("testnet stop 5 6");
    let [(forger, mut echo), (_spy, mut inbox)] =
        [(5, 0), (6, 3)].map(|(member, through)| writer.join_as(member, through));
    let mut seed = 10;
    eventually("both hear gossip", || {
        seed += 1;
        home.store(&noise(seed, 10), "");
        !echo.gossip.is_empty() && !inbox.gossip.is_empty()
    });
    echo.gossip.close();
    for certificate in forgeries.iter().chain([&just]) {
        block_on(
            forger
                .publish(wire::Gossip { kind: Some(gossip::Kind::Invalidity(certificate.into())) }),
        );
    }
    let mut heard = None;
    eventually("a certificate of invalidity is passed on", || {
        if let Some(gossip::Kind::Invalidity(message)) =
            inbox.gossip.try_recv().ok().and_then(|incoming| incoming.message.kind)
        {
            heard = Some(message);
        }
        heard.is_some()
    });
    assert_eq!(heard, Some((&just).into()));
    until_invalid(&home, &bad.id().to_string());
    assert_eq!(home.shards_held(&good.id().to_string()), 5);
    home.assert_reads(&good.id().to_string(), "--check strict", &noise(1, 6_000));
}
