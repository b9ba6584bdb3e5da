//! What a writer says about an object: its standard headers, its metadata, its tags and its ACL.

use http::Uri;
use s3s::{
    S3Result,
    dto::{Metadata, Timestamp, TimestampFormat},
    s3_error,
};

use super::{acl, tags};
use crate::index::records::{Attributes, Map};

/// The most bytes of an object's metadata, and of its standard headers. S3 allows 2 KiB of metadata.
const MAX_LEN: usize = 8 << 10;

/// The names of the standard headers, in the order of [`Given::headers`].
pub(super) const HEADERS: [&str; 5] = [
    "cache-control",
    "content-disposition",
    "content-encoding",
    "content-language",
    "content-type",
];

/// The fields that putting, copying and starting an upload have in common.
pub(super) struct Given {
    pub(super) headers: [Option<String>; 5],
    pub(super) expires: Option<Timestamp>,
    pub(super) metadata: Option<Metadata>,
    pub(super) tagging: Option<String>,
    pub(super) acl: Option<String>,
}

macro_rules! given {
    ($input:expr) => {
        $crate::api::attributes::Given {
            headers: [
                $input.cache_control.take(),
                $input.content_disposition.take(),
                $input.content_encoding.take(),
                $input.content_language.take(),
                $input.content_type.take(),
            ],
            expires: $input.expires.take(),
            metadata: $input.metadata.take(),
            tagging: $input.tagging.take(),
            acl: $input.acl.take().map(|acl| acl.as_str().to_owned()),
        }
    };
}

pub(super) use given;

impl Given {
    /// Adds the headers that a presigned URL has in its query. Only a signature of version 4 covers those.
    pub(super) fn with_query(mut self, uri: &Uri) -> Self {
        let query = Map::from_iter(
            form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).into_owned(),
        );
        if !query.contains_key("X-Amz-Signature") || query.contains_key("Signature") {
            return self;
        }
        for (name, value) in query {
            match name.to_ascii_lowercase().as_str() {
                "x-amz-acl" => self.acl = Some(value),
                "x-amz-tagging" => self.tagging = Some(value),
                name => {
                    let field =
                        name.strip_prefix("x-amz-meta-").map(|name| (name.to_owned(), value));
                    self.metadata.get_or_insert_default().extend(field);
                }
            }
        }
        self
    }

    pub(super) fn check(self) -> S3Result<Attributes> {
        let named = HEADERS.into_iter().zip(self.headers);
        let mut headers =
            Map::from_iter(named.filter_map(|(name, value)| Some((name.to_owned(), value?))));
        // That coding is about the request, and not about the object.
        if let Some(codings) =
            headers.get_mut("content-encoding").filter(|codings| codings.contains("aws-chunked"))
        {
            *codings = Vec::from_iter(
                codings.split(',').map(str::trim).filter(|coding| *coding != "aws-chunked"),
            )
            .join(", ");
        }
        let mut expires: Vec<u8> = Vec::new();
        if self
            .expires
            .is_some_and(|time| time.format(TimestampFormat::HttpDate, &mut expires).is_ok())
        {
            headers.insert("expires".into(), String::from_utf8_lossy(&expires).into_owned());
        }
        headers.retain(|_, value| !value.is_empty());
        let metadata = Map::from_iter(self.metadata.into_iter().flatten());
        let len =
            |map: &Map| map.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>();
        if len(&metadata).max(len(&headers)) > MAX_LEN {
            return Err(s3_error!(
                MetadataTooLarge,
                "An object has at most {MAX_LEN} bytes of metadata."
            ));
        }
        // The fields of a form and of a query can hold what no header can, and the object could then never be read.
        let is_name = |name: &String| http::HeaderName::try_from(name).is_ok();
        if !metadata.keys().all(is_name)
            || !headers.values().all(|value| http::HeaderValue::try_from(value).is_ok())
        {
            return Err(s3_error!(
                InvalidArgument,
                "The metadata has a character that no header may have."
            ));
        }
        let tags = self.tagging.as_deref().map(tags::parse).transpose()?.unwrap_or_default();
        Ok(Attributes {
            headers,
            metadata,
            tags,
            is_public: self.acl.as_deref().map(acl::is_public).transpose()?,
        })
    }
}
