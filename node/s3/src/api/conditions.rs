//! Conditional requests.

use http::{HeaderMap, HeaderValue, header};
use s3s::{
    S3Error, S3Result,
    dto::{ETagCondition, Timestamp},
    s3_error,
};

use super::timestamp;
use crate::index::{Versions, records::Version};

pub(super) fn failed() -> S3Error {
    s3_error!(PreconditionFailed, "A condition of the request does not hold.")
}

pub(super) fn no_such_key() -> S3Error {
    s3_error!(NoSuchKey, "The key does not exist.")
}

/// `s3s` takes a list of ETags for one, which has quotes inside.
pub(super) fn matches(condition: &ETagCondition, version: &Version) -> bool {
    condition
        .as_etag()
        .is_none_or(|etag| etag.value().split('"').any(|one| one == version.etag || one == "*"))
}

#[derive(Clone, Default)]
pub(super) struct Conditions {
    pub(super) if_match: Option<ETagCondition>,
    pub(super) if_none_match: Option<ETagCondition>,
    pub(super) if_modified_since: Option<Timestamp>,
    pub(super) if_unmodified_since: Option<Timestamp>,
}

impl Conditions {
    /// The conditions of a write on the object that it replaces.
    pub(super) fn of_write(headers: &HeaderMap) -> S3Result<Self> {
        let parse = |name: header::HeaderName| {
            let condition =
                headers.get(name).map(|value| ETagCondition::parse_http_header(value.as_bytes()));
            condition
                .transpose()
                .map_err(|_| s3_error!(InvalidArgument, "A condition has no valid ETag."))
        };
        Ok(Self {
            if_match: parse(header::IF_MATCH)?,
            if_none_match: parse(header::IF_NONE_MATCH)?,
            ..Self::default()
        })
    }

    /// Fails if the version is not the one that the client expects, and says whether the client has it already. As in
    /// HTTP, a date counts only without an ETag.
    pub(super) fn is_unchanged(&self, version: &Version) -> S3Result<bool> {
        let modified = timestamp(version.modified);
        let is_expected = match &self.if_match {
            Some(condition) => matches(condition, version),
            None => self.if_unmodified_since.as_ref().is_none_or(|since| modified <= *since),
        };
        let is_unchanged = match &self.if_none_match {
            Some(condition) => matches(condition, version),
            None => self.if_modified_since.as_ref().is_some_and(|since| modified <= *since),
        };
        is_expected.then_some(is_unchanged).ok_or_else(failed)
    }

    pub(super) fn check_read(&self, version: &Version) -> S3Result<()> {
        if !self.is_unchanged(version)? {
            return Ok(());
        }
        let (mut error, etag) =
            (s3_error!(NotModified), HeaderValue::try_from(format!("\"{}\"", version.etag)));
        error.set_headers(etag.into_iter().map(|etag| (header::ETAG, etag)).collect());
        Err(error)
    }

    pub(super) fn check_write(
        &self,
        rows: &impl Versions,
        bucket: &str,
        name: &str,
    ) -> S3Result<()> {
        if self.if_match.is_none() && self.if_none_match.is_none() {
            return Ok(());
        }
        match rows.version(bucket, name, None)?.filter(|old| !old.version.is_delete_marker) {
            None if self.if_match.is_some() => Err(no_such_key()),
            Some(old) if self.is_unchanged(&old.version)? => Err(failed()),
            _ => Ok(()),
        }
    }
}
