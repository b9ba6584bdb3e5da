//! The keys of the index's rows. Each starts with a letter for its kind, and sorts as its parts do.
//!
//! Rows with a lower-case letter are stored on the network too. The others are about one folder.

use floe_codec::BlobId;

pub(crate) const ACCESS_KEY: u8 = b'a';
pub(crate) const BUCKET: u8 = b'b';
pub(crate) const EXTENT: u8 = b'e';
pub(crate) const PACK: u8 = b'f';
pub(crate) const GARBAGE: u8 = b'g';
const PART: u8 = b'p';
const SHARED: u8 = b's';
pub(crate) const UPLOAD: u8 = b'u';
pub(crate) const VERSION: u8 = b'v';
pub(crate) const JOURNAL: u8 = b'J';
pub(crate) const LOG: u8 = b'L';
pub(crate) const OUTBOX: u8 = b'O';
const STATE: u8 = b'S';
pub(crate) const OBSOLETE: u8 = b'X';

/// The length of the letter and the generation, which come before a row's key in the journal.
pub(crate) const JOURNAL_HEAD_LEN: usize = 9;

pub(crate) fn is_replicated(key: &[u8]) -> bool {
    key.first().is_some_and(u8::is_ascii_lowercase)
}

/// Whether the row says where data lies. Only a flush changes such rows.
pub(crate) fn is_placement(key: &[u8]) -> bool {
    matches!(key.first(), Some(&(EXTENT | PACK)))
}

/// An object's key may hold a zero byte, but UTF-8 never has 0xff. So adding one to each byte frees zero as the end.
fn shifted(text: &str) -> impl Iterator<Item = u8> {
    text.bytes().map(|byte| byte + 1)
}

fn named(kind: u8, name: &str) -> Vec<u8> {
    [kind].into_iter().chain(shifted(name)).chain([0]).collect()
}

fn numbered(start: &[u8], number: u64) -> Vec<u8> {
    [start, &number.to_be_bytes()].concat()
}

/// The start of the rows of a kind whose object keys in this bucket begin with `prefix`.
pub(crate) fn objects(kind: u8, bucket: &str, prefix: &str) -> Vec<u8> {
    named(kind, bucket).into_iter().chain(shifted(prefix)).collect()
}

/// The start of the versions or the uploads of one object.
pub(crate) fn object(kind: u8, bucket: &str, key: &str) -> Vec<u8> {
    [objects(kind, bucket, key), vec![0]].concat()
}

/// A key above the rows of one object, and below those of the next.
pub(crate) fn after_object(kind: u8, bucket: &str, key: &str) -> Vec<u8> {
    [objects(kind, bucket, key), vec![1]].concat()
}

/// A key above the rows of all objects whose keys begin with `prefix`.
pub(crate) fn after_prefix(kind: u8, bucket: &str, prefix: &str) -> Vec<u8> {
    [objects(kind, bucket, prefix), vec![u8::MAX]].concat()
}

/// The lowest key above this one.
pub(crate) fn after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

pub(crate) fn access_key(id: &str) -> Vec<u8> {
    named(ACCESS_KEY, id)
}

pub(crate) fn bucket(name: &str) -> Vec<u8> {
    named(BUCKET, name)
}

/// The newest version of an object comes first.
pub(crate) fn version(bucket: &str, key: &str, id: u64) -> Vec<u8> {
    numbered(&object(VERSION, bucket, key), !id)
}

pub(crate) fn upload(bucket: &str, key: &str, id: u64) -> Vec<u8> {
    numbered(&object(UPLOAD, bucket, key), id)
}

pub(crate) fn parts(upload: u64) -> Vec<u8> {
    numbered(&[PART], upload)
}

pub(crate) fn part(upload: u64, number: u32) -> Vec<u8> {
    numbered(&parts(upload), number.into())
}

pub(crate) fn shared(content: u64) -> Vec<u8> {
    numbered(&[SHARED], content)
}

pub(crate) fn garbage(content: u64) -> Vec<u8> {
    numbered(&[GARBAGE], content)
}

pub(crate) fn extents(content: u64) -> Vec<u8> {
    numbered(&[EXTENT], content)
}

/// An extent is filed under the offset at which it ends, so a search upwards finds the one with a given byte.
pub(crate) fn extent(content: u64, end: u64) -> Vec<u8> {
    numbered(&extents(content), end)
}

pub(crate) fn pack(number: u32) -> Vec<u8> {
    numbered(&[PACK], number.into())
}

pub(crate) fn journal(generation: u64, row: &[u8]) -> Vec<u8> {
    [&numbered(&[JOURNAL], generation), row].concat()
}

pub(crate) fn log(content: u64) -> Vec<u8> {
    numbered(&[LOG], content)
}

pub(crate) fn outbox(number: u32) -> Vec<u8> {
    numbered(&[OUTBOX], number.into())
}

pub(crate) fn obsolete(blob: BlobId) -> Vec<u8> {
    [&[OBSOLETE][..], &blob.0].concat()
}

pub(crate) fn state() -> Vec<u8> {
    vec![STATE]
}

/// The number that follows a key's letter.
pub(crate) fn first_number(key: &[u8]) -> u64 {
    key.get(1..).and_then(<[u8]>::first_chunk).map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

pub(crate) fn last_number(key: &[u8]) -> u64 {
    key.last_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
}

/// The text at this position after a key's letter: 0 for a bucket or an access key, and 1 for an object's key.
pub(crate) fn text(key: &[u8], position: usize) -> String {
    let mut texts = key.get(1..).unwrap_or_default().split(|byte| *byte == 0);
    let bytes = Vec::from_iter(texts.nth(position).unwrap_or_default().iter().map(|byte| byte - 1));
    String::from_utf8_lossy(&bytes).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_sort_by_the_bytes_of_their_object_keys_and_then_newest_first() {
        let names = ["", "\0", "\0\0", "a", "a\0", "a\0b", "a/", "a/b", "ab", "é", "\u{10ffff}"];
        let rows = Vec::from_iter(
            names.iter().flat_map(|name| [u64::MAX, 256, 0].map(|id| version("bucket", name, id))),
        );
        assert!(rows.is_sorted());
        for (rows, name) in rows.chunks(3).zip(names) {
            assert_eq!((text(&rows[1], 1).as_str(), !last_number(&rows[1])), (name, 256));
            assert!(rows[2] < after_object(VERSION, "bucket", name));
        }
        for (next, name) in rows.iter().step_by(3).skip(1).zip(names) {
            assert!(after_object(VERSION, "bucket", name) <= *next);
        }
        let end = after_prefix(VERSION, "bucket", "a");
        assert_eq!(rows.iter().filter(|row| **row < end).count(), 3 * 9);
    }
}
