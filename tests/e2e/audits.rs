//! Nodes that cheat in an owner's audit, and owners who abuse one.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use floe_codec::{BlobId, ShardIndex};
use floe_p2p::{Channel, PeerError};
use floe_proto::{
    Committee, Identity, Seat,
    audit::{Challenge, Nonce, Prover},
    files,
    wire::{self, Reason, request, response},
};
use floe_storage::{Node, NodeFolder, Service};
use tokio::sync::oneshot;

use crate::{
    harness::{Home, RUNTIME, block_on, noise},
    upkeep::counts,
    writer::{Blob, Writer},
};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Trick {
    /// The same code with no trick, to show that it can pass.
    None,
    ClaimsWhatItLacks,
    KeepsOnlyHashes,
    DropsItsMetadataShare,
    /// It signs its first proofs again.
    Replays,
    /// It signs the proofs of a node that has the data.
    Relays,
    /// It passes on that node's signature too.
    RelaysAsItIs,
}

struct Cheater {
    identity: Identity,
    committee: Committee,
    blob: Blob,
    trick: Mutex<Trick>,
    first_nonce: Mutex<Option<Nonce>>,
}

impl Cheater {
    async fn answer(&self, mut channel: Channel) -> Result<(), PeerError> {
        channel.send_response(response::Kind::Salt(vec![7; 32].into())).await?;
        let (challenge, _) = Challenge::verify(
            &channel.receive().await?,
            &self.committee,
            self.identity.public(),
            [7; 32],
        )?;
        let (trick, first) = (
            *self.trick.lock().unwrap(),
            *self.first_nonce.lock().unwrap().get_or_insert(challenge.nonce()),
        );
        let (id, mut prover) = (self.blob.id(), Prover::new(&challenge));
        for (number, shard) in challenge.blobs()[0].1.iter().enumerate() {
            let pair = self.committee.shards().pair_on(&id, *shard);
            let header = self.blob.metadata.headers([pair]).remove(0).bytes().clone();
            let [primary, secondary] = self.blob.pairs[usize::from(pair.0)].clone();
            let record: Vec<Bytes> = match trick {
                Trick::ClaimsWhatItLacks => Vec::new(),
                Trick::KeepsOnlyHashes => {
                    vec![header.slice(40..72), header.clone(), header.slice(8..40)]
                }
                Trick::DropsItsMetadataShare => vec![secondary, header.slice(..72), primary],
                _ => vec![secondary, header, primary],
            };
            let nonce = if trick == Trick::Replays { first } else { challenge.nonce() };
            prover.add(number, nonce.prove((id, *shard), record.iter().map(Ok::<_, ()>)).unwrap());
        }
        let others = prover.finish(&Identity::from_seed(&[9; 32]), &self.committee);
        let answer = match trick {
            Trick::Relays => challenge.sign_answer(others, &self.identity, &self.committee),
            Trick::RelaysAsItIs => others,
            _ => prover.finish(&self.identity, &self.committee),
        };
        channel.send_response(response::Kind::Audited(answer)).await
    }
}

#[test]
fn no_trick_passes_for_holding_a_sliver() {
    let home = Home::with_testnet(4, 12);
    let (writer, data) = (Writer::new(&home), noise(1, 50_000));
    home.store(&data, "");
    home.until_all_whole(1);
    home.ok("testnet stop 0");
    let cheater = Arc::new(Cheater {
        identity: Identity::from_seed(
            &files::read_key(&home.folder(0).join("identity.key")).unwrap(),
        ),
        committee: writer.committee.clone(),
        blob: writer.encode(data),
        trick: Trick::None.into(),
        first_nonce: None.into(),
    });
    let shared = cheater.clone();
    let front = move |service: Service, request: request::Kind, channel: Channel| {
        let cheater = shared.clone();
        async move {
            match request {
                request::Kind::Audit(_) => cheater.answer(channel).await.unwrap(),
                request => service.serve(request, channel).await,
            }
        }
    };
    let (node, (stop, stopped)) = (
        block_on(Node::open(&NodeFolder::open(&home.folder(0)).unwrap())).unwrap(),
        oneshot::channel::<()>(),
    );
    let running = RUNTIME.spawn(node.run_behind(front, async { _ = stopped.await }));

    let caught = [9, 3, 3, 0, 0];
    for (trick, expected) in [
        (Trick::None, [12, 0, 0, 0, 0]),
        (Trick::ClaimsWhatItLacks, caught),
        (Trick::KeepsOnlyHashes, caught),
        (Trick::DropsItsMetadataShare, caught),
        (Trick::Replays, caught),
        (Trick::Relays, caught),
        (Trick::RelaysAsItIs, [9, 0, 0, 3, 0]),
    ] {
        *cheater.trick.lock().unwrap() = trick;
        assert_eq!(counts(&home.ok("upkeep input")[0]), expected, "{trick:?}");
    }
    drop(stop);
    block_on(running).unwrap().unwrap();

    home.ok("testnet stop 1 2");
    home.ok("testnet start 1 --byzantine freeloader");
    home.ok("testnet start 2 --byzantine liar");
    assert_eq!(counts(&home.start("upkeep input").json(4)["files"][0]), [3, 3, 0, 6, 0]);
}

#[test]
fn replays_and_fresh_keys_cost_a_node_little_and_keep_no_reader_out() {
    let home = Home::with_testnet(1, 4);
    let (writer, data) = (Writer::new(&home), noise(1, 300_000));
    let id: BlobId = home.store(&data, "").parse().unwrap();
    let (network, committee, peer) = (&writer.network, &writer.committee, writer.peer(0));
    let records = Vec::from_iter((0..4).map(|shard| (id, ShardIndex(shard))));
    let challenge = Challenge::new(Nonce::committing_to(&[1; 32]), &records, 1).unwrap();
    let sign = |seed: u8, salt| {
        challenge.sign(
            &Identity::from_seed(&[seed; 32]),
            committee,
            committee.member(Seat(0)).peer,
            salt,
        )
    };

    let mut seen = wire::AuditChallenge::default();
    let answer = block_on(network.audit(peer, |salt| {
        seen = sign(1, salt);
        seen.clone()
    }));
    let read = home.metric(0, "floe_audited_bytes_total");
    assert!(answer.unwrap().held == [0xf][..] && read > 4 * 250_000);
    let replayed = block_on(network.audit(peer, |_| seen.clone())).unwrap_err();
    assert_eq!(
        (replayed.reason(), home.metric(0, "floe_audited_bytes_total")),
        (Some(Reason::BadRequest), read)
    );

    let offer = |id: BlobId, hashes: Bytes| wire::Repair {
        blob_id: wire::blob_id_bytes(id),
        hashes,
        shards: vec![1].into(),
    };
    let (blob, other) = (writer.encode(data.clone()), writer.encode(noise(2, 300_000)));
    for (id, hashes, reason) in [
        (id, &blob, Reason::BadData),
        (id, &other, Reason::BadData),
        (other.id(), &other, Reason::NotFound),
    ] {
        let body = |_: &[ShardIndex]| Ok(other.pairs[0].concat().into());
        let outcome = block_on(network.repair(
            peer,
            committee.shards(),
            offer(id, hashes.metadata.hashes().clone()),
            body,
            drop,
        ));
        assert_eq!(outcome.unwrap_err().reason(), Some(reason));
    }

    // At this rate each of these audits would take hours.
    home.ok("testnet stop 0");
    let settings = home.folder(0).join("node.toml");
    std::fs::write(
        &settings,
        std::fs::read_to_string(&settings).unwrap().replace("audit_rate = 128", "audit_rate = 1"),
    )
    .unwrap();
    home.ok("testnet start 0");
    let (flooder, long) =
        (Writer::new(&home), Challenge::new(challenge.nonce(), &records.repeat(256), 1).unwrap());
    let open = async |seed: u8| {
        let mut channel = flooder.network.open(peer).await?;
        channel.send_request(request::Kind::Audit(wire::Empty {})).await?;
        let response::Kind::Salt(salt) = channel.receive_response().await? else {
            panic!("no salt")
        };
        let signer = Identity::from_seed(&[seed; 32]);
        channel
            .send(&long.sign(
                &signer,
                committee,
                committee.member(Seat(0)).peer,
                salt[..].try_into().unwrap(),
            ))
            .await?;
        Ok::<Channel, PeerError>(channel)
    };
    let mut flood = Vec::from_iter((0..64).map(|seed| block_on(open(seed)).unwrap()));
    for channel in &mut flood {
        assert!(matches!(block_on(channel.receive_response()), Ok(response::Kind::Working(_))));
    }
    let refused = block_on(async { open(64).await?.receive_response().await });
    assert_eq!(refused.unwrap_err().reason(), Some(Reason::TryAgain));
    // Repairs that never send their slivers.
    let stall = async || {
        let mut channel = flooder.network.open(peer).await?;
        channel
            .send_request(request::Kind::Repair(offer(id, blob.metadata.hashes().clone())))
            .await?;
        channel.receive_response().await.map(|_| channel)
    };
    flood.extend((0..32).map(|_| block_on(stall()).unwrap()));
    assert_eq!(block_on(stall()).unwrap_err().reason(), Some(Reason::TryAgain));
    home.assert_reads(&id.to_string(), "--check strict", &data);
}
