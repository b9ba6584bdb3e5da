//! The first pass of encoding, which extends the source rows.
//!
//! Its result holds every secondary sliver, and takes only half the blob's size on top of the blob.
//! Everything else follows from extending its columns, a few at a time.

use std::ops::Range;

use crate::{
    Axis, Content, Layout, SpillError, Spool,
    buffer::{self, Buffer, Reused},
    wide::{Code, Extender, Lines},
    workers::{self, Threads},
};

/// The most bytes of repair symbols that stay in memory. They are those of a blob of 256 MiB.
pub(crate) const IN_MEMORY: usize = 130 << 20;
/// The bytes of source rows that a worker takes at a time, unless one strip is larger.
const ROW_BYTES: usize = 512 << 10;
/// The same for columns. It is larger, since loading them takes one read for every row.
const COLUMN_BYTES: usize = 6 << 20;

/// The source rows of a blob, each followed by its repair symbols.
#[derive(Debug)]
pub(crate) struct ExtendedRows {
    pub(crate) layout: Layout,
    /// The blob, without its padding.
    source: Content,
    /// The repair symbols, row by row. The rows that are only padding are left out.
    repair: Content,
}

/// One worker's memory for a pass over rows or columns.
pub(crate) struct Buffers {
    pub(crate) extender: Extender,
    pub(crate) input: Reused,
    pub(crate) output: Reused,
}

impl Buffers {
    /// What makes them, and their size when a worker takes this many lines at a time. Its input and its
    /// output together have at most the symbols of those lines.
    pub(crate) fn for_lines(code: Code, lines: usize) -> (impl Fn() -> Self + Sync, usize) {
        const LEAST: usize = 1 << 20;
        let new = move || Self {
            extender: Extender::new(code),
            input: Reused::new(),
            output: Reused::new(),
        };
        // The coder takes about one line more.
        (new, (lines + 1) * code.total * code.size + LEAST)
    }
}

/// How many lines have at most this many bytes. It is a power of two, and at least one strip.
fn lines_within(code: Code, bytes: usize) -> usize {
    1 << (bytes / (code.source * code.size)).max(code.strip_lines()).ilog2()
}

impl ExtendedRows {
    /// Extends the rows of a blob. A result of more than `max_in_memory` bytes goes to a temporary file.
    pub(crate) fn new(
        layout: Layout,
        source: Content,
        max_in_memory: usize,
    ) -> Result<Self, SpillError> {
        let code = Code::along(layout, Axis::Primary);
        let (row_len, repair_len) =
            (code.source * code.size, (code.total - code.source) * code.size);
        let (rows, step) =
            (source.len().div_ceil(row_len as u64) as usize, lines_within(code, ROW_BYTES));
        // This fills `out` with the repair symbols of the rows from `first` on.
        let extend = |extender: &mut Extender, input: &mut Reused, first: usize, out: &mut [u8]| {
            let input = input.first(out.len() / repair_len * row_len);
            source.read_at(first as u64 * row_len as u64, input)?;
            let lines = Vec::from_iter(input.chunks_exact(row_len));
            extender.extend(Lines::Whole(&lines), |line, strip| {
                let positions =
                    Vec::from_iter((0..code.total - code.source).map(|at| strip.repair(at)));
                let out = &mut out[line * repair_len..][..strip.len() * repair_len];
                buffer::transpose(&positions, 0, code.size, out);
            });
            Ok(())
        };
        let (firsts, buffers) = ((0..rows).step_by(step), Buffers::for_lines(code, step));
        let repair = if rows * repair_len > max_in_memory {
            let spool = Spool::with_memory(0);
            let pieces = workers::run(Threads::Pool, firsts, buffers, |own, first| {
                let out = own.output.first(step.min(rows - first) * repair_len);
                extend(&mut own.extender, &mut own.input, first, out)?;
                spool.spill(out)
            });
            pieces?.into_iter().collect()
        } else {
            let mut repair = Buffer::for_strips(rows * repair_len);
            let tasks = firsts.zip(repair.bytes_mut().chunks_mut(step * repair_len));
            workers::run(Threads::Pool, tasks, buffers, |own, (first, out)| {
                extend(&mut own.extender, &mut own.input, first, out)
            })?;
            repair.freeze().into()
        };
        Ok(Self { layout, source, repair })
    }

    /// A primary sliver below the threshold.
    pub(crate) fn source_row(&self, row: usize) -> Content {
        let len = self.layout.sliver_len(Axis::Primary) as u64;
        let data = self.source.slice(row as u64 * len..(row as u64 + 1) * len);
        match len - data.len() {
            0 => data,
            padding => Content::from_iter([data, Content::zeros(padding)]),
        }
    }

    /// The bytes that it keeps in a temporary file.
    pub(crate) fn spilled_len(&self) -> u64 {
        if self.repair.is_in_memory() { 0 } else { self.repair.len() }
    }

    /// How many columns a worker should load at a time, to have `scale` times the usual bytes. It is a power of two.
    pub(crate) fn columns_at_a_time(&self, scale: usize) -> usize {
        lines_within(Code::along(self.layout, Axis::Secondary), scale * COLUMN_BYTES)
    }

    /// Loads some columns into `buffer`, row by row.
    pub(crate) fn load<'a>(
        &self,
        columns: Range<usize>,
        buffer: &'a mut Reused,
    ) -> Result<&'a [u8], SpillError> {
        let block = buffer.first(columns.len() * self.layout.sliver_len(Axis::Secondary));
        self.read_columns(columns, block)?;
        Ok(block)
    }

    /// Fills `block` with some columns, row by row.
    pub(crate) fn read_columns(
        &self,
        columns: Range<usize>,
        block: &mut [u8],
    ) -> Result<(), SpillError> {
        let size = self.layout.symbol_size();
        for (row, out) in block.chunks_exact_mut(columns.len() * size).enumerate() {
            self.read_row(row, columns.start * size, out)?;
        }
        self.check_unchanged()
    }

    /// Fails if the blob is in a user's file that has been written to.
    pub(crate) fn check_unchanged(&self) -> Result<(), SpillError> {
        self.source.check_unchanged()
    }

    /// Fills `out` with the bytes of an extended row from `start` on.
    pub(crate) fn read_row(
        &self,
        row: usize,
        start: usize,
        out: &mut [u8],
    ) -> Result<(), SpillError> {
        let source_len = self.layout.sliver_len(Axis::Primary);
        let repair_len = self.layout.shards().get() * self.layout.symbol_size() - source_len;
        let (source, repair) = out.split_at_mut(source_len.saturating_sub(start).min(out.len()));
        let offset = |len: usize, start: usize| row as u64 * len as u64 + start as u64;
        if !source.is_empty() {
            self.source.read_at(offset(source_len, start), source)?;
        }
        if !repair.is_empty() {
            self.repair.read_at(offset(repair_len, start.saturating_sub(source_len)), repair)?;
        }
        Ok(())
    }
}
