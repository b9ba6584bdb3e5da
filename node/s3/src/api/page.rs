//! One page of a listing. It takes as long however many objects the bucket has.

use prost::Message;
use s3s::{S3Result, s3_error};

use crate::{
    error::Result,
    index::{Rows as _, View, key},
};

const MAX_SIZE: usize = 1000;

/// The number of entries that a page gets.
pub(super) fn size(asked: Option<i32>) -> S3Result<usize> {
    let asked = asked.map_or(Ok(MAX_SIZE), usize::try_from);
    asked
        .map(|size| size.min(MAX_SIZE))
        .map_err(|_| s3_error!(InvalidArgument, "The size of a page can't be negative."))
}

pub(super) struct Query<'a> {
    /// The kind of the rows, which are versions or uploads.
    pub(super) kind: u8,
    pub(super) bucket: &'a str,
    pub(super) prefix: &'a str,
    pub(super) delimiter: &'a str,
    /// The page starts after this object's key.
    pub(super) marker: &'a str,
    /// Or else it starts at this row, which is in the middle of that object's.
    pub(super) from: Option<Vec<u8>>,
    pub(super) size: usize,
    /// Whether only the first row of each object counts.
    pub(super) is_first_only: bool,
}

pub(super) struct Entry<M> {
    pub(super) name: String,
    /// The number at the end of the row's key.
    pub(super) number: u64,
    pub(super) record: M,
}

pub(super) struct Page<M> {
    pub(super) entries: Vec<Entry<M>>,
    pub(super) prefixes: Vec<String>,
    /// If there is more, this is the last key or common prefix. A key comes with the number of its row.
    pub(super) next: Option<(String, Option<u64>)>,
}

impl Query<'_> {
    fn common_prefix(&self, name: &str) -> Option<String> {
        let at = name
            .get(self.prefix.len()..)?
            .find(self.delimiter)
            .filter(|_| !self.delimiter.is_empty())?;
        Some(name[..self.prefix.len() + at + self.delimiter.len()].to_owned())
    }

    /// The rows that `is_shown` accepts, and the common prefixes that have such a row.
    pub(super) fn run<M: Message + Default>(
        &self,
        view: &View,
        is_shown: fn(&M) -> bool,
    ) -> Result<Page<M>> {
        let Self { kind, bucket, .. } = *self;
        let (all, start) =
            (key::objects(kind, bucket, self.prefix), key::after_object(kind, bucket, self.marker));
        let mut rows = view.scan(&all, self.from.as_ref().unwrap_or(&start));
        let mut page = Page { entries: Vec::new(), prefixes: Vec::new(), next: None };
        let (mut last, mut previous): (Option<(String, Option<u64>)>, Option<String>) =
            (None, None);
        while let Some(row) = rows.next().transpose()?.filter(|_| self.size > 0) {
            let name = key::text(row.key(), 1);
            if self.is_first_only && previous.replace(name.clone()).as_ref() == Some(&name) {
                rows = view.scan(&all, &key::after_object(kind, bucket, &name));
                continue;
            }
            let record: M = row.decode()?;
            if !is_shown(&record) {
                continue;
            }
            let prefix = self.common_prefix(&name);
            if let Some(prefix) = &prefix {
                // Damage can make a key's text another than its row has, and the scan must still move on.
                rows = view.scan(
                    &all,
                    &key::after_prefix(kind, bucket, prefix).max(key::after(row.key())),
                );
                if prefix.as_str() <= self.marker {
                    continue;
                }
            }
            if page.entries.len() + page.prefixes.len() == self.size {
                page.next = last;
                break;
            }
            let number = key::last_number(row.key());
            last = Some(
                prefix
                    .clone()
                    .map_or_else(|| (name.clone(), Some(number)), |prefix| (prefix, None)),
            );
            match prefix {
                Some(prefix) => page.prefixes.push(prefix),
                None => page.entries.push(Entry { name, number, record }),
            }
        }
        Ok(page)
    }
}
