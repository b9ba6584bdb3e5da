//! The secondary slivers of a large blob, gathered from its extended rows when they are read.
//!
//! A column has one symbol in every row. A read from a file costs more than copying a short symbol, so
//! neighbouring columns are loaded together, and kept for the reader who will want them next.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{Arc, Mutex, PoisonError},
};

use crate::{Axis, SpillError, content::Storage, rows::ExtendedRows};

/// The most bytes in one block of columns.
const BLOCK_BYTES: usize = 2 << 20;
/// The most blocks that are kept. With more readers, each still makes no more reads than without blocks.
const BLOCKS: usize = 8;
/// The most columns in a block, which bounds what such a reader copies in vain.
const MAX_WIDTH: usize = 8;

/// Some columns, row by row.
#[derive(Debug)]
struct Block {
    columns: Range<usize>,
    bytes: Vec<u8>,
}

#[derive(Debug)]
pub(super) struct Columns {
    rows: Arc<ExtendedRows>,
    /// The block that was used last comes first.
    blocks: Mutex<VecDeque<Arc<Block>>>,
}

impl Columns {
    pub(super) fn new(rows: Arc<ExtendedRows>) -> Self {
        Self { rows, blocks: Mutex::default() }
    }

    /// The block with a column, or `None` if columns are too long to share one.
    fn block(&self, column: usize) -> Result<Option<Arc<Block>>, SpillError> {
        let layout = self.rows.layout;
        let width = (BLOCK_BYTES / layout.sliver_len(Axis::Secondary)).min(MAX_WIDTH);
        if width < 2 {
            return Ok(None);
        }
        let blocks = || self.blocks.lock().unwrap_or_else(PoisonError::into_inner);
        let found = {
            let mut blocks = blocks();
            let position = blocks.iter().position(|block| block.columns.contains(&column));
            position.and_then(|position| blocks.remove(position))
        };
        let block = match found {
            Some(block) => block,
            None => {
                let first = column - column % width;
                let columns = first..layout.shards().get().min(first + width);
                let mut bytes = vec![0; columns.len() * layout.sliver_len(Axis::Secondary)];
                self.rows.read_columns(columns.clone(), &mut bytes)?;
                Arc::new(Block { columns, bytes })
            }
        };
        let mut blocks = blocks();
        blocks.push_front(block.clone());
        blocks.truncate(BLOCKS);
        Ok(Some(block))
    }
}

/// As storage, it is those slivers one after the other. No read spans two of them.
impl Storage for Columns {
    fn read_at(&self, offset: u64, mut out: &mut [u8]) -> Result<(), SpillError> {
        let (size, len) =
            (self.rows.layout.symbol_size(), self.rows.layout.sliver_len(Axis::Secondary) as u64);
        let (column, mut at) = ((offset / len) as usize, (offset % len) as usize);
        let block = self.block(column)?;
        while !out.is_empty() {
            let (row, skip) = (at / size, at % size);
            let part = out.split_off_mut(..out.len().min(size - skip)).expect("it is that long");
            match block.as_deref() {
                Some(Block { columns, bytes }) => {
                    let symbol = row * columns.len() + column - columns.start;
                    part.copy_from_slice(&bytes[symbol * size + skip..][..part.len()]);
                }
                None => self.rows.read_row(row, column * size + skip, part)?,
            }
            at += part.len();
        }
        Ok(())
    }

    fn check_unchanged(&self) -> Result<(), SpillError> {
        self.rows.check_unchanged()
    }
}
