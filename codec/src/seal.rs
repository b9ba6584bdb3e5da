//! Sealed replicas for insured storage: a slow encoding that differs for each key.
//!
//! A replica is a list of [`Word`]s. Each is a word of the file XOR a label, and each label is a
//! slow hash of four earlier sealed words: the previous one, and three at pseudorandom distances.
//! So sealing can't be spread over cores, and a word can't be recomputed without many of those
//! before it. Unsealing can use all cores.
//!
//! `Sealing.sol` checks samples of the same construction.

mod segments;
mod tree;

use rayon::prelude::*;
use sha2::{Digest as _, Sha256};

pub use self::{
    segments::{join, split},
    tree::Tree,
};

/// The unit of sealing, which has the size of a SHA-256 hash.
pub type Word = [u8; 32];

const PARENTS: usize = 4;

fn hash(bytes: &[u8]) -> Word {
    Sha256::digest(bytes).into()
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

    /// XORs a word with the label for `place`. That seals a word of the file, and unseals a sealed
    /// one.
    fn apply_label(self, word: Word, place: usize, sealed: &[Word]) -> Word {
        let mut input = [0; 40 + PARENTS * size_of::<Word>()];
        input[..32].copy_from_slice(&self.key);
        input[32..40].copy_from_slice(&(place as u64).to_be_bytes());
        for (slot, parent) in input[40..].as_chunks_mut().0.iter_mut().zip(parents(place as u64)) {
            *slot = sealed[parent as usize];
        }
        let label = (1..self.delay).fold(hash(&input), |label, _| hash(&label));
        std::array::from_fn(|at| word[at] ^ label[at])
    }

    /// Seals a file's words, on one core.
    pub fn seal(self, mut words: Vec<Word>) -> Vec<Word> {
        for place in 0..words.len() {
            words[place] = self.apply_label(words[place], place, &words);
        }
        words
    }

    /// Unseals a replica into the file's words. Any that differ from the true ones were sealed
    /// wrongly.
    pub fn unseal(self, sealed: &[Word]) -> Vec<Word> {
        sealed
            .par_iter()
            .enumerate()
            .map(|(place, word)| self.apply_label(*word, place, sealed))
            .collect()
    }
}
