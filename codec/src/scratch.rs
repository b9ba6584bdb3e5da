//! Where coding keeps its results, and how much of a matrix it processes at a time.

use std::ops::Range;

use bytes::Bytes;
use rayon::prelude::*;

use crate::{
    Content, SpillError, Spool,
    buffer::{self, Buffer},
};

/// The largest blob that is coded in memory, where it takes 4.5 times its size.
const IN_MEMORY: u64 = 32 << 20;
/// The bytes that one step over a larger blob reads or produces. The coder's own buffers take as
/// much again.
const STEP_BYTES: usize = 48 << 20;
/// How many lines one task produces when transposing. Taking several makes its reads longer.
const TRANSPOSE_LINES: usize = 8;

/// Scratch space for coding. It is either memory, with all work in one step, or a temporary file,
/// with small steps.
pub(crate) struct Scratch(Option<Spool>);

impl Scratch {
    pub(crate) const MEMORY: Self = Self(None);

    pub(crate) fn for_len(len: u64) -> Self {
        Self((len > IN_MEMORY).then(|| Spool::with_memory(0)))
    }

    pub(crate) fn spills(&self) -> bool {
        self.0.is_some()
    }

    /// How many of `count` items of `each` bytes one step takes. That is two at least, to keep two
    /// cores busy.
    pub(crate) fn step(&self, count: usize, each: usize) -> usize {
        let fitting = if self.spills() { (STEP_BYTES / each).max(2) } else { count };
        fitting.min(count).max(1)
    }

    pub(crate) fn keep(&self, bytes: Bytes) -> Result<Content, SpillError> {
        match &self.0 {
            Some(spool) => spool.keep(bytes),
            None => Ok(bytes.into()),
        }
    }

    /// The symbol at the first of `positions` of every line, then at the next, and so on.
    pub(crate) fn transpose(
        &self,
        lines: &[Content],
        size: usize,
        positions: Range<usize>,
    ) -> Result<Content, SpillError> {
        let crossing_len = lines.len() * size;
        let step = self.step(positions.len(), crossing_len);
        let block = |first: usize| {
            let count = step.min(positions.end - first);
            let pieces = load(lines, first * size..(first + count) * size)?;
            let pieces: Vec<&[u8]> = pieces.iter().map(|piece| &piece[..]).collect();
            let mut out = Buffer::zeroed(count * crossing_len);
            let tasks = out.bytes_mut().par_chunks_mut(TRANSPOSE_LINES * crossing_len);
            tasks.enumerate().for_each(|(task, out)| {
                buffer::transpose(&pieces, task * TRANSPOSE_LINES, size, out);
            });
            self.keep(out.freeze())
        };
        positions.clone().step_by(step).map(block).collect()
    }
}

/// Loads this range of every line. It is cut short where a line ends.
pub(crate) fn load(lines: &[Content], bytes: Range<usize>) -> Result<Vec<Bytes>, SpillError> {
    lines
        .par_iter()
        .map(|line| line.slice(bytes.start as u64..bytes.end as u64).to_bytes())
        .collect()
}
