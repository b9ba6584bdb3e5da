//! The SHA-256 Merkle tree over words, which are padded with zeros to a power of two.

use std::ops::Range;

use rayon::prelude::*;

use super::{Word, hash};

/// The tree stores no node below this level, and computes those from the words when needed.
const CHUNK_DEPTH: u32 = 7;

fn depth(words: u64) -> u32 {
    words.next_power_of_two().ilog2().max(1)
}

/// The level above. `padding` is the root of a subtree of zeros at this level, and is updated for
/// the next.
fn climb(level: &[Word], padding: &mut Word) -> Vec<Word> {
    let below = *padding;
    let parent = |left: &Word, right: &Word| hash([*left, *right].as_flattened());
    *padding = parent(&below, &below);
    level.chunks(2).map(|pair| parent(&pair[0], pair.get(1).unwrap_or(&below))).collect()
}

/// Hashes `levels` levels up, and returns the first node there. On each level, `visit` gets the
/// sibling of the node above `index`.
fn walk(
    nodes: &[Word],
    mut padding: Word,
    levels: u32,
    index: usize,
    mut visit: impl FnMut(Word),
) -> Word {
    let mut level = nodes.to_vec();
    for height in 0..levels {
        visit(level.get((index >> height) ^ 1).copied().unwrap_or(padding));
        level = climb(&level, &mut padding);
    }
    level[0]
}

/// The upper part of a tree, which takes a 64th of the memory of its words.
#[derive(Debug, Clone)]
pub struct Tree {
    words: u64,
    /// From the chunks' roots up, each with its padding.
    levels: Vec<(Vec<Word>, Word)>,
}

impl Tree {
    /// The tree over some words.
    ///
    /// # Panics
    ///
    /// If there are none.
    pub fn of(words: &[Word]) -> Self {
        let low = depth(words.len() as u64).min(CHUNK_DEPTH);
        let chunks =
            words.par_chunks(1 << low).map(|chunk| walk(chunk, Word::default(), low, 0, drop));
        Self::from_chunks(words.len() as u64, chunks.collect()).expect("there are words")
    }

    /// The tree over this many words with these [`chunks`](Self::chunks), if their number fits.
    pub fn from_chunks(words: u64, chunks: Vec<Word>) -> Option<Self> {
        (words > 0 && words.div_ceil(1 << CHUNK_DEPTH) == chunks.len() as u64).then_some(())?;
        let (low, zeros) = (depth(words).min(CHUNK_DEPTH), Word::default());
        let mut levels = vec![(chunks, walk(&[zeros], zeros, low, 0, drop))];
        for _ in low..depth(words) {
            let (level, mut padding) = (&levels[levels.len() - 1].0, levels[levels.len() - 1].1);
            levels.push((climb(level, &mut padding), padding));
        }
        Some(Self { words, levels })
    }

    /// Its root.
    pub fn root(&self) -> Word {
        self.levels[self.levels.len() - 1].0[0]
    }

    /// The root of each chunk of 128 words. They are all that has to be stored of the tree.
    pub fn chunks(&self) -> &[Word] {
        &self.levels[0].0
    }

    /// The range of words that is needed to open the one at `index`.
    pub fn chunk_of(&self, index: u64) -> Range<u64> {
        let start = self.words.min(index >> CHUNK_DEPTH << CHUNK_DEPTH);
        start..self.words.min(start + (1 << CHUNK_DEPTH))
    }

    /// A word followed by its Merkle path, given the words of its chunk. `None` if those don't
    /// match the tree.
    pub fn open(&self, index: u64, chunk: &[Word]) -> Option<Vec<Word>> {
        let (number, place) =
            ((index >> CHUNK_DEPTH) as usize, (index % (1 << CHUNK_DEPTH)) as usize);
        let (mut opening, low) = (vec![*chunk.get(place)?], depth(self.words).min(CHUNK_DEPTH));
        let root = walk(chunk, Word::default(), low, place, |sibling| opening.push(sibling));
        for (height, (level, padding)) in self.levels[..self.levels.len() - 1].iter().enumerate() {
            opening.push(*level.get((number >> height) ^ 1).unwrap_or(padding));
        }
        (self.chunks().get(number) == Some(&root)).then_some(opening)
    }

    /// Like [`Self::open`], given all the words.
    pub fn open_among(&self, index: u64, words: &[Word]) -> Option<Vec<Word>> {
        let Range { start, end } = self.chunk_of(index);
        self.open(index, words.get(start as usize..end as usize)?)
    }
}
