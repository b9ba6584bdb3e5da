//! The consequences of challenges in the contracts, and the round that version 1 holds there.

use floe_chain::{NodeId, NodeTerms, Verdict};
use floe_codec::BlobId;
use floe_proto::{Address, Epoch, Post, Seat, Statement, StorageCertificate, Topic, U256};

use crate::world::{BLOB, ETH, LENGTH, World, assert_refused};

impl World {
    /// A notice with bytes of the right length. The contract reads no more of them.
    async fn notice(&self, seat: u8, topic: Topic) -> Post {
        let (committee, clock) =
            (self.committee().await, self.founder.chain().clock().await.unwrap());
        let seating = clock.rounds.map_or(clock.seating, |rounds| rounds.key_seating);
        let (basis, len) = match topic {
            Topic::Dealing => {
                (seating, 48 * committee.shards().quorum() + 144 + 32 * committee.shards().get())
            }
            Topic::Complaint(_) => (seating, 96),
            Topic::Acknowledgement => (
                clock.rounds.map_or(clock.round.id.unwrap_or_default(), |_| seating),
                96 * committee.weight([Seat(seat)]),
            ),
        };
        let payload = vec![seat; len];
        let signature = self
            .key_of(&committee, seat)
            .sign(self.domain, &Statement::notice(clock.epoch, basis, topic, &payload));
        Post { topic, seat: Seat(seat), payload: payload.into(), signature }
    }

    pub(crate) async fn post(&self, seat: u8, topic: Topic) -> Result<(), floe_chain::ChainError> {
        self.stranger.post(&self.notice(seat, topic).await).await
    }

    async fn round(&self) -> floe_proto::Round {
        self.founder.chain().clock().await.unwrap().round
    }

    pub(crate) async fn deal(&self) {
        for seat in 0..self.committee().await.members().len() as u8 {
            // The contract takes no more dealings than it needs.
            if self.post(seat, Topic::Dealing).await.is_err() && seat > 3 {
                break;
            }
        }
    }

    async fn open_round(&self) {
        self.deal().await;
        self.move_to(self.round().await.timetable.start).await;
        self.stranger.open_round(self.round().await.epoch).await.unwrap();
    }

    async fn kept(&self, seat: u8, witnesses: impl IntoIterator<Item = u8>) -> StorageCertificate {
        self.kept_in(self.round().await.id.unwrap(), seat, witnesses).await
    }

    pub(crate) async fn kept_in(
        &self,
        round: [u8; 32],
        seat: u8,
        witnesses: impl IntoIterator<Item = u8>,
    ) -> StorageCertificate {
        let committee = self.committee().await;
        let statement = Statement::Kept { epoch: committee.epoch(), round, seat: Seat(seat) };
        let sign = |witness| {
            (Seat(witness), self.key_of(&committee, witness).sign(self.domain, &statement))
        };
        StorageCertificate::aggregate(
            &committee,
            Seat(seat),
            &witnesses.into_iter().map(sign).collect(),
        )
        .unwrap()
    }

    /// Holds the epoch's challenge, unless it is void or past, with all passing but these nodes.
    pub(crate) async fn hold_round(&self, missing: &[usize]) {
        let (clock, committee) = (self.clock().await, self.committee().await);
        let is_missing = |seat: Seat| {
            missing.iter().any(|node| self.keys[*node].public() == committee.member(seat).key)
        };
        let passing = committee.seats().filter(|seat| !is_missing(*seat));
        if clock.rounds.is_some() {
            return self.hold_rounds(passing.collect()).await;
        } else if clock.round.id.is_some() || clock.round.end <= clock.time {
            return;
        }
        self.open_round().await;
        for seat in passing {
            self.post(seat.0, Topic::Acknowledgement).await.unwrap();
            self.stranger
                .pass(&self.kept(seat.0, 0..committee.members().len() as u8).await)
                .await
                .unwrap();
        }
        self.move_to(self.round().await.end).await;
    }

    pub(crate) async fn verdicts(&self) -> Vec<Verdict> {
        self.founder.chain().last_challenges().await.unwrap()
    }
}

#[tokio::test]
async fn each_step_of_a_round_is_taken_only_in_its_turn_and_from_its_author() {
    let world = World::started_on(1).await;
    let (anyone, late) = (&world.stranger, "does not wait");
    assert_refused(
        anyone.post(&Post { seat: Seat(1), ..world.notice(0, Topic::Dealing).await }).await,
        "signature is wrong",
    );
    world.post(0, Topic::Dealing).await.unwrap();
    assert_refused(world.post(0, Topic::Dealing).await, late);
    assert_refused(world.post(2, Topic::Complaint(Seat(1))).await, "wrong form");
    world.post(2, Topic::Complaint(Seat(0))).await.unwrap();
    assert_refused(world.post(2, Topic::Complaint(Seat(0))).await, late);
    assert_refused(world.post(0, Topic::Acknowledgement).await, late);
    world.post(3, Topic::Dealing).await.unwrap();
    assert_refused(world.post(1, Topic::Dealing).await, late);
    assert_refused(anyone.open_round(Epoch(1)).await, late);
    world.open_round().await;
    assert_refused(anyone.open_round(Epoch(1)).await, late);
    assert_refused(world.post(1, Topic::Complaint(Seat(0))).await, late);

    let chain = anyone.chain();
    let notices = chain.notices(world.round().await.board).await.unwrap().unwrap();
    assert_eq!((notices.len(), notices[1].topic), (3, Topic::Complaint(Seat(0))));
    assert_eq!(chain.payload(&notices[1]).await.unwrap(), Some(vec![2; 96]));
}

#[tokio::test]
async fn a_certificate_is_useless_for_another_node_or_round_or_after_the_end() {
    let world = World::started_on(1).await;
    let anyone = &world.stranger;
    world.open_round().await;
    assert_refused(anyone.pass(&world.kept(0, 0..3).await).await, "does not wait");
    for seat in 0..4 {
        world.post(seat, Topic::Acknowledgement).await.unwrap();
    }
    let (first, saved) = (world.kept(0, 0..3).await, world.kept(3, 0..3).await);
    assert_refused(
        anyone.pass(&StorageCertificate { seat: Seat(1), ..first.clone() }).await,
        "signature is wrong",
    );
    assert_refused(anyone.pass(&world.kept(0, 0..2).await).await, "6 shards signed");
    for seat in 0..3 {
        anyone.pass(&world.kept(seat, 0..3).await).await.unwrap();
    }
    assert_refused(anyone.pass(&first).await, "does not wait");
    assert_eq!(world.verdicts().await, [Verdict::None; 4]);
    world.move_to(world.round().await.end).await;
    assert_refused(anyone.pass(&saved).await, "does not wait");
    let verdicts = [Verdict::Passed, Verdict::Passed, Verdict::Passed, Verdict::Failed];
    assert_eq!(world.verdicts().await, verdicts);

    world.next_epoch().await;
    world.open_round().await;
    world.post(3, Topic::Acknowledgement).await.unwrap();
    assert_refused(anyone.pass(&saved).await, "signature is wrong");
    assert_eq!(world.verdicts().await, verdicts);
}

#[tokio::test]
async fn a_round_is_void_with_no_quorum_a_late_one_or_a_handover() {
    let mut world = World::started_on(1).await;
    world.hold_round(&[0, 1]).await;
    world.next_epoch().await;

    world.open_round().await;
    world.move_to(world.round().await.end - 60).await;
    for seat in 0..3 {
        world.post(seat, Topic::Acknowledgement).await.unwrap();
        world.stranger.pass(&world.kept(seat, 0..3).await).await.unwrap();
    }
    world.add_node(3 * ETH, NodeTerms::default()).await;
    world.begin_epoch().await;
    world.move_to(world.round().await.timetable.start + 1).await;
    world.hand_over().await;
    assert!(world.round().await.is_over() && world.post(0, Topic::Dealing).await.is_err());
    world.next_epoch().await;
    assert_eq!(world.verdicts().await, [Verdict::None; 5]);
}

#[tokio::test]
async fn a_miss_costs_the_fees_and_stake_and_three_in_a_row_cost_the_seat() {
    let world = World::new(20, &[100; 5]).await;
    let (operator, staker, chain) = (&world.founder, &world.stranger, world.founder.chain());
    let (node, milli) = (NodeId(5), |count: u128| U256::from(count * ETH / 1000));
    operator.start().await.unwrap();
    world.register(operator, 9, false).await;
    let own = async |wallet: Address| chain.pool(node, wallet).await.unwrap().unwrap();
    let epoch = async |missing: &[usize]| {
        world.hold_round(missing).await;
        world.next_epoch().await;
        own(operator.address()).await
    };
    let after = epoch(&[4]).await;
    assert_eq!((after.misses, after.staked, after.withdrawable), (1, milli(95_000), U256::ZERO));
    // A quarter of the fees has gone for gas.
    assert_eq!(world.pool(1).await.withdrawable, world.cost(3).await / U256::from(4 * 5));
    let earned = epoch(&[]).await.withdrawable;
    assert!(earned > U256::ZERO);

    // Stake that is taken off in the epoch of the miss still answers for it.
    staker.stake(node, milli(20_000)).await.unwrap();
    staker.unstake(node, milli(10_000)).await.unwrap();
    let after = epoch(&[4]).await;
    assert_eq!(
        (after.staked, after.stake, after.withdrawable, after.leaving),
        (milli(90_250), milli(99_750), earned, false)
    );
    let theirs = own(staker.address()).await;
    assert_eq!((theirs.staked, theirs.withdrawable), (milli(9_500), milli(9_500)));
    assert_eq!(world.balance(Address::ZERO).await, milli(10_750));

    let after = epoch(&[4]).await;
    assert_eq!((after.stake, after.leaving), (milli(189_525) / U256::from(2), false));
    assert_eq!((epoch(&[4]).await.leaving, world.shards().await[4]), (true, 0));
    assert_eq!(own(staker.address()).await.withdrawable, milli(9_500));
}

#[tokio::test]
async fn many_are_slashed_over_several_calls() {
    let world = World::new(40, &[10; 40]).await;
    world.founder.start().await.unwrap();
    for _ in 0..2 {
        world.hold_round(&Vec::from_iter(27..40)).await;
        world.next_epoch().await;
    }
    assert_eq!(
        world.founder.chain().balance(Address::ZERO).await.unwrap(),
        U256::from(13 * 975 * ETH / 1000)
    );
}

#[tokio::test]
async fn a_round_draws_from_older_blobs_that_are_live_at_its_start() {
    let world = World::started_on(1).await;
    let (owner, chain) = (&world.founder, world.founder.chain());
    let store = async |byte: u8, epochs: u32| {
        let blob = BlobId([byte; 32]);
        owner.register(&[(blob, LENGTH)], epochs, false, world.cost(epochs).await).await.unwrap();
        let number = chain
            .latest_registration(owner.address(), blob)
            .await
            .unwrap()
            .registration
            .unwrap()
            .id;
        owner.certify(&world.certificate_of(blob, number).await).await.unwrap();
        number
    };
    // A whole page of registrations that are never certified comes first.
    for batch in 0..43 {
        let blobs = Vec::from_iter(
            (0..24).map(|byte| (BlobId([batch, byte].repeat(16).try_into().unwrap()), LENGTH)),
        );
        world.stranger.register(&blobs, 1, false, world.cost(24).await).await.unwrap();
    }
    let [_kept, early, late, _expired] =
        [store(101, 9).await, store(102, 9).await, store(103, 9).await, store(104, 1).await];
    world.register(owner, 9, false).await;
    world.next_epoch().await;
    store(105, 9).await;
    owner.delete(early).await.unwrap();
    world.open_round().await;
    owner.delete(late).await.unwrap();
    store(106, 9).await;
    let found = chain.challengeable(world.round().await.id.unwrap()).await.unwrap();
    assert_eq!(found, Some(vec![(BlobId([101; 32]), LENGTH), (BlobId([103; 32]), LENGTH)]));
    assert_eq!(chain.challengeable(BLOB.0).await.unwrap(), None);
}
