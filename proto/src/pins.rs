//! The bytes of each wire message and signed statement, as `pins.txt` has them.
//!
//! Other programs depend on these bytes. A line there is never changed; a new message gets a new one.

use std::collections::BTreeMap;

use bytes::Bytes;
use floe_codec::BlobId;
use prost::Message;

use crate::{
    Address, BatchEntry, Domain, Epoch, Identity, PeerKey, RegistrationId, Seat, SecretKey,
    Statement, Topic,
    wire::{self, gossip, request, response},
};

type Pin = (String, Vec<u8>);

const AGENDA: wire::Agenda = wire::Agenda { epoch: 1, serial: 2, round: 3, seeded_up_to: 4 };

/// A value for a bytes field. Each field of a message gets a different one, so that the pin changes
/// if two fields swap their numbers.
fn b(byte: u8) -> Bytes {
    vec![byte; 2].into()
}

fn pin<M: Message + Default + PartialEq + std::fmt::Debug>(message: M) -> Pin {
    let (bytes, text) = (message.encode_to_vec(), format!("{message:?}"));
    assert_eq!(M::decode(&bytes[..]).unwrap(), message);
    let mut words = text.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty());
    let name = words.next().unwrap().to_owned();
    match (words.next(), words.nth(1)) {
        (Some("kind"), Some(kind)) => (format!("{name}.{kind}"), bytes),
        _ => (name, bytes),
    }
}

fn certificate() -> wire::Certificate {
    wire::Certificate { blob_id: b(1), registration: 2, epoch: 3, signers: b(4), signature: b(5) }
}

fn results() -> wire::Results {
    wire::Results {
        epoch: 5,
        passed: vec![wire::Passed { round: 1, seat: 2, signers: b(3), signature: b(4) }],
        reports: vec![wire::ServiceReport { seat: 1, withholding: b(2), signature: b(3) }],
        is_proposal: true,
    }
}

fn requests() -> Vec<Pin> {
    use request::Kind::*;
    let kinds = [
        Directory(wire::Lookup { peer_keys: vec![b(1), b(2)] }),
        Store(wire::Store {
            blob_id: b(1),
            registration: 2,
            epoch: 3,
            block: 4,
            length: 5,
            hashes: b(6),
            omits_padding: false,
        }),
        Fetch(wire::Fetch { blob_id: b(1), part: 2, shards: b(3), omits_padding: false }),
        Holdings(b(1)),
        Certificate(certificate()),
        Health(wire::Empty {}),
        Symbols(wire::Symbols { blob_id: b(1), part: 2, shards: b(3), targets: b(4) }),
        Census(b(1)),
        Accusation(wire::Accusation { blob_id: b(1), part: 2, epoch: 3 }),
        DialBack(wire::Empty {}),
        Evidence(wire::Evidence { round: b(1), seat: 2, excused: vec![3, 300] }),
        Notice(b(1)),
        Audit(wire::Empty {}),
        Repair(wire::Repair { blob_id: b(1), hashes: b(2), shards: b(3) }),
        Segment(300),
        Replica(wire::ReplicaRequest { replica: 1, own: 2, start: 0, words: 0 }),
        Confirm(wire::Confirm {
            epoch: 1,
            entries: vec![wire::BatchEntry { registration: 2, blob_id: b(3), length: 4 }],
        }),
        CoinShares(wire::CoinShares { epoch: 1, round: 2, shares: b(3) }),
        Commitment(wire::Commitment { epoch: 1, round: 2, coin: b(3), hash: b(4) }),
        Opening(wire::Opening { epoch: 1, round: 2, manifest: b(3) }),
        Results(results()),
        Assignment(wire::Assignment { sector: 1, replica: 2 }),
        Prove(wire::ProofRequest { sector: 1, replica: 2, salt: b(3), held: 4 }),
        Report(AGENDA),
        Proposal(wire::Proposal { agenda: Some(AGENDA), reports: 2, coin: b(3) }),
    ];
    kinds.map(|kind| pin(wire::Request { kind: Some(kind) })).into()
}

fn responses() -> Vec<Pin> {
    use response::Kind::*;
    let committee = |epoch: u32| wire::Committee {
        chain_id: 1,
        contract: b(2),
        epoch,
        members: vec![wire::Member { peer_key: b(1), bls_key: b(2), stake: b(3) }],
        owners: b(5),
    };
    let record =
        wire::AddressRecord { peer_key: b(1), sequence: 2, addresses: vec![b(3)], signature: b(4) };
    let kinds = [
        Refusal(wire::Refusal { reason: 1, detail: "ö".into(), evidence_block: 3 }),
        Directory(wire::Directory {
            committee: Some(committee(4)),
            records: vec![record],
            previous: Some(committee(3)),
        }),
        Shards(b(1)),
        Acknowledgement(b(1)),
        Done(wire::Empty {}),
        Health(wire::Health {
            epoch: 11,
            shards: 2,
            blobs: 3,
            peers: 4,
            chain_reachable: true,
            version: "6".into(),
            backlog: 7,
            disk_full: false,
            chain_stale: false,
            rounds: Vec::new(),
        }),
        Census(b(1)),
        Dialled(wire::Dialled { reached: true, seen_at: "2".into() }),
        Notice(b(1)),
        Salt(b(1)),
        Working(wire::Empty {}),
        Audited(wire::AuditAnswer { held: b(1), proofs: b(2), signature: b(3) }),
        Shares(b(1)),
        Unpadded(b(1)),
        Coin(b(1)),
        Recorded(b(1)),
        Wanted(b(1)),
        Results(results()),
        ReplicaStatus(wire::ReplicaStatus { is_working: true, root: b(2) }),
        Report(wire::Report { seat: 1, findings: b(2), signature: b(3), shares: b(4) }),
    ];
    kinds.map(|kind| pin(wire::Response { kind: Some(kind) })).into()
}

fn other_messages() -> Vec<Pin> {
    use gossip::Kind::*;
    let kinds = [
        Certificate(certificate()),
        Invalidity(wire::Invalidity { blob_id: b(1), epoch: 2, signers: b(3), signature: b(4) }),
        Acknowledged(wire::Acknowledged {
            epoch: 1,
            round: b(2),
            seat: 3,
            hash: b(4),
            signature: b(5),
        }),
        Results(results()),
    ];
    let round = wire::RoundResult { epoch: 2, round: 3, start: 4, outcome: 5, counts: true };
    let blobs = vec![wire::AuditedBlob { blob_id: b(1), shards: b(2) }];
    let mut pins = vec![
        pin(wire::Chunk { data: b(1) }),
        pin(wire::ReplicaRequest { replica: 1, own: 2, start: 3, words: 4 }),
        pin(wire::Findings {
            activated: vec![1],
            drained: vec![2],
            placed: vec![wire::Placement { file: 3, draws: b(3) }],
            abandoned: vec![4],
            lost: vec![5],
            moved: vec![wire::Assignment { sector: 6, replica: 7 }],
            failed: vec![wire::Assignment { sector: 8, replica: 9 }],
        }),
        (
            "HealthWithRounds".into(),
            wire::Health { rounds: vec![round], ..Default::default() }.encode_to_vec(),
        ),
        pin(wire::Health { disk_full: true, ..Default::default() }),
        (
            "StaleHealth".into(),
            wire::Health { chain_stale: true, ..Default::default() }.encode_to_vec(),
        ),
        pin(wire::Fetch { omits_padding: true, ..Default::default() }),
        pin(wire::Store { omits_padding: true, ..Default::default() }),
        pin(wire::AuditChallenge { nonce: b(1), blobs, groups: 3, signer: b(4), signature: b(5) }),
    ];
    pins.extend(kinds.map(|kind| pin(wire::Gossip { kind: Some(kind) })));
    for number in 0..=u8::MAX {
        let part = wire::Part::try_from(i32::from(number)).map(|part| part.as_str_name());
        let reason = wire::Reason::try_from(i32::from(number)).map(|reason| reason.as_str_name());
        let outcome =
            wire::Outcome::try_from(i32::from(number)).map(|outcome| outcome.as_str_name());
        pins.extend(
            [part, reason, outcome].into_iter().flatten().map(|name| (name.into(), vec![number])),
        );
    }
    pins
}

fn statements() -> Vec<Pin> {
    use Statement::*;
    let domain = Domain { chain_id: 0x0a0b, contract: Address::repeat_byte(0xcc) };
    let (key, identity) = (SecretKey::from_seed(&[1; 32]), Identity::from_seed(&[1; 32]));
    let (epoch, blob, [one, two, three]) =
        (Epoch(0x0e), BlobId([0xbb; 32]), [1, 2, 3].map(|byte| [byte; 32]));
    let addresses = ["/ip4/127.0.0.1/udp/1/quic-v1".parse().unwrap()];
    let entries =
        [7, 8].map(|number| BatchEntry { registration: RegistrationId(number), blob, length: 9 });
    let [passed, withholding] = [1, 9].map(|seat| [Seat(seat)].into_iter().collect());
    let list = crate::PassList { counted: 7, passed, withholding };
    let notice = |topic: Topic| Statement::notice(epoch, one, topic, b"payload");
    let all = [
        ("stored", Stored { epoch, registration: RegistrationId(7), blob }),
        ("invalid", Invalid { epoch, blob }),
        ("ready", Ready { epoch }),
        ("batch", StoredBatch { epoch, entries: &entries }),
        ("present", Present { epoch }),
        ("dealing", notice(Topic::Dealing)),
        ("complaint", notice(Topic::Complaint(Seat(9)))),
        ("acknowledgement", notice(Topic::Acknowledgement)),
        ("unseal", Unseal { epoch, seating: one, dealer: Seat(9) }),
        ("coin", Coin { epoch, round: one }),
        ("kept", Kept { epoch, round: one, seat: Seat(9) }),
        ("withholding", Withholding { epoch, seats: [Seat(9)].into_iter().collect() }),
        ("passed", Passed { epoch, list }),
        ("findings", Findings { epoch, hash: one }),
        ("decision", Decision { epoch, hash: one }),
        (
            "possession",
            Possession {
                operator: Address::repeat_byte(0xaa),
                peer: identity.public(),
                key: key.public(),
            },
        ),
        ("audit", Audit { node: PeerKey(one), salt: two, challenge: three }),
        ("audited", Audited { challenge: one, answer: two }),
        ("address", Addresses { sequence: 7, addresses: &addresses }),
    ];
    let mut pins = Vec::from(
        all.map(|(name, statement)| (format!("statement.{name}"), statement.to_bytes(domain))),
    );
    pins.push(("signature.bls".into(), key.sign(domain, &all[0].1).to_bytes().into()));
    pins.push(("signature.ed25519".into(), identity.sign(domain, &all[0].1).to_bytes().into()));
    pins
}

#[test]
fn messages_and_statements_keep_their_bytes() {
    let pinned: BTreeMap<&str, &str> =
        include_str!("pins.txt").lines().filter_map(|line| line.split_once(' ')).collect();
    let all = [requests(), responses(), other_messages(), statements()].concat();
    let is_off = |(name, bytes): &&Pin| pinned.get(&**name) != Some(&&*hex::encode(bytes));
    let off: String = all
        .iter()
        .filter(is_off)
        .map(|(name, bytes)| format!("{name} {}\n", hex::encode(bytes)))
        .collect();
    assert!(off.is_empty(), "these are not as pinned:\n{off}");
    assert_eq!(all.len(), pinned.len(), "something that was pinned is gone");

    let choices = include_str!("../proto/floe.proto")
        .lines()
        .filter(|line| line.starts_with("    ") && line.ends_with(';'));
    let kinds =
        pinned.keys().filter(|name| name.starts_with(char::is_uppercase) && name.contains('.'));
    assert_eq!(kinds.count(), choices.count(), "a kind of request, response or gossip has no pin");
}
