//! Collecting the answers of a committee's members until they stand for enough shards.

use std::collections::BTreeMap;

use crate::{Committee, Domain, PublicKey, Seat, Signature, Statement};

/// The answers of some members, each weighted by the number of its member's shards.
#[derive(Debug, Clone)]
pub struct Quorum<T> {
    /// The number of shards and the key of each seat.
    members: Vec<(usize, PublicKey)>,
    domain: Domain,
    needed: usize,
    answers: BTreeMap<Seat, T>,
}

impl<T> Quorum<T> {
    /// A quorum that is reached with all but `f` shards.
    pub fn new(committee: &Committee) -> Self {
        Self::needing(committee, committee.shards().quorum())
    }

    /// A quorum that is reached with `f + 1` shards, of which at least one is honest.
    pub fn of_one_honest(committee: &Committee) -> Self {
        Self::needing(committee, committee.shards().faulty() + 1)
    }

    fn needing(committee: &Committee, needed: usize) -> Self {
        let members =
            committee.members().map(|(seat, member)| (committee.weight([seat]), member.key));
        let domain = committee.domain();
        Self { members: members.collect(), domain, needed, answers: BTreeMap::new() }
    }

    /// Counts a member's answer, which the caller has checked. A second one replaces the first.
    pub fn add(&mut self, seat: Seat, answer: T) {
        if usize::from(seat.0) < self.members.len() {
            self.answers.insert(seat, answer);
        }
    }

    /// The number of shards whose members have answered.
    pub fn weight(&self) -> usize {
        self.answers.keys().map(|seat| self.members[usize::from(seat.0)].0).sum()
    }

    /// The number of shards that reach the quorum.
    pub fn needed(&self) -> usize {
        self.needed
    }

    /// Whether enough shards have answered.
    pub fn is_reached(&self) -> bool {
        self.weight() >= self.needed
    }

    /// The answers so far, by seat.
    pub fn answers(&self) -> &BTreeMap<Seat, T> {
        &self.answers
    }
}

impl Quorum<Signature> {
    /// Drops the signatures that are not of `statement`. If all are, which is usual, that takes a single check.
    pub fn retain_valid(&mut self, statement: &Statement<'_>) {
        let key = |seat: &Seat| self.members[usize::from(seat.0)].1;
        let (sum, keys) = (
            Signature::aggregate(self.answers.values()),
            Vec::from_iter(self.answers.keys().map(key)),
        );
        if !sum.is_some_and(|sum| sum.verify(self.domain, statement, &keys)) {
            self.answers
                .retain(|seat, signature| signature.verify(self.domain, statement, &[key(seat)]));
        }
    }

    /// Counts a signature if it is the member's signature of `statement`. Returns whether it is.
    pub fn add_if_valid(
        &mut self,
        seat: Seat,
        statement: &Statement<'_>,
        signature: Signature,
    ) -> bool {
        let member = self.members.get(usize::from(seat.0));
        let is_valid =
            member.is_some_and(|(_, key)| signature.verify(self.domain, statement, &[*key]));
        if is_valid {
            self.add(seat, signature);
        }
        is_valid
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Address, Epoch, Member, SecretKey, U256};

    #[test]
    fn members_count_by_their_shards_once_and_only_with_their_own_signature() {
        let keys = [0, 1, 2].map(|seed| SecretKey::from_seed(&[seed; 32]));
        let member = |(seed, key): (u8, &SecretKey)| Member {
            peer: crate::Identity::from_seed(&[seed; 32]).public(),
            key: key.public(),
            stake: U256::from(1),
        };
        let (domain, epoch) = (Domain { chain_id: 1, contract: Address::ZERO }, Epoch(1));
        let (members, owners) = ((0..).zip(&keys).map(member).collect(), vec![0, 0, 0, 0, 1, 1, 2]);
        let committee = Committee::new(domain, epoch, members, owners.into()).unwrap();
        let (statement, mut quorum) = (Statement::Ready { epoch }, Quorum::new(&committee));
        let mut add = |seat, signer: usize| {
            let signature = keys[signer].sign(domain, &statement);
            (quorum.add_if_valid(Seat(seat), &statement, signature), quorum.is_reached())
        };
        assert_eq!([add(0, 0), add(0, 0)], [(true, false); 2]);
        assert_eq!([add(1, 2), add(3, 2)], [(false, false); 2]);
        assert_eq!(add(2, 2), (true, true));
        assert_eq!(Quorum::<()>::of_one_honest(&committee).needed(), 3);
    }
}
