//! Large buffers, and the ways to cut them up.

use std::{cell::RefCell, mem};

use bytes::Bytes;
use memmap2::MmapMut;
use rayon::prelude::*;

/// The size of a huge page. Smaller buffers have nothing to gain from a mapping of their own.
const HUGE_PAGE: usize = 2 << 20;

/// Zeroed memory for a result. Faulting in gigabytes 4 KiB at a time takes longer than coding
/// them, so large buffers ask for huge pages.
pub(crate) enum Buffer {
    Heap(Vec<u8>),
    Mapped(MmapMut),
}

impl Buffer {
    pub(crate) fn zeroed(len: usize) -> Self {
        match (len >= HUGE_PAGE).then(|| MmapMut::map_anon(len)) {
            Some(Ok(map)) => {
                // The result is ignored, since the buffer works the same without huge pages.
                #[cfg(target_os = "linux")]
                let _ = map.advise(memmap2::Advice::HugePage);
                Self::Mapped(map)
            }
            _ => Self::Heap(vec![0; len]),
        }
    }

    /// A buffer that several threads will each write all over. Its pages are faulted in first.
    /// Otherwise the threads would fault on every page together, and the kernel would clear a page
    /// for each of them.
    pub(crate) fn for_strips(len: usize) -> Self {
        let mut buffer = Self::zeroed(len);
        if let Self::Mapped(map) = &mut buffer {
            map.par_chunks_mut(HUGE_PAGE).for_each(|page| page[0] = std::hint::black_box(0));
        }
        buffer
    }

    pub(crate) fn bytes_mut(&mut self) -> &mut [u8] {
        match self {
            Self::Heap(vec) => vec,
            Self::Mapped(map) => map,
        }
    }

    pub(crate) fn freeze(self) -> Bytes {
        match self {
            Self::Heap(vec) => vec.into(),
            Self::Mapped(map) => Bytes::from_owner(map),
        }
    }
}

/// The most memory that a thread keeps for its next [`Reused`] buffers.
const MAX_KEPT: usize = 4 << 20;

thread_local! {
    static KEPT: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

/// Working memory that its thread keeps for the next task. Checking a few slivers takes less time than
/// allocating and clearing the coder's memory would.
pub(crate) struct Reused(Vec<u8>);

impl Reused {
    pub(crate) fn new() -> Self {
        Self(KEPT.with_borrow_mut(Vec::pop).unwrap_or_default())
    }

    /// Its first `len` bytes, with whatever an earlier use has left in them.
    pub(crate) fn first(&mut self, len: usize) -> &mut [u8] {
        if self.0.len() < len {
            self.0 = vec![0; len];
        }
        &mut self.0[..len]
    }
}

impl Drop for Reused {
    fn drop(&mut self) {
        KEPT.with_borrow_mut(|kept| {
            if !self.0.is_empty()
                && kept.iter().map(Vec::len).sum::<usize>() + self.0.len() <= MAX_KEPT
            {
                kept.push(mem::take(&mut self.0));
            }
        });
    }
}

/// Cuts `matrix` into rows of `row_len` bytes without copying.
pub(crate) fn rows(matrix: &Bytes, row_len: usize) -> impl Iterator<Item = Bytes> {
    matrix.chunks_exact(row_len).map(|row| matrix.slice_ref(row))
}

/// Cuts rows of one length into pieces of `piece_len` bytes, and groups the pieces that lie above one
/// another, so that each group can go to a thread.
pub(crate) fn vertical_strips(rows: Vec<&mut [u8]>, piece_len: usize) -> Vec<Vec<&mut [u8]>> {
    let count = rows.first().map_or(0, |row| row.len().div_ceil(piece_len));
    let mut strips = Vec::from_iter((0..count).map(|_| Vec::with_capacity(rows.len())));
    for row in rows {
        for (strip, piece) in strips.iter_mut().zip(row.chunks_mut(piece_len)) {
            strip.push(piece);
        }
    }
    strips
}

/// Fills `out` with symbol `first` of every line, then with the next symbol of every line, and so on.
pub(crate) fn transpose(lines: &[&[u8]], first: usize, size: usize, out: &mut [u8]) {
    #[inline(always)]
    fn copy(lines: &[&[u8]], first: usize, size: usize, out: &mut [u8]) {
        for (i, symbols) in out.chunks_exact_mut(lines.len() * size).enumerate() {
            for (line, symbol) in lines.iter().zip(symbols.chunks_exact_mut(size)) {
                symbol.copy_from_slice(&line[(first + i) * size..][..size]);
            }
        }
    }
    // A constant size lets the compiler turn the shortest copies into single moves.
    match size {
        2 => copy(lines, first, 2, out),
        4 => copy(lines, first, 4, out),
        6 => copy(lines, first, 6, out),
        8 => copy(lines, first, 8, out),
        _ => copy(lines, first, size, out),
    }
}
