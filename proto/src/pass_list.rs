//! What an epoch's challenge comes to, as a quorum signs it.

use std::collections::BTreeMap;

use bytes::Bytes;

use crate::{Committee, Epoch, Seats, Signature, certificate::join, committee::Seat};

/// Who has passed an epoch's challenge.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct PassList {
    /// Bit `i` is set if round `i` counts, because members with a quorum of shards have passed it.
    pub counted: u8,
    /// The seats that have passed two thirds of those rounds.
    pub passed: Seats,
    /// The seats that the owners of most shards have found not to serve readers.
    pub withholding: Seats,
}

impl PassList {
    /// Whether a round counts.
    pub fn counts(&self, round: u8) -> bool {
        self.counted.checked_shr(round.into()).is_some_and(|bits| bits & 1 == 1)
    }

    /// The number of the rounds that count which a member has to pass.
    pub fn needed(&self) -> usize {
        let counted = self.counted.count_ones() as usize;
        counted - counted / 3
    }
}

/// A pass list on its way to the chain.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SignedPassList {
    /// The epoch whose committee signed.
    pub epoch: Epoch,
    /// What it signed.
    pub list: PassList,
    /// The seats that signed, as a bitmap.
    pub signers: Bytes,
    /// The sum of their signatures.
    pub signature: Signature,
}

impl SignedPassList {
    /// Joins signatures without checking or counting them. `None` if there are none.
    pub fn aggregate(
        committee: &Committee,
        list: PassList,
        signed: &BTreeMap<Seat, Signature>,
    ) -> Option<Self> {
        let (signers, signature) = join(committee, signed)?;
        Some(Self { epoch: committee.epoch(), list, signers, signature })
    }
}
