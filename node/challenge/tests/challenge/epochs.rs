//! Who passes when members hold the rounds among themselves: no cheater, and every honest member.

use std::collections::BTreeMap;

use floe_challenge::{Review, Standing, Tally};
use floe_codec::Axis;
use floe_proto::{PassList, Schedule, Seat, Statement, StorageCertificate, wire};
use rand::{RngExt as _, seq::IndexedRandom as _};

use crate::{
    model::{committee, key},
    rounds::{Network, Role, Rule, SCHEDULE, Tactic},
};

const KEEPS_SECONDARY: Role = Role::Keeps(Axis::Secondary);
const KEEPS_PRIMARY: Role = Role::Keeps(Axis::Primary);

/// The number of the first three rounds that the cheater passes. It fails an epoch with fewer than two.
fn rounds_passed(seed: u64, roles: [Role; 2], tactic: Tactic, without: Option<Rule>) -> usize {
    let mut network = Network::new(seed, roles);
    (network.tactic, network.without) = (tactic, without);
    network.delay = if without.is_some() { 200 } else { [0, 1_000, 6_000][seed as usize % 3] };
    let cheater = network.cheater().unwrap();
    (0..3).filter(|round| network.hold(*round).has(cheater)).count()
}

#[test]
fn no_schedule_lets_a_cheater_pass() {
    for seed in 0..27 {
        let cheater = [KEEPS_SECONDARY, KEEPS_PRIMARY, Role::ShortTerm][seed as usize / 9];
        let tactic = [Tactic::Wait, Tactic::DeceiveOne, Tactic::DeceiveAll][seed as usize / 3 % 3];
        for others in [Role::Late, Role::Honest] {
            // A round may happen to ask only for what it has kept.
            assert!(
                rounds_passed(seed, [cheater, others], tactic, None) < 2,
                "seed {seed}, {others:?}"
            );
        }
    }
}

#[test]
fn with_any_rule_taken_out_a_cheater_passes() {
    for (rule, cheater, tactic) in [
        (Rule::Gate, KEEPS_SECONDARY, Tactic::Wait),
        (Rule::Gate, KEEPS_PRIMARY, Tactic::Wait),
        (Rule::SymbolsGoWithTheirSliver, KEEPS_SECONDARY, Tactic::Wait),
        (Rule::Deadline, KEEPS_SECONDARY, Tactic::Wait),
        (Rule::QuorumReleases, KEEPS_PRIMARY, Tactic::DeceiveOne),
        (Rule::RestartedNodesAreNoWitnesses, KEEPS_SECONDARY, Tactic::DeceiveAll),
        (Rule::SecondarySliversAreProbed, KEEPS_PRIMARY, Tactic::Wait),
        (Rule::OneEpochBlobsAreSampled, Role::ShortTerm, Tactic::Wait),
    ] {
        for seed in 0..2 {
            let passed = [Some(rule), None]
                .map(|without| rounds_passed(seed, [cheater, Role::Late], tactic, without));
            assert!(passed[0] == 3 && passed[1] < 2, "{rule:?}, seed {seed}: {passed:?}");
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Trouble {
    /// A member is still copying during the first two rounds.
    Joining,
    Restart,
    /// One member's server is stuck, and another's is slow.
    Servers,
    /// Gossip is lost, so that a list may leave a member out. The chain plays no part before that list.
    Appeal,
    /// A handover leaves only the last three rounds.
    Handover,
    Faulty(Role),
}

fn certificate(network: &Network, round: u8, seat: Seat, signers: &[Seat]) -> StorageCertificate {
    let committee = &network.committee;
    let statement =
        Statement::Kept { epoch: committee.epoch(), round: Schedule::round_id(round), seat };
    let signed =
        signers.iter().map(|signer| (*signer, key(*signer).sign(committee.domain(), &statement)));
    StorageCertificate::aggregate(committee, seat, &signed.collect()).unwrap()
}

/// Has `proposer` collect signatures from `signers`, as a node does.
fn agree(tallies: &mut BTreeMap<Seat, Tally>, proposer: Seat, signers: &[Seat]) -> PassList {
    loop {
        let proposal = tallies[&proposer].clone();
        let reviews =
            Vec::from_iter(signers.iter().map(|signer| tallies[signer].review(&proposal)));
        let more = reviews.iter().find_map(|review| {
            if let Review::Incomplete(more) = review { Some(more) } else { None }
        });
        let Some(more) = more else {
            let list = proposal.pass_list().unwrap();
            assert!(reviews.iter().all(|review| *review == Review::Agreed(list)));
            return list;
        };
        assert!(tallies.get_mut(&proposer).unwrap().merge(&proposal.parse(more.clone()).unwrap()));
    }
}

/// Runs an epoch in which every clock is off by up to the bound, and checks that every honest member passes it.
fn assert_honest_members_pass(seed: u64, trouble: Trouble) {
    let faulty = if let Trouble::Faulty(role) = trouble { role } else { Role::Honest };
    let mut network = Network::new(seed, [faulty, Role::Honest]);
    network.delay = network.rng.random_range(0..3_000);
    let (honest, empty) =
        (network.honest(), Tally::new(network.committee.clone(), SCHEDULE.rounds));
    let [one, other] =
        honest.sample_array(&mut network.rng).unwrap().map(|seat| usize::from(seat.0));
    if trouble == Trouble::Servers {
        network.members[one].sees_new_blobs_as = Standing::Unlisted;
        network.members[other].sees_new_blobs_as = Standing::Recent;
    }
    let mut tallies: BTreeMap<Seat, Tally> =
        honest.iter().map(|seat| (*seat, empty.clone())).collect();
    let unlucky = network.rng.random_range(0..SCHEDULE.rounds);
    for round in if trouble == Trouble::Handover { 3 } else { 0 }..SCHEDULE.rounds {
        let (from, is_copying) =
            (network.rng.random_range(0..8_000), trouble == Trouble::Joining && round < 2);
        let outage = (from, from + network.rng.random_range(300..30_000));
        network.members[one].outage =
            Some(outage).filter(|_| trouble == Trouble::Restart && round == unlucky);
        network.members[one].lacks =
            network.blobs.keys().filter(|_| is_copying).map(|id| id.0).collect();
        let passed = network.hold(round);
        for seat in &honest {
            let may_miss =
                usize::from(seat.0) == one && (is_copying || network.members[one].outage.is_some());
            assert!(
                passed.has(*seat) || may_miss,
                "seed {seed}, {trouble:?}: seat {seat:?} in round {round}"
            );
        }
        for seat in passed.iter() {
            let entry = empty.of_certificate(round, &certificate(&network, round, seat, &[seat]));
            let reach =
                if trouble == Trouble::Appeal && usize::from(seat.0) == one { 0.0 } else { 0.7 };
            for (_, tally) in
                tallies.iter_mut().filter(|(to, _)| **to == seat || network.rng.random_bool(reach))
            {
                tally.merge(&entry);
            }
        }
    }
    let signers = Vec::from_iter(
        honest
            .iter()
            .copied()
            .filter(|seat| trouble != Trouble::Appeal || usize::from(seat.0) != one),
    );
    let list = agree(&mut tallies, signers[0], &signers);
    for seat in honest {
        let is_left_out = trouble == Trouble::Appeal && usize::from(seat.0) == one;
        assert_eq!(list.passed.has(seat), !is_left_out, "seed {seed}, {trouble:?}: {seat:?}");
        assert_eq!(
            tallies[&seat].appeal(&list, seat).map(|shown| shown.len()),
            Some(list.needed())
        );
    }
}

#[test]
fn every_honest_member_passes_whatever_happens_to_it() {
    use Trouble::*;
    for trouble in
        [Joining, Restart, Servers, Appeal, Handover, Faulty(Role::Silent), Faulty(Role::Liar)]
    {
        (0..6).for_each(|seed| assert_honest_members_pass(seed, trouble));
    }
}

/// A tally of seven members with a shard each, in which these rounds are passed by all but the last `missing`.
fn tally_of(rounds: std::ops::Range<u8>, missing: impl Fn(u8) -> u8) -> Tally {
    let mut tally = Tally::new(committee(&[1; 7]), SCHEDULE.rounds);
    let signature = key(Seat(0))
        .sign(tally.committee().domain(), &Statement::Ready { epoch: floe_proto::Epoch(0) });
    for (round, seat) in
        rounds.flat_map(|round| (0..7 - missing(round)).map(move |seat| (round, Seat(seat))))
    {
        tally.merge(&tally.of_certificate(
            round,
            &StorageCertificate { seat, signers: vec![0x7f].into(), signature },
        ));
    }
    tally
}

#[test]
fn a_member_may_miss_a_third_of_the_rounds_that_count_so_one_prefetch_is_not_enough() {
    let passed =
        |tally: Tally| tally.pass_list().map(|list| (list.counted, list.passed.iter().count()));
    assert_eq!(passed(tally_of(0..6, |round| u8::from(round < 2))), Some((63, 7)));
    assert_eq!(passed(tally_of(0..6, |round| u8::from(round < 3))), Some((63, 6)));
    assert_eq!(passed(tally_of(0..6, |round| u8::from(round != 5))), Some((63, 6)));
    // Rounds that no quorum has passed count against nobody.
    assert_eq!(passed(tally_of(0..6, |round| if round < 3 { 3 } else { 0 })), Some((56, 7)));
    assert_eq!(passed(tally_of(0..2, |_| 0)), None);
}

#[test]
fn it_takes_the_reports_of_most_shards_to_cost_a_member_its_fees() {
    let withholding = |accusers: u8, reads: (u32, u32)| {
        let mut tally = tally_of(0..6, |_| 0);
        for seat in (0..accusers).map(Seat) {
            tally.merge(&tally.of_report(
                seat,
                &key(seat),
                &[[(6, 0)].repeat(6), vec![reads]].concat(),
            ));
        }
        let list = tally.pass_list().unwrap();
        assert!(list.passed.has(Seat(6)));
        Vec::from_iter(list.withholding.iter())
    };
    assert_eq!(withholding(4, (6, 4)), [Seat(6)]);
    for (accusers, reads) in [(0, (6, 6)), (3, (6, 6)), (6, (6, 3)), (6, (2, 2))] {
        assert_eq!(withholding(accusers, reads), []);
    }
}

#[test]
fn no_entry_is_taken_without_its_signatures() {
    let network = Network::new(0, [Role::Honest; 2]);
    let (empty, all) = (Tally::new(network.committee.clone(), SCHEDULE.rounds), network.honest());
    let mut tally = empty.of_certificate(2, &certificate(&network, 2, Seat(1), &all));
    tally.merge(&empty.of_report(Seat(0), &key(Seat(0)), &[(0, 0), (6, 6)]));
    let is_taken = |change: fn(&mut wire::Results)| {
        let mut results = tally.to_wire();
        change(&mut results);
        empty.parse(results).and_then(|parsed| empty.verify(parsed)).is_ok()
    };
    assert!(is_taken(|_| ()));
    let changes: [fn(&mut wire::Results); 8] = [
        |results| results.epoch += 1,
        |results| results.passed[0].round = 3,
        |results| results.passed[0].round = 258,
        |results| results.passed[0].seat = 2,
        |results| results.passed[0].seat = 257,
        |results| results.passed[0].signature.clear(),
        |results| results.reports[0].seat = 1,
        |results| results.reports[0].withholding = results.passed[0].signers.clone(),
    ];
    assert_eq!(changes.map(is_taken), [false; 8]);
    assert!(
        empty
            .verify(empty.of_certificate(2, &certificate(&network, 2, Seat(1), &all[..2])))
            .is_err()
    );
}
