//! Many small files in one blob, in Walrus's quilt format.
//!
//! Each file, a [`Patch`], has whole columns of the source matrix, so it can be read from a few
//! secondary slivers. An index in the first columns says which. A quilt's bytes are untrusted.

mod index;
mod record;

use std::{collections::BTreeMap, ops::Range};

pub use self::index::{index_columns, parse_index};
use crate::{Axis, Content, ShardCount, SpillError, scratch::Scratch};

/// Keys and values that describe a patch.
pub type Tags = BTreeMap<String, String>;

/// One file of a quilt.
#[derive(Debug, Clone)]
pub struct Patch {
    /// Its name, which need not be a safe path.
    pub name: String,
    /// Its tags.
    pub tags: Tags,
    /// Its content.
    pub data: Content,
}

/// What a quilt's index says of a patch.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Entry {
    /// Its name, which need not be a safe path.
    pub name: String,
    /// Its tags.
    pub tags: Tags,
    /// The columns that hold it.
    pub columns: Range<u16>,
}

/// Why files can't be packed into a quilt, or why bytes are not a quilt.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum QuiltError {
    /// The format does not allow this name.
    #[error("the name {0:?} is empty or too long, ends in a space or has a control character")]
    Name(String),
    /// Two files have this name.
    #[error("two files are named {0:?}")]
    Repeat(String),
    /// This file's tags take more than 65,535 bytes.
    #[error("the tags of {0:?} are too long")]
    Tags(String),
    /// The files are too many or too large for one quilt.
    #[error("the files don't fit in one quilt")]
    TooLarge,
    /// The bytes break the format in this part.
    #[error("its {0} is malformed")]
    Malformed(&'static str),
    /// A temporary file failed.
    #[error(transparent)]
    Spill(#[from] SpillError),
}

const VERSION: u8 = 1;

fn dimensions(shards: ShardCount) -> (usize, usize) {
    (shards.threshold(Axis::Primary), shards.threshold(Axis::Secondary))
}

/// The symbol size for an index and records of these lengths.
fn symbol_size(shards: ShardCount, index: usize, records: &[usize]) -> Result<usize, QuiltError> {
    let (rows, columns) = dimensions(shards);
    let most = (shards.max_blob_len() / (rows * columns) as u64) as usize;
    let fits = |size: usize| {
        let taken = |len: &usize| len.div_ceil(rows * size);
        let has_index = taken(&index) <= index::MAX_COLUMNS && rows * size >= index::PREFIX;
        has_index && taken(&index) + records.iter().map(taken).sum::<usize>() <= columns
    };
    let sizes: Vec<usize> = (2..=most).step_by(2).collect();
    let size =
        sizes.get(sizes.partition_point(|size| !fits(*size))).filter(|_| index <= index::MAX_LEN);
    size.copied().ok_or(QuiltError::TooLarge)
}

/// Checks that files with these names, tags and lengths fit in one quilt, without needing their
/// content. Returns the quilt's length, which is far more than their sum if one large file is among
/// many small ones.
pub fn check<'a>(
    shards: ShardCount,
    files: impl IntoIterator<Item = (&'a str, &'a Tags, u64)>,
) -> Result<u64, QuiltError> {
    let (mut entries, mut records): (Vec<index::Raw<'_>>, Vec<usize>) = Default::default();
    for (name, tags, len) in files {
        records.push(record::head(name, tags, len)?.len() + len as usize);
        entries.push((0, name, tags));
    }
    let (rows, columns) = dimensions(shards);
    Ok((rows * columns * symbol_size(shards, index::write(&entries).len(), &records)?) as u64)
}

/// The bytes before the content of a patch with this name and these tags. It fails if no patch can have them.
#[doc(hidden)]
pub fn head_len(name: &str, tags: &Tags) -> Result<usize, QuiltError> {
    record::head(name, tags, 0).map(|head| head.len())
}

/// The length of a patch's content, from the start of its first column.
#[doc(hidden)]
pub fn content_len(name: &str, tags: &Tags, start: &[u8]) -> Result<u64, QuiltError> {
    let len = record::len(start).zip(head_len(name, tags).ok());
    len.and_then(|(all, head)| all.checked_sub(head as u64)).ok_or(QuiltError::Malformed("patch"))
}

/// Makes a quilt, which is stored like any other blob. Its entries are in the order of their names.
pub fn pack(
    shards: ShardCount,
    mut patches: Vec<Patch>,
) -> Result<(Content, Vec<Entry>), QuiltError> {
    patches.sort_by(|a, b| a.name.cmp(&b.name));
    if let Some(pair) = patches.windows(2).find(|pair| pair[0].name == pair[1].name) {
        return Err(QuiltError::Repeat(pair[0].name.clone()));
    }
    let head = |patch: &Patch| record::head(&patch.name, &patch.tags, patch.data.len());
    let heads: Vec<Vec<u8>> = patches.iter().map(head).collect::<Result<_, _>>()?;
    let lens = Vec::from_iter(
        heads.iter().zip(&patches).map(|(head, patch)| head.len() + patch.data.len() as usize),
    );
    let mut raw: Vec<index::Raw<'_>> =
        patches.iter().map(|patch| (0, &*patch.name, &patch.tags)).collect();
    let index_len = index::write(&raw).len();
    let (size, (rows, columns)) = (symbol_size(shards, index_len, &lens)?, dimensions(shards));

    let width = rows * size;
    let (mut records, mut entries): (Vec<Content>, Vec<Entry>) = Default::default();
    let padding = |len: usize| Content::zeros((len.next_multiple_of(width) - len) as u64);
    let mut start = index_len.div_ceil(width);
    for (number, (Patch { name, tags, data }, head)) in patches.iter().zip(heads).enumerate() {
        records.extend([head.into(), data.clone(), padding(lens[number])]);
        let end = start + lens[number].div_ceil(width);
        entries.push(Entry {
            name: name.clone(),
            tags: tags.clone(),
            columns: start as u16..end as u16,
        });
        (raw[number].0, start) = (end as u16, end);
    }
    records.push(Content::zeros(((columns - start) * width) as u64));
    let stream: Content =
        [index::write(&raw).into(), padding(index_len)].into_iter().chain(records).collect();
    let columns: Vec<Content> = stream.chunks(width as u64).collect();
    Ok((Scratch::for_len(stream.len()).transpose(&columns, size, 0..rows)?, entries))
}

/// Extracts the columns at these positions from a whole quilt, one after the other. They are what
/// the secondary slivers at those positions hold.
#[doc(hidden)]
pub fn columns_of(
    shards: ShardCount,
    quilt: &Content,
    wanted: Range<u16>,
) -> Result<Content, QuiltError> {
    let ((rows, columns), len) = (dimensions(shards), quilt.len() as usize);
    let size = len / (rows * columns);
    if size == 0 || len != rows * columns * size || usize::from(wanted.end) > columns {
        return Err(QuiltError::Malformed("size"));
    }
    let scratch = Scratch::for_len((wanted.len() * rows * size) as u64);
    let rows: Vec<Content> = quilt.chunks((columns * size) as u64).collect();
    Ok(scratch.transpose(&rows, size, wanted.start.into()..wanted.end.into())?)
}
