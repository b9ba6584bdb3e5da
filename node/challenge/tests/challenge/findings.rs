//! What follows from the members' reports on insured storage.

use floe_challenge::{MAX_ENTRIES, Reports, coin_id, sign_report};
use floe_proto::{
    Address, Committee, Domain, Epoch, Member, PeerKey, Seat, SecretKey, U256,
    wire::{Agenda, Assignment, Findings, Placement},
};

const AGENDA: Agenda = Agenda { epoch: 1, serial: 5, round: 2, seeded_up_to: 0 };

/// Seven members with a shard each, of which two may lie.
fn committee() -> (Committee, Vec<SecretKey>) {
    let keys = Vec::from_iter((0..7).map(|seed| SecretKey::from_seed(&[seed; 32])));
    let members = keys.iter().map(|key| Member {
        peer: PeerKey([0; 32]),
        key: key.public(),
        stake: U256::ZERO,
    });
    let domain = Domain { chain_id: 1, contract: Address::ZERO };
    (
        Committee::new(domain, Epoch(1), members.collect(), Vec::from_iter(0..7).into()).unwrap(),
        keys,
    )
}

fn failed(entries: &[(u32, u64)]) -> Vec<Assignment> {
    entries.iter().map(|&(sector, replica)| Assignment { sector, replica }).collect()
}

#[test]
fn liars_neither_add_an_entry_nor_keep_one_out_whichever_quorum_is_picked() {
    let (committee, keys) = committee();
    let placed = |draws: [u8; 3]| vec![Placement { file: 1, draws: draws.to_vec().into() }];
    let honest = Findings {
        failed: failed(&[(3, 0), (3, 9), (4, 0)]),
        placed: placed([0, 2, 0]),
        lost: vec![8],
        ..Findings::default()
    };
    // Naming an entry several times gives it no more weight.
    let lie = Findings {
        failed: failed(&[(1, 0), (1, 0), (4, 7)]),
        placed: placed([1, 1, 1]),
        drained: vec![1, 1],
        ..Findings::default()
    };
    let report = |seat: u8| {
        sign_report(
            &committee,
            Seat(seat),
            &keys[usize::from(seat)],
            &AGENDA,
            if seat < 2 { &lie } else { &honest },
        )
    };
    for picked in [0..5, 1..6, 2..7, 0..7] {
        let mut reports = Reports::new(AGENDA);
        for (count, seat) in picked.enumerate() {
            assert_eq!(reports.agreed(&committee).is_some(), count >= 5);
            reports.add(&committee, report(seat)).unwrap();
            reports.add(&committee, report(seat)).unwrap();
        }
        let agreed = reports.agreed(&committee).unwrap();
        let placed = vec![Placement { file: 1, draws: vec![0, 2].into() }];
        assert_eq!(
            (agreed.findings, agreed.is_last),
            (Findings { failed: failed(&[(3, 9), (4, 0)]), placed, ..honest.clone() }, true)
        );
    }
    assert!(Reports::new(Agenda { serial: 6, ..AGENDA }).add(&committee, report(2)).is_err());
    for seat in [3, 7, 258] {
        assert!(
            Reports::new(AGENDA)
                .add(&committee, floe_proto::wire::Report { seat, ..report(2) })
                .is_err()
        );
    }
}

#[test]
fn a_list_that_is_too_long_for_one_transaction_is_not_the_last() {
    let ((committee, keys), mut reports) = (committee(), Reports::new(AGENDA));
    let findings = Findings {
        failed: failed(&Vec::from_iter((1..100).map(|sector| (sector, 0)))),
        ..Findings::default()
    };
    for seat in committee.seats() {
        reports
            .add(
                &committee,
                sign_report(&committee, seat, &keys[usize::from(seat.0)], &AGENDA, &findings),
            )
            .unwrap();
    }
    let agreed = reports.agreed(&committee).unwrap();
    assert!(
        !agreed.is_last
            && !agreed.findings.failed.is_empty()
            && findings.failed.starts_with(&agreed.findings.failed)
    );
}

#[test]
fn a_report_with_too_many_entries_is_refused_and_a_leader_has_no_choice_of_coins() {
    let (committee, keys) = committee();
    for (count, is_taken) in [(MAX_ENTRIES, true), (MAX_ENTRIES + 1, false)] {
        let findings =
            Findings { placed: vec![Placement::default(); count], ..Findings::default() };
        let report = sign_report(&committee, Seat(0), &keys[0], &AGENDA, &findings);
        assert_eq!(Reports::new(AGENDA).add(&committee, report).is_ok(), is_taken);
    }
    let seeding = |serial: u64, seeded_up_to: u64, seeded: u64| {
        coin_id(&Agenda { serial, round: 0, seeded_up_to, ..AGENDA }, seeded)
    };
    assert_eq!(seeding(1, 8, 7), seeding(2, 100, 7));
    assert_eq!(coin_id(&AGENDA, 7), coin_id(&AGENDA, 8));
    assert!(seeding(1, 100, 7) != seeding(1, 100, 8) && seeding(1, 0, 7).is_none());
}
