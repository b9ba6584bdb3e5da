//! A quilt's index: for each patch, the column after its last, its name and its tags.

use super::{Entry, QuiltError, Tags, VERSION, dimensions, record::is_name};
use crate::{Content, ShardCount};

/// The bytes before the entries: the version, and the length of the rest.
pub(super) const PREFIX: usize = 5;
pub(super) const MAX_COLUMNS: usize = 10;
/// The longest index. The format allows ten columns of any size, but tags take many times their
/// bytes in memory once parsed.
pub(super) const MAX_LEN: usize = 4 << 20;

const MALFORMED: QuiltError = QuiltError::Malformed("index");

pub(super) type Raw<'a> = (u16, &'a str, &'a Tags);

pub(super) fn write(entries: &[Raw<'_>]) -> Vec<u8> {
    let list = bcs::to_bytes(entries).expect("names and tags have been checked");
    [&[VERSION][..], &(list.len() as u32).to_le_bytes(), &list].concat()
}

/// The index's length, with its prefix.
fn length(columns: &Content, width: usize) -> Result<usize, QuiltError> {
    let start = columns.slice(0..PREFIX as u64).to_bytes()?;
    let Some(&[VERSION, a, b, c, d]) = start.first_chunk::<PREFIX>() else { return Err(MALFORMED) };
    let len = PREFIX.saturating_add(u32::from_le_bytes([a, b, c, d]) as usize);
    Some(len).filter(|len| *len <= MAX_LEN.min(MAX_COLUMNS * width)).ok_or(MALFORMED)
}

/// How many columns the index takes, read from its first column.
#[doc(hidden)]
pub fn index_columns(first: &Content) -> Result<u16, QuiltError> {
    let width = first.len() as usize;
    Ok(length(first, width)?.div_ceil(width) as u16)
}

/// Reads the index from its columns, each of `width` bytes. A name may come twice.
#[doc(hidden)]
pub fn parse_index(
    shards: ShardCount,
    columns: &Content,
    width: usize,
) -> Result<Vec<Entry>, QuiltError> {
    let len = length(columns, width)?;
    let index = columns.slice(0..len as u64).to_bytes()?;
    let list = index.get(PREFIX..len).ok_or(MALFORMED)?;
    let raw: Vec<(u16, String, Tags)> = bcs::from_bytes(list).map_err(|_| MALFORMED)?;
    let mut start = len.div_ceil(width) as u16;
    let entry = |(end, name, tags): (u16, String, Tags)| {
        let columns = std::mem::replace(&mut start, end)..end;
        let is_valid =
            !columns.is_empty() && usize::from(end) <= dimensions(shards).1 && is_name(&name);
        is_valid.then_some(Entry { name, tags, columns }).ok_or(MALFORMED)
    };
    raw.into_iter().map(entry).collect()
}
