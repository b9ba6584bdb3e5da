//! A patch's record: its name and tags, and then its content.

use super::{Patch, QuiltError, Tags, VERSION};
use crate::Content;

/// The bytes in a record's header: the version, the length of the rest, and a mask of flags.
const HEADER: usize = 6;
/// The most bytes before a record's content, with the longest name and tags.
const MAX_HEAD: u64 = HEADER as u64 + 2 * (2 + u16::MAX as u64);
const HAS_TAGS: u8 = 1;

pub(super) fn is_name(name: &str) -> bool {
    (1..=u16::MAX.into()).contains(&name.len())
        && !name.ends_with(char::is_whitespace)
        && !name.contains(char::is_control)
}

/// Encodes a value in BCS, preceded by its length. Returns `None` if that length is above `most`.
fn field(value: &impl serde::Serialize, most: u16) -> Option<Vec<u8>> {
    let bytes = bcs::to_bytes(value).ok()?;
    let len = u16::try_from(bytes.len()).ok().filter(|len| *len <= most)?;
    Some([&len.to_le_bytes()[..], &bytes].concat())
}

/// All of a record that comes before its `len` bytes of content.
pub(super) fn head(name: &str, tags: &Tags, len: u64) -> Result<Vec<u8>, QuiltError> {
    let named = field(&name, u16::MAX - 1).filter(|_| is_name(name));
    let mut fields = named.ok_or_else(|| QuiltError::Name(name.to_owned()))?;
    if !tags.is_empty() {
        fields.extend(field(tags, u16::MAX).ok_or_else(|| QuiltError::Tags(name.to_owned()))?);
    }
    let rest =
        u32::try_from(len.saturating_add(fields.len() as u64)).map_err(|_| QuiltError::TooLarge)?;
    let mask = if tags.is_empty() { 0 } else { HAS_TAGS };
    Ok([&[VERSION][..], &rest.to_le_bytes(), &[mask], &fields].concat())
}

/// The length of the whole record that starts with these bytes.
pub(super) fn len(start: &[u8]) -> Option<u64> {
    let &[VERSION, a, b, c, d] = start.first_chunk()? else { return None };
    Some(HEADER as u64 + u64::from(u32::from_le_bytes([a, b, c, d])))
}

fn take_field<T: serde::de::DeserializeOwned>(bytes: &mut &[u8]) -> Option<T> {
    let (len, rest) = bytes.split_first_chunk()?;
    let (value, rest) = rest.split_at_checked(u16::from_le_bytes(*len).into())?;
    *bytes = rest;
    bcs::from_bytes(value).ok()
}

impl Patch {
    /// Reads the record at the start of a patch's columns.
    #[doc(hidden)]
    pub fn parse(columns: &Content) -> Result<Self, QuiltError> {
        let start = columns.slice(0..MAX_HEAD).to_bytes()?;
        let parse = || {
            let (end, mask) = (len(&start)?, *start.get(HEADER - 1)?);
            let known = (end <= columns.len()).then(|| start.len().min(end as usize))?;
            let mut rest = &start[HEADER..known];
            let name: String = take_field(&mut rest).filter(|name: &String| is_name(name))?;
            let tags: Tags =
                if mask & HAS_TAGS == 0 { Tags::new() } else { take_field(&mut rest)? };
            Some(Self { name, tags, data: columns.slice((known - rest.len()) as u64..end) })
        };
        parse().ok_or(QuiltError::Malformed("patch"))
    }
}
