//! The results of an epoch's rounds, and the pass list that follows from them.
//!
//! Every entry is signed, so members can pool what they know. A member signs the list of a proposal only if that
//! has all the entries that it knows itself. A quorum then leaves nobody out whose certificates have reached
//! more than `f` honest shards.

use std::{collections::BTreeMap, sync::Arc};

use floe_proto::{
    Committee, PassList, Schedule, Seat, Seats, SecretKey, Signature, Statement,
    StorageCertificate,
    wire::{self, Malformed},
};

/// A member is accused of withholding only after this many reads.
const LEAST_READS: u32 = 3;

/// The entries of one epoch that a member has checked.
#[derive(Debug, Clone)]
pub struct Tally {
    committee: Arc<Committee>,
    rounds: u8,
    certificates: BTreeMap<(u8, Seat), wire::Passed>,
    reports: BTreeMap<Seat, wire::ServiceReport>,
}

/// A member's answer to a proposal.
#[derive(Debug, Clone, PartialEq)]
pub enum Review {
    /// It may sign this list.
    Agreed(PassList),
    /// The proposal lacks these entries.
    Incomplete(wire::Results),
    /// Too few rounds count.
    Void,
}

fn certificate(seat: Seat, entry: &wire::Passed) -> Option<StorageCertificate> {
    let signature = Signature::from_bytes(&entry.signature)?;
    Some(StorageCertificate { seat, signers: entry.signers.clone(), signature })
}

impl Tally {
    /// An empty tally of an epoch with this many rounds.
    pub fn new(committee: Arc<Committee>, rounds: u8) -> Self {
        Self { committee, rounds, certificates: BTreeMap::new(), reports: BTreeMap::new() }
    }

    /// The committee that is challenged.
    pub fn committee(&self) -> &Arc<Committee> {
        &self.committee
    }

    /// A tally of the same epoch with just these entries. Only their form is checked, so they must come from the
    /// node's own disk, or go through [`Self::verify`].
    pub fn parse(&self, results: wire::Results) -> Result<Self, Malformed> {
        let (mut parsed, committee) =
            (Self::new(self.committee.clone(), self.rounds), &*self.committee);
        let seat = |number: u32| committee.seats().nth(number as usize).ok_or(Malformed("seat"));
        if results.epoch != committee.epoch().0 {
            return Err(Malformed("epoch"));
        }
        for entry in results.passed {
            let round = (0..self.rounds).nth(entry.round as usize).ok_or(Malformed("round"))?;
            parsed.certificates.insert((round, seat(entry.seat)?), entry);
        }
        for entry in results.reports {
            Seats::from_bitmap(committee, &entry.withholding)?;
            parsed.reports.insert(seat(entry.seat)?, entry);
        }
        Ok(parsed)
    }

    /// Checks the signatures of those entries of `other` that this tally lacks. Returns `other` with this tally's
    /// certificates in place of those that were not checked.
    pub fn verify(&self, mut other: Self) -> Result<Self, Malformed> {
        let (committee, epoch) = (&*self.committee, self.committee.epoch());
        for (key @ (round, seat), entry) in &mut other.certificates {
            match self.certificates.get(key) {
                Some(known) => entry.clone_from(known),
                None => certificate(*seat, entry)
                    .and_then(|found| found.verify(committee, Schedule::round_id(*round)).ok())
                    .ok_or(Malformed("certificate of storage"))?,
            }
        }
        for (seat, entry) in &other.reports {
            let seats = Seats::from_bitmap(committee, &entry.withholding)?;
            let (statement, key) =
                (Statement::Withholding { epoch, seats }, committee.member(*seat).key);
            let is_signed =
                |signature: Signature| signature.verify(committee.domain(), &statement, &[key]);
            if self.reports.get(seat) != Some(entry)
                && !Signature::from_bytes(&entry.signature).is_some_and(is_signed)
            {
                return Err(Malformed("report"));
            }
        }
        Ok(other)
    }

    /// The entries of this tally for whose round and seat `other` has none.
    pub fn beyond(&self, other: &Self) -> Self {
        let mut rest = self.clone();
        rest.certificates.retain(|key, _| !other.certificates.contains_key(key));
        rest.reports.retain(|seat, _| !other.reports.contains_key(seat));
        rest
    }

    /// Adds the entries of a tally that has been verified, and says whether any was new.
    pub fn merge(&mut self, other: &Self) -> bool {
        let new = other.beyond(self);
        let is_new = !new.is_empty() && other.committee.epoch() == self.committee.epoch();
        if is_new {
            self.certificates.extend(new.certificates);
            self.reports.extend(new.reports);
        }
        is_new
    }

    /// Whether it has no entry.
    pub fn is_empty(&self) -> bool {
        self.certificates.is_empty() && self.reports.is_empty()
    }

    /// Its entries as a message.
    pub fn to_wire(&self) -> wire::Results {
        wire::Results {
            epoch: self.committee.epoch().0,
            passed: self.certificates.values().cloned().collect(),
            reports: self.reports.values().cloned().collect(),
            is_proposal: false,
        }
    }

    /// A tally of the same epoch with just this certificate, which the node has collected itself.
    pub fn of_certificate(&self, round: u8, certificate: &StorageCertificate) -> Self {
        let entry = wire::Passed {
            round: round.into(),
            seat: certificate.seat.0.into(),
            signers: certificate.signers.clone(),
            signature: certificate.signature.to_bytes().to_vec().into(),
        };
        let mut one = Self::new(self.committee.clone(), self.rounds);
        one.certificates.insert((round, certificate.seat), entry);
        one
    }

    /// A tally of the same epoch with just the node's own report, which is left out if it accuses nobody. `reads`
    /// has, for each seat, the number of reads that were tried and of those that failed.
    pub fn of_report(&self, seat: Seat, key: &SecretKey, reads: &[(u32, u32)]) -> Self {
        let (committee, mut one) =
            (&*self.committee, Self::new(self.committee.clone(), self.rounds));
        let seats: Seats = (committee.seats().zip(reads))
            .filter(|(_, (tried, failed))| *tried >= LEAST_READS && *failed > tried / 2)
            .map(|(seat, _)| seat)
            .collect();
        if seats != Seats::default() {
            let statement = Statement::Withholding { epoch: committee.epoch(), seats };
            let entry = wire::ServiceReport {
                seat: seat.0.into(),
                withholding: seats.to_bitmap(committee),
                signature: key.sign(committee.domain(), &statement).to_bytes().to_vec().into(),
            };
            one.reports.insert(seat, entry);
        }
        one
    }

    /// The seats that have passed a round.
    pub fn passed(&self, round: u8) -> Seats {
        let entries = self.certificates.range((round, Seat(0))..=(round, Seat(u8::MAX)));
        entries.map(|((_, seat), _)| *seat).collect()
    }

    /// Whether members with a quorum of shards have passed a round.
    pub fn counts(&self, round: u8) -> bool {
        self.committee.weight(self.passed(round).iter()) >= self.committee.shards().quorum()
    }

    /// The list that follows from the entries, unless too few rounds count.
    pub fn pass_list(&self) -> Option<PassList> {
        let committee = &*self.committee;
        let counted = (0..self.rounds)
            .filter(|round| self.counts(*round))
            .fold(0, |bits, round| bits | 1 << round);
        let mut list =
            PassList { counted, passed: Seats::default(), withholding: Seats::default() };
        let accusations: Vec<(Seat, Seats)> = (self.reports.iter())
            .filter_map(|(seat, entry)| {
                Some((*seat, Seats::from_bitmap(committee, &entry.withholding).ok()?))
            })
            .collect();
        for seat in committee.seats() {
            if self.counted_for(&list, seat).count() >= list.needed() {
                list.passed.add(seat);
            }
            // More than `f` shards would be one honest member, whose own link may be at fault.
            let accusers = accusations.iter().filter(|(_, accused)| accused.has(seat));
            if committee.weight(accusers.map(|(author, _)| *author)) > committee.shards().get() / 2
            {
                list.withholding.add(seat);
            }
        }
        let is_enough = counted.count_ones() >= Schedule::LEAST_ROUNDS.into();
        Some(list).filter(|list| is_enough && list.passed != Seats::default())
    }

    fn counted_for(
        &self,
        list: &PassList,
        seat: Seat,
    ) -> impl Iterator<Item = (u8, &wire::Passed)> {
        let list = *list;
        let rounds = (0..self.rounds).filter(move |round| list.counts(*round));
        rounds.filter_map(move |round| Some((round, self.certificates.get(&(round, seat))?)))
    }

    /// Judges a proposal that has been verified. The list is that of the proposal's own entries, so a member
    /// that sends different reports to different members can't keep them from agreeing.
    pub fn review(&self, proposal: &Self) -> Review {
        match self.beyond(proposal) {
            rest if rest.is_empty() => proposal.pass_list().map_or(Review::Void, Review::Agreed),
            rest => Review::Incomplete(rest.to_wire()),
        }
    }

    /// The certificates with which a member that `list` leaves out can appeal, if it has enough.
    pub fn appeal(&self, list: &PassList, seat: Seat) -> Option<Vec<(u8, StorageCertificate)>> {
        let found = self.counted_for(list, seat);
        let found = found.filter_map(|(round, entry)| Some((round, certificate(seat, entry)?)));
        Some(Vec::from_iter(found.take(list.needed()))).filter(|found| found.len() == list.needed())
    }
}
