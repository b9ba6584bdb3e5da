//! The proofs that a member of the committee asks of a provider: that words are held, and that they are sealed.

use super::{
    PARENTS, Seal, Tree, Word, hash, lanes, parents,
    tree::{depth, root_of},
    xor,
};

/// With a tenth of the words missing, this many samples all miss the gap once in 3.9 million times. So each of 256
/// members finds it, except once in 15,000 times.
const HELD_SAMPLES: u64 = 144;
/// With a tenth of the words sealed wrongly, this many samples all miss those once in 5 × 10¹¹ times.
const SEALED_SAMPLES: u64 = 256;
/// A replica of at most this many words is about as short as the samples for each of those, and is shown whole.
const SHOWN_WHOLE: (u64, u64) = (2048, 16_384);

/// What a provider is asked to show.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Question {
    /// It has the words of this many replicas, from the first on.
    Held(u64),
    /// The words of all replicas are sealed correctly.
    Sealed,
}

/// A provider's words.
pub trait Prover {
    /// A sealed word and its path.
    fn open(&self, index: u64) -> Option<Vec<Word>>;
    /// A word of the file and its path.
    fn open_data(&self, index: u64) -> Option<Vec<Word>>;
    /// All sealed words of a file's replica.
    fn all(&self) -> Option<Vec<Word>>;
}

/// A question about one replica of a file, or about all capacity replicas of a sector.
#[derive(Debug, Clone, Copy)]
pub struct Challenge {
    /// The sealing key.
    pub key: Word,
    /// The number of hashes that seal each word.
    pub delay: u16,
    /// The number of replicas, which is one for a file.
    pub units: u64,
    /// The number of words in each. It is a power of two if there are several.
    pub words: u64,
    /// The root over the file's words. `None` for capacity replicas, whose words are zeros.
    pub data_root: Option<Word>,
    /// What is asked.
    pub question: Question,
    /// It picks the samples. The provider must have named its root before it learns this.
    pub salt: Word,
}

impl Challenge {
    fn is_shown_whole(&self) -> bool {
        self.data_root.is_some()
            && self.words
                <= if self.question == Question::Sealed { SHOWN_WHOLE.1 } else { SHOWN_WHOLE.0 }
    }

    fn samples(&self) -> Vec<u64> {
        let (count, units) = match self.question {
            Question::Held(units) => (HELD_SAMPLES, units.min(self.units)),
            Question::Sealed => (SEALED_SAMPLES, self.units),
        };
        let range = u128::from(units * self.words);
        let sample = |number: u64| {
            let random = hash(&[&self.salt[..], &self.key, &number.to_be_bytes()].concat());
            Some(u128::from_be_bytes(random.as_chunks().0[0]).checked_rem(range)? as u64)
        };
        (0..count).map_while(sample).collect()
    }

    /// The sealed words that a sample opens. The first word of a replica has no parents, and is repeated in their place.
    fn opened(&self, index: u64) -> impl Iterator<Item = u64> {
        let (place, count) =
            (index % self.words, if self.question == Question::Sealed { 1 + PARENTS } else { 1 });
        [place]
            .into_iter()
            .chain(parents(place))
            .chain([place; PARENTS])
            .take(count)
            .map(move |at| index - place + at)
    }

    /// Whether the proof has words of the file with their paths.
    pub fn opens_data(&self) -> bool {
        self.question == Question::Sealed && self.data_root.is_some() && !self.is_shown_whole()
    }

    fn opening_len(&self) -> usize {
        1 + depth(self.units * self.words) as usize
    }

    fn sample_len(&self) -> usize {
        (self.opened(0).count() + usize::from(self.opens_data())) * self.opening_len()
    }

    /// The number of words in the proof.
    pub fn proof_len(&self) -> usize {
        if self.is_shown_whole() {
            self.words as usize
        } else {
            self.samples().len() * self.sample_len()
        }
    }

    /// The proof, unless the prover lacks a word of it.
    pub fn prove(&self, prover: &impl Prover) -> Option<Vec<Word>> {
        if self.is_shown_whole() {
            return prover.all();
        }
        let mut proof: Vec<Word> = Vec::new();
        for index in self.samples() {
            for opened in self.opened(index) {
                proof.extend(prover.open(opened)?);
            }
            if self.opens_data() {
                proof.extend(prover.open_data(index)?);
            }
        }
        Some(proof)
    }

    /// The index and the value of one sealed word in a proof that has been verified.
    pub fn first_word(&self, proof: &[Word]) -> Option<(u64, Word)> {
        Some((if self.is_shown_whole() { 0 } else { *self.samples().first()? }, *proof.first()?))
    }

    /// Whether `proof` answers the question for the sealed words with this root.
    pub fn verify(&self, root: Word, proof: &[Word]) -> bool {
        if proof.len() != self.proof_len() {
            return false;
        } else if self.is_shown_whole() {
            let is_sealed = || {
                Some(Tree::of(&Seal::new(self.key, 0, self.delay).unseal(proof)).root())
                    == self.data_root
            };
            return Tree::of(proof).root() == root
                && (self.question != Question::Sealed || is_sealed());
        }
        let mut samples = self.samples().into_iter().zip(proof.chunks(self.sample_len()));
        samples.all(|(index, sample)| self.verify_sample(root, index, sample))
    }

    fn verify_sample(&self, root: Word, index: u64, sample: &[Word]) -> bool {
        let openings: Vec<&[Word]> = sample.chunks(self.opening_len()).collect();
        if self.opened(index).zip(&openings).any(|(at, opening)| root_of(at, opening) != root) {
            return false;
        } else if self.question != Question::Sealed {
            return true;
        }
        let (seal, place) =
            (Seal::new(self.key, index / self.words, self.delay), index % self.words);
        let seed = seal
            .label_seed(place, parents(place).zip(&openings[1..]).map(|(_, opening)| opening[0]));
        let [label] = lanes::hash_chains([seed], self.delay);
        let word = xor(openings[0][0], label);
        match openings.get(1 + PARENTS) {
            Some(data) => data[0] == word && Some(root_of(index, data)) == self.data_root,
            None => word == Word::default(),
        }
    }
}
