//! Wire messages, through the checks that make Floe's own types of them.

use std::sync::{Arc, LazyLock};

use floe_challenge::Tally;
use floe_codec::{BlobId, ShardIndex};
use floe_proto::{
    Address, AddressRecord, BatchEntry, Certificate, Committee, Committees, Domain, Epoch,
    Identity, Invalidity, Member, RegistrationId, Seat, SecretKey, Statement, U256,
    audit::{Challenge, Nonce, Prover},
    wire::{self, gossip, request, response},
};
use prost::Message as _;

use crate::tagged;

const DOMAIN: Domain = Domain { chain_id: 1, contract: Address::ZERO };
const BLOB: BlobId = BlobId([9; 32]);
const SALT: [u8; 32] = [8; 32];
const REQUEST: u8 = 0;
const RESPONSE: u8 = 1;
const GOSSIP: u8 = 2;
const AUDIT: u8 = 3;

pub(crate) fn key(seat: u8) -> SecretKey {
    SecretKey::from_seed(&[seat; 32])
}

fn identity(seat: u8) -> Identity {
    Identity::from_seed(&[seat; 32])
}

/// Four members with a shard each.
pub(crate) static COMMITTEE: LazyLock<Arc<Committee>> = LazyLock::new(|| {
    let member = |seat: u8| Member {
        peer: identity(seat).public(),
        key: key(seat).public(),
        stake: U256::ONE,
    };
    Committee::new(DOMAIN, Epoch(2), (0..4).map(member).collect(), (0..4).collect()).unwrap().into()
});

fn challenge() -> Challenge {
    let records = [0, 1, 3].map(|shard| (BLOB, ShardIndex(shard)));
    Challenge::new(Nonce::committing_to(&SALT), &records, 2).unwrap()
}

/// Seat 0 reports that seat 1 is withholding.
fn report() -> Tally {
    Tally::new(COMMITTEE.clone(), 6).of_report(Seat(0), &key(0), &[(0, 0), (6, 6)])
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let (committee, epoch, registration) = (&**COMMITTEE, Epoch(2), RegistrationId(3));
    let signed = |statement: Statement<'_>| {
        (0..3).map(|seat| (Seat(seat), key(seat).sign(DOMAIN, &statement))).collect()
    };
    let stored = signed(Statement::Stored { epoch, registration, blob: BLOB });
    let stored = Certificate::aggregate(committee, BLOB, registration, &stored).unwrap();
    let invalid =
        Invalidity::aggregate(committee, BLOB, &signed(Statement::Invalid { epoch, blob: BLOB }))
            .unwrap();
    let address = "/ip6/::1/udp/1/quic-v1".parse().unwrap();
    let directory = wire::Directory {
        committee: Some(committee.into()),
        records: vec![(&AddressRecord::sign(&identity(0), DOMAIN, 1, vec![address])).into()],
        previous: Some(wire::Committee { epoch: 1, ..committee.into() }),
    };
    let fetch = wire::Fetch {
        blob_id: wire::blob_id_bytes(BLOB),
        part: 1,
        shards: vec![5].into(),
        ..Default::default()
    };
    let answer = Prover::new(&challenge()).finish(&identity(0), committee);
    let ask =
        |kind: request::Kind| tagged(REQUEST, &wire::Request { kind: Some(kind) }.encode_to_vec());
    let reply = |kind: response::Kind| {
        tagged(RESPONSE, &wire::Response { kind: Some(kind) }.encode_to_vec())
    };
    let tell =
        |kind: gossip::Kind| tagged(GOSSIP, &wire::Gossip { kind: Some(kind) }.encode_to_vec());
    vec![
        ask(request::Kind::Fetch(fetch)),
        ask(request::Kind::Confirm(wire::Confirm {
            epoch: 2,
            entries: vec![(&BatchEntry { registration, blob: BLOB, length: 5 }).into()],
        })),
        ask(request::Kind::Certificate((&stored).into())),
        reply(response::Kind::Directory(directory)),
        reply(response::Kind::Audited(answer)),
        reply(response::Kind::Refusal(wire::Refusal::new(wire::Reason::Full, "\x1b[2J"))),
        tell(gossip::Kind::Invalidity((&invalid).into())),
        tell(gossip::Kind::Results(report().to_wire())),
        tagged(
            AUDIT,
            &challenge().sign(&identity(1), committee, identity(0).public(), SALT).encode_to_vec(),
        ),
    ]
}

pub(crate) fn run(input: &[u8]) -> bool {
    let accept = || match input.split_first()? {
        (&REQUEST, rest) => asked(wire::Request::decode(rest).ok()?.kind?),
        (&RESPONSE, rest) => answered(wire::Response::decode(rest).ok()?.kind?),
        (&GOSSIP, rest) => match wire::Gossip::decode(rest).ok()?.kind? {
            gossip::Kind::Invalidity(message) => {
                let certificate = Invalidity::try_from(message).ok()?;
                certificate.verify(&COMMITTEE).ok().map(|()| assert_eq!(certificate.blob, BLOB))
            }
            gossip::Kind::Results(results) => {
                let empty = Tally::new(COMMITTEE.clone(), 6);
                let found = empty.verify(empty.parse(results).ok()?).ok()?;
                assert!(found.beyond(&report()).is_empty() && found.pass_list().is_none());
                Some(())
            }
            gossip::Kind::Certificate(message) => asked(request::Kind::Certificate(message)),
            _ => None,
        },
        (_, rest) => {
            let message = wire::AuditChallenge::decode(rest).ok()?;
            let (found, _) =
                Challenge::verify(&message, &COMMITTEE, identity(0).public(), SALT).ok()?;
            assert_eq!(found, challenge());
            Some(())
        }
    };
    accept().is_some()
}

fn asked(kind: request::Kind) -> Option<()> {
    match kind {
        request::Kind::Fetch(wire::Fetch { blob_id, part, shards, .. }) => {
            let set = wire::shard_set(COMMITTEE.shards(), &shards).ok()?;
            assert_eq!(wire::shard_set_bytes(COMMITTEE.shards(), &set), shards);
            wire::blob_id(&blob_id).and(wire::axis(part)).ok().map(drop)
        }
        request::Kind::Confirm(message) => {
            let entries = BatchEntry::read_all(&message).ok()?;
            assert_eq!(Vec::from_iter(entries.iter().map(wire::BatchEntry::from)), message.entries);
            Some(())
        }
        request::Kind::Certificate(message) => {
            let certificate = Certificate::try_from(message).ok()?;
            certificate.verify(&COMMITTEE).ok().map(|()| assert_eq!(certificate.blob, BLOB))
        }
        _ => None,
    }
}

fn answered(kind: response::Kind) -> Option<()> {
    match kind {
        response::Kind::Directory(directory) => {
            let current = Committees::try_from(&directory).ok()?.current;
            assert_eq!(current.weight(current.seats()), current.shards().get());
            let check =
                |record: &wire::AddressRecord| AddressRecord::verify(DOMAIN, record).ok().map(drop);
            directory.records.iter().try_for_each(check)
        }
        response::Kind::Audited(answer) => {
            // The node signs whatever it likes.
            let answer = challenge().sign_answer(answer, &identity(0), &COMMITTEE);
            let findings = challenge().judge(&answer, &COMMITTEE, identity(0).public(), |_| SALT);
            findings.ok().map(|findings| assert_eq!(findings.len(), 3))
        }
        response::Kind::Refusal(refusal) => {
            assert!(!refusal.to_string().contains(char::is_control));
            Some(())
        }
        _ => None,
    }
}
