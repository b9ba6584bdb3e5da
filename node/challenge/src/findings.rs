//! From the members' reports on insured storage to one decision.
//!
//! A decision has what members with more than `f` shards report, among the reports of a quorum. So liars alone can add
//! nothing, and they can't keep out what all honest members have found, whoever picks the reports.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use floe_proto::{
    Committee, Epoch, Seat, SecretKey, Signature, Statement,
    wire::{Agenda, Assignment, Findings, Malformed, Placement, Report},
};
use prost::Message as _;
use sha2::{Digest as _, Sha256};

/// The gas that the entries of one decision may take together. What does not fit waits for the next.
const GAS_LIMIT: usize = 8_000_000;
/// Upper bounds on the gas for an entry that writes little, for one that writes much, and for a byte of a placement.
const GAS: (usize, usize, usize) = (70_000, 220_000, 250);
/// The most entries in each list of a report. A sector that has failed has up to five.
pub const MAX_ENTRIES: usize = 256;
/// The most bytes of findings in a report.
const MAX_FINDINGS: usize = 64 << 10;

fn statement(agenda: &Agenda, findings: &[u8]) -> Statement<'static> {
    let hash =
        Sha256::new().chain_update(agenda.encode_length_delimited_to_vec()).chain_update(findings);
    Statement::Findings { epoch: Epoch(agenda.epoch), hash: hash.finalize().into() }
}

/// The ID of the coin that an agenda needs, if it needs one, while `seeded` is the last file that has its seed. It depends
/// on nothing that a leader can choose, so no leader can try several coins.
pub fn coin_id(agenda: &Agenda, seeded: u64) -> Option<[u8; 32]> {
    let first_file = if agenda.seeded_up_to == 0 { 0 } else { seeded.saturating_add(1) };
    let parts = [&b"floe/insurance/1"[..], &agenda.round.to_be_bytes(), &first_file.to_be_bytes()];
    (agenda.round != 0 || first_file != 0).then(|| Sha256::digest(parts.concat()).into())
}

/// A member's report, without shares of the coin.
pub fn sign_report(
    committee: &Committee,
    seat: Seat,
    key: &SecretKey,
    agenda: &Agenda,
    findings: &Findings,
) -> Report {
    let findings = Bytes::from(findings.encode_to_vec());
    let signature =
        key.sign(committee.domain(), &statement(agenda, &findings)).to_bytes().to_vec().into();
    Report { seat: seat.0.into(), findings, signature, shares: Bytes::new() }
}

/// What enough members agree on.
#[derive(Debug, Clone, PartialEq)]
pub struct Agreed {
    /// As much of it as fits in one decision.
    pub findings: Findings,
    /// Whether that has all sectors that have failed.
    pub is_last: bool,
}

/// The checked reports on one agenda.
#[derive(Debug, Clone)]
pub struct Reports {
    agenda: Agenda,
    known: BTreeMap<Seat, (Report, Findings)>,
}

impl Reports {
    /// It has no report yet.
    pub fn new(agenda: Agenda) -> Self {
        Self { agenda, known: BTreeMap::new() }
    }

    /// Checks a report and adds it. A member's second report replaces its first.
    pub fn add(&mut self, committee: &Committee, report: Report) -> Result<(), Malformed> {
        let seat = committee
            .seats()
            .find(|seat| u32::from(seat.0) == report.seat)
            .ok_or(Malformed("seat"))?;
        let is_signed = |signature: Signature| {
            signature.verify(
                committee.domain(),
                &statement(&self.agenda, &report.findings),
                &[committee.member(seat).key],
            )
        };
        if report.findings.len() > MAX_FINDINGS
            || !Signature::from_bytes(&report.signature).is_some_and(is_signed)
        {
            return Err(Malformed("report"));
        }
        let findings =
            Findings::decode(report.findings.clone()).map_err(|_| Malformed("report"))?;
        // An empty entry takes two bytes on the wire, and many more in memory.
        let lists = [
            findings.activated.len(),
            findings.drained.len(),
            findings.placed.len(),
            findings.abandoned.len(),
            findings.lost.len(),
            findings.moved.len(),
            findings.failed.len() / 6,
        ];
        if lists.into_iter().any(|len| len > MAX_ENTRIES) {
            return Err(Malformed("report"));
        }
        self.known.insert(seat, (report, findings));
        Ok(())
    }

    /// Whether they are those of a quorum.
    pub fn has_quorum(&self, committee: &Committee) -> bool {
        committee.weight(self.known.keys().copied()) >= committee.shards().quorum()
    }

    /// The shares of the coin that they came with, unchecked.
    pub fn shares(&self) -> BTreeMap<Seat, Bytes> {
        let all = self.known.iter().map(|(seat, (report, _))| (*seat, report.shares.clone()));
        all.filter(|(_, shares)| !shares.is_empty()).collect()
    }

    /// The reports, without those shares.
    pub fn to_wire(&self) -> Vec<Report> {
        self.known
            .values()
            .map(|(report, _)| Report { shares: Bytes::new(), ..report.clone() })
            .collect()
    }

    /// The items that the owners of more than `f` shards report, in ascending order.
    fn common<T: Ord>(&self, committee: &Committee, items: impl Fn(&Findings) -> Vec<T>) -> Vec<T> {
        let mut weights: BTreeMap<T, usize> = BTreeMap::new();
        for (seat, (_, findings)) in &self.known {
            for item in BTreeSet::from_iter(items(findings)) {
                *weights.entry(item).or_default() += committee.weight([*seat]);
            }
        }
        weights
            .into_iter()
            .filter(|(_, weight)| *weight > committee.shards().faulty())
            .map(|(item, _)| item)
            .collect()
    }

    /// Members may differ on which draw has taken a replica, so each replica is counted apart.
    fn placements(&self, committee: &Committee) -> Vec<Placement> {
        // Only the files that enough members name are looked into, so that liars can't fill the memory with draws.
        let name = |placement: &Placement| (placement.file, placement.draws.len());
        let named = self.common(committee, |findings| findings.placed.iter().map(name).collect());
        let is_named = |placement: &&Placement| named.binary_search(&name(placement)).is_ok();
        let entries = |placement: &Placement| {
            let (file, count) = (placement.file, placement.draws.len());
            Vec::from_iter(
                placement.draws.iter().enumerate().map(|(index, draw)| (file, count, index, *draw)),
            )
        };
        let mut votes = self.common(committee, |findings| {
            findings.placed.iter().filter(is_named).flat_map(entries).collect()
        });
        votes.dedup_by_key(|(file, count, index, _)| (*file, *count, *index));
        let whole = votes
            .chunk_by(|a, b| (a.0, a.1) == (b.0, b.1))
            .filter(|votes| votes.len() == votes[0].1);
        let placement = |votes: &[(u64, usize, usize, u8)]| {
            // The contract reads zeros past the end, and those would cost gas.
            let len = votes.iter().rposition(|vote| vote.3 != 0).map_or(0, |last| last + 1);
            Placement { file: votes[0].0, draws: votes[..len].iter().map(|vote| vote.3).collect() }
        };
        whole.map(placement).collect()
    }

    /// What follows from the reports, once they are those of a quorum.
    pub fn agreed(&self, committee: &Committee) -> Option<Agreed> {
        self.has_quorum(committee).then_some(())?;
        // A sector is listed once, and with a replica if enough members name the same one.
        let mut failed = self.common(committee, |findings| {
            findings
                .failed
                .iter()
                .map(|entry| (entry.sector, entry.replica == 0, entry.replica))
                .collect()
        });
        failed.retain(|_| self.agenda.round != 0);
        failed.dedup_by_key(|(sector, ..)| *sector);
        let mut moved = self.common(committee, |findings| {
            findings.moved.iter().map(|entry| (entry.replica, entry.sector)).collect()
        });
        moved.dedup_by_key(|(replica, _)| *replica);
        let (mut gas, failures) = (GAS_LIMIT, failed.len());
        let findings = Findings {
            failed: fitting(
                &mut gas,
                failed.into_iter().map(|(sector, _, replica)| Assignment { sector, replica }),
                |_| GAS.1,
            ),
            lost: fitting(
                &mut gas,
                self.common(committee, |findings| findings.lost.clone()),
                |_| GAS.0,
            ),
            placed: fitting(&mut gas, self.placements(committee), |placement| {
                GAS.1 + GAS.2 * placement.draws.len()
            }),
            moved: fitting(
                &mut gas,
                moved.into_iter().map(|(replica, sector)| Assignment { sector, replica }),
                |_| GAS.0,
            ),
            activated: fitting(
                &mut gas,
                self.common(committee, |findings| findings.activated.clone()),
                |_| GAS.1,
            ),
            drained: fitting(
                &mut gas,
                self.common(committee, |findings| findings.drained.clone()),
                |_| GAS.0,
            ),
            abandoned: fitting(
                &mut gas,
                self.common(committee, |findings| findings.abandoned.clone()),
                |_| GAS.0,
            ),
        };
        Some(Agreed {
            is_last: self.agenda.round != 0 && findings.failed.len() == failures,
            findings,
        })
    }
}

/// The first items that the gas pays for.
fn fitting<T>(
    gas: &mut usize,
    items: impl IntoIterator<Item = T>,
    cost: impl Fn(&T) -> usize,
) -> Vec<T> {
    items
        .into_iter()
        .take_while(|item| gas.checked_sub(cost(item)).map(|left| *gas = left).is_some())
        .collect()
}
