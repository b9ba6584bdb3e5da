//! Sealed replicas for insured storage: a slow encoding that differs for each key.
//!
//! A replica is a list of [`Word`]s. Each is a word of the file XOR a label, and each label is a
//! slow hash of four earlier sealed words: the previous one, and three at pseudorandom distances.
//! So sealing can't be spread over cores, and a word can't be recomputed without many of those
//! before it. Unsealing can use all cores.
//!
//! A [`Challenge`] checks samples of that construction.

mod lanes;
mod proof;
mod segments;
mod tree;

use std::convert::Infallible;

use rayon::prelude::*;
use sha2::{Digest as _, Sha256};

pub use self::{
    proof::{Challenge, Prover, Question},
    segments::{join, join_content, restore_segment, split, split_content},
    tree::{SparseTree, Tree},
};
use crate::{Content, SpillError, Spool};

/// The unit of sealing, which has the size of a SHA-256 hash.
pub type Word = [u8; 32];

const WORD: u64 = size_of::<Word>() as u64;
const PARENTS: usize = 4;
/// The words that are unsealed side by side on one core.
const LANES: usize = 4;
/// While content is unsealed, this many of its bytes are in memory. Parents before those are read one by one.
const WINDOW: u64 = 64 << 20;
/// The words that are unsealed before they go to the spool, and those of them that one core takes at a time.
const STRIPE: (usize, usize) = (1 << 17, 1 << 10);

fn hash(bytes: &[u8]) -> Word {
    Sha256::digest(bytes).into()
}

fn xor(word: Word, label: Word) -> Word {
    std::array::from_fn(|at| word[at] ^ label[at])
}

/// The earlier words that a word's label depends on. The first has none.
pub fn parents(place: u64) -> impl Iterator<Item = u64> {
    let distance = move |parent: u64| {
        // SplitMix64.
        let mut mixed = (4 * place + parent).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^= mixed >> 31;
        let reach = match parent {
            0 => 1,
            1 => place,
            _ => place >> ((mixed & 0xffff) % u64::from(place.ilog2() + 1)),
        };
        1 + (mixed >> 16) % reach
    };
    (0..PARENTS as u64).filter(move |_| place > 0).map(move |parent| place - distance(parent))
}

/// How one replica is sealed.
#[derive(Debug, Clone, Copy)]
pub struct Seal {
    key: Word,
    delay: u16,
}

impl Seal {
    /// For replica number `unit` under `key`, with `delay` hashes for each word.
    pub fn new(key: Word, unit: u64, delay: u16) -> Self {
        Self { key: hash(&[&key[..], &unit.to_be_bytes()].concat()), delay }
    }

    /// The first hash of the label for `place`, whose parents have these sealed words.
    fn label_seed(self, place: u64, parents: impl Iterator<Item = Word>) -> Word {
        let mut input = [0; 40 + PARENTS * size_of::<Word>()];
        input[..32].copy_from_slice(&self.key);
        input[32..40].copy_from_slice(&place.to_be_bytes());
        for (slot, parent) in input[40..].as_chunks_mut().0.iter_mut().zip(parents) {
            *slot = parent;
        }
        hash(&input)
    }

    /// Seals a file's words, on one core.
    pub fn seal(self, words: Vec<Word>) -> Vec<Word> {
        let [sealed] = Self::seal_side_by_side([(self, words)]);
        sealed
    }

    /// Seals several replicas on one core. Two take little longer than one, since the processor overlaps their hashes.
    ///
    /// # Panics
    ///
    /// If they differ in their length or their delay.
    pub fn seal_side_by_side<const N: usize>(
        mut replicas: [(Self, Vec<Word>); N],
    ) -> [Vec<Word>; N] {
        let (delay, len) = (replicas[0].0.delay, replicas[0].1.len());
        assert!(replicas.iter().all(|(seal, words)| (seal.delay, words.len()) == (delay, len)));
        for place in 0..len as u64 {
            let seeds = replicas.each_ref().map(|(seal, words)| {
                seal.label_seed(place, parents(place).map(|parent| words[parent as usize]))
            });
            for ((_, words), label) in replicas.iter_mut().zip(lanes::hash_chains(seeds, delay)) {
                words[place as usize] = xor(words[place as usize], label);
            }
        }
        replicas.map(|(_, words)| words)
    }

    /// Unseals a replica into the file's words. Any that differ from the true ones were sealed
    /// wrongly.
    pub fn unseal(self, sealed: &[Word]) -> Vec<Word> {
        let Ok(words) =
            self.unseal_on_all_cores(0, sealed, |at| Ok::<_, Infallible>(sealed[at as usize]));
        words
    }

    /// Unseals the words from place `start` on, on one core. `word_at` gives the sealed word at any earlier place.
    pub fn unseal_run<E>(
        self,
        start: u64,
        sealed: &[Word],
        word_at: impl Fn(u64) -> Result<Word, E>,
    ) -> Result<Vec<Word>, E> {
        let mut words: Vec<Word> = Vec::with_capacity(sealed.len());
        for (first, group) in (start..).step_by(LANES).zip(sealed.chunks(LANES)) {
            let mut seeds = [Word::default(); LANES];
            for (place, seed) in (first..).zip(&mut seeds[..group.len()]) {
                let mut found = [Word::default(); PARENTS];
                for (slot, parent) in found.iter_mut().zip(parents(place)) {
                    *slot = match parent.checked_sub(start) {
                        Some(offset) => sealed[offset as usize],
                        None => word_at(parent)?,
                    };
                }
                *seed = self.label_seed(place, found.into_iter());
            }
            words.extend(
                group
                    .iter()
                    .zip(lanes::hash_chains(seeds, self.delay))
                    .map(|(word, label)| xor(*word, label)),
            );
        }
        Ok(words)
    }

    fn unseal_on_all_cores<E: Send>(
        self,
        start: u64,
        sealed: &[Word],
        word_at: impl Fn(u64) -> Result<Word, E> + Sync,
    ) -> Result<Vec<Word>, E> {
        let unseal = |(number, run): (usize, &[Word])| {
            self.unseal_run(start + (number * STRIPE.1) as u64, run, &word_at)
        };
        Ok(sealed
            .par_chunks(STRIPE.1)
            .enumerate()
            .map(unseal)
            .collect::<Result<Vec<Vec<Word>>, E>>()?
            .concat())
    }

    /// Like [`Self::unseal`], in bounded memory.
    pub fn unseal_content(self, sealed: &Content, spool: &Spool) -> Result<Content, SpillError> {
        self.unseal_in_windows(sealed, spool, WINDOW)
    }

    fn unseal_in_windows(
        self,
        sealed: &Content,
        spool: &Spool,
        window: u64,
    ) -> Result<Content, SpillError> {
        let mut pieces: Vec<Content> = Vec::new();
        for (first, bytes) in (0..).step_by((window / WORD) as usize).zip(sealed.chunks(window)) {
            let bytes = bytes.to_bytes()?;
            let loaded: &[Word] = bytes.as_chunks().0;
            let word_at = |place: u64| match place.checked_sub(first) {
                Some(offset) => Ok(loaded[offset as usize]),
                None => {
                    let mut word = Word::default();
                    sealed.read_at(place * WORD, &mut word).map(|()| word)
                }
            };
            for (start, stripe) in (first..).step_by(STRIPE.0).zip(loaded.chunks(STRIPE.0)) {
                pieces.push(spool.keep(
                    self.unseal_on_all_cores(start, stripe, word_at)?.into_flattened().into(),
                )?);
            }
        }
        Ok(pieces.into_iter().collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn content_unseals_to_the_same_words_whatever_part_of_it_is_in_memory() {
        let data = Vec::from_iter((0..3001_u32).map(|number| hash(&number.to_be_bytes())));
        let (seal, spool) = (Seal::new([1; 32], 0, 3), Spool::with_memory(0));
        let sealed = spool.keep(seal.seal(data.clone()).into_flattened().into()).unwrap();
        for words in [1, 1030, 4000] {
            let found = seal.unseal_in_windows(&sealed, &spool, words * WORD).unwrap();
            assert!(found.to_bytes().unwrap() == data.as_flattened());
        }
    }
}
