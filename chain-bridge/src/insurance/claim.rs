//! What a sealed replica is checked against, and which of its words a proof has to open.

use alloy::primitives::keccak256;
use floe_codec::seal::{self, Challenge, Question, Seal, Tree, Word};
use floe_proto::{U256, wire::Malformed};

use super::Policy;
use crate::abi::insured::Sealing;

const SEALING_SAMPLES: u64 = 16;
const REPLICA_SAMPLES: u64 = 4;
const CAPACITY_SAMPLES: u64 = 16;

/// What sealed words are checked against. A claim covers one replica of a file, or all
/// capacity replicas of a sector one after the other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[doc(hidden)]
pub struct Claim {
    /// The sealing key, which differs for every claim.
    pub key: Word,
    /// The Merkle root over the sealed words, or zeros if none have been committed to.
    pub root: Word,
    /// The Merkle root over the file's words. `None` for capacity replicas, whose words are zeros.
    pub data_root: Option<Word>,
    /// The number of replicas.
    pub units: u64,
    /// The number of words in each replica.
    pub words: u64,
    pub(super) delay: u16,
}

/// The result of checking words that a provider has sent as a replica.
#[derive(Debug)]
#[doc(hidden)]
pub enum Unsealed {
    /// They are the replica, sealed correctly.
    True {
        /// The file's words.
        data: Vec<Word>,
        /// The sealed words that were checked.
        sealed: Vec<Word>,
    },
    /// They match the root that the provider has committed to, but do not unseal to the file. That
    /// can be [refuted](Claim::refute).
    WronglySealed(Vec<Word>),
    /// They match neither the file nor the provider's root.
    Other,
}

pub(super) fn samples(seed: Word, count: u64, range: u64) -> impl Iterator<Item = u64> {
    let sample = move |number: u64| {
        U256::from_be_bytes(keccak256([seed, U256::from(number).to_be_bytes()].concat()).0)
    };
    (0..count)
        .filter(move |_| range > 0)
        .map(move |number| (sample(number) % U256::from(range)).to())
}

impl Claim {
    /// Checks the sizes that the chain has returned, since a provider allocates memory by them.
    pub(super) fn new(claim: Sealing::Claim, policy: &Policy) -> Result<Self, Malformed> {
        let most = u64::from(policy.unit.max(policy.size_limit))
            .max(policy.max_size() / 32)
            .div_ceil(size_of::<Word>() as u64);
        let is_valid = (1..=most).contains(&claim.words) && (1..=1 << 20).contains(&claim.units);
        let data_root = (!claim.dataRoot.is_zero()).then_some(claim.dataRoot.0);
        let Sealing::Claim { key, root, units, words, delay, .. } = claim;
        is_valid
            .then_some(Self { key: key.0, root: root.0, data_root, units, words, delay })
            .ok_or(Malformed("replica"))
    }

    /// The bytes in each replica.
    pub fn size(&self) -> usize {
        self.words as usize * size_of::<Word>()
    }

    /// How one of its replicas is sealed.
    pub fn seal(&self, unit: u64) -> Seal {
        Seal::new(self.key, unit, self.delay)
    }

    /// What a member of the committee asks about it.
    pub fn challenge(&self, question: Question, salt: Word) -> Challenge {
        let Self { key, delay, units, words, data_root, .. } = *self;
        Challenge { key, delay, units, words, data_root, question, salt }
    }

    /// Unseals words that should be a file's replica, and checks them against the roots.
    pub fn unseal(&self, sealed: Vec<Word>) -> Unsealed {
        if sealed.len() as u64 != self.words {
            return Unsealed::Other;
        }
        match self.seal(0).unseal(&sealed) {
            data if Some(Tree::of(&data).root()) == self.data_root => {
                Unsealed::True { data, sealed }
            }
            _ if Tree::of(&sealed).root() == self.root => Unsealed::WronglySealed(sealed),
            _ => Unsealed::Other,
        }
    }

    /// The proof of possession in the round with this seed, over the first `units` replicas. `open`
    /// returns the word at an index and its Merkle path.
    pub fn prove_held(
        &self,
        round: Word,
        units: u64,
        open: impl FnMut(u64) -> Option<Vec<Word>>,
    ) -> Option<Vec<Word>> {
        let count = if self.data_root.is_some() { REPLICA_SAMPLES } else { CAPACITY_SAMPLES };
        let samples = samples(
            keccak256([round, self.key].concat()).0,
            count,
            units.min(self.units) * self.words,
        );
        Some(samples.map(open).collect::<Option<Vec<Vec<Word>>>>()?.concat())
    }

    /// The proof of sealing for a seed. `data` is the file's words, unless they are zeros.
    pub fn prove_sealed(
        &self,
        seed: Word,
        data: &[Word],
        open: impl FnMut(u64) -> Option<Vec<Word>>,
    ) -> Option<Vec<Word>> {
        self.witness(samples(seed, SEALING_SAMPLES, self.units * self.words), data, open)
    }

    /// Finds a wrongly sealed word in a file's replica, given the true `data`. Returns its index
    /// and the proof for the contract.
    pub fn refute(&self, sealed: &[Word], data: &[Word]) -> Option<(u64, Vec<Word>)> {
        let wrong =
            self.seal(0).unseal(sealed).iter().zip(data).position(|(found, word)| found != word)?
                as u64;
        let tree = Tree::of(sealed);
        Some((wrong, self.witness([wrong], data, |index| tree.open_among(index, sealed))?))
    }

    fn witness(
        &self,
        indices: impl IntoIterator<Item = u64>,
        data: &[Word],
        mut open: impl FnMut(u64) -> Option<Vec<Word>>,
    ) -> Option<Vec<Word>> {
        let (tree, mut proof) = ((!data.is_empty()).then(|| Tree::of(data)), Vec::new());
        for index in indices {
            let place = index % self.words;
            for place_opened in [place].into_iter().chain(seal::parents(place)) {
                proof.extend(open(index - place + place_opened)?);
            }
            if let Some(tree) = &tree {
                proof.extend(tree.open_among(index, data)?);
            }
        }
        Some(proof)
    }
}
