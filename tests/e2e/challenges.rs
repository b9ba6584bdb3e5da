//! Storage challenges among real nodes: every cheat loses, and readers wait only for a bounded time.

use floe_codec::{Axis, BlobId};
use floe_proto::{Rounds, Seat, U256, wire::Reason};
use floe_testnet::DevChain as _;
use serde_json::{Value, json};

use crate::{
    handover::under_load,
    harness::{Home, Running, block_on, eventually, http, noise, text, wei},
    world::ETH,
    writer::Writer,
};

pub(crate) const LEN: usize = 20_000;

/// Each node's `last_challenge`, by its number in the testnet. One with no seat has none.
pub(crate) fn verdicts(home: &Home) -> Vec<String> {
    let (info, status) = (home.ok("info"), home.ok("testnet status"));
    let verdict = |node: &Value| {
        let member = info["nodes"]
            .as_array()
            .unwrap()
            .iter()
            .find(|member| member["peer_id"] == node["peer_id"]);
        member.map_or("unseated".into(), |member| text(&member["last_challenge"]))
    };
    status["nodes"].as_array().unwrap().iter().map(verdict).collect()
}

/// Whether node 0 serves its primary and its secondary slivers. If not, it must say why.
pub(crate) fn serves(writer: &Writer<'_>, id: BlobId) -> [bool; 2] {
    [Axis::Primary, Axis::Secondary].map(|axis| match writer.fetch(0, id, axis) {
        Ok(_) => true,
        Err(shortfall) => {
            assert_eq!(shortfall.failures[&Seat(0)].reason(), Some(Reason::Paused));
            false
        }
    })
}

pub(crate) fn rounds(home: &Home) -> Rounds {
    let chain = home.account().chain().clone();
    block_on(chain.pass_time(0)).unwrap();
    block_on(chain.clock()).unwrap().rounds.unwrap()
}

/// Moves the chain's clock to `time` without stopping, and has the nodes see that.
pub(crate) fn jump_to(home: &Home, time: u64) {
    block_on(home.account().chain().pass_time(time.saturating_sub(rounds(home).time))).unwrap();
    home.sync_nodes();
}

/// Holds all that comes before `time`.
pub(crate) fn advance_to(home: &Home, time: u64) {
    home.ok(&format!("testnet advance {}s", time - rounds(home).time));
}

/// Four nodes with blobs, an hour before their first round. Returns that round's start too.
pub(crate) fn before_a_round(blobs: u64) -> (Home, Vec<BlobId>, u64) {
    let home = Home::with_testnet(4, 4);
    let (ids, start) = (home.fill(0..blobs, LEN), rounds(&home).schedule.start(0));
    advance_to(&home, start - 3_600);
    (home, ids, start)
}

/// Each of a node's last rounds as its result, or as the reason for a miss.
pub(crate) fn results(home: &Home, index: usize) -> Vec<String> {
    let rounds = home.status(index).rounds.into_iter();
    rounds
        .map(|round| round.reason.filter(|_| round.result == "missed").unwrap_or(round.result))
        .collect()
}

pub(crate) fn restart_as(home: &Home, index: usize, kind: &str) {
    home.ok(&format!("testnet stop {index}"));
    home.ok(&format!("testnet start {index} --byzantine {kind}"));
}

/// Each node's stake in hundredths of an eth, and whether it has fees to withdraw.
pub(crate) fn accounts(home: &Home) -> Vec<(u64, bool)> {
    let account = |node: &Value| {
        ((wei(&node["stake"]) / U256::from(ETH / 100)).to(), !wei(&node["withdrawable"]).is_zero())
    };
    home.ok("nodes").as_array().unwrap().iter().map(account).collect()
}

#[test]
fn a_freeloader_loses_its_fees_its_stake_and_its_seat_and_users_go_on() {
    let home = Home::with_testnet(7, 28);
    restart_as(&home, 3, "freeloader");
    let ids = under_load(&home, || {
        assert_eq!(verdicts(&home), ["none"; 7]);
        home.ok("testnet stop 5");
        assert_eq!(
            home.ok("testnet challenge")["challenge"],
            json!({ "void": false, "passed": 5 })
        );
        assert_eq!(
            verdicts(&home),
            ["passed", "passed", "passed", "failed", "passed", "failed", "passed"]
        );
        home.ok("testnet start 5");
        // The operators see why.
        eventually("they know", || {
            results(&home, 3) == ["lacking"; 6] && results(&home, 5) == ["offline"; 6]
        });
        home.ok("testnet next-epoch");
        assert_eq!(
            accounts(&home)[2..6],
            [(10_000, true), (9_500, false), (10_000, true), (9_500, false)]
        );
        eventually("node 5 has caught up", || home.status(5).ready_in == 2);
    });
    assert_eq!(home.metric(3, r#"floe_recent_rounds{result="missed",reason="lacking"}"#), 6);
    assert_eq!(
        home.metric(0, "floe_next_round_timestamp_seconds"),
        rounds(&home).schedule.start(0)
    );
    let shown =
        Running::start(&mut home.command("node status --dir .floe/testnet/node-3")).finish().stdout;
    let shown = String::from_utf8(shown).unwrap();
    assert!(
        shown.contains("the next round starts in")
            && shown.contains("round 6: missed; it lacked slivers"),
        "{shown}"
    );
    let url = format!("{}/v1/network", text(&home.ok("testnet status")["gateway"]));
    let overview = block_on(async { http().get(url).send().await?.text().await }).unwrap();
    assert!(
        overview.contains("it lacked slivers") && overview.contains("next_round"),
        "{overview}"
    );

    home.ok("testnet advance 2d");
    assert_eq!(verdicts(&home)[2..6], ["passed", "unseated", "passed", "passed"]);
    assert_eq!(home.metric(0, r#"floe_challenges_total{result="passed"}"#), 3);
    home.assert_reads(&ids[0], "--check strict", &noise(0, 60_000));
}

#[test]
fn a_node_that_drops_one_epoch_blobs_secondary_slivers_or_a_tenth_is_slashed() {
    let home = Home::with_testnet(10, 10);
    // A node that lacks 30 of these passes a round with the odds 0.04, and four of six with 0.00004.
    home.store_many(0..100, 10, 1);
    home.store_many(100..300, 10, 9);
    home.until_all_whole(300);
    for (index, kind) in [(1, "short-term"), (2, "primary-only"), (3, "partial")] {
        restart_as(&home, index, kind);
    }
    eventually("they have dropped it", || {
        [1, 2, 3].map(|index| home.status(index).blobs) == [200, 300, 270]
    });
    assert_eq!(home.ok("testnet challenge")["challenge"], json!({ "void": false, "passed": 7 }));
    home.ok("testnet next-epoch");
    assert_eq!(
        accounts(&home)[..5],
        [(10_000, true), (9_500, false), (9_500, false), (9_500, false), (10_000, true)]
    );
}

#[test]
fn a_hoarder_and_a_prefetcher_pass_and_lose_their_fees_but_no_stake() {
    let home = Home::with_testnet(7, 7);
    home.fill(0..3, LEN);
    restart_as(&home, 1, "hoarder");
    restart_as(&home, 2, "prefetcher");
    eventually("the prefetcher has nothing", || home.status(2).blobs == 0);
    assert_eq!(home.ok("testnet challenge")["challenge"]["passed"], 7);
    assert!(home.status(2).regained_bytes >= 6 * home.status(0).stored_bytes);
    eventually("the hoarder is told", || {
        home.metric(1, r#"floe_challenges_total{result="withholding"}"#) == 1
    });
    home.ok("testnet next-epoch");
    assert_eq!(
        accounts(&home)[..4],
        [(10_000, true), (10_000, false), (10_000, false), (10_000, true)]
    );
}

#[test]
fn with_more_than_f_shards_down_the_clock_alone_ends_the_pause() {
    let (home, ids, start) = before_a_round(1);
    let (writer, id, gate) = (Writer::new(&home), ids[0], rounds(&home).schedule.gate(start));
    assert_eq!((serves(&writer, id), gate.end - gate.start), ([true, true], 28));
    home.ok("testnet stop 2 3");
    jump_to(&home, gate.start);
    assert!(!serves(&writer, id)[0]);
    eventually("it has paused", || serves(&writer, id) == [false, false]);
    // It has given out its shares, and keeps that promise even if it can't reach the chain.
    home.ok("testnet stop 0 chain");
    home.ok("testnet start 0");
    let is_withheld = || {
        let answer = writer
            .fetch(0, id, Axis::Secondary)
            .map_err(|shortfall| shortfall.failures[&Seat(0)].reason());
        assert!(answer.is_err() || home.status(0).time >= gate.end);
        // The first try may meet the old connection.
        !matches!(answer, Err(None))
    };
    eventually("it answers", is_withheld);
    Home::new().assert_reads(
        &id.to_string(),
        &format!("--peer {}", home.address(0)),
        &noise(0, LEN),
    );
    assert!(home.status(1).time >= gate.end);

    home.ok("testnet start chain");
    assert_eq!(home.ok("testnet challenge")["challenge"]["void"], true);
    eventually("it knows", || results(&home, 1) == ["void"; 6]);
    assert_eq!(home.status(1).rounds[0].reason.as_deref(), Some("no_coin"));
    home.ok("testnet start 2 3");
    home.ok("testnet next-epoch");
    assert_eq!(accounts(&home), [(10_000, false); 4]);
}

#[test]
fn only_the_sample_of_a_member_that_is_down_is_withheld_and_only_until_the_gate_opens() {
    let (home, ids, start) = before_a_round(60);
    let (writer, gate) = (Writer::new(&home), rounds(&home).schedule.gate(start));
    home.ok("testnet stop 3");
    jump_to(&home, start);
    let withheld = || ids.iter().filter(|id| writer.fetch(0, **id, Axis::Primary).is_err()).count();
    eventually("a part is withheld", || {
        home.status(0).challenge == "proving" && (1..40).contains(&withheld())
    });
    jump_to(&home, gate.end);
    assert_eq!(withheld(), 0);
    eventually("the others pass", || (0..3).all(|index| results(&home, index) == ["passed"]));
}
