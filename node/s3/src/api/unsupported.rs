//! Refusing what a request asks for and this server lacks. Left to `s3s`, much of it would be ignored.

use http::HeaderMap;
use s3s::{S3Error, S3Result, s3_error};

use super::checksums;

/// The starts of the names of headers that ask for a missing feature.
const HEADERS: [(&str, &str); 11] = [
    ("x-amz-server-side-encryption", "Server-side encryption with S3's own keys or yours"),
    ("x-amz-copy-source-server-side-encryption", "Server-side encryption with your keys"),
    ("x-amz-object-lock-", "Object lock"),
    ("x-amz-grant-", "A grant"),
    ("x-amz-website-redirect-location", "A redirect"),
    ("x-amz-write-offset-bytes", "Appending"),
    ("x-amz-rename-source", "Renaming"),
    ("x-amz-mfa", "MFA"),
    ("x-amz-security-token", "A temporary credential"),
    ("x-amz-object-ownership", "Object ownership"),
    ("x-amz-if-match-initiated-time", "A conditional abort"),
];

/// `s3s` takes a request for a subresource that it does not know for one of these.
const PLAIN_OPERATIONS: [&str; 8] = [
    "CreateBucket",
    "DeleteBucket",
    "ListObjects",
    "ListObjectsV2",
    "PutObject",
    "PostObject",
    "CopyObject",
    "DeleteObject",
];

/// The parameters of those that may be empty. Any other empty one names a subresource.
const MAY_BE_EMPTY: [&str; 7] = [
    "prefix",
    "delimiter",
    "marker",
    "start-after",
    "continuation-token",
    "encoding-type",
    "content-type",
];

pub(crate) fn not_implemented(what: &str) -> S3Error {
    s3_error!(NotImplemented, "{what} is not implemented.")
}

fn check_header(name: &str, value: &[u8]) -> S3Result<()> {
    let feature = match name.strip_prefix("x-amz-checksum-") {
        Some("mode" | "algorithm" | "type") => None,
        Some(algorithm) => checksums::algorithm(algorithm).err().map(|_| "That checksum"),
        None if name == "x-amz-storage-class" => {
            (value != b"STANDARD").then_some("That storage class")
        }
        None if name == "x-amz-bucket-object-lock-enabled" => {
            value.eq_ignore_ascii_case(b"true").then_some("Object lock")
        }
        None => {
            HEADERS.iter().find(|(start, _)| name.starts_with(start)).map(|(_, feature)| *feature)
        }
    };
    feature.map_or(Ok(()), |feature| Err(not_implemented(feature)))
}

pub(crate) fn check(
    operation: &str,
    headers: &HeaderMap,
    query: &[(String, String)],
) -> S3Result<()> {
    headers.iter().try_for_each(|(name, value)| check_header(name.as_str(), value.as_bytes()))?;
    for (name, value) in query {
        // A presigned URL may have headers in its query.
        let lower = name.to_ascii_lowercase();
        check_header(&lower, value.as_bytes())?;
        let is_only_a_header = ["x-amz-copy-source", "x-amz-expected-", "x-amz-source-expected-"]
            .iter()
            .any(|start| lower.starts_with(start));
        if is_only_a_header && !headers.contains_key(&lower) {
            return Err(not_implemented("That header in a query"));
        }
        let is_known = MAY_BE_EMPTY.contains(&name.as_str())
            || ["x-amz-", "response-"].iter().any(|start| lower.starts_with(start));
        let is_subresource =
            (value.is_empty() && !is_known) || name == "uploadId" || name == "partNumber";
        if is_subresource && PLAIN_OPERATIONS.contains(&operation) {
            return Err(not_implemented("That subresource"));
        }
    }
    Ok(())
}
