//! Reed-Solomon over many lines of the matrix in one call.
//!
//! A line is a row or a column. Lines of one kind share their code, so a strip of them is coded
//! together: the symbols at one position of all its lines make up one shard.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use rayon::prelude::*;

use crate::{
    Axis, Layout,
    buffer::{self, Reused},
    field::FIELD,
    packing::{self, BLOCK, Packing},
    transform::{Erasures, Points, Work},
};

/// The most bytes of each position that one task restores, unless a symbol is larger.
const TASK_BYTES: usize = 8192;
/// A symbol of up to this size is extended as one shard, and its result is used where it is. That saves a copy,
/// but takes a work area of about a whole line, so larger symbols are coded in parts.
const MAX_WHOLE_SYMBOL: usize = 12 << 10;

/// Cuts a symbol into parts of at most `most` bytes, at block boundaries. Each part is coded by
/// itself.
fn parts(size: usize, most: usize) -> impl Iterator<Item = Range<usize>> {
    let step = size.div_ceil(size.div_ceil(most)).next_multiple_of(BLOCK);
    (0..size).step_by(step).map(move |start| start..size.min(start + step))
}

/// A code that extends `source` symbols of `size` bytes to `total`.
#[derive(Clone, Copy)]
pub(crate) struct Code {
    pub(crate) source: usize,
    pub(crate) total: usize,
    pub(crate) size: usize,
}

impl Code {
    /// The code that extends a sliver of this kind to its whole line.
    pub(crate) fn along(layout: Layout, axis: Axis) -> Self {
        let shards = layout.shards();
        Self {
            source: shards.threshold(axis.crossing()),
            total: shards.get(),
            size: layout.symbol_size(),
        }
    }

    fn points(self) -> Points {
        Points::new(self.source, self.total)
    }

    /// How many lines to extend in one call.
    pub(crate) fn strip_lines(self) -> usize {
        1 << (self.points().shard_bytes() / self.size).clamp(1, 64).ilog2()
    }

    /// The source positions that are not among `known`, in ascending order.
    pub(crate) fn missing(self, known: impl Iterator<Item = usize>) -> Vec<usize> {
        let known = BTreeSet::from_iter(known);
        (0..self.source).filter(|position| !known.contains(position)).collect()
    }

    /// Restores the source positions of some lines.
    ///
    /// `known` has `self.source` distinct positions, each with its symbol of every line. `out`
    /// gets the same for the positions `0..self.source`, one after the other.
    pub(crate) fn restore(self, known: &[(usize, &[u8])], out: &mut [u8]) {
        let mut missing: Vec<&mut [u8]> = Vec::new();
        let given = BTreeMap::from_iter(known.iter().copied());
        for (position, out) in out.chunks_exact_mut(out.len() / self.source).enumerate() {
            match given.get(&position) {
                Some(symbols) => out.copy_from_slice(symbols),
                None => missing.push(out),
            }
        }
        self.restore_missing(known, missing);
    }

    /// Like [`Self::restore`], for just the [missing](Self::missing) positions. `out` has a place for each.
    pub(crate) fn restore_missing(self, known: &[(usize, &[u8])], out: Vec<&mut [u8]>) {
        let Some(position_len) = out.first().map(|first| first.len()) else { return };
        let erasures = Erasures::new(self.points(), known.iter().map(|(position, _)| *position));
        let (size, most) = (self.size, erasures.shard_bytes());
        let strip_len = (most / size).max(1) * size;
        let share = position_len / (4 * rayon::current_num_threads());
        let task_len = (share.min(TASK_BYTES) / strip_len).max(1) * strip_len;
        let tasks = buffer::vertical_strips(out, task_len).into_par_iter();
        tasks.enumerate().for_each_init(
            || Work::new(&FIELD),
            |work, (number, mut task)| {
                let len = task[0].len();
                let given = |place: usize| &known[place].1[number * task_len..][..len];
                for start in (0..len).step_by(strip_len) {
                    let count = strip_len.min(len - start) / size;
                    for part in parts(size, most) {
                        // Symbols are cut into parts only when a strip has just one, so either way
                        // these bytes are contiguous.
                        let bytes = start + part.start..start + (count - 1) * size + part.end;
                        let [mut packing, mut unpacking] =
                            [(); 2].map(|()| Packing::new(count, part.len()));
                        work.restore(
                            &erasures,
                            packing.shard_len(),
                            |place, shard| {
                                packing.pack(
                                    given(place)[bytes.clone()].chunks_exact(part.len()),
                                    shard,
                                )
                            },
                            |index, shard| unpacking.unpack(shard, &mut task[index][bytes.clone()]),
                        );
                    }
                }
            },
        );
    }
}

/// The source symbols of some lines.
#[derive(Clone, Copy)]
pub(crate) enum Lines<'a> {
    /// Each line in one piece.
    Whole(&'a [&'a [u8]]),
    /// For each position the symbols of `count` lines, side by side. Positions are `stride` bytes apart.
    Crossing { bytes: &'a [u8], stride: usize, count: usize },
}

impl<'a> Lines<'a> {
    pub(crate) fn len(self) -> usize {
        match self {
            Self::Whole(lines) => lines.len(),
            Self::Crossing { count, .. } => count,
        }
    }

    /// The bytes from a line's first symbol on, and the distance from one symbol to the next.
    fn line(self, line: usize, size: usize) -> (&'a [u8], usize) {
        match self {
            Self::Whole(lines) => (lines[line], size),
            Self::Crossing { bytes, stride, .. } => (&bytes[line * size..], stride),
        }
    }

    /// At most `most` lines from `first` on.
    fn some(self, first: usize, most: usize, size: usize) -> Self {
        let count = most.min(self.len() - first);
        match self {
            Self::Whole(lines) => Self::Whole(&lines[first..][..count]),
            Self::Crossing { bytes, stride, .. } => {
                Self::Crossing { bytes: &bytes[first * size..], stride, count }
            }
        }
    }
}

/// Some lines with their extension.
pub(crate) struct Strip<'a> {
    code: Code,
    lines: Lines<'a>,
    /// For each position past the source, its symbol of every line.
    repair: &'a [u8],
    /// The distance from one of those positions to the next.
    stride: usize,
}

impl Strip<'_> {
    pub(crate) fn code(&self) -> Code {
        self.code
    }

    /// The number of lines.
    pub(crate) fn len(&self) -> usize {
        self.lines.len()
    }

    /// The symbols of all lines at the repair position with this index.
    pub(crate) fn repair(&self, index: usize) -> &[u8] {
        &self.repair[index * self.stride..][..self.len() * self.code.size]
    }

    pub(crate) fn symbol(&self, line: usize, position: usize) -> &[u8] {
        let size = self.code.size;
        match position.checked_sub(self.code.source) {
            None => {
                let (bytes, stride) = self.lines.line(line, size);
                &bytes[position * stride..][..size]
            }
            Some(index) => &self.repair(index)[line * size..][..size],
        }
    }

    /// Every symbol of one line.
    pub(crate) fn line(&self, line: usize) -> impl Iterator<Item = &[u8]> {
        let Code { source, size, .. } = self.code;
        let ((bytes, stride), repair) = (self.lines.line(line, size), &self.repair[line * size..]);
        bytes
            .chunks(stride)
            .take(source)
            .chain(repair.chunks(self.stride))
            .map(move |rest| &rest[..size])
    }
}

/// Extends strips of lines, reusing its buffers from one strip to the next.
pub(crate) struct Extender {
    code: Code,
    work: Work,
    unpacked: Reused,
}

impl Extender {
    pub(crate) fn new(code: Code) -> Self {
        Self { code, work: Work::new(&FIELD), unpacked: Reused::new() }
    }

    /// Extends `lines`. `each_strip` is called with the index of a strip's first line, and the strip.
    pub(crate) fn extend(
        &mut self,
        lines: Lines<'_>,
        mut each_strip: impl FnMut(usize, &Strip<'_>),
    ) {
        let step = self.code.strip_lines();
        for first in (0..lines.len()).step_by(step) {
            each_strip(first, &self.strip(lines.some(first, step, self.code.size)));
        }
    }

    /// All symbols of one line, one after the other.
    pub(crate) fn extend_one(&mut self, line: &[u8]) -> Vec<u8> {
        let lines = [line];
        Vec::from_iter(self.strip(Lines::Whole(&lines)).line(0)).concat()
    }

    fn strip<'a>(&'a mut self, lines: Lines<'a>) -> Strip<'a> {
        if lines.len() == 1 { self.lone_line(lines) } else { self.packed_lines(lines) }
    }

    fn lone_line<'a>(&'a mut self, lines: Lines<'a>) -> Strip<'a> {
        let (code, Code { size, .. }) = (self.code, self.code);
        let (bytes, step) = lines.line(0, size);
        // This gives the repair shards for some bytes of every symbol. Each shard starts with those bytes.
        fn extend<'a>(
            work: &'a mut Work,
            code: Code,
            bytes: &[u8],
            step: usize,
            len: usize,
        ) -> &'a [u8] {
            let shard_len = len.next_multiple_of(BLOCK);
            let repair = work.extend(code.points(), shard_len, |position, shard| {
                packing::pack_one(&bytes[position * step..][..len], shard);
            });
            repair.chunks_exact_mut(shard_len).for_each(|shard| packing::unpack_one(shard, len));
            repair
        }
        if size <= MAX_WHOLE_SYMBOL {
            let repair = extend(&mut self.work, code, bytes, step, size);
            return Strip { code, lines, repair, stride: size.next_multiple_of(BLOCK) };
        }
        let repair = self.unpacked.first((code.total - code.source) * size);
        for part in parts(size, code.points().shard_bytes()) {
            let shards = extend(&mut self.work, code, &bytes[part.start..], step, part.len());
            let shards = shards.chunks_exact(part.len().next_multiple_of(BLOCK));
            for (shard, symbol) in shards.zip(repair.chunks_exact_mut(size)) {
                symbol[part.clone()].copy_from_slice(&shard[..part.len()]);
            }
        }
        Strip { code, lines, repair, stride: size }
    }

    fn packed_lines<'a>(&'a mut self, lines: Lines<'a>) -> Strip<'a> {
        let (code, Code { size, .. }) = (self.code, self.code);
        let (mut packing, stride) = (Packing::new(lines.len(), size), lines.len() * size);
        let shard_len = packing.shard_len();
        let packed = self.work.extend(code.points(), shard_len, |position, shard| match lines {
            Lines::Whole(lines) => {
                packing.pack(lines.iter().map(|line| &line[position * size..][..size]), shard);
            }
            Lines::Crossing { bytes, stride: step, .. } => {
                packing.pack(bytes[position * step..][..stride].chunks_exact(size), shard);
            }
        });
        let repair = self.unpacked.first((code.total - code.source) * stride);
        for (shard, symbols) in packed.chunks_exact(shard_len).zip(repair.chunks_exact_mut(stride))
        {
            packing.unpack(shard, symbols);
        }
        Strip { code, lines, repair, stride }
    }
}
