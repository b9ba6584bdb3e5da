//! Buckets, the versions of their objects, and the counts of references to contents.

use std::fmt;

use s3s::{S3Result, s3_error};

use super::{
    Rows, Transaction, key, now,
    records::{Bucket, Part, Piece, Version},
};
use crate::error::Result;

/// How a client names a version.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum VersionId {
    Null,
    Number(u64),
}

impl VersionId {
    pub(crate) fn parse(text: Option<&str>) -> S3Result<Option<Self>> {
        let parse = |text: &str| match u64::from_str_radix(text, 16) {
            _ if text == "null" => Ok(Self::Null),
            Ok(number) => Ok(Self::Number(number)),
            Err(_) => Err(s3_error!(InvalidArgument, "That is no version ID of this server.")),
        };
        text.map(parse).transpose()
    }
}

impl fmt::Display for VersionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Number(number) => write!(f, "{number:016x}"),
        }
    }
}

/// A version with the number that orders it.
#[derive(Clone)]
pub(crate) struct Stored {
    pub(crate) id: u64,
    pub(crate) version: Version,
}

impl Stored {
    pub(crate) fn version_id(&self) -> VersionId {
        if self.version.is_null { VersionId::Null } else { VersionId::Number(self.id) }
    }

    /// The ID for an answer. A bucket that has never had versioning shows none.
    pub(crate) fn shown_id(&self, bucket: &Bucket) -> Option<String> {
        bucket.is_versioned.map(|_| self.version_id().to_string())
    }
}

pub(crate) trait Versions: Rows {
    fn bucket(&self, name: &str) -> S3Result<Bucket> {
        let bucket = self.get(&key::bucket(name))?;
        bucket.ok_or_else(|| s3_error!(NoSuchBucket, "The bucket does not exist."))
    }

    /// An object's versions, the newest first.
    fn versions(&self, bucket: &str, name: &str) -> impl Iterator<Item = Result<Stored>> {
        self.scan(&key::object(key::VERSION, bucket, name), &[]).map(|row| {
            row.and_then(|row| {
                Ok(Stored { id: !key::last_number(row.key()), version: row.decode()? })
            })
        })
    }

    /// The version with this ID, or else the newest. It may be a delete marker.
    fn version(&self, bucket: &str, name: &str, id: Option<VersionId>) -> Result<Option<Stored>> {
        let mut all = self.versions(bucket, name);
        match id {
            None => all.next().transpose(),
            Some(VersionId::Null) => {
                all.find(|one| one.as_ref().map_or(true, |one| one.version.is_null)).transpose()
            }
            Some(VersionId::Number(id)) => {
                Ok(self.get(&key::version(bucket, name, id))?.map(|version| Stored { id, version }))
            }
        }
    }
}

impl<T: Rows> Versions for T {}

/// What deleting an object has done.
pub(crate) struct Deletion {
    /// The version that was removed, or the delete marker that was added.
    pub(crate) version_id: Option<String>,
    pub(crate) is_delete_marker: bool,
}

impl Transaction<'_> {
    /// Makes `version` an object's newest. It takes over one reference to each of its pieces.
    pub(crate) fn add_version(
        &mut self,
        (bucket, record): (&str, &Bucket),
        name: &str,
        mut version: Version,
    ) -> Result<Stored> {
        (version.modified, version.is_null) = (now(), record.is_versioned != Some(true));
        if version.is_null
            && let Some(old) = self.version(bucket, name, Some(VersionId::Null))?
        {
            self.remove_version(bucket, name, &old)?;
        }
        let id = self.new_id();
        self.put(&key::version(bucket, name, id), &version)?;
        self.state.totals.objects += u64::from(!version.is_delete_marker);
        self.state.totals.bytes = self.state.totals.bytes.saturating_add(version.size());
        Ok(Stored { id, version })
    }

    pub(crate) fn remove_version(&mut self, bucket: &str, name: &str, old: &Stored) -> Result<()> {
        self.remove(&key::version(bucket, name, old.id))?;
        let totals = &mut self.state.totals;
        totals.objects = totals.objects.saturating_sub(u64::from(!old.version.is_delete_marker));
        totals.bytes = totals.bytes.saturating_sub(old.version.size());
        old.version.pieces.iter().try_for_each(|piece| self.release(piece))
    }

    /// Removes the version with this ID. Without an ID it removes the object, or hides it if the bucket has versions.
    pub(crate) fn delete_object(
        &mut self,
        bucket: (&str, &Bucket),
        name: &str,
        id: Option<VersionId>,
    ) -> Result<Deletion> {
        if id.is_none() && bucket.1.is_versioned.is_some() {
            let marker = Version { is_delete_marker: true, ..Version::default() };
            let marker = self.add_version(bucket, name, marker)?;
            return Ok(Deletion { version_id: marker.shown_id(bucket.1), is_delete_marker: true });
        }
        let old = self.version(bucket.0, name, id)?;
        old.iter().try_for_each(|old| self.remove_version(bucket.0, name, old))?;
        Ok(Deletion {
            version_id: id.map(|id| id.to_string()),
            is_delete_marker: old.is_some_and(|old| old.version.is_delete_marker),
        })
    }

    /// Ends a multipart upload, and releases its parts except for those that are `kept`.
    pub(crate) fn remove_upload(&mut self, row: &[u8], kept: impl Fn(u32) -> bool) -> Result<()> {
        for (row, part) in self.all::<Part>(&key::parts(key::last_number(row)))? {
            self.remove(&row)?;
            if !kept(part.piece.number) {
                self.release(&part.piece)?;
            }
        }
        self.remove(row)
    }

    /// Adds a reference to a piece that has one already. Only those after the first are counted in a row.
    pub(crate) fn share(&mut self, piece: &Piece) -> Result<()> {
        let row = key::shared(piece.content);
        match piece.len {
            0 => Ok(()),
            _ => self.put(&row, &(self.get::<u64>(&row)?.unwrap_or(0) + 1)),
        }
    }

    /// Drops a reference to a piece. After the last, the next flush frees its content.
    pub(crate) fn release(&mut self, piece: &Piece) -> Result<()> {
        let row = key::shared(piece.content);
        match self.get::<u64>(&row)? {
            _ if piece.len == 0 => Ok(()),
            None => self.put(&key::garbage(piece.content), &()),
            Some(0 | 1) => self.remove(&row),
            Some(count) => self.put(&row, &(count - 1)),
        }
    }
}
