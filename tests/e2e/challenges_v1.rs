//! Storage challenges among real nodes, on a network of version 1.

use std::collections::BTreeMap;

use floe_codec::BlobId;
use floe_p2p::PeerError;
use floe_proto::{
    DkgMessage, Epoch, Invalidity, Seat, SecretKey, Statement, Topic, files,
    wire::{self, Part, Reason, gossip, request},
};
use floe_testnet::DevChain as _;

use crate::{
    challenges::{LEN, restart_as, results, serves, verdicts},
    harness::{Home, block_on, eventually, noise},
    writer::Writer,
};

fn testnet(options: &str) -> Home {
    let home = Home::new();
    home.ok(&format!(
        "testnet up --detach --nodes 4 --shards 4 --sector 0 --contract-version 1 {options}"
    ));
    home
}

/// Four nodes in epoch 2 with blobs from epoch 1, five minutes before a round whose coin is dealt.
fn before_a_round(blobs: u64) -> (Home, Vec<BlobId>) {
    let home = testnet("");
    let ids = home.store_many(0..blobs, LEN, 9);
    home.until_all_whole(ids.len());
    home.ok("testnet next-epoch");
    home.ok(&format!("testnet advance {}s", seconds_to_start(&home) - 300));
    (home, ids)
}

fn seconds_to_start(home: &Home) -> u64 {
    let chain = home.account().chain().clone();
    block_on(chain.pass_time(0)).unwrap();
    let round = block_on(chain.clock()).unwrap().round;
    round.timetable.start - round.time
}

/// Moves the clock to `lead` seconds before the start, and waits until these nodes are in `stage`.
fn approach(home: &Home, lead: u64, nodes: &[usize], stage: &str) {
    block_on(home.account().chain().pass_time(seconds_to_start(home) - lead)).unwrap();
    eventually(stage, || nodes.iter().all(|index| home.status(*index).challenge == stage));
}

fn seed(home: &Home, index: usize, name: &str) -> [u8; 32] {
    files::read_key(&home.folder(index).join(name)).unwrap()
}

#[test]
fn a_freeloader_fails_and_its_operator_sees_why() {
    let (home, _) = before_a_round(4);
    restart_as(&home, 1, "freeloader");
    home.ok("testnet challenge");
    assert_eq!(verdicts(&home), ["passed", "failed", "passed", "passed"]);
    eventually("they know", || {
        [0, 1].map(|index| results(&home, index)) == [["passed"], ["lacking"]]
    });
}

#[test]
fn nodes_that_are_wiped_or_restarted_rejoin_a_round_in_which_blobs_come_and_go() {
    let (home, ids) = before_a_round(8);
    // The coin will need the share of this node.
    home.ok("testnet wipe 2");
    home.ok("testnet start 2");
    home.until_whole(2, 8);
    home.ok("testnet stop 2 3");
    approach(&home, 0, &[0, 1], "paused");
    let reader = home.start(&format!("read {} -o copy", ids[0]));
    let part_reader = home.start(&format!("read {} --range 5-9 -o part", ids[0]));
    ids[1..].iter().for_each(|id| drop(home.ok(&format!("delete {id}"))));

    let writer = Writer::new(&home);
    home.ok("testnet stop 0 chain");
    home.ok("testnet start 0");
    assert_eq!(serves(&writer, ids[0]), [false, false]);
    home.ok("testnet start chain 2");
    eventually("three have passed", || {
        (0..3).all(|index| home.status(index).challenge == "passed")
    });
    let fresh = home.store(b"written in mid-round", "");
    home.assert_reads(&fresh, "", b"written in mid-round");
    assert_eq!(home.status(0).collected, 0);

    home.ok("testnet start 3");
    eventually("all have passed", || verdicts(&home) == ["passed"; 4]);
    reader.json(0);
    assert_eq!(part_reader.json(0)["size"], 5);
    assert_eq!(std::fs::read(home.path("copy")).unwrap(), noise(0, LEN));
    home.until_all_whole(2);
}

#[test]
fn a_blob_that_is_found_invalid_in_mid_round_is_excused() {
    let (home, ids) = before_a_round(4);
    home.ok("testnet stop 2");
    home.ok("testnet wipe 3");
    approach(&home, 0, &[0, 1], "paused");
    home.ok("testnet start 3");
    eventually("node 3 lacks its blob", || home.status(3).challenge == "lacking");
    let committee = Writer::new(&home).committee;
    for blob in ids {
        let statement = Statement::Invalid { epoch: Epoch(2), blob };
        let sign = |index: usize| {
            (
                Seat(index as u8),
                SecretKey::from_seed(&seed(&home, index, "bls.key"))
                    .sign(committee.domain(), &statement),
            )
        };
        let certificate =
            Invalidity::aggregate(&committee, blob, &BTreeMap::from([0, 1].map(sign))).unwrap();
        block_on(home.account().invalidate(&certificate)).unwrap();
    }
    home.ok("testnet start 2");
    eventually("all have passed", || verdicts(&home) == ["passed"; 4]);
}

#[test]
fn the_clock_closes_the_gate_and_only_more_than_f_shards_pause_a_node() {
    let (home, ids) = before_a_round(1);
    let (writer, id) = (Writer::new(&home), ids[0]);
    assert_eq!(serves(&writer, id), [true, true]);
    // The others would open the round. Node 0 hears no more from the chain.
    home.ok("testnet stop 1 2 3");
    approach(&home, 29, &[0], "gated");
    home.ok("testnet stop chain");
    assert_eq!(serves(&writer, id), [false, true]);

    let committee = &writer.committee;
    let (owner, _inbox) = writer.join_as(3, 0);
    // What node 0 says to node 3, which asks for symbols to recover its own shard.
    let symbols_of = |part: Part| {
        let set =
            |seat: u8| wire::shard_set_bytes(committee.shards(), committee.shards_of(Seat(seat)));
        let wanted = wire::Symbols {
            blob_id: wire::blob_id_bytes(id),
            part: part.into(),
            shards: set(0),
            targets: set(3),
        };
        let answer = block_on(async {
            let mut channel = owner.open(writer.peer(0)).await?;
            channel.send_request(request::Kind::Symbols(wanted)).await?;
            channel.receive_response().await
        });
        answer.err().as_ref().map(PeerError::reason)
    };
    // It hangs up once on a node that has restarted.
    let paused = Some(Some(Reason::Paused));
    eventually("it answers", || [Part::Primary, Part::Secondary].map(symbols_of) == [paused, None]);

    let acknowledge = |index: usize, heard: u64| {
        let statement = Statement::notice(Epoch(2), [1; 32], Topic::Acknowledgement, b"");
        let signature = SecretKey::from_seed(&seed(&home, index, "bls.key"))
            .sign(committee.domain(), &statement);
        let said = wire::Acknowledged {
            epoch: 2,
            round: vec![1; 32].into(),
            seat: index as u32,
            hash: DkgMessage::hash_of(b"").to_vec().into(),
            signature: signature.to_bytes().to_vec().into(),
        };
        eventually("node 0 has heard it", || {
            // The same signature in another member's name counts for nothing.
            for said in [wire::Acknowledged { seat: 1, ..said.clone() }, said.clone()] {
                block_on(
                    owner.publish(wire::Gossip { kind: Some(gossip::Kind::Acknowledged(said)) }),
                );
            }
            home.metric(0, "floe_challenge_acknowledgements_total") == heard
        });
    };
    acknowledge(3, 1);
    assert_eq!(serves(&writer, id), [false, true]);
    acknowledge(2, 2);
    assert_eq!((serves(&writer, id), symbols_of(Part::Secondary)), ([false, false], paused));
}

#[test]
fn with_too_few_nodes_or_no_chain_a_round_goes_void_and_reads_resume() {
    let home = testnet("--epoch 4m");
    let id = home.store(b"kept", "--epochs 9");
    home.until_all_whole(1);
    home.ok("testnet stop 2 3");
    assert_eq!(home.ok("testnet challenge")["challenge"]["void"], true);
    home.assert_reads(&id, "", b"kept");

    home.ok("testnet start 2 3");
    home.ok("testnet next-epoch");
    home.ok("testnet stop 2 3");
    approach(&home, 0, &[0, 1], "paused");
    home.ok("testnet stop chain");
    Home::new().assert_reads(&id, &format!("--peer {}", home.address(0)), b"kept");
    home.ok("testnet start chain");
    home.ok("testnet next-epoch");
    assert_eq!(verdicts(&home), ["none"; 4]);
}
