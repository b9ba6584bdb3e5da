//! The coin's key, pass lists and appeals in the contracts.

use floe_chain::{ChainError, NodeId, NodeTerms, Verdict};
use floe_proto::{
    Epoch, PassList, Rounds, Schedule, Seat, Seats, SignedPassList, Statement, StorageCertificate,
    Topic, U256,
};

use crate::{
    gas::GAS_PRICE,
    harness::gas_repaid,
    world::{ETH, World, assert_refused, eth},
};

const LATE: &str = "does not wait";

fn seats(seats: impl IntoIterator<Item = u8>) -> Seats {
    seats.into_iter().map(Seat).collect()
}

/// A list in which all six rounds count.
fn list_of(passed: Seats) -> PassList {
    PassList { counted: 0b11_1111, passed, withholding: Seats::default() }
}

impl World {
    async fn rounds(&self) -> Rounds {
        self.clock().await.rounds.unwrap()
    }

    async fn signed_list(&self, list: PassList, signers: Seats) -> SignedPassList {
        let committee = self.committee().await;
        let statement = Statement::Passed { epoch: committee.epoch(), list };
        let sign =
            |seat: Seat| (seat, self.key_of(&committee, seat.0).sign(self.domain, &statement));
        SignedPassList::aggregate(&committee, list, &signers.iter().map(sign).collect()).unwrap()
    }

    async fn post_list(&self, list: PassList) -> Result<(), ChainError> {
        let everyone = self.committee().await.seats().collect();
        self.stranger.post_list(&self.signed_list(list, everyone).await).await
    }

    /// Deals the key if that is needed, and goes to the time of the pass list.
    async fn pass_rounds(&self) {
        self.deal().await;
        self.move_to(self.rounds().await.schedule.list_time()).await;
    }

    /// Holds the epoch's challenge with these seats passing, unless it is void or past.
    pub(crate) async fn hold_rounds(&self, passed: Seats) {
        let (clock, committee) = (self.clock().await, self.committee().await);
        let has_quorum = committee.weight(passed.iter()) >= committee.shards().quorum();
        if has_quorum && !clock.round.is_over() && clock.settled == clock.epoch {
            self.pass_rounds().await;
            self.post_list(list_of(passed)).await.unwrap();
        }
    }

    async fn appeal(&self, seat: u8, rounds: &[u8]) -> Result<(), ChainError> {
        let mut certificates: Vec<(u8, StorageCertificate)> = Vec::new();
        for round in rounds {
            certificates.push((*round, self.kept_in(Schedule::round_id(*round), seat, 0..3).await));
        }
        self.stranger.appeal(self.clock().await.epoch, Seat(seat), &certificates).await
    }
}

#[tokio::test]
async fn a_key_takes_complaints_only_until_it_is_fixed_and_stays_while_it_works_for_the_same_owners()
 {
    let mut world = World::started().await;
    world.post(0, Topic::Dealing).await.unwrap();
    assert_refused(world.post(0, Topic::Dealing).await, LATE);
    assert_refused(world.post(0, Topic::Acknowledgement).await, LATE);
    assert_eq!(world.rounds().await.held_from, None);
    world.post(3, Topic::Dealing).await.unwrap();
    assert_refused(world.post(1, Topic::Dealing).await, LATE);
    world.post(2, Topic::Complaint(Seat(0))).await.unwrap();
    let Rounds { key_fixed_at, held_from, schedule, .. } = world.rounds().await;
    assert_eq!(held_from, key_fixed_at.map(|time| time + schedule.notice()));
    world.move_to(key_fixed_at.unwrap()).await;
    assert_refused(world.post(1, Topic::Complaint(Seat(0))).await, LATE);

    // A key that has never worked goes at once, and one that has after three void epochs.
    let mut keys: Vec<u32> = Vec::new();
    for is_held in [false, true, false, false, false, true] {
        if is_held {
            world.hold_round(&[]).await;
        }
        world.next_epoch().await;
        keys.push(world.rounds().await.key_epoch.0);
    }
    assert_eq!(keys, [2, 2, 2, 2, 6, 6]);
    assert_refused(world.post(2, Topic::Complaint(Seat(0))).await, LATE);
    world.hold_round(&[]).await;
    world.add_node(3 * ETH, NodeTerms::default()).await;
    world.begin_epoch().await;
    world.deal().await;
    let rounds = world.rounds().await;
    assert_eq!((rounds.key_epoch, rounds.held_from), (Epoch(8), None), "the handover is not over");
}

#[tokio::test]
async fn a_list_needs_a_quorum_three_rounds_and_its_time_and_is_taken_once() {
    let (world, all) = (World::started().await, list_of(seats(0..4)));
    world.deal().await;
    assert_refused(world.post_list(all).await, LATE);
    world.pass_rounds().await;
    assert_refused(
        world.stranger.post_list(&world.signed_list(all, seats(0..2)).await).await,
        "6 shards signed",
    );
    let signed = world.signed_list(all, seats(0..3)).await;
    for list in [
        list_of(seats(0..3)),
        PassList { withholding: seats([1]), ..all },
        PassList { counted: 7, ..all },
    ] {
        assert_refused(
            world.stranger.post_list(&SignedPassList { list, ..signed.clone() }).await,
            "signature is wrong",
        );
    }
    for list in [
        PassList { counted: 3, ..all },
        PassList { counted: 0xf0, ..all },
        list_of(seats(0..5)),
        list_of(seats([])),
    ] {
        assert_refused(world.post_list(list).await, "not the seats or the rounds");
    }
    world.stranger.post_list(&signed).await.unwrap();
    assert_refused(world.post_list(list_of(seats(0..3))).await, LATE);
    assert_eq!(world.verdicts().await, [Verdict::Passed; 4]);
    world.next_epoch().await;
    world.pass_rounds().await;
    assert_refused(
        world.stranger.post_list(&SignedPassList { epoch: Epoch(2), ..signed }).await,
        "signature is wrong",
    );
    world.move_to(world.clock().await.epoch_end).await;
    assert_refused(world.post_list(all).await, LATE);
}

#[tokio::test]
async fn a_member_that_is_left_out_has_a_twelfth_of_an_epoch_to_appeal_however_late_the_list() {
    let world = World::started().await;
    world.pass_rounds().await;
    assert_refused(world.appeal(3, &[0, 1, 2, 3]).await, LATE);
    let end = world.clock().await.epoch_end;
    world.move_to(end - 30).await;
    world.post_list(PassList { counted: 0b01_1110, ..list_of(seats(0..2)) }).await.unwrap();
    let clock = world.clock().await;
    assert_eq!(clock.due, clock.round.end + 300);
    world.move_to(clock.due - 60).await;
    assert_refused(world.stranger.advance_epoch(Epoch(1)).await, "not due");
    for rounds in [&[1, 2][..], &[1, 2, 2], &[0, 1, 2], &[1, 2, 200]] {
        assert_refused(world.appeal(3, rounds).await, "not the seats or the rounds");
    }
    let others = [1, 2, 3]
        .map(async |round| (round, world.kept_in(Schedule::round_id(round), 2, 0..3).await));
    let others = futures::future::join_all(others).await;
    assert_refused(world.stranger.appeal(Epoch(1), Seat(3), &others).await, "signature is wrong");
    world.appeal(3, &[1, 2, 4]).await.unwrap();
    assert_refused(world.appeal(3, &[1, 2, 4]).await, LATE);
    world.move_to(clock.due).await;
    assert_refused(world.appeal(2, &[1, 2, 4]).await, LATE);
    world.next_epoch().await;
    assert_eq!(
        [world.pool(3).await.staked, world.pool(4).await.staked],
        [eth(19) / U256::from(10), eth(2)]
    );
}

#[tokio::test]
async fn a_member_that_serves_no_readers_loses_the_fees_for_good_and_no_stake() {
    let world = World::started().await;
    world.register(&world.founder, 2, false).await;
    world.pass_rounds().await;
    world.post_list(PassList { withholding: seats([3]), ..list_of(seats(0..4)) }).await.unwrap();
    world.next_epoch().await;
    let (twin, hoarder) = (world.pool(3).await, world.pool(4).await);
    assert_eq!(
        (hoarder.staked, hoarder.misses, hoarder.withdrawable + hoarder.pending_fees),
        (eth(2), 0, U256::ZERO)
    );
    world.hold_round(&[]).await;
    world.next_epoch().await;
    assert_eq!(
        world.pool(3).await.withdrawable - world.pool(4).await.withdrawable,
        twin.withdrawable
    );
}

#[tokio::test]
async fn gaining_shards_excuses_two_epochs_and_gaining_more_excuses_no_further_one() {
    let mut world = World::new(100, &[100; 5]).await;
    world.founder.start().await.unwrap();
    world.register(&world.founder, 9, false).await;
    world.add_node(50 * ETH, NodeTerms::default()).await;
    let mut seen: Vec<(u8, bool, bool)> = Vec::new();
    for _ in 0..4 {
        world.hold_round(&[5]).await;
        world.stranger.stake(NodeId(6), eth(12)).await.unwrap();
        world.next_epoch().await;
        let pool = world.pool(6).await;
        assert!(pool.withdrawable.is_zero());
        seen.push((pool.misses, pool.staked == eth(50), pool.pending_fees.is_zero()));
    }
    assert_eq!(seen, [(0, true, true), (0, true, false), (0, true, false), (1, false, false)]);
}

#[tokio::test]
async fn the_list_of_105_members_takes_well_under_three_million_gas_and_is_repaid() {
    let world = World::new(1000, &[1; 105]).await;
    let (size, relayer) = (10_u64.pow(12), world.stranger.address());
    world.founder.start().await.unwrap();
    world.founder.buy_storage(size, 2, world.clock().await.cost(size, 2)).await.unwrap();
    world.hold_round(&[]).await;
    world.next_epoch().await;
    world.move_to(world.rounds().await.schedule.list_time()).await;
    let repaid = async || gas_repaid(world.endpoint.as_str(), world.staking()).await;
    let (balance, before) = (world.balance(relayer).await, repaid().await);
    world
        .stranger
        .post_list(&world.signed_list(list_of(seats(0..105)), seats(0..70)).await)
        .await
        .unwrap();
    let repaid = repaid().await - before;
    let spent = balance + repaid - world.balance(relayer).await;
    assert!(spent < U256::from(1_000_000 * GAS_PRICE), "{spent}");
    assert!(spent.abs_diff(repaid) * U256::from(20) < spent, "{spent} and {repaid}");
}
