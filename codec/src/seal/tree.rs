//! The SHA-256 Merkle tree over words, which are padded with zeros to a power of two.

use std::ops::Range;

use rayon::prelude::*;

use super::{WORD, Word, hash};
use crate::{Content, SpillError};

/// The tree stores no node below this level, and computes those from the words when needed.
const CHUNK_DEPTH: u32 = 7;
/// The bytes of content that are hashed at a time.
const STRIPE: u64 = 4 << 20;

pub(super) fn depth(words: u64) -> u32 {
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

/// The root that a word and its path lead to, if the word is at `index`.
pub(super) fn root_of(index: u64, opening: &[Word]) -> Word {
    let parent = |node: Word, (height, other): (usize, &Word)| {
        hash(
            if (index >> height) & 1 == 0 { [node, *other] } else { [*other, node] }.as_flattened(),
        )
    };
    opening[1..].iter().enumerate().fold(opening[0], parent)
}

/// The range of `len` nodes that are in one chunk with the node at `index`.
fn chunk_around(index: u64, len: u64) -> Range<u64> {
    let start = len.min(index >> CHUNK_DEPTH << CHUNK_DEPTH);
    start..len.min(start + (1 << CHUNK_DEPTH))
}

/// The roots of the chunks of `nodes`, which are some or all of a level of `len` nodes.
fn chunk_roots(nodes: &[Word], len: u64, padding: Word) -> Vec<Word> {
    let low = depth(len).min(CHUNK_DEPTH);
    nodes.par_chunks(1 << low).map(|chunk| walk(chunk, padding, low, 0, drop)).collect()
}

/// The upper part of a tree, which takes a 64th of the memory of its words.
#[derive(Debug, Clone)]
pub struct Tree {
    words: u64,
    /// What the words are padded with. It is zeros, unless they are themselves the roots of chunks.
    padding: Word,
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
        let len = words.len() as u64;
        Self::from_chunks(len, chunk_roots(words, len, Word::default())).expect("there are words")
    }

    /// Like [`Self::of`], for content whose length is a multiple of a word's.
    pub fn of_content(data: &Content) -> Result<Self, SpillError> {
        let (len, mut chunks) = (data.len() / WORD, Vec::new());
        for stripe in data.chunks(STRIPE) {
            chunks.extend(chunk_roots(stripe.to_bytes()?.as_chunks().0, len, Word::default()));
        }
        Ok(Self::from_chunks(len, chunks).expect("there are words"))
    }

    /// The tree over this many words with these [`chunks`](Self::chunks), if their number fits.
    pub fn from_chunks(words: u64, chunks: Vec<Word>) -> Option<Self> {
        Self::padded(words, chunks, Word::default())
    }

    fn padded(words: u64, chunks: Vec<Word>, padding: Word) -> Option<Self> {
        (words > 0 && words.div_ceil(1 << CHUNK_DEPTH) == chunks.len() as u64).then_some(())?;
        let low = depth(words).min(CHUNK_DEPTH);
        let mut levels = vec![(chunks, walk(&[padding], padding, low, 0, drop))];
        for _ in low..depth(words) {
            let (level, mut padding) = (&levels[levels.len() - 1].0, levels[levels.len() - 1].1);
            levels.push((climb(level, &mut padding), padding));
        }
        Some(Self { words, padding, levels })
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
        chunk_around(index, self.words)
    }

    /// A word followed by its Merkle path, given the words of its chunk. `None` if those don't
    /// match the tree.
    pub fn open(&self, index: u64, chunk: &[Word]) -> Option<Vec<Word>> {
        let (number, place) =
            ((index >> CHUNK_DEPTH) as usize, (index % (1 << CHUNK_DEPTH)) as usize);
        let (mut opening, low) = (vec![*chunk.get(place)?], depth(self.words).min(CHUNK_DEPTH));
        let root = walk(chunk, self.padding, low, place, |sibling| opening.push(sibling));
        for (height, (level, padding)) in self.levels[..self.levels.len() - 1].iter().enumerate() {
            opening.push(*level.get((number >> height) ^ 1).unwrap_or(padding));
        }
        (self.chunks().get(number) == Some(&root)).then_some(opening)
    }

    /// Like [`Self::open`], given all the words as content.
    pub fn open_in(&self, index: u64, words: &Content) -> Option<Vec<Word>> {
        let Range { start, end } = self.chunk_of(index);
        self.open(index, words.slice(start * WORD..end * WORD).to_bytes().ok()?.as_chunks().0)
    }

    /// Like [`Self::open`], given all the words.
    pub fn open_among(&self, index: u64, words: &[Word]) -> Option<Vec<Word>> {
        let Range { start, end } = self.chunk_of(index);
        self.open(index, words.get(start as usize..end as usize)?)
    }
}

/// A tree that does not even keep the roots of its chunks, and so takes an 8,192nd of the memory of its words.
#[derive(Debug, Clone)]
pub struct SparseTree {
    words: u64,
    root: Word,
    /// The tree over the roots of the chunks, unless there is only one.
    upper: Option<Tree>,
}

impl SparseTree {
    /// Like [`Tree::from_chunks`].
    pub fn from_chunks(words: u64, chunks: &[Word]) -> Option<Self> {
        let len = chunks.len() as u64;
        (words > 0 && words.div_ceil(1 << CHUNK_DEPTH) == len).then_some(())?;
        let padding = walk(&[Word::default()], Word::default(), CHUNK_DEPTH, 0, drop);
        let upper = (len > 1)
            .then(|| Tree::padded(len, chunk_roots(chunks, len, padding), padding))
            .flatten();
        Some(Self { words, root: upper.as_ref().map_or(chunks[0], Tree::root), upper })
    }

    /// Its root.
    pub fn root(&self) -> Word {
        self.root
    }

    /// The ranges of the words, and of the chunks' roots, that are needed to open the word at `index`.
    pub fn ranges_for(&self, index: u64) -> [Range<u64>; 2] {
        [
            chunk_around(index, self.words),
            chunk_around(index >> CHUNK_DEPTH, self.words.div_ceil(1 << CHUNK_DEPTH)),
        ]
    }

    /// A word followed by its Merkle path, given those ranges. `None` if they don't match the tree.
    pub fn open(&self, index: u64, words: &[Word], chunks: &[Word]) -> Option<Vec<Word>> {
        let place = (index % (1 << CHUNK_DEPTH)) as usize;
        let (mut opening, low) = (vec![*words.get(place)?], depth(self.words).min(CHUNK_DEPTH));
        let root = walk(words, Word::default(), low, place, |sibling| opening.push(sibling));
        let above = match &self.upper {
            Some(upper) => upper.open(index >> CHUNK_DEPTH, chunks)?,
            None => vec![self.root],
        };
        opening.extend(&above[1..]);
        (above[0] == root).then_some(opening)
    }
}
