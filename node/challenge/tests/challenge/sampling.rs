//! The draw of blobs, and the evidence for them.

use std::collections::HashSet;

use bytes::Bytes;
use floe_challenge::{Coin, Manifest, Population, Probe, Ranking, Sample, Standing, healed_before};
use floe_codec::{Axis, BlobId, EncodedBlob, encode};
use floe_proto::Seat;

use crate::model::committee;

fn blobs(lengths: impl Iterator<Item = u64>) -> Vec<(BlobId, u64)> {
    let id = |number: u32| BlobId(number.to_be_bytes().repeat(8).try_into().unwrap());
    (0..).map(id).zip(lengths).collect()
}

pub(crate) fn evidence(blob: &EncodedBlob, probe: &Probe) -> Option<Bytes> {
    let pairs =
        probe.shards().iter().map(|shard| probe.layout().shards().pair_on(&blob.id(), *shard));
    let headers = blob.metadata().headers(pairs).into_iter();
    probe.answer(&Vec::from_iter(headers.map(|header| {
        let sliver = blob.sliver(probe.axis(), header.pair()).data().clone();
        (header, sliver)
    })))
}

#[test]
fn samples_are_disjoint_even_and_the_same_however_the_blobs_are_listed() {
    let committee = committee(&[4, 3, 2, 1]);
    for (count, expected) in [(0, 0..=0), (3, 0..=1), (10, 2..=3), (100, 8..=8)] {
        let listed = blobs((0..count).map(|number| 1000 * number));
        let twice = listed.iter().rev().chain(&listed).copied().collect();
        let [one, other] =
            [listed, twice].map(|blobs| Sample::draw(Coin([1; 32]), committee.clone(), blobs, 8));
        let mut seen = HashSet::new();
        for seat in (0..4).map(Seat) {
            let probes = one.probes(seat);
            assert!(expected.contains(&probes.len()) && probes == other.probes(seat));
            assert!(
                probes
                    .iter()
                    .all(|probe| seen.insert(probe.id()) && one.seat_for(probe.id()) == Some(seat))
            );
            assert!(
                probes.iter().flat_map(Probe::shards).all(|shard| committee.owner(*shard) == seat)
            );
        }
        assert_eq!(seen.len() as u64, count.min(32));
    }
}

#[test]
fn a_few_large_blobs_are_drawn_as_often_as_their_bytes_deserve() {
    // A hundredth of the blobs have half of the bytes.
    let all = blobs((0..10_000).map(|number| if number < 100 { 99 << 20 } else { 1 << 20 }));
    let committee = committee(&[25; 4]);
    let large = |coin: u8| {
        let probes =
            Sample::draw(Coin([coin; 32]), committee.clone(), all.clone(), 2).probes(Seat(0));
        probes.iter().filter(|probe| probe.layout().blob_len() > 1 << 20).count()
    };
    assert!((80..120).contains(&(0..100).map(large).sum::<usize>()));
}

#[test]
fn evidence_keeps_to_its_budget_whatever_the_blobs() {
    let committee = committee(&[250; 4]);
    for (count, len) in [(4, 1), (4, 1 << 33), (2560, 1), (2560, 2 << 20), (2560, 1 << 30)] {
        let sample =
            Sample::draw(Coin([1; 32]), committee.clone(), blobs((0..count).map(|_| len)), 640);
        assert!(sample.probes(Seat(0)).iter().map(Probe::evidence_len).sum::<usize>() <= 5 << 20);
    }
}

#[test]
fn only_the_slivers_and_symbols_that_the_coin_picks_are_evidence() {
    let committee = committee(&[100]);
    for (len, is_whole) in [(1_000, true), (3_000_000, false)] {
        let blob =
            encode(committee.shards(), (0..len).map(|at: u64| (at * at / 32) as u8).collect())
                .unwrap();
        let [probe, other] = [1, 2].map(|coin| {
            Sample::draw(Coin([coin; 32]), committee.clone(), vec![(blob.id(), len)], 1)
                .probes(Seat(0))
                .remove(0)
        });
        let shown = evidence(&blob, &probe).unwrap();
        assert_eq!(
            shown.len() > probe.shards().len() * probe.layout().sliver_len(Axis::Primary),
            is_whole
        );
        assert!(probe.check(&shown) && !other.check(&shown) && !probe.check(&shown.slice(1..)));
        for at in [0, 8, shown.len() / 4 - 1, shown.len() - 1] {
            let mut wrong = shown.to_vec();
            wrong[at] ^= 1;
            assert!(!probe.check(&wrong.into()), "byte {at} of {len}");
        }
    }
}

#[test]
fn a_witness_demands_only_what_a_member_shows_although_their_indexes_differ() {
    let committee = committee(&[4, 3, 2, 1]);
    for (coin, count) in (0..).zip([0, 1, 3, 20, 200, 5_000]) {
        let all = blobs((0..count).map(|number| 1 + number % 7 * 30_000));
        // Each has missed other blobs that are new or deleted, and the member knows many that nobody else does yet.
        let rank = |standing: &dyn Fn(usize) -> Option<Standing>, uploads: u32| {
            let listed = all
                .iter()
                .enumerate()
                .filter_map(|(at, (id, len))| Some((*id, *len, standing(at)?)));
            let uploads = (0..uploads).map(|number| {
                (
                    BlobId(
                        [number.to_be_bytes(), [0xff; 4]].concat().repeat(4).try_into().unwrap(),
                    ),
                    500_000,
                    [Standing::Unlisted, Standing::Recent][number as usize % 2],
                )
            });
            let population = Population::new(committee.clone(), 100, listed.chain(uploads));
            (Ranking::draw(Coin([coin; 32]), &population), population)
        };
        let standing = |missed: usize| {
            move |at: usize| match at % 20 {
                rest if rest == missed => None,
                18 | 19 => Some(Standing::Recent),
                _ => Some(Standing::Due),
            }
        };
        let ((witness, population), (member, _)) =
            (rank(&standing(18), 0), rank(&standing(19), 3_000));
        let withheld = witness.challenged();
        for seat in (0..4).map(Seat) {
            let (demanded, shown) = (witness.demanded(seat), member.shown(seat));
            assert!(demanded.len() >= count.min(5) as usize && shown.len() <= 300, "{count} blobs");
            for probe in demanded {
                assert!(shown.contains(&probe) && withheld[&probe.id()].has(seat), "{count} blobs");
                assert!(population.may_draw(witness.coin(), probe.id()));
            }
        }
        let in_doubt =
            all.iter().filter(|(id, _)| population.may_draw(witness.coin(), *id)).count();
        assert!(withheld.len() <= 400 && (count < 5_000 || in_doubt < 3_500));
    }
}

#[test]
fn a_member_can_not_keep_the_hashes_of_a_manifest_in_place_of_its_slivers() {
    let (id, evidence) = (BlobId([1; 32]), Bytes::from_static(b"the same in every round"));
    let kept = Manifest::new(Coin([1; 32]), [(id, &evidence)].into_iter());
    assert_eq!([1, 2].map(|coin| kept.matches(0, Coin([coin; 32]), &evidence)), [true, false]);
    assert!(
        !kept.matches(1, Coin([1; 32]), &evidence)
            && Manifest::from_bytes(kept.bytes().slice(1..)).is_none()
    );
}

#[test]
fn blobs_that_are_certified_in_a_burst_fall_due_no_faster_than_a_member_heals() {
    // The largest member's slivers of such a blob take about 15 seconds.
    let (committee, gigabyte) = (committee(&[40; 25]), 1 << 30);
    let burst = |count: u64| {
        Vec::from_iter(
            (0..count).map(|number| (5_000 + number / 10, gigabyte)).chain([(10, gigabyte)]),
        )
    };
    assert_eq!(healed_before(&committee, burst(50), 6_000), 6_000);
    assert_eq!(healed_before(&committee, burst(500), 6_000), 5_006);
    assert_eq!(healed_before(&committee, vec![(7_000, 1)], 6_000), 6_000);
}
